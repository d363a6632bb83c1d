"""Traffic from the cell transmission model on any site, one step at a time and without end."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.controlled_road import controlled_road
from kinewave.estimation.core.controls import controls_at, standing_events
from kinewave.feeds.records import Event, Measurement
from kinewave.models.ctm import CellTransmission, Road
from kinewave.models.diagram import Shape
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.traffic.field import Traffic
from kinewave_replay.synthetic.conditions import Conditions, Incident, Peak, demand_level
from kinewave_replay.synthetic.meters import FeedbackMeters
from kinewave_replay.synthetic.probes import probe_points
from kinewave_replay.synthetic.sensors import Delivery, Feed, Loops, Sensing
from kinewave_replay.synthetic.trips import RouteTraffic, Trip

_DEMAND_MEMORY_S = 300
_SETTLING_S = 300


@dataclass(frozen=True)
class Tick:
    truth: Traffic
    records: list[Delivery]  # those that reached the centre during the step
    trips: list[Trip]  # those that ended during the step


def true_traffic(
    grid: Grid, time_s: int, flow_vph: NDArray[np.float64], density_vpkm: NDArray[np.float64]
) -> Traffic:
    """Edie's speed from mean flow and density; an empty cell has the free speed."""
    speed_kmh = np.divide(
        flow_vph, density_vpkm, out=grid.free_speed_kmh.copy(), where=density_vpkm > 1e-3
    ).astype(np.float32)
    flow, density = flow_vph.astype(np.float32), density_vpkm.astype(np.float32)
    return Traffic(time_s, speed_kmh, speed_kmh, speed_kmh, flow, density)


class Simulation:
    """The road, its bottlenecks and its peak demand follow from the site alone. The seed
    decides the day, and the sensors draw apart from the traffic, so they never change it."""

    def __init__(
        self,
        site: Site,
        start_s: float,
        conditions: Conditions | None = None,
        sensing: Sensing | None = None,
        seed: int = 0,
    ) -> None:
        self.grid = grid = Grid(site)
        self._conditions = conditions = conditions or Conditions()
        sensing = sensing or Sensing()
        self._step_s = site.settings.step_s
        self._period_s = sensing.period_s or self._step_s
        self._tick_s = math.gcd(self._step_s, self._period_s)
        if self._tick_s % 60 == 0:
            self._tick_s = 60
        self.time_s = self._start_s = int(start_s // self._step_s) * self._step_s
        self._zone = ZoneInfo(site.settings.timezone)
        self._incidents = list(conditions.incidents)
        self.set_events(conditions.events)

        self._model = CellTransmission(grid, Shape(site.settings.diagram))
        self._meters = FeedbackMeters(self._model)
        of_the_road = np.random.default_rng(0)
        self.peak = Peak(grid, self._model.source_links, of_the_road)
        self._road = self._true_road(of_the_road)
        of_the_day = np.random.default_rng(seed)
        self._of_demand, self._of_incidents, of_loops, of_routes, of_feed = of_the_day.spawn(5)
        # With a feed of their own, probes leave the other records as they are.
        self._sensing, (self._of_probes,) = sensing, of_the_day.spawn(1)
        self._probe_feed = Feed(sensing, self._of_probes)
        self._loops, self._feed = Loops(grid, sensing, of_loops), Feed(sensing, of_feed)
        self._routes = [RouteTraffic(grid, route, sensing, of_routes) for route in site.routes]
        self._sensed = np.zeros((2, len(site.detectors)))  # sums of flow and density
        self._sensed_ticks = 0

        self._wander = np.zeros(len(self._model.source_links))
        flow_vph = self.peak.flow_vph * self._level(self.time_s)
        if not len(self._wander):  # a closed ring keeps the traffic that it starts with
            flow_vph = 0.6 * grid.lanes * grid.lane_capacity_vph
        density_vpkm = np.minimum(flow_vph / grid.free_speed_kmh, 25 * grid.lanes)[:, None]
        self._density_vpkm = density_vpkm.astype(np.float32)
        self._density_vpkm, *_ = self._model.advance(
            self._density_vpkm, self._road_at(self.time_s - 1), _SETTLING_S
        )

    def set_events(self, events: Iterable[Event]) -> None:
        """Replace the events that the road obeys."""
        self._events = standing_events(events, self.grid)

    def add_incident(self, incident: Incident) -> None:
        self._incidents.append(incident)

    def incident_at(self, start_s: float, duration_s: float = 900) -> Incident:
        """An incident at a busy place between detectors. It happens only once it is added."""
        grid, cell = self.grid, self._of_incidents.choice(self.peak.incident_cells())
        position_km = round(float(grid.from_km[cell] + grid.to_km[cell]) / 2, 3)
        return Incident(grid.link_ids[cell], position_km, start_s, start_s + duration_s)

    def step(self) -> Tick:
        ticks = self._step_s // self._tick_s
        means, trips = np.zeros((2, self.grid.cell_count)), []
        for _ in range(ticks):
            from_s, self.time_s = self.time_s, self.time_s + self._tick_s
            flow_vph, density_vpkm, speed_kmh = self._move_traffic(from_s)
            means += np.array([flow_vph, density_vpkm]) / ticks
            records = self._read_loops(flow_vph, density_vpkm)
            for route in self._routes:
                ended, matches = route.advance(from_s, self.time_s, speed_kmh, flow_vph)
                trips += ended
                records += matches
            self._feed.send(records)
            if self._sensing.probe_share:
                traffic = (from_s, self.time_s), density_vpkm, speed_kmh
                points = probe_points(self.grid, *traffic, self._sensing, self._of_probes)
                self._probe_feed.send(points)
        truth = true_traffic(self.grid, self.time_s, means[0], means[1])
        truth.speed_kmh[self._closed_cells(self.time_s - self._step_s / 2)] = 0
        return Tick(truth, self._receive(self.time_s), trips)

    def flush(self) -> list[Delivery]:
        """The records that have been measured and are still on their way."""
        return [item for item in self._receive(math.inf) if item[0].time_s <= self.time_s]

    def _receive(self, until_s: float) -> list[Delivery]:
        arrived = self._feed.receive(until_s) + self._probe_feed.receive(until_s)
        return sorted(arrived, key=lambda delivery: delivery[1])

    def _move_traffic(self, from_s: int) -> NDArray[np.float64]:
        kept = math.exp(-self._tick_s / _DEMAND_MEMORY_S)
        push = self._of_demand.standard_normal(len(self._wander)) * math.sqrt(1 - kept**2)
        self._wander = kept * self._wander + self._conditions.demand_noise * push
        self._incidents = [incident for incident in self._incidents if incident.end_s > from_s]
        if from_s % 60 == 0:
            controls = controls_at(self._events, self.grid, from_s + self._tick_s / 2)
            self._meters.measure(self._road, controls, self._density_vpkm[:, 0])
        self._density_vpkm, density_vpkm, flow_vph, speed_kmh = self._model.advance(
            self._density_vpkm, self._road_at(from_s + self._tick_s / 2), self._tick_s
        )
        speed_kmh[self._closed_cells(from_s + self._tick_s / 2)] = 0
        return np.array([flow_vph, density_vpkm, speed_kmh], np.float64)[:, :, 0]

    def _closed_cells(self, time_s: float) -> list[int]:
        return controls_at(self._events, self.grid, time_s).closed_cells()

    def _read_loops(
        self, flow_vph: NDArray[np.float64], density_vpkm: NDArray[np.float64]
    ) -> list[Measurement]:
        cells = self.grid.detector_cell
        self._sensed += np.array([flow_vph[cells], density_vpkm[cells]])
        self._sensed_ticks += 1
        if self.time_s % self._period_s:
            return []
        means = self._sensed / self._sensed_ticks
        self._sensed[:], self._sensed_ticks = 0, 0
        return [*self._loops.read(self.time_s, means[0], means[1])]

    def _level(self, time_s: float) -> float:
        conditions = self._conditions
        return conditions.demand * demand_level(
            conditions.profile, time_s, self._start_s, self._zone
        )

    def _true_road(self, random: np.random.Generator) -> Road:
        """The site's road, but for what no site's files know."""
        grid, model = self.grid, self._model
        road = model.nominal_road()
        deviation = random.standard_normal((2, len(grid.site.links))).clip(-2, 2)
        factor = 1 + self._conditions.road_variation * deviation[:, grid.link, None]
        road.free_speed_kmh[:] = np.minimum(road.free_speed_kmh * factor[0], model.top_speed_kmh)
        road.capacity_vph[:] *= factor[1]
        road.jam_vpkm[:] = model.shape.jam_density_vpkm(road.free_speed_kmh, road.capacity_vph)
        if self._conditions.bottlenecks:
            limit_vph = self.peak.bottleneck_capacity_vph()[:, None]
            road.capacity_vph[:] = np.minimum(road.capacity_vph, limit_vph)
        return road

    def _road_at(self, time_s: float) -> Road:
        grid, model = self.grid, self._model
        inflow_vph = self.peak.inflow_vph * self._level(time_s)
        for link_id, demand_vph in self._conditions.inflow_vph.items():
            source = model.source_links.tolist().index(grid.link_index[link_id])
            inflow_vph[source] = demand_vph(max(time_s - self._start_s, 0))
        inflow_vph *= np.exp(self._wander)
        capacity_vph = self._road.capacity_vph.copy()
        for incident in self._incidents:
            if incident.start_s <= time_s < incident.end_s:
                cell = grid.cell_at(incident.link_id, incident.position_km)
                capacity_vph[cell] *= 1 - incident.capacity_lost
        for cell, rate_vph in self._meters.rate_vph.items():
            # This model shares a merge out by the capacities of the last cells, so those stay.
            before = cell - int(cell > grid.link_first_cell[grid.link[cell]])
            capacity_vph[before] = np.minimum(capacity_vph[before], rate_vph)
        road = self._road._replace(
            inflow_vph=inflow_vph.astype(np.float32)[:, None], capacity_vph=capacity_vph
        )
        controls = controls_at(self._events, grid, time_s)
        return controlled_road(road, controls, model, self._density_vpkm)


def simulate_records(
    site: Site,
    start_s: float,
    steps: int,
    conditions: Conditions | None = None,
    sensing: Sensing | None = None,
    seed: int = 0,
) -> list[Delivery]:
    """Every record of some steps, in the order of arrival."""
    simulation = Simulation(site, start_s, conditions, sensing, seed)
    records = [record for _ in range(steps) for record in simulation.step().records]
    return records + simulation.flush()

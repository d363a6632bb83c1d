"""The forecast's members: runs of the cell transmission model with a capacity drop.

They differ in what nobody knows: the capacity from minute to minute, the demand to come, how long
a bottleneck stays active, and what a blockage leaves and how long it lasts. All of that is drawn
before the events are looked at, so that alternatives compare fairly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import Controls, controlled_road, controls_at
from kinewave.estimation.core.noise import SmoothNoise
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, HORIZONS_S
from kinewave.estimation.forecasting.model import fitted
from kinewave.estimation.forecasting.model.blockages import Blockages, packed_behind
from kinewave.estimation.forecasting.model.bottlenecks import BottleneckState
from kinewave.estimation.forecasting.model.coarse import Coarse
from kinewave.estimation.forecasting.model.ramps import admit
from kinewave.estimation.forecasting.model.start import Start, Starts
from kinewave.estimation.fusion.estimate import FusionState
from kinewave.feeds.records import Event
from kinewave.kernels.compile import kernel
from kinewave.kernels.lanes import WIDTH, load, store, where
from kinewave.kernels.rows import member_means
from kinewave.models.ctm import CellTransmission, Queueing, Road
from kinewave.models.diagram import Shape
from kinewave.road.grid import Grid

MEMBERS = 16

_TICK_S = 60
_INTERVAL_H = FORECAST_INTERVAL_S / 3600
_NORMAL = np.array([NormalDist().inv_cdf((n + 0.5) / MEMBERS) for n in range(MEMBERS)], np.float32)
_CAPACITY_NOISE_KM = 1.0
_QUEUED_SHARE = 0.93  # A cell is in a queue when it has room for less than this of its discharge.
_LEAST_USUAL_VPH = 200.0


class Draws(NamedTuple):
    """[..., member]. Each single number is spread evenly over its distribution."""

    capacity: Singles  # the factor for the whole road
    flutter: Singles  # [horizon, cell]: that of the flow at which traffic breaks down
    demand: Singles  # [horizon, cell]
    head: Singles  # the factor for what gets past a standing queue's head
    head_lasts_s: Singles
    blockage: Singles  # [capacity or duration], standard normal


@dataclass(frozen=True)
class Outset:
    """What all runs from one moment share, on the model's own cells."""

    time_s: int
    start: Start
    discharge_vph: Singles  # by cell
    bottlenecks: BottleneckState
    draws: Draws


class Run(NamedTuple):
    """Means over the five minutes up to each horizon."""

    speed_kmh: Singles  # [horizon, segment, member]
    flow_vph: Singles  # [horizon, segment]
    density_vpkm: Singles  # [horizon, segment]
    delay_veh_h: Singles  # [horizon, segment, member], with those who wait to enter there


class Members:
    def __init__(self, segments: Grid, knowledge: SiteKnowledge) -> None:
        self._segments, self._coarse, self._knowledge = segments, Coarse(segments), knowledge
        self._chains = chains = self._coarse.chains
        self._grid = grid = chains.grid
        self.cell_of = self._coarse.cell_of  # by segment
        diagram = grid.site.settings.diagram
        name = diagram if diagram in ("triangular", "greenshields") else "smulders"
        self._model = CellTransmission(grid, Shape(name, knowledge.wave_speed_kmh))
        self._starts, self._blockages = Starts(chains, self._model), Blockages(chains)
        self._noise = SmoothNoise(chains, np.full(grid.cell_count, _CAPACITY_NOISE_KM))
        self._source_cells = grid.link_first_cell[self._model.source_links]
        self._next_cell = np.array([[*x, cell][0] for cell, x in enumerate(grid.next_cells)])
        # At a junction, the junction shares out what the roads beyond it can take.
        last_cells = grid.link_first_cell[1:] - 1
        self._next_cell[last_cells] = last_cells

    def outset(
        self,
        time_s: int,
        road: Road | None,
        fusion: FusionState,
        incidents: Sequence[Event],
        bottlenecks: BottleneckState,
        usual_discharge_vph: Vector,
        usual_flow_vph: Vector,
        random: np.random.Generator,
    ) -> Outset:
        """`usual_flow_vph` is [now and each horizon, detector]."""
        coarse = self._coarse
        road, bottlenecks = road and coarse.road(road), coarse.bottlenecks(bottlenecks)
        speed_kmh = packed_behind(self._segments, fusion.speed_kmh, incidents)
        speeds_kmh = coarse.means(speed_kmh), coarse.means(fusion.mean_kmh)
        start = self._starts.of(road, *speeds_kmh, bottlenecks, coarse.placed(incidents), time_s)
        discharge_vph = (1 - fitted.CAPACITY_DROP) * start.road.capacity_vph[:, 0]
        cells, usual_vph = self._grid.detector_cell, usual_discharge_vph
        least_vph = fitted.LEAST_DISCHARGE_SHARE * discharge_vph[cells]
        discharge_vph[cells] = np.fmin(discharge_vph[cells], np.maximum(usual_vph, least_vph))
        discharge_vph = np.maximum(
            discharge_vph, fitted.CARRIED_SHARE * start.flow_vph, dtype=np.float32
        )

        def evenly() -> Singles:
            return random.permutation(_NORMAL)

        steps = np.array([evenly() for _ in HORIZONS_S]) * np.float32(fitted.DEMAND_WANDER)
        wander = np.exp(fitted.DEMAND_SPREAD * evenly() + np.cumsum(steps, axis=0))
        noise = np.array([self._noise.draw(MEMBERS, random) for _ in HORIZONS_S])
        draws = Draws(
            capacity=np.exp(fitted.CAPACITY_SPREAD * evenly()),
            flutter=1 + np.float32(fitted.BREAKDOWN_SPREAD) * noise,
            demand=self._usual_growth(time_s, usual_flow_vph)[..., None] * wander[:, None],
            head=np.exp(fitted.HEAD_SPREAD * evenly()),
            head_lasts_s=np.exp(evenly()) * np.float32(60 * fitted.HEAD_LASTS_MIN),
            blockage=np.array([evenly(), evenly()]),
        )
        return Outset(time_s, start, discharge_vph, bottlenecks, draws)

    def run(self, outset: Outset, events: Sequence[Event], incidents: Sequence[Event]) -> Run:
        """`incidents` are limits on the flow whose ends are not known."""
        grid, draws, tick_s = self._grid, outset.draws, _TICK_S
        placed, incidents = self._coarse.placed(events), self._coarse.placed(incidents)
        ticks, tick_h = FORECAST_INTERVAL_S // tick_s, np.float32(tick_s / 3600)
        density_vpkm = outset.start.density_vpkm[:, None].astype(np.float32) * draws.capacity
        waiting = np.zeros((len(self._source_cells), MEMBERS), np.float32)
        on_ramps, admitted_vph = np.zeros((2, *density_vpkm.shape), np.float32)
        merging_vph = fitted.MERGING_SHARE * np.maximum(outset.start.flow_vph, 100)
        room_vpkm = (merging_vph / self._model.shape.wave_speed_kmh).astype(np.float32)
        shape = (len(HORIZONS_S), self._segments.cell_count, MEMBERS)
        run = Run(*(np.empty(x, np.float32) for x in (shape, shape[:2], shape[:2], shape)))
        for horizon, lead_s in enumerate(HORIZONS_S):
            usual, before = self._road(outset, horizon), None
            density_sum, flow_sum, outside_sum = sums = np.zeros((3, *on_ramps.shape), np.float32)
            for tick in range(ticks):
                middle_s = outset.time_s + lead_s - FORECAST_INTERVAL_S + (tick + 0.5) * tick_s
                controls = controls_at(placed, grid, middle_s)
                if controls != before or incidents:
                    limits = self._blockages.limits(outset, controls, incidents, middle_s)
                    road, queueing = self._controlled(*usual, controls, limits)
                before = controls
                offered = road._replace(inflow_vph=road.inflow_vph + waiting / tick_h)
                admit(
                    queueing.ramp_vph,
                    density_vpkm,
                    road.jam_vpkm,
                    room_vpkm,
                    tick_h,
                    on_ramps,
                    admitted_vph,
                )
                density_vpkm, mean_vpkm, mean_vph, _ = self._model.advance(
                    density_vpkm, offered, tick_s, queueing._replace(ramp_vph=admitted_vph)
                )
                turned_away = offered.inflow_vph - queueing.entered_vph[self._model.source_links]
                waiting, waited = np.maximum(turned_away * tick_h, 0), waiting
                density_sum += mean_vpkm
                flow_sum += mean_vph
                outside_sum += on_ramps
                outside_sum[self._source_cells] += (waited + waiting) / 2
            sums /= ticks
            self._report(sums, Run(*(x[horizon] for x in run)))
            run.speed_kmh[horizon, self._closed_segments(events, controls, middle_s)] = 0
        return run

    def _report(self, means: Singles, into: Run) -> None:
        """One horizon, from the density, the flow and the number that wait, by cell and member."""
        density, flow = map(self._coarse.spread, means[:2])
        free_kmh, length_km = self._segments.free_speed_kmh, self._segments.length_km
        outside = self._coarse.shared_out(means[2])
        _speeds_and_delays(
            density, flow, outside, free_kmh, length_km, into.speed_kmh, into.delay_veh_h
        )
        into.density_vpkm[:], into.flow_vph[:] = member_means(density), member_means(flow)

    def _closed_segments(self, events: Sequence[Event], own: Controls, time_s: float) -> list[int]:
        """With the one before a closure, if the model's barrier stands so early."""
        closed = controls_at(events, self._segments, time_s).closed_cells()
        barred = set(own.closed_cells())
        link = self._segments.link
        before = (x - 1 for x in closed if x and link[x - 1] == link[x])
        return [*closed, *(x for x in before if self.cell_of[x] in barred)]

    def _usual_growth(self, time_s: int, usual_flow_vph: Vector) -> Singles:
        """[horizon, cell]: demand as a share of the present one."""
        chains, flows_vph = self._chains, usual_flow_vph + _LEAST_USUAL_VPH
        ratios = (flows_vph[1:] + flows_vph[:-1]) / 2 / flows_vph[0]
        # The usual counts fall where the usual queue stands, but the demand does not.
        growth = np.array([chains.interpolate(x, 1.0) for x in ratios]) ** fitted.USUAL_DEMAND_KEPT
        plan, links = self._knowledge.planned_inflow_vph, self._model.source_links
        if self._knowledge.calibration.links:
            middles_s = [time_s, *(time_s + x - FORECAST_INTERVAL_S / 2 for x in HORIZONS_S)]
            now_vph, *later_vph = (plan.at(x)[links] + _LEAST_USUAL_VPH for x in middles_s)
            planned, cells = np.array(later_vph) / now_vph, self._source_cells
            growth[:, cells] = np.where(np.isnan(planned), growth[:, cells], planned)
        return np.asarray(growth, np.float32)

    def _road(self, outset: Outset, horizon: int) -> tuple[Road, Singles, Singles]:
        """With the discharge rates as its capacities; then the factor up to the flow at which
        traffic breaks down, and the flows from ramps."""
        start, draws = outset.start, outset.draws
        middle_s, demand = HORIZONS_S[horizon] - FORECAST_INTERVAL_S / 2, draws.demand[horizon]
        road = Road(*(np.repeat(values, MEMBERS, axis=1) for values in start.road))
        discharge_vph = outset.discharge_vph[:, None] * draws.capacity
        breakdown = draws.flutter[horizon] / np.float32(1 - fitted.CAPACITY_DROP)
        heads = np.flatnonzero(np.isfinite(start.head_vph))
        held_vph, is_held = start.head_vph[heads, None] * draws.head, middle_s < draws.head_lasts_s
        discharge_vph[heads] = np.where(
            is_held, held_vph, np.maximum(held_vph, discharge_vph[heads])
        )
        breakdown[heads] = np.where(is_held, 1, breakdown[heads])

        growth_vph = start.growth_vph * math.exp(-middle_s / 60 / fitted.GROWTH_FADES_MIN)
        ramp_vph = start.ramp_vph[:, None].astype(np.float32) * demand
        ramp_vph += np.maximum(growth_vph, 0).astype(np.float32)[:, None]
        shrinking = np.minimum(growth_vph, 0) / np.maximum(start.flow_vph, 500)
        road.ramp_gain[:] = np.maximum(start.road.ramp_gain + shrinking[:, None], -0.9)
        road.inflow_vph[:] *= demand[self._source_cells]
        road.jam_vpkm[:] *= draws.capacity
        return road._replace(capacity_vph=discharge_vph), np.maximum(breakdown, 1), ramp_vph

    def _controlled(
        self,
        road: Road,
        breakdown: Singles,
        ramp_vph: Singles,
        controls: Controls,
        limits: dict[int, tuple[Singles, Singles]],
    ) -> tuple[Road, Queueing]:
        model, usual = self._model, road
        road = controlled_road(road, controls, self._grid, model.shape, model.source_links)
        discharge_vph = road.capacity_vph.copy()
        for cell, (factor, most_vph) in limits.items():
            discharge_vph[cell] = np.minimum(factor * discharge_vph[cell], most_vph)
        capacity_vph = discharge_vph * breakdown
        # What a closure or a meter lets through is the same with a queue and without.
        fixed = [*limits, *controls.flow_limit_vph]
        capacity_vph[fixed] = np.minimum(discharge_vph[fixed], capacity_vph[fixed])
        if controls.closed_lanes:
            ramp_vph = ramp_vph.copy()
            ramp_vph[controls.closed_cells()] = 0
        wave_kmh = np.float32(model.shape.wave_speed_kmh)
        own_vph = usual.capacity_vph * (road.jam_vpkm / usual.jam_vpkm)
        queued_vpkm = road.jam_vpkm - np.float32(_QUEUED_SHARE) * own_vph / wave_kmh
        queueing = Queueing(
            np.minimum(discharge_vph, discharge_vph[self._next_cell]),
            np.maximum(queued_vpkm, 0.2 * road.jam_vpkm),
            ramp_vph,
            np.empty((len(self._grid.site.links), MEMBERS), np.float32),
        )
        return road._replace(capacity_vph=capacity_vph), queueing


@kernel
def _speeds_and_delays(
    density_vpkm: Singles,
    flow_vph: Singles,
    outside: Singles,
    free_kmh: Vector,
    length_km: Vector,
    speed_kmh: Singles,
    delay_veh_h: Singles,
) -> None:
    """Fill in the last two, from one horizon's means. `outside` counts those who wait to enter."""
    for cell in range(len(density_vpkm)):
        for m in range(0, MEMBERS, WIDTH):
            density, flow = load(density_vpkm, cell, m), load(flow_vph, cell, m)
            speed = where(density > 1e-3, flow / max(density, 1e-3), free_kmh[cell])
            lost = max(density - flow / free_kmh[cell], 0) * length_km[cell]
            store(speed_kmh, cell, m, speed)
            store(delay_veh_h, cell, m, (lost + load(outside, cell, m)) * _INTERVAL_H)

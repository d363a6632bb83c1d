"""A drill's true traffic: one member of the simulator, which obeys the measures as they come."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.trial import GONE_UNDER_VEH
from kinewave.estimation.core.controls import is_in_force
from kinewave.estimation.simulation.account import Account, account_of
from kinewave.estimation.simulation.outset import INTERVAL_S
from kinewave.estimation.simulation.run import Run
from kinewave.feeds.records import Event, Measurement
from kinewave_replay.drill.day import Stage
from kinewave_replay.synthetic.sensors import PUNCTUAL, Loops
from kinewave_replay.synthetic.trips import RouteTraffic

PAST_S = 2700  # of readings before the start
_SAME_INCIDENT_KM = 3.0


@dataclass(frozen=True)
class World:
    """What is the same whoever is in the control room."""

    stage: Stage
    calm: Account  # of the whole day without the incident
    incident: Event
    member: int  # whose traffic is the true one
    seed: int

    @property
    def last_s(self) -> int:
        outset = self.stage.course.phases.outset
        return outset.time_s + outset.intervals * INTERVAL_S

    def delay_veh_h(self, measures: Sequence[Event]) -> float:
        """What the incident costs with some measures, on detours and ramps too."""
        run = Run(self.stage.course, [self.incident, *measures])
        more_veh_h = run.advance(run.outset.intervals).cost_veh_h - self.calm.cost_veh_h
        return float(more_veh_h[:, self.member].sum(dtype=np.float64))


class Traffic:
    def __init__(self, world: World) -> None:
        self._world, self._run = world, Run(world.stage.course, [world.incident])
        self._grid = grid = world.stage.course.phases.model.grid
        self._run.advance((world.stage.start_s - PAST_S - self.time_s) // INTERVAL_S)
        random = np.random.default_rng(world.seed)
        self._loops = Loops(grid, PUNCTUAL, random)
        self._routes = [RouteTraffic(grid, x, PUNCTUAL, random) for x in grid.site.routes]
        self._in_force: dict[Event, int] = {}  # each one's place among the run's events
        self.has_queue = False
        incident = world.incident
        cells = grid.cells_between(incident.link_id, incident.from_km, incident.to_km)
        self._near = set(grid.distances_km(cells, _SAME_INCIDENT_KM))

    @property
    def time_s(self) -> int:
        return self._run.outset.time_s + 60 * self._run.minutes

    @property
    def measures(self) -> list[Event]:
        """As they have acted up to now."""
        return [replace(x, end_s=x.end_s or self.time_s) for x in self._run.events[1:]]

    def step(self, events: Iterable[Event]) -> list[Measurement]:
        """One minute under the events that are entered, and its readings."""
        grid, world, events = self._grid, self._world, list(filter(self._is_measure, events))
        self._obey(events)
        from_s, row, means = self.time_s, self._run.done, self._run.next_minute()
        account = account_of(means, world.stage.course.yardsticks, with_speeds=True)
        flow_vph, density_vpkm, speed_kmh = (
            x[0, :, world.member].astype(np.float64)
            for x in (means.flow_vph, means.density_vpkm, account.speed_kmh)
        )
        usual_veh = world.calm.queued_veh[max(row - 1, 0) : row + 2, world.member].max()
        self.has_queue = bool(account.queued_veh[0, world.member] > usual_veh + GONE_UNDER_VEH)
        cells, span_s = grid.detector_cell, (from_s, self.time_s)
        readings = self._loops.read(self.time_s, flow_vph[cells], density_vpkm[cells])
        matches = (x for y in self._routes for x in y.advance(*span_s, speed_kmh, flow_vph)[1])
        # The site's calibration may read occupancy differently, and stops on the way come later.
        return [
            *(replace(x, occupancy_pct=None) for x in readings),
            *(x for x in matches if x.time_s <= self.time_s),
        ]

    def is_near(self, link_id: str, from_km: float | None, to_km: float | None) -> bool:
        """To the incident."""
        return not self._near.isdisjoint(self._grid.cells_between(link_id, from_km, to_km))

    def _is_measure(self, event: Event) -> bool:
        """A closure that reports the incident changes what is known, and not the road."""
        if event.withdrawn or event.link_id not in self._grid.link_index:
            return False
        is_report = event.alert_id or self.is_near(event.link_id, event.from_km, event.to_km)
        return not (event.kind == "lane_closure" and is_report)

    def _obey(self, events: Sequence[Event]) -> None:
        """An event acts from now on at the earliest, whatever start it was given."""
        now_s, acted = self.time_s, list(self._run.events)
        wanted = [_effect(x) for x in events if is_in_force(x, now_s + 30)]
        if self._in_force.keys() == set(wanted):
            return
        for effect in self._in_force.keys() - wanted:
            place = self._in_force.pop(effect)
            acted[place] = replace(acted[place], end_s=now_s)
        for effect in (x for x in wanted if x not in self._in_force):
            self._in_force[effect] = len(acted)
            acted.append(replace(effect, time_s=now_s, start_s=now_s))
        self._run = self._run.going_on(acted)


def _effect(event: Event) -> Event:
    return replace(event, time_s=0, start_s=0, end_s=None, description="")

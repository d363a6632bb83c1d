"""The simulator of one road. Forecasts with events, what-ifs and work windows all run on it.

Its members differ in what nobody knows: the capacity from minute to minute, the demand to come, how
long a bottleneck stays active, and what a blockage leaves and how long it lasts. All of that is
drawn before the events are looked at, so that options compare fairly.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import controls_at
from kinewave.estimation.core.lanes import likely_lanes
from kinewave.estimation.core.noise import SmoothNoise
from kinewave.estimation.core.planning_days import UsualTraffic
from kinewave.estimation.simulation import fitted
from kinewave.estimation.simulation.account import Account, Yardsticks
from kinewave.estimation.simulation.blockages import Blockages
from kinewave.estimation.simulation.coarse import Coarse
from kinewave.estimation.simulation.kernel_arrays import Layout
from kinewave.estimation.simulation.outset import INTERVAL_S, MEMBERS, Outset, middles_s
from kinewave.estimation.simulation.phases import Phases
from kinewave.estimation.simulation.present import Estimated, Presents
from kinewave.estimation.simulation.run import Course, Run
from kinewave.estimation.simulation.usual import UsualDays, UsualFlows
from kinewave.feeds.records import Event
from kinewave.models.ctm import CellTransmission
from kinewave.models.diagram import Shape
from kinewave.road.grid import Grid
from kinewave.traffic.free_flow import free_flow_kmh
from kinewave.traffic.rule import least_density_vpkm, queue_below_kmh

UsualAt = Callable[[Vector], UsualTraffic]

_CAPACITY_NOISE_KM, _CAPACITY_NOISE_INTERVALS = 1.0, 12


class Simulated(NamedTuple):
    """By interval and segment."""

    speed_kmh: Singles  # then by member
    flow_vph: Singles
    density_vpkm: Singles


class Simulator:
    def __init__(self, segments: Grid, knowledge: SiteKnowledge) -> None:
        self.coarse = coarse = Coarse(segments)
        chains, self.grid = coarse.chains, coarse.chains.grid
        settings = self.grid.site.settings
        name = (
            settings.diagram if settings.diagram in ("triangular", "greenshields") else "smulders"
        )
        self._model = model = CellTransmission(self.grid, Shape(name, knowledge.wave_speed_kmh))
        self.source_cells = self.grid.link_first_cell[model.source_links]
        self.lanes = likely_lanes(chains, knowledge)
        self._presents, self._usual = (
            Presents(coarse, model, self.lanes),
            UsualDays(chains, model, knowledge),
        )
        self._layout = lru_cache(4)(self._drawn_layout)

    def _drawn_layout(self, draw: int) -> Layout:
        grid, model = self.grid, self._model
        noise = SmoothNoise(self.coarse.chains, np.full(grid.cell_count, _CAPACITY_NOISE_KM))
        random, spread = (
            np.random.default_rng(grid.site.settings.seed + draw),
            fitted.BREAKDOWN_SPREAD,
        )
        drawn = [noise.draw(MEMBERS, random, spread) for _ in range(_CAPACITY_NOISE_INTERVALS)]
        return Layout(
            model.junctions,
            grid.link_first_cell.astype(np.uint64),
            model.length_km.astype(np.float32),
            0,
            model.form,
            np.maximum((1 + np.array(drawn)) / np.float32(1 - fitted.CAPACITY_DROP), 1),
        )

    def usual_flows(self, usual: UsualTraffic, start_s: int, draw: int = 0) -> UsualFlows | None:
        """`usual` is for the middle of each interval from the start. None if it has no counts."""
        return self._usual.flows(usual, middles_s(start_s, len(usual.days)), draw)

    def from_usual_day(self, start_s: int, flows: UsualFlows) -> Outset:
        return self._usual.outset(start_s, flows)

    def from_present(
        self, now: Estimated, usual_at: UsualAt, intervals: int, draw: int = 0
    ) -> Outset:
        before_s = now.time_s - INTERVAL_S
        usual = self.usual_flows(usual_at(middles_s(before_s, intervals + 1)), before_s, draw)
        return self._presents.outset(now, intervals, usual, draw)

    def course(self, outset: Outset, incidents: Sequence[Event] = ()) -> Course:
        """`incidents` are limits on the flow whose ends are not known."""
        grid, placed = self.grid, self.coarse.placed(incidents)
        yardsticks = Yardsticks(
            self._model.length_km,
            np.ascontiguousarray(outset.road.free_speed_kmh[:, 0]),
            free_flow_kmh(grid),
            queue_below_kmh(grid),
            least_density_vpkm(grid),
            np.ones(grid.cell_count, np.float32),
        )
        phases = Phases(
            self._model, Blockages(self.coarse.chains, self.lanes, outset), outset, placed
        )
        # No vehicle may cross a whole cell in one time step.
        cells_a_minute = (yardsticks.free_speed_kmh / yardsticks.length_km).max() / 60
        layout = self._layout(outset.draw)._replace(steps=math.ceil(cells_a_minute))
        return Course(self.coarse, layout, phases, yardsticks, self.lanes)

    def on_segments(self, run: Run, account: Account) -> Simulated:
        """For the newest intervals of a run, whose account has speeds."""
        coarse, intervals, events = self.coarse, len(account.speed_kmh), run.events
        start_s = run.outset.time_s + (run.done - intervals) * INTERVAL_S
        speed_kmh = np.array([coarse.spread(x) for x in account.speed_kmh])
        closures = [x for x in events if x.kind == "shoulder_open" or self._may_close_the_road(x)]
        placed = coarse.placed(closures)
        for row in range(intervals if closures else 0):
            time_s = start_s + (row + 1) * INTERVAL_S - 30
            barred = controls_at(placed, self.grid, time_s, self.lanes).closed_cells()
            if barred:  # An empty road would show its free speed.
                speed_kmh[row, self._closed_segments(closures, barred, time_s)] = 0
        flow_vph, density_vpkm = (
            np.ascontiguousarray(coarse.spread(x.T).T)
            for x in (account.flow_vph, account.density_vpkm)
        )
        return Simulated(speed_kmh, flow_vph, density_vpkm)

    def _may_close_the_road(self, event: Event) -> bool:
        fewest = self.lanes[self.grid.cells_between(event.link_id)].min()
        return event.kind == "road_closure" or (
            event.kind == "lane_closure" and (event.lanes or 1) >= fewest
        )

    def _closed_segments(
        self, events: Sequence[Event], barred: list[int], time_s: int
    ) -> list[int]:
        """With the one before a closure, if the simulator's barrier stands so early."""
        segments, cell_of = self.coarse.segments, self.coarse.cell_of
        closed = controls_at(events, segments, time_s, self.lanes[cell_of]).closed_cells()
        before = (x - 1 for x in closed if x and segments.link[x - 1] == segments.link[x])
        return [*closed, *(x for x in before if cell_of[x] in barred)]

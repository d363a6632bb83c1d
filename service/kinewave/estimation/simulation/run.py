"""One run of the simulator's members under some events. It goes on for as long as it is asked."""

import math
import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.controlled_road import reroute
from kinewave.estimation.core.controls import Controls, controls_at
from kinewave.estimation.simulation.account import (
    Account,
    Yardsticks,
    account_of,
    joined,
)
from kinewave.estimation.simulation.coarse import Coarse
from kinewave.estimation.simulation.diversions import Diversions
from kinewave.estimation.simulation.kernel import MINUTES, run_minutes
from kinewave.estimation.simulation.kernel_arrays import Arrivals, Layout, Means, Phase
from kinewave.estimation.simulation.onward import Onward
from kinewave.estimation.simulation.outset import INTERVAL_H, MEMBERS, Demand
from kinewave.estimation.simulation.phases import Phases, mixed
from kinewave.feeds.records import Event

_INTERVALS_AT_ONCE = 12  # Their means stay in the processor's cache.


class _Scratch(threading.local):
    """The service gets large arrays from the system, whose fresh pages took a fifth of a run."""

    _numbers = np.empty(0, np.float32)

    def zeros(self, *shape: int) -> Singles:
        """They last until this thread's next call."""
        if len(self._numbers) < (size := math.prod(shape)):
            self._numbers = np.empty(size, np.float32)
        self._numbers[:size] = 0
        return self._numbers[:size].reshape(shape)


_scratch = _Scratch()


class Course(NamedTuple):
    """What the runs from one outset share."""

    coarse: Coarse
    layout: Layout
    phases: Phases
    yardsticks: Yardsticks
    lanes: Vector


class Run:
    def __init__(
        self, course: Course, events: Sequence[Event], ends_s: Mapping[str, Vector] | None = None
    ) -> None:
        """`ends_s` gives some closures, by their ids, an end for each member."""
        self._course, self.events, self._placed = course, events, course.coarse.placed(events)
        self.outset, self._model = course.phases.outset, course.phases.model
        self._diversions = Diversions(self._model, self.outset, self._placed)
        density_vpkm = self.outset.density_vpkm[:, None] * course.phases.capacity_factor
        self._vehicles, self.minutes = self._diversions.vehicles(density_vpkm), 0
        self._given_ends_s = ends_s = ends_s or {}
        self._starts_s = np.array([x.start_s for x in events]).reshape(-1, 1)
        self._ends_s = np.full((len(events), MEMBERS), np.inf)
        for row, event in zip(self._ends_s, events, strict=True):
            row[:] = ends_s.get(event.event_id, np.inf if event.end_s is None else event.end_s)
        moments_s = np.unique(np.r_[self._starts_s.ravel(), self._ends_s[self._ends_s < np.inf]])
        # An event holds for a minute if it holds at that minute's middle.
        self._changes = sorted({math.ceil((x - self.outset.time_s) / 60 - 0.5) for x in moments_s})
        self._newest: tuple[bytes, Controls, Phase] | None = None
        self._phases: dict[bytes, tuple[Controls, Phase]] = {}

    @property
    def done(self) -> int:
        """In intervals."""
        return self.minutes // MINUTES

    def branch(self, more: Sequence[Event]) -> "Run":
        """A run that goes on from here with more events."""
        return self.going_on([*self.events, *more])

    def going_on(self, events: Sequence[Event]) -> "Run":
        """The same, where its own events may have other ends. They come first, in their order."""
        run = Run(self._course, events, self._given_ends_s)
        for own, other in zip(self._vehicles, run._vehicles, strict=True):
            other[tuple(map(slice, own.shape))] = own
        run.minutes = self.minutes
        return run

    def advance(self, intervals: int, with_speeds: bool = False) -> Account:
        end = self.done + intervals
        assert self.done < end <= self.outset.intervals and not self.minutes % MINUTES
        cuts = [*range(self.done, end, _INTERVALS_AT_ONCE), end]
        self.minutes = end * MINUTES
        return joined([self._some_intervals(*x, with_speeds) for x in pairwise(cuts)])

    def next_minute(self) -> Means:
        """The means of one minute, for a caller that changes the events as the run goes on."""
        self.minutes += 1
        means, _ = self._means(self.minutes - 1, self.minutes)
        return Means._make(x * np.float32(MINUTES) for x in means)

    def _means(self, first_min: int, end_min: int) -> tuple[Means, dict[int, Vector]]:
        """Also what each vehicle that is turned another way loses, by its cell and interval."""
        course, ways, cells = self._course, self._diversions.ways, self._model.grid.cell_count
        first, end = first_min // MINUTES, math.ceil(end_min / MINUTES)
        means = Means(
            *_scratch.zeros(3, end - first, cells, MEMBERS),
            *np.zeros((2, end - first, len(ways.away_min), MEMBERS), np.float32),
        )
        turned_h: dict[int, Vector] = {}
        inner = (x for x in self._changes if first_min < x < end_min)
        for span in pairwise([first_min, *inner, end_min]):
            time_s = self.outset.time_s + 60 * span[0] + 30
            rows = slice(span[0] // MINUTES, math.ceil(span[1] / MINUTES))
            controls, phase = self._phase_at(time_s)
            demand = Demand(*(x[rows] for x in self.outset.demand))
            arrivals = self._arrivals(demand, controls, time_s)
            own = Means(*(x[rows.start - first :] for x in means))
            run_minutes(course.layout, phase, ways, arrivals, self._vehicles, own, *span)
            if arrivals.turn_fraction is not demand.turn_fraction:
                edges = np.clip(MINUTES * np.arange(rows.start, rows.stop + 1.0), *span)
                part: Vector = (edges[1:] - edges[:-1]) / MINUTES
                extras_h = self._onward.extra_h(demand.turn_fraction, arrivals.turn_fraction)
                for cell, extra_h in extras_h.items():
                    total_h = turned_h.setdefault(cell, np.zeros(end - first))
                    total_h[rows.start - first : rows.stop - first] += extra_h * part
        return means, turned_h

    def _some_intervals(self, first: int, end: int, with_speeds: bool) -> Account:
        course, (means, turned_h) = self._course, self._means(MINUTES * first, MINUTES * end)
        account, weight = (
            account_of(means, course.yardsticks, with_speeds),
            course.yardsticks.weight,
        )
        for cell, extra_h in turned_h.items():
            _book(account, cell, means.flow_vph[:, cell] * extra_h[:, None] * weight[cell], 0)
        for number, cell in enumerate(self._diversions.cells):
            longer = means.diverted_vph[:, number] * self._diversions.extra_h[number]
            _book(account, cell, longer * weight[cell], means.held[:, number] * weight[cell])
        return account

    def _phase_at(self, time_s: float) -> tuple[Controls, Phase]:
        """The controls are those of the member whose closures last longest."""
        in_force = (self._starts_s <= time_s) & (time_s < self._ends_s)  # [event, member]
        if not self._newest or self._newest[0] != in_force.tobytes():
            most = np.asarray(in_force.any(axis=1))
            controls, phase = self._under(most)
            for own in {x.tobytes(): x for x in in_force.T if (x != most).any()}.values():
                phase = mixed(phase, (own == in_force.T).all(axis=1), self._under(own)[1])
            self._newest = in_force.tobytes(), controls, phase
        return self._newest[1:]

    def _under(self, in_force: Flags) -> tuple[Controls, Phase]:
        if (key := in_force.tobytes()) not in self._phases:
            events = (replace(x, end_s=None) for x in compress(self._placed, in_force))
            controls = controls_at(events, self._model.grid, math.inf, self._course.lanes)
            self._phases = dict([*self._phases.items()][-1:])  # A day may have many.
            self._phases[key] = controls, self._course.phases.under(controls)
        return self._phases[key]

    def _arrivals(self, demand: Demand, controls: Controls, time_s: float) -> Arrivals:
        grid, (joining_vph, leaving_share, turn_fraction, factor) = self._model.grid, demand
        gain, added_vph = -leaving_share, np.zeros(grid.cell_count, np.float32)
        added_vph[list(controls.added_vph)] = list(controls.added_vph.values())
        if controls.demand_factor:
            cells, factors = list(controls.demand_factor), list(controls.demand_factor.values())
            joining_vph = joining_vph.copy()
            joining_vph[:, cells] *= factors
            gain[:, cells] = (1 + gain[:, cells]) * factors - 1
        if controls.turn_fraction or controls.closed_cells():
            turn_fraction = turn_fraction.copy()
            reroute(turn_fraction.T, controls, grid)
        diverted = self._diversions.shares(demand, time_s)
        return Arrivals(joining_vph, added_vph, gain, turn_fraction, factor, diverted)

    @cached_property
    def _onward(self) -> Onward:
        crossing_h = self._model.length_km / self.outset.road.free_speed_kmh[:, 0]
        return Onward(self._model.grid, crossing_h, self.outset.demand.turn_fraction[0])


def _book(account: Account, cell: int, longer: Vector | Singles, held: Singles | int) -> None:
    """Add a detour, in place. Both are [interval, member], in vehicle-hours an hour."""
    cost_veh_h = (longer + held) * INTERVAL_H
    account.cost_veh_h[:] += cost_veh_h
    account.cell_cost_veh_h[:, cell] += cost_veh_h.mean(axis=1)
    account.detour_veh_h[:] += longer * INTERVAL_H
    account.vehicles[:] += held
    account.queued_veh[:] += held

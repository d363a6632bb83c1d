"""Advice for one region: the search, its check on fresh random numbers, and other ends."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.advice.clearing import doubtful_ends_s, is_incident, with_likely_end
from kinewave.decisions.advice.neighbourhood import cells_of, neighbourhood
from kinewave.decisions.advice.payers import Payer, payers
from kinewave.decisions.advice.search import Search
from kinewave.decisions.advice.switches import Response, Switch
from kinewave.decisions.advice.testbed import Calm, Future, Testbed
from kinewave.decisions.outcomes import Cost, cost_of
from kinewave.decisions.period import Question, overlaps, period_of
from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.simulation.cutout import Cutout
from kinewave.estimation.simulation.outset import HOUR, INTERVAL_S, MEMBERS, middles_s
from kinewave.estimation.simulation.run import Course
from kinewave.estimation.state import State
from kinewave.feeds.records import Event

CLEARING_TIMES_MIN = (15, 30, 60, 120)
# Unless the question names its end. Without history, demand is taken to stay as it is, which
# cannot be believed for long.
_MOST_HOURS, _MOST_HOURS_WITHOUT_HISTORY = 8, 3
_CHECK_DRAWS, _THREADS = (1, 2), 2
# In cells times intervals, and not in seconds, so that every machine gives the same answer.
_WORK, _WORK_FOR_A_CLEARING_TIME = 2_200_000, 400_000
_FEWEST_CELLS, _LARGEST_PART = 40, 0.8  # of a part that is worth cutting out of the road


@dataclass(frozen=True)
class Advised:
    """`events` are the changes: without any, the advice is to do nothing."""

    events: tuple[Event, ...]
    saving: Cost
    chance_of_harm: float = 0.0
    payers: tuple[Payer, ...] = ()


@dataclass(frozen=True)
class IfItClears:
    after_min: int
    events: tuple[Event, ...]  # the best response, if that time were known
    saving: Cost
    advised_saving: Cost  # of the advice as it is


@dataclass(frozen=True)
class Advice:
    from_s: int  # the earliest moment at which anything is switched
    responses: tuple[Advised, ...]  # the best first
    if_it_clears: tuple[IfItClears, ...]
    in_force: tuple[Event, ...]  # from earlier advice
    incidents: tuple[Event, ...]  # as entered
    likely_events: tuple[Event, ...]  # all but the responses; each incident has an end
    until_s: int  # by when the queues have most likely gone
    cut_short_s: int | None  # the search's horizon, if they have not gone by then
    taken: tuple[Switch, ...]  # devices that other events are using


class _Part(NamedTuple):
    """Of the road, on which the search runs."""

    future: Future
    calm: Calm
    course: Callable[[Sequence[Event]], Course]  # for some unconfirmed incidents
    switches: Mapping[str, Switch]


class Advisor:
    def __init__(
        self,
        estimator: Estimator,
        state: State,
        events: Iterable[Event],
        switches: Iterable[Switch],
        clock_s: float,
        until_s: float | None = None,
    ) -> None:
        """The events and the switches are the region's own."""
        self._estimator, self._state, self._events = estimator, state, list(events)
        self._now_s = now_s = state.step * estimator.site.settings.step_s
        self._from_s = max(now_s, int(clock_s // 60 * 60))
        period = period_of(Question(until_s=until_s), now_s, ())
        self._until = period.intervals if until_s else None
        last_s = now_s + (self._until or _MOST_HOURS * HOUR) * INTERVAL_S
        acting = [x for x in self._events if not x.withdrawn and overlaps(x, self._from_s, last_s)]

        self._switches, self._taken = dict[str, Switch](), list[Switch]()
        for switch in switches:
            if any(switch.is_taken_by(x, estimator.grid) for x in acting):
                self._taken.append(switch)
            else:
                self._switches[switch.event_id] = switch
        self._present: Response = frozenset(x for x in acting if x.event_id in self._switches)
        self._incidents = [x for x in acting if is_incident(x, now_s)]
        self._unconfirmed = estimator.incidents(state, self._events)
        self._others = [x for x in self._events if x.event_id not in self._switches]
        self._intervals = self._until or self._foreseeable()

    def _foreseeable(self) -> int:
        """The intervals that history covers, and at least an hour more than the incidents last."""
        most, now_s = _MOST_HOURS * HOUR, self._now_s
        usual = self._estimator.usual_traffic(self._state, middles_s(now_s, most))
        known = int(np.append(np.isfinite(usual.flow_vph).any(axis=1), False).argmin())
        ends_s = (with_likely_end(x, now_s).end_s or 0 for x in self._incidents)
        lasting = math.ceil((max(ends_s, default=now_s) - now_s) / INTERVAL_S) + HOUR
        return min(max(known, lasting, _MOST_HOURS_WITHOUT_HISTORY * HOUR), most)

    def advise(self, with_clearing_times: bool = True) -> Advice:
        with ThreadPoolExecutor(_THREADS) as pool:  # They inherit the caller's low priority.
            whole = self._future(0)
            calm = Calm(self._calm(whole, self._estimator.simulator.course(whole.outset)))
            bed = Testbed(whole, calm, self._present, self._until, 0)
            part = self._part(bed, calm)
            near = Testbed(part.future, part.calm, self._present, self._until, _WORK, pool.map)
            found = Search(near, part.switches, self._from_s).best_responses()
            found = [x for x in found if x != self._present]
            checked = self._checked(bed, found, pool)
            advised = next(iter(checked))
            has_incident = self._incidents or self._unconfirmed
            is_wanted = with_clearing_times and has_incident and self._switches
            search = partial(self._if_it_clears, part=part, advised=advised, found=found[:1])
            if_it_clears = list(pool.map(search, CLEARING_TIMES_MIN if is_wanted else ()))
        likely = {x: with_likely_end(x, self._now_s) for x in self._incidents}
        changes = [x for y in checked.values() for x in y.events]
        last_s = max((x.end_s or 0 for x in (*likely.values(), *changes)), default=0)
        gone = max(bed.gone_after, (last_s - self._now_s) / INTERVAL_S) + HOUR / 4
        intervals = self._until or min(max(math.ceil(gone), HOUR), self._intervals)
        return Advice(
            from_s=self._from_s,
            responses=tuple(checked.values()),
            if_it_clears=tuple(if_it_clears),
            in_force=tuple(sorted(self._present, key=lambda x: x.event_id)),
            incidents=tuple(self._incidents),
            likely_events=tuple(likely.get(x, x) for x in self._events),
            until_s=self._now_s + intervals * INTERVAL_S,
            cut_short_s=bed.until_s if bed.is_cut_short else None,
            taken=tuple(self._taken),
        )

    def _future(self, draw: int) -> Future:
        course = self._estimator.course(self._state, self._events, self._intervals, draw)
        scores = course.phases.outset.chances.duration
        ends_s = doubtful_ends_s(self._incidents, self._now_s, scores)
        as_measured = partial(self._estimator.as_measured, self._state)
        return Future(course, self._others, ends_s, as_measured)

    def _calm(self, future: Future, course: Course) -> Future:
        """The course has no unconfirmed incident."""
        events = [x for x in future.events if x not in self._incidents]
        return future._replace(course=course, events=events)

    def _part(self, whole: Testbed, calm: Calm) -> _Part:
        future, grid = whole.future, self._estimator.simulator.grid
        last_s, queues_veh_h = whole.until_s, whole.nothing.queues_veh_h.sum(axis=0)
        diversions = (x for x in self._others if x.kind == "diversion" and not x.withdrawn)
        events = [*self._incidents, *self._unconfirmed, *self._present]
        events += [x for x in diversions if overlaps(x, self._now_s, last_s)]
        cells = neighbourhood(grid, queues_veh_h, self._switches.values(), events)
        if not _FEWEST_CELLS < len(cells) < _LARGEST_PART * grid.cell_count:
            course = partial(self._estimator.simulator.course, future.outset)
            return _Part(future, calm, course, self._switches)
        calm.reach(self._intervals)
        cutout = Cutout(future.course, cells, calm.account.flow_vph)
        future = future._replace(course=cutout.course(self._unconfirmed))
        held = {x: y for x, y in self._switches.items() if cells >= {*cells_of(grid, y.event)}}
        return _Part(future, Calm(self._calm(future, cutout.course(()))), cutout.course, held)

    def _checked(
        self, bed: Testbed, found: Sequence[Response], pool: Executor
    ) -> dict[Response, Advised]:
        """Those that clearly help, the best first; or else doing nothing.

        The search has picked what suits its own random numbers, so its savings are too high.
        """
        nothing = {self._present: Advised((), Cost(0, 0, 0))}
        if not found:
            return nothing
        futures, responses = [self._future(x) for x in _CHECK_DRAWS], [self._present, *found]
        jobs = [(future, response) for response in responses for future in futures]
        accounts = list(pool.map(lambda job: job[0].run(job[1]).advance(bed.intervals), jobs))
        costs_veh_h = np.array([x.cost_veh_h.sum(axis=0, dtype=np.float64) for x in accounts])
        costs_veh_h = costs_veh_h.reshape(len(responses), len(futures) * MEMBERS)
        grid, helpful = self._estimator.simulator.grid, []
        for number, response in enumerate(found, 1):
            saving_veh_h: Vector = costs_veh_h[0] - costs_veh_h[number]
            if bed.clearly_helps(response, saving_veh_h):
                advised = Advised(
                    self._changes(response),
                    cost_of(saving_veh_h),
                    bed.chance_of_harm(saving_veh_h),
                    tuple(payers(grid, response, accounts[number * len(futures)], accounts[0])),
                )
                helpful.append((saving_veh_h.mean() - bed.price_veh_h(response), response, advised))
        return {x: y for _, x, y in sorted(helpful, key=lambda x: -x[0])} or nothing

    def _if_it_clears(
        self,
        after_min: int,
        part: _Part,
        advised: Response,
        found: Sequence[Response],
    ) -> IfItClears:
        """The search starts from what was found, with its ends moved as the incident's is."""
        now_s = self._now_s
        ends_s = {x.event_id: max(x.start_s, now_s) + 60 * after_min for x in self._incidents}
        blockages = [replace(x, end_s=now_s + 60 * after_min) for x in self._unconfirmed]
        known = part.future._replace(
            course=part.course(blockages),
            ends_s={name: np.full(MEMBERS, x) for name, x in ends_s.items()},
        )
        bed = Testbed(known, part.calm, self._present, self._until, _WORK_FOR_A_CLEARING_TIME)
        incidents = (*self._incidents, *self._unconfirmed)
        likely_s = max(with_likely_end(x, now_s).end_s or 0 for x in incidents)
        search, stretch = (
            Search(bed, part.switches, self._from_s),
            60 * after_min / (likely_s - now_s),
        )
        best, *_ = search.best_responses([advised, *(search.stretched(x, stretch) for x in found)])
        if not bed.clearly_helps(best, bed.saving_veh_h(best)):
            best = self._present
        savings = (cost_of(bed.saving_veh_h(x)) for x in (best, advised))
        return IfItClears(after_min, self._changes(best), *savings)

    def _changes(self, response: Response) -> tuple[Event, ...]:
        """The events that turn the present response into this one."""
        kept = {x.event_id for x in response}
        ended = [
            replace(x, end_s=self._from_s)
            if x.start_s < self._from_s
            else replace(x, withdrawn=True)
            for x in self._present
            if x.event_id not in kept
        ]
        changes = (*(response - self._present), *ended)
        return tuple(sorted(changes, key=lambda x: (x.start_s, x.kind, x.event_id)))

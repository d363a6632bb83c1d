"""What a region has received, which of its steps are due, and which must be computed again."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum

import msgspec

from kinewave.estimation.core.results import FORECAST_INTERVAL_S
from kinewave.estimation.core.step import step_of
from kinewave.feeds.records import Event, LoopReading, Measurement
from kinewave.stream.formats.batches import Batch, is_gap
from kinewave.stream.regions.event_versions import EventVersions
from kinewave.stream.regions.inputs import Inputs, backlog_of_outage, first_step_of_unheard

_NEVER = -(2**62)
_INSTANT_S = 1e-6
_REISSUED_REVISIONS = 1000  # more than a step has otherwise
_REMEMBERED_STEPS = 5  # A step's data is in when it has as many readings as any of these had.
_PATIENT_STEPS = 10  # These wait to the end, after a step whose data only seemed to be in.


class Work(IntEnum):
    """How much of a step must be computed. Each includes the one before it."""

    STATE = 0  # only for the sake of later steps: nothing is published
    ESTIMATE = 1  # Its forecast and travel times stay as they were issued.
    WHOLE = 2


class Marks(msgspec.Struct):
    """Its step numbers only grow, except that late data may lower `first` and `oldest`."""

    first: int = _NEVER  # the first step since the last gap
    final: int = _NEVER  # No record can change this step or an earlier one any more.
    due: int = _NEVER
    clock: int = _NEVER
    opened: int = _NEVER  # the first step since a restart, which also keeps records of earlier ones
    # After the clock went back, steps up to here must outrank those that subscribers have had.
    reissued: int = _NEVER
    first_revision: int = 0
    waited: int = _NEVER  # Later steps that are due have run early, since their data seemed in.
    complete: int = _NEVER  # the newest whose data seems to be in
    patient: int = _NEVER  # No step up to here runs early.
    corrected: int = _NEVER  # the last step that was revised for a correction
    told: int = _NEVER  # Forecasts of earlier steps know the events of this one.
    oldest: int | None = None  # of the records since the last tick
    backlog: int = 0  # the records that an outage had left by the last tick
    is_inexact: bool = False  # whether the open steps, as published, lack more than what waits


class SavedLedger(msgspec.Struct):
    marks: Marks
    clock_s: float | None
    revisions: dict[int, int]
    steps_with_measurements: list[int]  # Those are stored step by step, as they change.
    events: list[tuple[Event, int]]
    counters: dict[str, int]
    loop_counts: dict[int, int]
    stragglers: dict[int, int] = {}


class Ledger:
    """It follows from the batches alone, and not from when anything was computed.

    So one step with one revision always has the same numbers, even after a crash.
    """

    def __init__(self, step_s: int, max_late_s: float, owns: Callable[[Measurement], bool]) -> None:
        self._step_s, self._max_late_s = step_s, max_late_s
        self.owns = owns  # Neighbours see some of the same records; one counts them.
        self.marks = Marks()
        self.clock_s: float | None = None
        self.revisions: dict[int, int] = {}  # the steps that are due and not yet forgotten
        self.stale: dict[int, Work] = {}  # those of them that must be computed, or computed again
        self.rejoins = False  # They must start from the final state. The scheduler resets it.
        self.counters: Counter[str] = Counter()
        self.inputs, self.events = Inputs(), EventVersions(step_s, max_late_s)
        self._loop_counts: Counter[int] = Counter()

    @property
    def has_begun(self) -> bool:
        return self.marks.clock != _NEVER

    def receive(self, batch: Batch) -> None:
        """Keep a batch's records. An event acts at once, and the rest is left to `decide`."""
        by_step: dict[int, list[tuple[Measurement, float]]] = defaultdict(list)
        step_s, opened = self._step_s, self.marks.opened
        for arrival in batch.arrivals:
            record = arrival.record
            if isinstance(record, Event):
                self._receive_event(record, arrival.received_s)
            else:
                step = max(step_of(record.time_s, step_s), opened)
                by_step[step].append((record, arrival.received_s))
        for step, received in by_step.items():
            self._receive_measurements(step, received)
        if batch.oldest_s is not None:
            oldest = step_of(batch.oldest_s, step_s)
            self.marks.oldest = min(oldest, self.marks.oldest or oldest)

    def decide(self, batch: Batch) -> None:
        """Which steps are due now, which stragglers cannot wait, and which steps are final."""
        marks = self.marks
        if batch.clock_s is None or batch.clock_s < (self.clock_s or 0):  # or it was sent twice
            return
        waited, was_final = int(batch.due_s // self._step_s), marks.final
        self._move_clock(batch.clock_s, waited)
        if batch.cut != "between":
            self._extend_back()
            if batch.cut in ("standstill", None):
                self._take_in_all()
            else:
                self._take_in_what_cannot_wait(waited > marks.waited or batch.cut == "pause")
            self._end_wait(waited, is_paused=batch.cut in ("pause", "standstill"))
            # At a tick, the clock is already past its moment.
            open_s = batch.clock_s - self._max_late_s + _INSTANT_S * (batch.cut == "tick")
            closed = step_of(open_s, self._step_s) - 1
            marks.final = max(marks.final, min(closed, marks.waited))
        marks.is_inexact |= self._first_waiting(was_final) <= marks.final
        self._hurry()

    def close(self) -> None:
        """Every step up to the clock's is due, and final."""
        self._extend_back()
        self._end_wait(self.marks.clock, is_paused=True)
        self.marks.final = self.marks.due

    def take_over(self, old: "Ledger") -> None:
        """From one that has had no step."""
        self.counters = old.counters
        for event, first_open in old.events.entries():
            self.events.add(event, first_open)

    def go_on_from(self, old: "Ledger", after_s: int) -> None:
        """From one that is closed, and whose steps may have had another length."""
        last, self.counters = after_s // self._step_s, old.counters
        self.marks = Marks(last + 1, last, last, last, opened=last + 1, waited=last)
        reached_s = max(old.marks.due, old.marks.reissued) * old._step_s
        if reached_s > after_s:
            self.marks.reissued = reached_s // self._step_s
            self.marks.first_revision = old.marks.first_revision + _REISSUED_REVISIONS
        if old.marks.due * old._step_s <= after_s:
            for early in old.inputs.by_step.values():
                for record, received_s in early.items():
                    step = max(step_of(record.time_s, self._step_s), last + 1)
                    self.inputs.add(step, [(record, received_s)], has_run=False)

    def revise_from(self, first: float, work: Work = Work.WHOLE) -> None:
        """A step that ran early is not settled in any part until its wait is over."""
        for step in self.revisions:
            if step >= first and step > self.marks.final:
                own = work if step <= self.marks.waited else Work.WHOLE
                self.revisions[step] += own > Work.STATE
                self.marks.is_inexact |= own is Work.STATE
                self.stale[step] = max(own, self.stale.get(step, own))

    def forget(self, last: int) -> None:
        """Drop what only steps up to `last`, which are final, needed."""
        self.inputs.forget(last)
        self.events.forget(last)
        for step in [step for step in self.revisions if step <= last]:
            del self.revisions[step]
        for step in [step for step in self._loop_counts if step <= last - _REMEMBERED_STEPS]:
            del self._loop_counts[step]

    def _receive_measurements(self, step: int, received: list[tuple[Measurement, float]]) -> None:
        marks, new = self.marks, []
        if step > marks.final:
            new = self.inputs.add(step, received, has_run=step in self.revisions)
        accepted = self._count_owned(new)
        self.counters["accepted"] += accepted
        if len(new) < len(received):
            self.counters["repeated"] += self._count_owned(x for x, _ in received) - accepted
        if not new:
            return
        self._loop_counts[step] += sum(type(x) is LoopReading and not x.revision for x in new)
        if marks.waited < step <= marks.complete and received[-1][1] > step * self._step_s:
            marks.patient = step + _PATIENT_STEPS

    def _count_owned(self, records: Iterable[Measurement]) -> int:
        return sum(map(self.owns, records))

    def _receive_event(self, event: Event, received_s: float) -> None:
        if event in self.events:
            return
        marks = self.marks
        changed = self.events.add(event, marks.final + 1, self.revisions)
        # It reaches back to the last fifth minute. While that step waits, operators still see the
        # forecast before it, and that must know of the event too.
        forecast_s = event.time_s - event.time_s % FORECAST_INTERVAL_S
        if marks.waited * self._step_s < forecast_s < received_s:
            marks.told = max(marks.told, step_of(forecast_s, self._step_s))
            shown_s = marks.waited * self._step_s // FORECAST_INTERVAL_S * FORECAST_INTERVAL_S
            changed = min(changed, step_of(shown_s, self._step_s))
        self.revise_from(changed)

    def _move_clock(self, clock_s: float, waited: int) -> None:
        marks, clock = self.marks, step_of(clock_s, self._step_s)
        if is_gap(marks.clock, clock, self._step_s, self._max_late_s):
            self._end_wait(marks.clock, is_paused=False)
            oldest = waited if marks.oldest is None else marks.oldest
            marks.final = max(marks.final, marks.due)
            marks.first = max(min(oldest, clock), marks.clock + 1)
            marks.due = marks.waited = marks.first - 1
            if marks.oldest is None:  # The model starts alone, and need not wait for a tick.
                self._end_wait(waited, is_paused=False)
        marks.clock, self.clock_s = max(clock, marks.clock), clock_s

    def _extend_back(self) -> None:
        """A late record may add steps before the first one."""
        marks = self.marks
        oldest, marks.oldest = marks.oldest, None
        if oldest is None or (first := max(oldest, marks.final + 1)) >= marks.first:
            return
        if marks.due < marks.first:
            marks.due = marks.waited = first - 1
        else:
            self.revise_from(marks.first, Work.STATE)
            self._make_due(range(first, marks.first))
        marks.first = first

    def _take_in_all(self) -> None:
        """A recording may have ended, and its last steps would never become final."""
        marks = self.marks
        self.rejoins, marks.is_inexact = marks.is_inexact, False
        first = marks.final + 1 if self.rejoins else self._first_waiting(marks.final)
        self._take_in(first, Work.ESTIMATE)

    def _take_in_what_cannot_wait(self, is_about_to_step: bool) -> None:
        marks, inputs = self.marks, self.inputs
        waiting = {x: y for x, y in inputs.stragglers.items() if marks.final < x <= marks.waited}
        backlog = backlog_of_outage(inputs, waiting) if waiting else {}
        before, marks.backlog = marks.backlog, sum(backlog.values())
        if backlog and (is_about_to_step or marks.backlog == before):  # It has stopped growing.
            self._take_in(min(backlog), Work.ESTIMATE)
            marks.backlog = 0
        elif is_about_to_step and waiting and (first := first_step_of_unheard(inputs, waiting)):
            self._take_in(first, Work.STATE)
            marks.patient = marks.waited + _PATIENT_STEPS
        # A wrong reading is on the screens. Only once, so that many corrections cost no more.
        newest = marks.waited
        is_open = newest > max(marks.corrected, marks.final)
        if is_open and any(record.revision for record in inputs.waiting(newest)):
            self._take_in(newest, Work.ESTIMATE)
            marks.corrected = newest

    def _end_wait(self, waited: int, is_paused: bool) -> None:
        """Steps that ran early get the records that have still come in time."""
        marks = self.marks
        last = max(waited, marks.clock) if is_paused else waited
        if (first := self._first_waiting(marks.waited)) <= last:
            self._take_in(first, Work.WHOLE)
        self._make_due(range(marks.due + 1, last + 1))
        marks.waited = max(marks.waited, waited)

    def _first_waiting(self, after: int) -> float:
        return min((x for x in self.inputs.stragglers if x > after), default=math.inf)

    def _take_in(self, first: float, work: Work) -> None:
        self.inputs.take_in(first)
        self.revise_from(first, work)

    def _hurry(self) -> None:
        marks = self.marks
        for step in range(max(marks.due, marks.complete) + 1, marks.clock + 1):
            if not self._data_is_in(step):
                break
            marks.complete = step
        if marks.due >= marks.patient:
            self._make_due(range(marks.due + 1, marks.complete + 1))

    def _make_due(self, steps: Iterable[int]) -> None:
        for step in steps:
            self.revisions.setdefault(
                step, self.marks.first_revision * (step <= self.marks.reissued)
            )
            self.stale[step] = Work.WHOLE
            self.marks.due = max(self.marks.due, step)

    def _data_is_in(self, step: int) -> bool:
        """Only a feed whose count is steady shows when no more will come."""
        before = (self._loop_counts[step - back] for back in range(1, _REMEMBERED_STEPS + 1))
        counts = list(filter(None, before))
        return bool(counts) and self._loop_counts[step] >= counts[0] == max(counts)

    def save(self) -> SavedLedger:
        return SavedLedger(
            self.marks,
            self.clock_s,
            self.revisions,
            list(self.inputs.by_step),
            self.events.entries(),
            dict(self.counters),
            dict(self._loop_counts),
            self.inputs.stragglers,
        )

    def restore(
        self, saved: SavedLedger, measurements: Mapping[int, dict[Measurement, float]]
    ) -> None:
        self.marks, self.clock_s, self.revisions = saved.marks, saved.clock_s, saved.revisions
        if self.marks.waited == _NEVER:  # Earlier releases did not tell it from `due`.
            self.marks.waited = self.marks.due
        self.counters, self._loop_counts = Counter(saved.counters), Counter(saved.loop_counts)
        self.inputs.by_step, self.inputs.stragglers = dict(measurements), saved.stragglers
        for event, first_open in saved.events:
            self.events.add(event, first_open)

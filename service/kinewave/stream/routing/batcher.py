"""Cuts the accepted records into batches, by the clock."""

import math

import msgspec

from kinewave.estimation.core.step import step_of
from kinewave.feeds.records import Event
from kinewave.stream.formats.batches import Arrival, Batch, Cut, is_gap
from kinewave.stream.routing.lateness import FIRST_WAIT_S, Delays, Lateness

_TICK_S = 2  # while late records keep coming
# Silences of a clock that follows the data.
PAUSE_S, _STANDSTILL_S = 1.0, 5.0
_SILENCES = "between", "pause", "standstill"  # the cuts, as a silence grows


class Waiting(msgspec.Struct):
    """What a batcher needs in order to go on after a restart."""

    delays: Delays = msgspec.field(default_factory=Delays)
    learnt_s: float = FIRST_WAIT_S
    due_s: float = -math.inf
    ticks_owed: int = 0  # One follows each late record, and one more shows that no other came.


class Batcher:
    """Ticks when a step ends, when its wait does, and every few seconds while late records come.

    The ticks follow from the records and their times of arrival alone. Regions decide only at
    ticks, so it does not matter where else the batches are cut, and a replay equals the live day.
    """

    def __init__(
        self,
        step_s: int,
        wait_s: float | None,
        max_late_s: float,
        clock_s: float | None = None,
        waiting: Waiting | None = None,
    ) -> None:
        """Without `wait_s`, steps wait for as long as the feed is usually late."""
        self.step_s, self._set_wait_s, self._max_late_s = step_s, wait_s, max_late_s
        self.clock_s, self.waiting = clock_s, waiting or Waiting()
        self._lateness = Lateness(step_s, self.waiting.delays)
        self._arrivals: list[Arrival] = []
        self._told = -math.inf, 0  # the last batch's step, and its place in _SILENCES

    @property
    def wait_s(self) -> float:
        learnt_s = min(self.waiting.learnt_s, self._max_late_s)
        return learnt_s if self._set_wait_s is None else self._set_wait_s

    def add(self, arrival: Arrival) -> None:
        self._arrivals.append(arrival)
        record, received_s = arrival.record, arrival.received_s
        if not isinstance(record, Event):
            self._lateness.note(record, received_s)
            if self._lateness.past_its_step_s(record, received_s) > 0:
                self.waiting.ticks_owed = 2

    def move_clock(self, clock_s: float) -> list[Batch]:
        """The ticks on the way. The clock never goes back."""
        if self.clock_s is not None and clock_s <= self.clock_s:
            return []
        before_s, self.clock_s = clock_s if self.clock_s is None else self.clock_s, clock_s
        first, last = step_of(before_s, self.step_s), step_of(clock_s, self.step_s)
        if is_gap(first, last, self.step_s, self._max_late_s):
            clock_s = math.nextafter(first * self.step_s, math.inf)
        ticks = []
        while (tick_s := self._next_tick_s(before_s)) < clock_s:
            ticks.append(self._tick(tick_s))
            before_s = math.nextafter(tick_s, math.inf)
        return ticks

    def cut(self, silence_s: float = 0) -> list[Batch]:
        """The batch so far, unless it would tell nothing new.

        `silence_s` is for how long no record has come, if only records move the clock.
        """
        if self.clock_s is None:
            arrivals, self._arrivals = self._arrivals, []
            return [Batch(arrivals, cut="between")] if arrivals else []
        step, is_late = step_of(self.clock_s, self.step_s), self._is_late(silence_s)
        cut: Cut = "pause" if silence_s > PAUSE_S and not is_late else "between"
        if silence_s > _STANDSTILL_S:
            cut = "standstill"
            if is_late:
                self.waiting.due_s = step * self.step_s
        if not self._arrivals and self._told >= (step, _SILENCES.index(cut)):
            return []
        return [self._end_batch(self.clock_s, cut)]

    def _is_late(self, silence_s: float) -> bool:
        """After a short pause of a late feed, the open steps are still far from complete."""
        return silence_s > PAUSE_S and self._lateness.usual_s() > 0

    def _next_tick_s(self, from_s: float) -> float:
        step_s, wait_s = self.step_s, self.wait_s
        end_s = step_of(from_s, step_s) * step_s
        waited_s = step_of(from_s - wait_s, step_s) * step_s + wait_s
        if waited_s < from_s:  # by rounding
            waited_s += step_s
        owed_s = step_of(from_s, _TICK_S) * _TICK_S if self.waiting.ticks_owed else math.inf
        return min(end_s, waited_s, owed_s)

    def _tick(self, tick_s: float) -> Batch:
        waiting = self.waiting
        waiting.ticks_owed = max(waiting.ticks_owed - 1, 0)
        if tick_s % self.step_s == 0:
            self._lateness.end_step()
            waiting.learnt_s = self._lateness.wait_s()
        return self._end_batch(tick_s, "tick")

    def _end_batch(self, clock_s: float, cut: Cut) -> Batch:
        arrivals, self._arrivals = self._arrivals, []
        self._told = step_of(clock_s, self.step_s), 0 if cut == "tick" else _SILENCES.index(cut)
        # Except at a tick, more records of the clock's own moment may yet come.
        due_s = round(clock_s - self.wait_s, 3) - (0 if cut == "tick" else 0.001)
        due_s = max(self.waiting.due_s, due_s)
        if cut != "between":
            self.waiting.due_s = due_s
        times_s = (x.record.time_s for x in arrivals if not isinstance(x.record, Event))
        oldest_s = min(times_s, default=None)
        return Batch(arrivals, clock_s, due_s, oldest_s, cut=cut)

"""The service's clock. No single witness can move it far, and it comes back when time does.

On the wall clock it follows the machine for as long as the two agree. After a jump it follows the
readings, as the data's clock always does, until they agree again.
"""

import logging
import math
from collections.abc import Iterable

from kinewave.estimation.core.step import step_of
from kinewave.feeds.records import Event, Measurement, Source
from kinewave.road.network import Site
from kinewave.stream.backends.protocols import Entry
from kinewave.stream.formats.batches import LONGEST_BRIDGED_GAP_S, Arrival, Batch
from kinewave.stream.formats.stored import ClockState, Jump
from kinewave.stream.routing.batcher import PAUSE_S, Batcher, Waiting
from kinewave.stream.routing.clock import (
    CLOCK_SKEW_S,
    CONFIRMING_TIMES,
    MOST_HELD,
    DataClock,
    Refusal,
    check_time,
    check_wall_time,
    clocks_agree,
    longest_stride_s,
    witness_of,
)
from kinewave.stream.routing.merge import Decoded
from kinewave.stream.settings import ServiceSettings
from kinewave.tables.times import format_time

log = logging.getLogger("kinewave.clock")

UNOPPOSED_S = 10.0  # After an outage, the machine is believed once nothing has spoken against it.
# For this long after a jump, it can be undone. On the wall clock two witnesses must ask for that.
_REVOCABLE_S = {"wall": 86_400, "data": LONGEST_BRIDGED_GAP_S}
_CURE = "`kinewave reset-clock` sets the service's clock."


def _measurement(item: Decoded) -> Measurement:
    assert not isinstance(item.record, Refusal | Event)
    return item.record


class Timekeeper:
    """It reads no clock itself. The caller empties `batches` and `refused`."""

    def __init__(self, settings: ServiceSettings, site: Site) -> None:
        self._settings, self._step_s = settings, site.settings.step_s
        self._on_wall_clock = settings.clock == "wall"
        self._stride_s = longest_stride_s(settings.max_late_s, self._step_s)
        self._source_count = len(site.detectors) or len(site.routes)
        self._quorum = min(self._source_count, max(3, self._source_count // 2 + 1))
        self.state = ClockState()
        self.batches: list[Batch] = []
        self.refused: list[tuple[Decoded, Refusal]] = []
        self._machine_s = self._monotonic_s = 0.0
        self._offset_s: float | None = None  # of the machine's two clocks, when last believed
        self._doubted_since_s: float | None = None
        self._is_paused = False
        self._behind: list[Decoded] = []  # readings that go on from before the last jump
        self._behind_sources: set[Source] = set()
        self._behind_times_s: set[float] = set()
        self._stranded: set[Source] = set()  # whose readings have since been hours too late
        self.start_at(None)

    def start_at(self, clock_s: float | None, waiting: Waiting | None = None) -> None:
        settings = self._settings
        self.batcher = Batcher(self._step_s, settings.wait_s, settings.max_late_s, clock_s, waiting)
        self._data_clock: DataClock[Decoded] = DataClock(settings.max_late_s, clock_s, self._quorum)

    @property
    def clock_s(self) -> float | None:
        return self.batcher.clock_s

    def held(self) -> list[Entry]:
        items = *self._behind, *self._data_clock.held()
        return list(dict.fromkeys(item.entry for item in items))  # A probe's parts share one.

    def look(self, machine_s: float, monotonic_s: float) -> None:
        """At the start of each round."""
        self._machine_s, self._monotonic_s = machine_s, monotonic_s
        if not self._on_wall_clock or self._machine_agrees():
            return
        if self._doubted_since_s is None:
            self._doubted_since_s = monotonic_s
        if self._offset_s is not None:
            self.state.is_contested = abs(machine_s - monotonic_s - self._offset_s) > CLOCK_SKEW_S
        self.state.is_contested |= self._machine_is_behind()
        jump = self.state.jump
        if jump and not jump.has_readings and self._machine_is_in(jump):
            self._return(jump)

    def received_s(self, entry: Entry) -> float:
        """When an entry came, by the service's clock."""
        if not self._on_wall_clock or (self.state.is_contested and self.clock_s):
            return self.clock_s or 0
        return min(entry.received_s, self._machine_s + 1)

    def offer(self, item: Decoded) -> None:
        record, clock_s = _measurement(item), self.clock_s
        # A record is judged by when it reached the log, so an outage of ours makes none late.
        received_s = min(item.entry.received_s, self._machine_s + 1)
        is_plausible = clock_s is None or received_s <= clock_s + self._stride_s
        if self._on_wall_clock and is_plausible and not self._machine_is_behind():
            self._follow_the_machine(received_s)
            refusal = check_wall_time(record, self.clock_s or 0, self._settings.max_late_s)
            if refusal:
                self._refuse(item, refusal)
            else:
                self._accept(record, self.clock_s or received_s)
            return
        released = self._data_clock.offer(record.time_s, witness_of(record), item)
        if released and self._on_wall_clock and received_s - record.time_s > self._stride_s:
            self.state.is_contested = True
        self._release(released)

    def end_round(self, is_done: bool, silence_s: float) -> None:
        """`is_done`: all that had come by the round's start is in, and no more for `silence_s`."""
        self._is_paused = silence_s > PAUSE_S
        if self._is_paused:
            self._release(self._data_clock.pause())
        if self._on_wall_clock and is_done and (self._machine_agrees() or self._is_unopposed()):
            self._follow_the_machine(self._machine_s)
            self._offset_s = self._machine_s - self._monotonic_s
            self._doubted_since_s, self.state.is_contested = None, False
        follows_readings = not (self._on_wall_clock and self._machine_agrees())
        self.batches += self.batcher.cut(silence_s if follows_readings else 0)

    def reset(self, to_s: float) -> None:
        """On an operator's word."""
        if self.clock_s is not None and to_s < self.clock_s:
            self._go_back(int(to_s // self._step_s) * self._step_s, to_s)
        else:
            self._follow_the_machine(to_s)
        self.state = ClockState()
        self._offset_s = None

    def may_return_to_s(self) -> float | None:
        """The clock before its last jump, for as long as that can be undone."""
        jump = self.state.jump
        if jump is None or self.clock_s is None:
            return None
        is_retracted = self._on_wall_clock and self._machine_is_in(jump)
        if jump.left_s is None and not is_retracted:
            return None
        if jump.has_readings:
            is_long = jump.left_s is None or jump.reached_s - jump.left_s > LONGEST_BRIDGED_GAP_S
            is_recent = self.clock_s - jump.reached_s <= _REVOCABLE_S[self._settings.clock]
            if self._machine_agrees() or not is_recent or not (is_long or is_retracted):
                return None
        return self._machine_s - self._settings.max_late_s if jump.left_s is None else jump.left_s

    def certain_s(self) -> float:
        """A time that has surely come, for what cannot be undone."""
        jump, clock_s = self.state.jump, self.clock_s or 0
        is_recent = jump and clock_s - jump.reached_s <= _REVOCABLE_S["wall"]
        return jump.left_s or 0 if jump and (is_recent or not jump.has_readings) else clock_s

    def problem(self) -> str:
        if self.clock_s is None:
            return ""
        stands = f"The service's clock stands at {format_time(round(self.clock_s))}"
        if self._on_wall_clock and not self._machine_agrees():
            return (
                f"{stands}, and the machine's at {format_time(round(self._machine_s))}. It "
                f"follows the readings until the two agree. If the machine is right, {_CURE}"
            )
        if len(self._behind_sources) > 1 or len(self._stranded) >= max(self._quorum, 1):
            return f"{stands}, and the readings are from much earlier. If they are right, {_CURE}"
        if self._is_paused and self._data_clock.is_contested():
            return f"{stands}, and readings from much later wait for others to confirm them."
        return ""

    def _machine_agrees(self) -> bool:
        return self.clock_s is None or clocks_agree(self._machine_s, self.clock_s, self._stride_s)

    def _machine_is_behind(self) -> bool:
        return self.clock_s is not None and self._machine_s < self.clock_s - CLOCK_SKEW_S

    def _machine_is_in(self, jump: Jump) -> bool:
        """Whether the machine's clock has taken back most of a jump, and no more than all."""
        if self.clock_s is None or not self._machine_is_behind():
            return False
        left_s = jump.left_s
        return (
            left_s is None
            or left_s <= self._machine_s < self.clock_s - (jump.reached_s - left_s) / 2
        )

    def _is_unopposed(self) -> bool:
        if self.state.is_contested or self._doubted_since_s is None:
            return False
        return self._monotonic_s - self._doubted_since_s >= UNOPPOSED_S

    def _follow_the_machine(self, to_s: float) -> None:
        to_s = max(to_s, self.clock_s or to_s)
        self._release(self._data_clock.follow(to_s))
        self._move(to_s)

    def _move(self, to_s: float) -> None:
        before_s = self.clock_s
        is_jump = self._on_wall_clock if before_s is None else to_s - before_s > self._stride_s
        if is_jump:
            self.state.jump = Jump(before_s, to_s)
        self.batches += self.batcher.move_clock(to_s)

    def _release(self, released: Iterable[tuple[float, Decoded]]) -> None:
        for clock_s, item in released:
            self._move(clock_s)
            self._accept(_measurement(item), clock_s)
        refused, self._data_clock.refused = self._data_clock.refused, []
        for item, refusal in refused:
            self._refuse(item, refusal)

    def _accept(self, record: Measurement, received_s: float) -> None:
        self.batcher.add(Arrival(record, received_s))
        if self.state.jump:
            self.state.jump.has_readings = True
        if self._behind or self._stranded:  # The clock is right, then, and those were late.
            self._stranded.clear()
            for item in self._take_behind():
                time_s, late_s = _measurement(item).time_s, self._settings.max_late_s
                refusal = check_time(time_s, self.clock_s or 0, late_s, math.inf)
                assert refusal
                self.refused.append((item, refusal))

    def _refuse(self, item: Decoded, refusal: Refusal) -> None:
        record = _measurement(item)
        left_s = self.may_return_to_s() if refusal.cause == "too_late" else None
        may_hold = len(self._behind) < MOST_HELD
        if left_s is None or record.time_s < left_s - self._settings.max_late_s or not may_hold:
            self.refused.append((item, refusal))
            is_far_behind = record.time_s < (self.clock_s or 0) - LONGEST_BRIDGED_GAP_S
            if is_far_behind and not self._machine_agrees():
                self._stranded.add(witness_of(record))
            return
        self._behind.append(item)
        if record.time_s > left_s:
            self._behind_sources.add(witness_of(record))
            self._behind_times_s.add(record.time_s)
        assert self.state.jump
        most, some = (len(self._behind_sources) >= x for x in (self._quorum, min(self._quorum, 2)))
        lasting = len(self._behind_times_s) >= CONFIRMING_TIMES
        # With no time before the jump, going back gives up all there is.
        if (some and lasting) or (most and self._behind_sources and self.state.jump.left_s):
            self._return(self.state.jump)

    def _take_behind(self) -> list[Decoded]:
        behind, self._behind = self._behind, []
        self._behind_sources, self._behind_times_s = set(), set()
        return behind

    def _return(self, jump: Jump) -> None:
        is_retracted = self._on_wall_clock and self._machine_is_in(jump)
        left_s = jump.left_s or self._machine_s - self._settings.max_late_s
        self._go_back(step_of(left_s, self._step_s) * self._step_s, left_s, is_retracted)

    def _go_back(self, last_step_s: int, clock_s: float, to_the_machine: bool = False) -> None:
        log.warning(
            "The clock goes back from %s to %s, and the steps in between are set aside",
            *(format_time(round(x)) for x in (self.clock_s or 0, clock_s)),
        )
        waiting = sorted(self._take_behind(), key=lambda item: _measurement(item).time_s)
        ahead = self._data_clock.held()
        self.batches += [*self.batcher.cut(), Batch([], restart_s=last_step_s)]
        self.start_at(clock_s)
        self.state, self._offset_s = ClockState(is_contested=self._on_wall_clock), None
        self._stranded.clear()
        for item in (*waiting, *ahead):
            record = _measurement(item)
            self._release(self._data_clock.offer(record.time_s, witness_of(record), item))
        if to_the_machine:
            self._follow_the_machine(self._machine_s)

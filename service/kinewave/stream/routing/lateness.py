"""How late the feed usually is, and so how long a step should wait for its records."""

import math

import msgspec

from kinewave.feeds.records import Measurement, Source, source_of

FIRST_WAIT_S = 60.0  # until the feed is known
_FIRST_STEPS = 3
_REMEMBERED_STEPS = 30
_FORGOTTEN = 0.01  # of a record
_WORTH_S = 900  # of waiting, for all of a step's records. So each 1% of them is worth 9 s.
_MARGIN_S = 2.0


class Delays(msgspec.Struct):
    """Records, by the whole seconds from the end of their step to their arrival."""

    counts: dict[int, float] = {}  # Older ones count less.
    steps: int = 0  # in which any came
    has_news: bool = False  # in this step
    is_live: bool = False  # whether any came later than its own time


class Lateness:
    def __init__(self, step_s: int, delays: Delays) -> None:
        self._step_s, self.delays = step_s, delays
        self._newest_s: dict[Source, float] = {}

    def past_its_step_s(self, record: Measurement, received_s: float) -> float:
        """How long after the end of its step a record arrived."""
        return received_s - record.time_s - -record.time_s % self._step_s

    def note(self, record: Measurement, received_s: float) -> None:
        """No step should wait for a repeat, a correction, or what a newer record has overtaken."""
        time_s, source, delays = record.time_s, source_of(record), self.delays
        if time_s > self._newest_s.get(source, -math.inf):
            self._newest_s[source] = time_s
            late_s = max(math.ceil(self.past_its_step_s(record, received_s)), 0)
            delays.counts[late_s] = delays.counts.get(late_s, 0.0) + 1
            delays.has_news = True
            delays.is_live |= received_s > time_s

    def end_step(self) -> None:
        delays, kept = self.delays, 1 - 1 / _REMEMBERED_STEPS
        if delays.has_news:
            delays.counts = {x: kept * y for x, y in delays.counts.items() if y > _FORGOTTEN}
            delays.steps, delays.has_news = delays.steps + 1, False

    def usual_s(self) -> int:
        """The wait at which the records gained are worth the most more than the time lost."""
        counts = self.delays.counts
        total, arrived, best = sum(counts.values()), 0.0, (0.0, 0)
        for late_s in sorted(counts):
            arrived += counts[late_s]
            best = max(best, (_WORTH_S * arrived / total - late_s, late_s))
        return best[1]

    def wait_s(self) -> float:
        delays, usual_s = self.delays, self.usual_s()
        wait_s = usual_s + _MARGIN_S if usual_s else 0.0
        # The slower records of the first steps have not been seen yet.
        is_known = delays.steps > _FIRST_STEPS or (delays.steps > 0 and not delays.is_live)
        return wait_s if is_known else max(2 * wait_s, FIRST_WAIT_S)

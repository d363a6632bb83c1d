"""The measurements of the steps that are not final yet, and which of them are stragglers.

A straggler is a record that came after its step had run. It waits, as a rule until the step is
final. Two kinds cannot wait so long, and the functions below find them.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby, islice

from kinewave.feeds.records import Measurement, Source, source_of

_OUTAGE_SHARE = 0.25  # of the fullest step's records
_OUTAGE_RECORDS = 3  # or all that there are. On a short road, one record is a large share.
_UNHEARD_S = 240


class Inputs:
    def __init__(self) -> None:
        # In their order of arrival, each with the time at which it was first received.
        self.by_step: dict[int, dict[Measurement, float]] = {}
        self.stragglers: dict[int, int] = {}  # how many of a step's last records wait
        self.unsaved: set[int] = set()  # steps whose measurements changed; the saver empties it

    def add(
        self, step: int, received: Iterable[tuple[Measurement, float]], has_run: bool
    ) -> list[Measurement]:
        """Gives those that are new."""
        kept = self.by_step.setdefault(step, {})
        count = len(kept)
        for record, received_s in received:
            kept.setdefault(record, received_s)
        if new := list(islice(kept, count, None)):
            self.unsaved.add(step)
            if has_run:
                self.stragglers[step] = self.stragglers.get(step, 0) + len(new)
        return new

    def all(self, step: int) -> dict[Measurement, float]:
        return self.by_step.get(step, {})

    def used(self, step: int) -> list[Measurement]:
        """What the provisional estimate is made from."""
        kept = self.all(step)
        return list(islice(kept, len(kept) - self.stragglers.get(step, 0)))

    def waiting(self, step: int) -> Iterator[Measurement]:
        return islice(reversed(self.all(step)), self.stragglers.get(step, 0))

    def take_in(self, first: float) -> None:
        """The stragglers from this step on."""
        self.stragglers = {x: count for x, count in self.stragglers.items() if x < first}

    def forget(self, last: int) -> None:
        for step in [step for step in self.by_step if step <= last]:
            del self.by_step[step]
            self.stragglers.pop(step, None)
            self.unsaved.add(step)


def backlog_of_outage(inputs: Inputs, waiting: Mapping[int, int]) -> dict[int, int]:
    """Of the stragglers by step, those of steps in a row that ran without much of their data."""
    fullest = max(map(len, inputs.by_step.values()), default=0)
    backlog: dict[int, int] = {}
    for is_heavy, steps in groupby(
        sorted(inputs.by_step), lambda step: waiting.get(step, 0) >= _OUTAGE_SHARE * fullest
    ):
        run = {step: waiting[step] for step in steps} if is_heavy else {}
        if sum(run.values()) >= min(_OUTAGE_RECORDS, sum(len(inputs.all(x)) for x in run)):
            backlog |= run
    return backlog


def first_step_of_unheard(inputs: Inputs, waiting: Mapping[int, int]) -> int | None:
    """Where the stragglers begin of the sources that have sent nothing else for some minutes.

    A detector whose readings are always late would otherwise never reach the present estimate.
    """
    unheard = {source_of(x) for step in waiting for x in inputs.waiting(step)}
    newest_s: dict[Source, float] = {}
    first = None
    for step in sorted(inputs.by_step, reverse=True):
        in_time = inputs.used(step) if step in waiting else inputs.all(step)
        unheard.difference_update(map(source_of, in_time))
        if not unheard:
            break
        for record in inputs.waiting(step) if step in waiting else ():
            if (source := source_of(record)) in unheard:
                newest_s[source] = max(newest_s.get(source, record.time_s), record.time_s)
                first = step if newest_s[source] - record.time_s >= _UNHEARD_S else first
    return first

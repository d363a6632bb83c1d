"""Figures on any number of records, in bounded memory."""

import math
from collections import Counter, defaultdict

from kinewave.feeds.checks.passing import Sample
from kinewave.feeds.decode import LOOP_VALUES
from kinewave.feeds.reading import Deliveries, Delivery
from kinewave.feeds.records import Event, LoopReading, Measurement, Record, current, source_of

_BLOCK = 256
_FIRST_SHOWN = 5
_FIRST_LOOPS_KEPT = _CORRECTIONS_KEPT = 50_000


class Survey:
    def __init__(self) -> None:
        self.count = 0
        self.first: list[Record] = []
        self.first_loops: list[LoopReading] = []  # for the time between them
        self._sample = Sample()
        self.correction_count = 0
        self._corrections: list[Measurement] = []
        self.first_s, self.last_s = math.inf, -math.inf
        self.ids: dict[str, set[str]] = defaultdict(set)  # by kind, such as "detector"
        self.periods_s: Counter[float | None] = Counter()
        self.given: Counter[str] = Counter()  # by field
        self.zeros: Counter[str] = Counter()

    def take(self, deliveries: Deliveries) -> None:
        block: list[Delivery] = []
        try:
            for delivery in deliveries:
                block.append(delivery)
                if len(block) == _BLOCK:
                    self._take_block(block)
                    block = []
        finally:  # A file may be refused at its end.
            self._take_block(block)

    def sample(self) -> list[Measurement]:
        """An even sample of the measurements that no correction replaces."""
        sampled = [x for x in self._sample.records if not isinstance(x, Event)]
        standing = set(current(sampled + self._corrections))
        return [x for x in sampled if x in standing]

    def _take_block(self, block: list[Delivery]) -> None:
        records = [record for record, _ in block]
        self.count += len(records)
        self.first += records[: _FIRST_SHOWN - len(self.first)]
        self._sample.take(block)
        corrections = [x for x in records if not isinstance(x, Event) and x.revision]
        self.correction_count += len(corrections)
        self._corrections += corrections[: _CORRECTIONS_KEPT - len(self._corrections)]
        for record in records:
            self.first_s = min(self.first_s, record.time_s)
            self.last_s = max(self.last_s, record.time_s)
            kind, name = (
                ("event", record.event_id) if isinstance(record, Event) else source_of(record)
            )
            if name:  # Without a site, a probe speed may have no link.
                self.ids[kind].add(name)
        self._take_loops([record for record in records if isinstance(record, LoopReading)])

    def _take_loops(self, loops: list[LoopReading]) -> None:
        self.first_loops += loops[: _FIRST_LOOPS_KEPT - len(self.first_loops)]
        self.periods_s.update(loop.period_s for loop in loops)
        for name in LOOP_VALUES:
            values = [getattr(loop, name) for loop in loops]
            self.given[name] += len(values) - values.count(None)
            self.zeros[name] += values.count(0)

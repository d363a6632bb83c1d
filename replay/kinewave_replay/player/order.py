"""The records of some files in their order of arrival, sorted on disk in bounded memory."""

import heapq
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from operator import attrgetter
from types import TracebackType
from typing import Self

import msgspec

from kinewave.feeds.records import Record
from kinewave.stream.formats.batches import Arrival
from kinewave.writing.temporary import append, temporary_file

RUN_RECORDS = 50_000
_BLOCK_RECORDS = 125
_by_arrival = attrgetter("received_s")


class ArrivalOrder:
    """Reads everything at once. A record with no time of receipt arrives at its own time."""

    def __init__(self, records: Iterable[tuple[Record, float | None]]) -> None:
        self._runs: list[list[tuple[int, int]]] = []  # where each sorted run's blocks are
        self.count = 0
        arrivals = (
            Arrival(record, record.time_s if received_s is None else received_s)
            for record, received_s in records
        )
        with ExitStack() as stack:
            self._spill = stack.enter_context(temporary_file())
            while run := sorted(islice(arrivals, RUN_RECORDS), key=_by_arrival):
                self._write(run)
            self._close = stack.pop_all().close

    def _write(self, run: list[Arrival]) -> None:
        blocks = []
        for first in range(0, len(run), _BLOCK_RECORDS):
            block = msgspec.msgpack.encode(run[first : first + _BLOCK_RECORDS])
            blocks.append((append(self._spill, block), len(block)))
        self._runs.append(blocks)
        self.count += len(run)

    def _read(self, blocks: list[tuple[int, int]]) -> Iterator[Arrival]:
        for start, size in blocks:
            self._spill.seek(start)
            yield from msgspec.msgpack.decode(self._spill.read(size), type=list[Arrival])

    def __iter__(self) -> Iterator[Arrival]:
        return heapq.merge(*map(self._read, self._runs), key=_by_arrival)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._close()

"""The input partitions as one stream, so that none runs ahead and makes the others late."""

import math
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from itertools import islice
from statistics import median_low
from typing import NamedTuple

from kinewave.feeds.records import Record
from kinewave.stream.backends.protocols import Cursor, Entry, Place
from kinewave.stream.backends.trail import Trail
from kinewave.stream.errors import Unavailable
from kinewave.stream.routing.clock import Refusal

_LOOK_AHEAD = 9
_MOST_IDLE_READS = 40


class Decoded(NamedTuple):
    entry: Entry
    record: Record | Refusal
    order_s: float  # what it is merged by


class Merge:
    """Works through the entries up to a snapshot of the partitions' ends, in bounded memory."""

    def __init__(
        self,
        cursor: Cursor,
        offsets: dict[Place, int],
        decode: Callable[[list[Entry]], Awaitable[list[Decoded]]],
        trail: Trail,
    ) -> None:
        self._cursor, self._decode, self._trail = cursor, decode, trail
        self._fetched = dict(offsets)
        self._waiting: dict[Place, deque[Decoded]] = {}
        self._ends: dict[Place, int] = {}

    @property
    def offsets(self) -> dict[Place, int]:
        """Where to go on, were the router to start again now."""
        firsts = {place: x[0].entry.offset for place, x in self._waiting.items() if x}
        return self._fetched | firsts

    @property
    def is_done(self) -> bool:
        offsets = self.offsets
        return all(offsets[place] >= end for place, end in self._ends.items())

    async def snapshot(self) -> None:
        self._ends = await self._cursor.ends()
        for place, end in self._ends.items():
            self._waiting.setdefault(place, deque())
            fetched = self._fetched.setdefault(place, 0)
            start = await self._trail.checked(self._cursor, place, fetched, at_once=fetched > end)
            await self._move(place, start)

    async def _move(self, place: Place, offset: int) -> None:
        if offset < self._fetched[place]:  # The log has lost entries.
            self._waiting[place] = deque(x for x in self._waiting[place] if x.entry.offset < offset)
            self._ends[place] = await self._cursor.end(place)
        self._fetched[place] = offset

    async def fill(self) -> None:
        idle_reads = 0
        while places := [place for place in self._ends if self._needs_more(place)]:
            idle_reads = 0 if await self._read(places, 0.5) else idle_reads + 1
            if idle_reads > _MOST_IDLE_READS:
                raise Unavailable(f"The log does not deliver the topic {places[0].topic}")

    async def wait(self, wait_s: float) -> None:
        """Until there is something for the next snapshot, but no longer than this."""
        if not any(self._waiting[place] for place in self._ends):
            await self._read(list(self._ends), wait_s)

    async def _read(self, places: list[Place], wait_s: float) -> bool:
        before = {place: self._fetched[place] for place in places}
        for place, page in (await self._trail.read(self._cursor, before, wait_s)).items():
            await self._move(place, page.next_offset)
            if page.entries:
                self._waiting[place] += await self._decode(page.entries)
        return any(self._fetched[place] != offset for place, offset in before.items())

    def take(self) -> Iterator[Decoded]:
        """Entries in order, until the snapshot is done or a partition must be filled again."""
        keys = {place: self._key(place) for place in self._ends}
        while keys[place := min(keys, key=keys.__getitem__)] < math.inf:
            waiting, end = self._waiting[place], self._ends[place]
            rival_s = min((key for x, key in keys.items() if x != place), default=math.inf)
            yield waiting.popleft()
            while waiting and waiting[0].order_s <= rival_s and waiting[0].entry.offset < end:
                yield waiting.popleft()
            if self._needs_more(place):
                return
            keys[place] = self._key(place)

    def _needs_more(self, place: Place) -> bool:
        return len(self._waiting[place]) < _LOOK_AHEAD and self._fetched[place] < self._ends[place]

    def _key(self, place: Place) -> float:
        waiting = self._waiting[place]
        if not waiting or waiting[0].entry.offset >= self._ends[place]:
            return math.inf
        # A record from the far future must not hold back the sound ones behind it. What cannot be
        # used at all has no time, and says nothing of those around it.
        times_s = [x.order_s for x in islice(waiting, _LOOK_AHEAD) if x.order_s > -math.inf]
        return min(waiting[0].order_s, median_low(times_s or [0.0]))

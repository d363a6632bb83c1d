"""Noticing that the log has lost entries that were read, and finding where to go on.

Kafka gives an offset out again after it has lost the end of a partition, and in a topic that was
made anew. So an offset alone proves nothing, and a reader keeps checksums of what it has read.
"""

import logging
import math
import struct
import time
import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from kinewave.stream.backends.protocols import Cursor, Entry, Page, Place

log = logging.getLogger("kinewave.kafka")

_ALL_MARKED = 32  # of the newest entries. Further back, marks grow ever sparser.
_CHECK_EVERY_S = 5.0  # while nothing comes


class Mark(NamedTuple):
    offset: int
    checksum: int


Marks = list[tuple[Place, list[Mark]]]  # the oldest first


def _mark(entry: Entry) -> Mark:
    """With the time of arrival, since a producer may send the same again."""
    return Mark(
        entry.offset, zlib.crc32(entry.value, zlib.crc32(struct.pack("<d", entry.received_s)))
    )


def _worth_keeping(offsets: list[int]) -> set[int]:
    """The gap between two marks stays smaller than their distance from the newest."""
    oldest_by_span: dict[tuple[int, int], int] = {}
    for offset in offsets:
        distance = offsets[-1] - offset
        shift = 0 if distance < _ALL_MARKED else distance.bit_length() - 2
        oldest_by_span.setdefault((shift, offset >> shift), offset)
    return set(oldest_by_span.values())


class Trail:
    def __init__(self, marks: Iterable[tuple[Place, list[Mark]]] = ()) -> None:
        self._marks = dict(marks)
        self._checked_s: dict[Place, float] = {}

    @property
    def marks(self) -> Marks:
        """For a checkpoint. They may reach beyond its offsets."""
        return list(self._marks.items())

    async def read(
        self, cursor: Cursor, offsets: Mapping[Place, int], wait_s: float
    ) -> dict[Place, Page]:
        """As the cursor does. After a loss the page is empty, and its next offset lies back."""
        pages = await cursor.read(offsets, wait_s)
        for place, offset in offsets.items():
            # After the read, so that no loss can fall between the check and the page.
            has_moved = pages[place].next_offset != offset
            start = await self.checked(cursor, place, offset, at_once=has_moved)
            if start < offset or pages[place].next_offset < offset:
                pages[place] = Page([], start)
            else:
                self._add(place, pages[place].entries)
        return pages

    async def checked(self, cursor: Cursor, place: Place, offset: int, at_once: bool) -> int:
        """This offset, or after a loss the one at which the entries that were not read begin."""
        if not offset:
            self._marks.pop(place, None)
            return 0
        if (
            not at_once
            and time.monotonic() - self._checked_s.get(place, -math.inf) < _CHECK_EVERY_S
        ):
            return offset
        self._checked_s[place] = time.monotonic()
        end = await cursor.end(place)
        if place not in self._marks and offset <= end:
            await self._take_on_trust(cursor, place, offset)
            return offset
        start = await self._first_changed(cursor, place, offset, end)
        if start < offset:
            self._marks[place] = [x for x in self._marks.get(place, []) if x.offset < start]
            what = "has lost its newest entries" if start else "was made anew, or has lost all"
            details = {"partition": place.partition, "read_up_to": offset, "goes_on_at": start}
            log.warning("The topic %s %s", place.topic, what, extra=details)
        return start

    async def _first_changed(self, cursor: Cursor, place: Place, offset: int, end: int) -> int:
        has_lost = end < offset
        for mark in reversed(self._marks.get(place, [])):
            if mark.offset >= end:
                has_lost = True
            elif entry := await cursor.entry_at(place, mark.offset):
                if _mark(entry) == mark:
                    return min(mark.offset + 1, offset) if has_lost else offset
                has_lost = True
            elif not has_lost:  # It has expired, and so have all before it.
                return offset
        return 0 if has_lost else offset

    async def _take_on_trust(self, cursor: Cursor, place: Place, offset: int) -> None:
        """For an offset that came without marks, as from a backup or an older release."""
        marks: list[Mark] = []
        for power in range(offset.bit_length()):
            if not (entry := await cursor.entry_at(place, offset - 2**power)):
                break
            marks.insert(0, _mark(entry))
        self._marks[place] = marks

    def _add(self, place: Place, entries: list[Entry]) -> None:
        if entries:
            older = [x for x in self._marks.get(place, []) if x.offset < entries[0].offset]
            kept = _worth_keeping([x.offset for x in older] + [x.offset for x in entries])
            self._marks[place] = [x for x in older if x.offset in kept]
            self._marks[place] += [_mark(x) for x in entries if x.offset in kept]

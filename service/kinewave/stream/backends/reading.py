"""A stretch of one partition, read whole."""

from kinewave.stream.backends.protocols import Cursor, Entry, Place
from kinewave.stream.errors import Unavailable

_MOST_IDLE_READS = 40


async def read_until(cursor: Cursor, place: Place, offset: int, end: int) -> list[Entry]:
    entries, idle_reads = [], 0
    while offset < end:
        page = (await cursor.read({place: offset}, 0.2))[place]
        idle_reads = 0 if page.next_offset > offset else idle_reads + 1
        if idle_reads > _MOST_IDLE_READS:
            raise Unavailable(f"The log does not deliver the topic {place.topic}")
        entries += [entry for entry in page.entries if entry.offset < end]
        offset = page.next_offset
    return entries

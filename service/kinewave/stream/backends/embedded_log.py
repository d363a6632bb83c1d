"""The embedded mode's topics. This process is their only reader and has every region."""

import asyncio
import sqlite3
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Self

from kinewave.stream.backends.protocols import (
    EVENTS,
    INPUTS,
    OUTPUTS,
    REGIONS,
    Entry,
    Fault,
    Message,
    Page,
    Place,
)
from kinewave.stream.backends.sqlite import Database

_AT = "FROM entries WHERE topic = ? AND part = ?"


class EmbeddedLog:
    """It is its own cursor and membership."""

    has_subscribers = False

    def __init__(self, database: Database, region_count: int, retention_s: float) -> None:
        self._database, self._region_count, self._retention_s = database, region_count, retention_s
        self._news = asyncio.Event()

    async def send(
        self, messages: Sequence[Message], received_s: Sequence[float] | None = None
    ) -> None:
        times_s = received_s or [time.time()] * len(messages)
        rows = [
            (x.topic, x.partition if x.topic == REGIONS else 0, time_s, x.value)
            for x, time_s in zip(messages, times_s, strict=True)
            if x.topic not in OUTPUTS
        ]
        events = [(time_s, value) for topic, _, time_s, value in rows if topic == EVENTS]
        if rows:
            await self._database.write("INSERT INTO entries VALUES (NULL, ?, ?, ?, ?)", rows)
            if events and (copy := self._database.events_copy):
                await self._database.run(lambda _: copy.add(events))
            self._news.set()
            self._news = asyncio.Event()

    def cursor(self, region: int | None = None) -> nullcontext[Self]:
        return nullcontext(self)

    def membership(self) -> nullcontext[Self]:
        return nullcontext(self)

    async def started(self) -> set[Place]:
        query = "SELECT topic, part FROM progress"
        return {
            Place(*x) for x in await self._database.run(lambda db: db.execute(query).fetchall())
        }

    async def why_no_probes(self) -> str | None:
        return None

    async def check(self) -> None:
        """Nothing to reach: the store's check covers the same file."""

    async def faults(self) -> list[Fault]:
        return []

    async def close(self) -> None:
        """The store closes the file."""

    async def ends(self) -> dict[Place, int]:
        places = [Place(topic, 0) for topic in INPUTS]
        return await self._database.run(lambda db: {place: _end(db, place) for place in places})

    async def end(self, place: Place) -> int:
        return await self._database.run(lambda db: _end(db, place))

    async def entry_at(self, place: Place, offset: int) -> Entry | None:
        query = f"SELECT position, received_s, value {_AT} AND position = ?"
        row = await self._database.run(lambda db: db.execute(query, (*place, offset)).fetchone())
        return Entry(place, *row) if row else None

    async def read(self, offsets: Mapping[Place, int], wait_s: float) -> dict[Place, Page]:
        news = self._news
        pages = await self._database.run(
            lambda db: {place: _page(db, place, offset) for place, offset in offsets.items()}
        )
        if wait_s and not any(page.entries for page in pages.values()):
            with suppress(TimeoutError):
                await asyncio.wait_for(news.wait(), wait_s)
                return await self.read(offsets, 0)
        return pages

    async def offset_at(self, place: Place, time_s: float) -> int:
        return 0  # Only this service writes here, and all that it accepted is to be used.

    async def remember(self, offsets: Mapping[Place, int], note: str) -> None:
        def write(connection: sqlite3.Connection) -> None:
            for place, offset in offsets.items():
                row = (*place, offset, note)
                connection.execute("INSERT OR REPLACE INTO progress VALUES (?, ?, ?, ?)", row)
                if place.topic != EVENTS:
                    self._trim(connection, place, offset)

        await self._database.run(write, writes=True)

    def _trim(self, connection: sqlite3.Connection, place: Place, done: int) -> None:
        if place.topic == REGIONS:  # Batches are kept a while, to rebuild a damaged state from.
            query = f"SELECT position {_AT} AND received_s > ? ORDER BY 1 LIMIT 1"
            young = connection.execute(query, (*place, time.time() - self._retention_s)).fetchone()
            done = min(done, young[0]) if young else done
        connection.execute(f"DELETE {_AT} AND position < ?", (*place, done))

    async def remembered(self, place: Place) -> tuple[int, str] | None:
        return await self._database.run(lambda db: _progress(db, place))

    async def regions(self) -> set[int]:
        await asyncio.sleep(0.2)
        # A site that had more regions before an edit may have left them work to finish.
        query = "SELECT max(part) FROM entries WHERE topic = ?"
        ((last,),) = await self._database.run(lambda db: db.execute(query, (REGIONS,)).fetchall())
        return set(range(max(self._region_count, (last or 0) + 1)))

    async def confirm(self, region: int) -> bool:
        return True

    async def report(self, region: int, offset: int) -> None:
        await self.remember({Place(REGIONS, region): offset}, "")

    async def reported(self, region: int) -> int:
        return (await self.remembered(Place(REGIONS, region)) or (0, ""))[0]


def _end(connection: sqlite3.Connection, place: Place) -> int:
    (last,) = connection.execute(f"SELECT max(position) {_AT}", place).fetchone()
    done = _progress(connection, place)
    return max((last or -1) + 1, done[0] if done else 0)


def _page(connection: sqlite3.Connection, place: Place, offset: int) -> Page:
    limit = 50 if place.topic == REGIONS else 2000
    query = f"SELECT position, received_s, value {_AT} AND position >= ? ORDER BY 1 LIMIT ?"
    entries = [Entry(place, *row) for row in connection.execute(query, (*place, offset, limit))]
    return Page(
        entries, entries[-1].offset + 1 if entries else max(offset, _end(connection, place))
    )


def _progress(connection: sqlite3.Connection, place: Place) -> tuple[int, str] | None:
    query = "SELECT position, note FROM progress WHERE topic = ? AND part = ?"
    row: tuple[int, str] | None = connection.execute(query, place).fetchone()
    return row

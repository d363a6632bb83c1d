"""Measurements that come too late go to the archive, where they wait for `kinewave redo`.

They are written before the router commits its offsets. What cannot be written goes into that commit
instead, and waits its turn in the store.
"""

import asyncio
import logging
import math
import time
from collections import Counter, defaultdict
from contextlib import suppress
from zoneinfo import ZoneInfo

from kinewave.feeds.records import Event, Measurement, Record
from kinewave.stream.archive import folders, late
from kinewave.stream.claim import Claim, Context
from kinewave.stream.errors import Unusable
from kinewave.stream.formats import stored
from kinewave.stream.routing.clock import Refusal

log = logging.getLogger("kinewave.archive")

_PAGE = "late-"
_PAGE_RECORDS = 5000
_MOST_PAGES = 200  # The store has limits too.
_PAGES_AT_ONCE = 10
_RETRY_S = 2.0
_COMPLAIN_EVERY_S = 60
_REMIND_EVERY_S = 3600
_MOST_DAYS = 366  # for an archive that keeps all days: an older record has a wrong date

Received = dict[Measurement, float]


class LatePolicy:
    """Which refused records are kept. The intake and the router must say the same."""

    def __init__(self, context: Context) -> None:
        self._has_archive = context.settings.archive_folder is not None
        self._most_days = context.settings.archive_days or _MOST_DAYS
        self.zone = ZoneInfo(context.regions.grid.site.settings.timezone)

    def keeps(self, refusal: Refusal, time_s: float, clock_s: float) -> bool:
        if refusal.cause != "too_late" or not self._has_archive:
            return False
        age = folders.day_of(clock_s, self.zone) - folders.day_of(max(time_s, 0), self.zone)
        return age.days <= self._most_days

    def explained(self, refusal: Refusal, time_s: float, clock_s: float) -> Refusal:
        if not self.keeps(refusal, time_s, clock_s):
            return refusal
        kept = "it is kept in the archive, and `kinewave redo` brings it into the history"
        return refusal._replace(reason=f"{refusal.reason}; {kept}")


class LateKeeper:
    def __init__(self, context: Context, claim: Claim) -> None:
        self._store, self._claim, self._policy = context.store, claim, LatePolicy(context)
        self._archive = context.settings.archive_folder
        self._max_late_s = context.settings.max_late_s
        self._new: Received = {}
        self._pages: list[int] = []  # the numbers of those in the store
        self._known_days: set[str] = set()  # that the last reminder knew of
        self._retry_s = self._remind_s = 0.0
        self._complained_s: dict[str, float] = {}

    async def restore(self) -> None:
        names = await self._store.names(stored.ROUTER)
        self._pages = sorted(int(x.removeprefix(_PAGE)) for x in names if x.startswith(_PAGE))

    def offer(self, record: Record | Refusal, received_s: float, refusal: Refusal) -> Refusal:
        """Gives the refusal as it is to be published."""
        assert not isinstance(record, Refusal | Event)
        if self._policy.keeps(refusal, record.time_s, received_s):
            self._new.setdefault(record, received_s)
        return self._policy.explained(refusal, record.time_s, received_s)

    async def changes(self, counters: Counter[str]) -> dict[str, object]:
        """Write what can be written, and give the rest for the commit."""
        if self._archive is None:
            return {}
        changes = await self._catch_up()
        new, self._new = self._new, {}
        if new and not await self._write(new):
            changes |= await self._hold(new, counters)
        if time.monotonic() >= self._remind_s:
            await asyncio.to_thread(self._remind)
        return changes

    async def _catch_up(self) -> dict[str, object]:
        changes: dict[str, object] = {}
        for number in self._pages[:_PAGES_AT_ONCE]:
            if time.monotonic() < self._retry_s or not await self._write(await self._load(number)):
                break
            changes[f"{_PAGE}{self._pages.pop(0)}"] = None
        if changes and not self._pages:
            log.info("The late records that waited in the store are in the archive")
        return changes

    async def _hold(self, new: Received, counters: Counter[str]) -> dict[str, object]:
        """The last page is filled up first, since a trickle would make a page of each record."""
        number, last = 0, {}
        if self._pages:
            last = await self._load(number := self._pages.pop())
        items = [*last.items(), *(x for x in new.items() if x[0] not in last)]
        changes: dict[str, object] = {}
        while items and len(self._pages) < _MOST_PAGES:
            page, items = dict(items[:_PAGE_RECORDS]), items[_PAGE_RECORDS:]
            changes[f"{_PAGE}{number}"] = stored.Inputs(list(page), list(page.values()))
            self._pages.append(number)
            number += 1
        if items:
            counters["late_records_lost"] += len(items)
            total = counters["late_records_lost"]
            self._complain("Late records are lost, since no more fit the store: %s so far", total)
        return changes

    async def _load(self, number: int) -> Received:
        try:
            page = await self._claim.load(f"{_PAGE}{number}", stored.Inputs)
        except Unusable as error:
            log.error("%s, so those late records are lost", error)
            return {}
        return dict(zip(page.records, page.received_s, strict=True))

    async def _write(self, records: Received) -> bool:
        if time.monotonic() < self._retry_s:
            return False
        try:
            await asyncio.to_thread(self._write_by_day, records)
        except OSError as error:  # A full disk must not blind the control room.
            self._complain("Late records cannot be archived, and wait in the store: %s", error)
            self._retry_s = time.monotonic() + _RETRY_S
            return False
        return True

    def _write_by_day(self, records: Received) -> None:
        assert self._archive
        by_day: dict[str, Received] = defaultdict(dict)
        for record, received_s in records.items():
            by_day[str(folders.day_of(record.time_s, self._policy.zone))][record] = received_s
        for day, own in by_day.items():
            late.keep(self._archive, day, own, self._max_late_s)
        if by_day.keys() - self._known_days:
            self._known_days.update(by_day)
            self._remind_s = 0.0

    def _complain(self, message: str, detail: object) -> None:
        if time.monotonic() - self._complained_s.get(message, -math.inf) > _COMPLAIN_EVERY_S:
            self._complained_s[message] = time.monotonic()
            log.error(message, detail)

    def _remind(self) -> None:
        assert self._archive
        self._remind_s = time.monotonic() + _REMIND_EVERY_S
        with suppress(OSError):  # Whoever writes reports that.
            if days := ", ".join(x.name for x in late.days_to_redo(self._archive)):
                log.warning(
                    "Late records of %s wait in the archive. `kinewave redo %s` brings them into "
                    "the history and the reports",
                    *(days, self._archive),
                )

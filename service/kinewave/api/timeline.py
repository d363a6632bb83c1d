"""Results at any time: the recent ones from the store, older and redone ones from the archive."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

from fastapi import HTTPException

from kinewave.api.work import Recent, Threads
from kinewave.estimation.core.results import Alert
from kinewave.feeds.records import Event, version_order
from kinewave.stream.archive.folders import ArchiveError
from kinewave.stream.archive.past import ArchivedPast
from kinewave.stream.archive.replacing import Redone, read_redone
from kinewave.stream.views.reader import IssuedForecast, Reader, Step
from kinewave.stream.views.status import Status
from kinewave.tables.times import format_time

_LOOK_BACK_S = 3600
_CELL_STEPS_AT_ONCE = 300_000  # a long range is read in pieces, so that memory stays small
_REDONE_LIFETIME_S = 0.05
_REDONE_WAIT_S = 0.25  # The live picture must not hang with the archive's disk.


def not_yet(what: str) -> HTTPException:
    return HTTPException(503, f"there is no {what} yet", {"Retry-After": "5"})


class Timeline:
    def __init__(self, reader: Reader, archive_folder: Path | None) -> None:
        self._reader = reader
        self._past = ArchivedPast(archive_folder, reader.grid) if archive_folder else None
        self._archive = self._past.present if self._past else None
        self._step_s = reader.grid.site.settings.step_s
        self._threads = Threads("archive", 2)
        self._archived_since_s = Recent(self._read_archived_since_s, 2)
        self._folder, self._redone_thread = archive_folder, Threads("redone", 1)
        self._redone: list[Redone] = []
        self._look_for_redos = Recent(self._read_redone, _REDONE_LIFETIME_S)

    async def _read_redone(self) -> None:
        if self._folder:
            with suppress(ArchiveError, OSError):  # Whoever asks for the past is told.
                found = await self._redone_thread.run(read_redone, self._folder)
                if self._redone != (redone := list(found.values())):
                    self._redone = redone
                    self._archived_since_s.forget()

    async def _redone_days(self) -> list[Redone]:
        with suppress(TimeoutError):
            async with asyncio.timeout(_REDONE_WAIT_S):
                await self._look_for_redos.get()
        return self._redone

    async def redo_count(self) -> int:
        """It grows when past steps are replaced, which the store knows nothing of."""
        return max((day.count for day in await self._redone_days()), default=0)

    async def _is_redone(self, from_s: float, to_s: float) -> bool:
        return any(x.first_s <= to_s and from_s <= x.last_s for x in await self._redone_days())

    async def _read_archived_since_s(self) -> int | None:
        try:
            return await self._threads.run(self._archive.oldest_s) if self._archive else None
        except ArchiveError:
            return None  # The live picture goes on. Whoever asks for the past is told.

    async def oldest_s(self, status: Status) -> int | None:
        if (archived_s := await self._archived_since_s.get()) is None:
            self._archived_since_s.forget()  # The first step may come at any moment.
        starts_s = (status.oldest_s, archived_s)
        return min((start_s for start_s in starts_s if start_s is not None), default=None)

    async def step(self, time_s: float | None) -> Step:
        """The newest step, or the last one at or before a time, on the site's present segments."""
        return (await self.step_as_it_was(time_s)).on(self._reader.grid)

    async def step_as_it_was(self, time_s: float | None) -> Step:
        step = await self._reader.step(time_s)
        if time_s is None:
            if step is None:
                raise not_yet("estimate")
            return step
        from_s = _time_s(step) if step else time_s - _LOOK_BACK_S
        if self._past and (step is None or await self._is_redone(from_s, time_s)):
            step = await self._threads.run(self._past.last_step, from_s, time_s) or step
        if step:
            return step
        raise HTTPException(404, f"there is no estimate in the hour to {format_time(time_s)}")

    async def steps(
        self, from_s: float, to_s: float, every_s: int = 1
    ) -> AsyncIterator[list[Step]]:
        """Those at multiples of `every_s`, with both ends included, each as it was."""
        piece_s = max(1, _CELL_STEPS_AT_ONCE // self._reader.grid.cell_count) * self._step_s
        for first_s in range(math.ceil(from_s), int(to_s) + 1, piece_s):
            last_s = min(first_s + piece_s - 1, to_s)
            if last_s // every_s * every_s < first_s:
                continue
            # The store first: a step is in the archive before it leaves the store.
            stored = await self._reader.steps(first_s, last_s, every_s)
            if self._past and await self._is_redone(first_s, last_s):
                archived = await self._threads.run(self._past.steps, first_s, last_s, every_s)
                yield sorted({_time_s(x): x for x in (*stored, *archived)}.values(), key=_time_s)
                continue
            last_s = _time_s(stored[0]) - 1 if stored else last_s
            if self._past and first_s <= last_s:
                yield await self._threads.run(self._past.steps, first_s, last_s, every_s)
            yield stored

    async def forecast(self, time_s: float | None) -> IssuedForecast | None:
        """The newest forecast, or the one that was the newest at a time, as it was."""
        issued = await self._reader.forecast(time_s)
        if issued or time_s is None or not self._past:
            return issued
        return await self._threads.run(self._past.last_forecast, time_s - _LOOK_BACK_S, time_s)

    async def alerts(self, from_s: float, to_s: float) -> list[Alert]:
        """All that were open at some time in a range, newest first."""
        stored_since_s = (await self._reader.status()).oldest_s
        alerts = await self._reader.alerts()
        if self._archive and (stored_since_s is None or from_s < stored_since_s):
            # An alert that was open in the range is either open still, or was cleared since.
            alerts = await self._threads.run(self._archive.alerts, from_s) + alerts
        in_range = [
            alert
            for alert in {alert.alert_id: alert for alert in alerts}.values()
            if alert.time_s <= to_s and (alert.cleared_s is None or alert.cleared_s >= from_s)
        ]
        return sorted(in_range, key=lambda alert: (-alert.time_s, alert.alert_id))

    async def events(self, newest: list[Event], from_s: float, to_s: float) -> list[Event]:
        """All that acted at some time in a range, each as it was known at the range's end."""
        versions = list(newest)
        if self._archive:
            # A step's events are archived under its end, which may lie after the range's.
            versions += await self._threads.run(self._archive.events, from_s, to_s + self._step_s)
        known: dict[str, Event] = {}
        for event in sorted(versions, key=version_order):
            if event.time_s <= to_s or event.event_id not in known:
                known[event.event_id] = event
        return [x for x in known.values() if x.start_s <= to_s and _acts_after(x, from_s)]


def _time_s(step: Step) -> int:
    return step.result.estimate.time_s


def _acts_after(event: Event, time_s: float) -> bool:
    end_s = min(event.end_s or math.inf, event.time_s if event.withdrawn else math.inf)
    return end_s > max(event.start_s, time_s)

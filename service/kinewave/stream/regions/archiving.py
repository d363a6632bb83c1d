"""A region's way into the archive. What cannot be written waits its turn in the store."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Container
from functools import partial

import msgspec

from kinewave.estimation.state import State
from kinewave.stream.archive.encoder import EncodedStep, StepEncoder
from kinewave.stream.archive.folders import ArchiveError
from kinewave.stream.archive.writer import ArchiveWriter
from kinewave.stream.claim import Claim
from kinewave.stream.errors import Unusable
from kinewave.stream.formats import stored
from kinewave.stream.regions.final_track import Settled

log = logging.getLogger("kinewave.archive")

_RETRY_S = 2.0
_MOST_AT_ONCE = 60


class _Rewind(msgspec.Struct, frozen=True, tag="rewind"):
    time_s: int


class Archiving:
    """Its methods give the changes for the next commit, which must also hold the status."""

    def __init__(
        self, writer: ArchiveWriter, status: stored.RegionStatus, history_s: float
    ) -> None:
        self._writer, self._status, self._history_s = writer, status, history_s
        self._retry_s = 0.0
        self._added: list[Callable[[], EncodedStep]] = []

    def add(self, settled: Settled[State], encoder: StepEncoder, counters: Counter[str]) -> None:
        """It is kept for `write`, which subscribers need not wait for."""
        status, time_s = self._status, settled.result.estimate.time_s
        waiting = len(status.backlog) and len(status.backlog) + len(self._added)
        if waiting * status.step_s >= self._history_s:  # The store has limits too.
            counters.update(["unarchived", "dropped_from_archive"])
            encoder.skip()
        elif not status.backlog and self._writer.has(encoder.day_of(time_s), time_s):
            encoder.skip()  # Whoever wrote it may have ended in another state.
        else:
            start = encoder.start(time_s, settled.state_before)
            given = settled.measurements, settled.events, settled.result, settled.revision
            self._added.append(partial(encoder.encode, start, *given))

    def write(self, counters: Counter[str]) -> dict[str, object]:
        changes: dict[str, object] = {}
        while self._added:
            changes |= self._write_or_keep(self._added.pop(0)())
        counters["unarchived"] += len(changes)
        return changes

    def rewind(self, time_s: int) -> dict[str, object]:
        return self._write_or_keep(_Rewind(time_s))

    def _write_or_keep(self, item: EncodedStep | _Rewind) -> dict[str, object]:
        if not self._status.backlog and self._write(item):
            return {}
        self._status.backlog_end += 1
        return {stored.backlog_name(self._status.backlog[-1]): item}

    def _write(self, item: EncodedStep | _Rewind) -> bool:
        try:
            if isinstance(item, _Rewind):
                self._writer.set_aside_after(item.time_s)
            else:
                self._writer.write(item)
        except (OSError, ArchiveError) as error:  # A full disk must not blind the control room.
            if not self._status.archive_error:
                log.error("Steps cannot be archived, and wait in the store: %s", error)
            self._status.archive_error = getattr(error, "strerror", None) or "see the log"
            self._retry_s = time.monotonic() + _RETRY_S
            return False
        return True

    @property
    def is_due(self) -> bool:
        return bool(self._status.backlog) and time.monotonic() >= self._retry_s

    async def catch_up(self, claim: Claim, unsaved: Container[str]) -> dict[str, bytes | None]:
        changes: dict[str, bytes | None] = {}
        status = self._status
        for name in map(stored.backlog_name, status.backlog[:_MOST_AT_ONCE]):
            if name in unsaved:
                break
            try:
                item: EncodedStep | _Rewind = await claim.load(name, EncodedStep | _Rewind)  # type: ignore[arg-type]
            except Unusable as error:
                log.error("%s, so it cannot be archived", error)
            else:
                if not await asyncio.to_thread(self._write, item):
                    break
            changes[name] = None
            status.backlog_start += 1
        if not status.backlog:
            status.archive_error = ""
            log.info("The archive has caught up")
        return changes

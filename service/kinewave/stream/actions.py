"""Carries out an operator's action exactly once, whichever replica gets it and whatever fails.

An action is decided from the stored desk and the messages that the router has yet to read, and is
then written to the log. If another action got there first it does not count, and is decided again.
So no action needs a worker, and all replicas agree on one order.
"""

import asyncio
import heapq
import logging
import random
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

import msgspec

from kinewave.feeds.records import Event
from kinewave.stream.backends.protocols import EVENTS, Cursor, Message, Place
from kinewave.stream.backends.reading import read_until
from kinewave.stream.claim import Context
from kinewave.stream.errors import Unavailable
from kinewave.stream.formats import stored
from kinewave.stream.formats.actions import Commit, KeptAnswer, encode_action
from kinewave.stream.formats.logbook import Logbook, LogbookEntry
from kinewave.stream.routing.decoding import MessageDecoder
from kinewave.stream.routing.desk import Desk
from kinewave.stream.routing.intake import message_of, wait_until
from kinewave.stream.routing.sequencer import Sequencer
from kinewave.stream.views.reader import Reader, unpack_stored
from kinewave.stream.views.rebuilds import Rebuilds
from kinewave.stream.views.status import Status

Value = TypeVar("Value")
log = logging.getLogger("kinewave.events")

_TURN_WAIT_S = 20
_MOST_TRIES = 30
_LOOK_EVERY_S = 1.0
_OVERDUE_S = 2.0
_OLDER_ROUTER = (
    "The workers run an earlier release, which would lose this change. Nothing was entered. "
    "Try again once they are upgraded."
)
_WAITING = (
    "Changes to events, plans or alerts are kept, but no worker has taken them yet. "
    "Estimates and forecasts do not show them."
)
_IN_DOUBT = "The change may have been entered."


@dataclass
class Decision:
    events: Sequence[Event] = ()
    entries: Sequence[LogbookEntry] = ()
    answer: KeptAnswer | None = None


class _Progress(msgspec.Struct):
    """Of the router's checkpoint, only this is needed."""

    offsets: list[tuple[Place, int]] = []


@dataclass
class _Present:
    """The stored desk, carried on through the log."""

    desk: Desk
    router: stored.RouterStatus | None
    offsets: dict[Place, int]
    answer: KeptAnswer | None
    counted: set[str] = field(default_factory=set)  # the ids of actions that are not stored yet
    is_ahead: bool = False  # whether it shows more than the store


@dataclass(frozen=True)
class _Unstored:
    """What is shown in place of the stored desk, for as long as that has this version."""

    stored_version: str
    since_s: float
    position: int  # in the log
    events: list[Event]
    logbook: Logbook


class Actions:
    def __init__(self, context: Context, reader: Reader, rebuilds: Rebuilds) -> None:
        self._context, self._reader, self._rebuilds = context, reader, rebuilds
        self._on_wall_clock = context.settings.clock == "wall"
        site = context.regions.grid.site
        self._decoder = MessageDecoder(site, on_data_clock=not self._on_wall_clock)
        self._lock, self._clients = asyncio.Lock(), AsyncExitStack()
        self._cursor: Cursor | None = None
        self._unstored: _Unstored | None = None

    async def carry_out(
        self,
        decide: Callable[[Desk], Awaitable[Decision]],
        author: str,
        key: str | None,
        request: str,
    ) -> KeptAnswer | None:
        """`decide` may be asked several times, and its last decision holds.

        If an action with this key has counted already, nothing is done, and its answer is given.
        Only a refusal leaves its key free for another `request`.
        """
        async with self._turn():
            for tries in range(_MOST_TRIES):
                present = await self._read(key)
                earlier = present.answer
                if earlier and (earlier.request == request or not earlier.is_refusal):
                    break
                earlier = None
                self._check_router(present.router)
                decision = await decide(present.desk)
                if not (decision.events or decision.entries or decision.answer):
                    break
                if await self._write(present, decision, author):
                    break
                await asyncio.sleep(random.uniform(0, 0.02 * tries))  # Replicas fall out of step.
            else:
                raise Unavailable("Too many changes are being made at once. Nothing was entered.")
        # Other replicas show it only once it is stored, or when they next look at the log.
        if present.counted:
            await wait_until(lambda: self._is_stored(present.desk.sequencer.number))
        return earlier

    def _check_router(self, router: stored.RouterStatus | None) -> None:
        # In the embedded mode, the next router is this process's own.
        if router and not router.takes_actions and not self._context.settings.embedded:
            raise Unavailable(_OLDER_ROUTER)

    async def _write(self, present: _Present, decision: Decision, author: str) -> bool:
        """Whether it counts."""
        number, action_id = present.desk.sequencer.number + 1, uuid.uuid4().hex

        def encode() -> list[Message]:
            parts = [message_of(event, author).value for event in decision.events]
            parts += map(msgspec.json.encode, decision.entries)
            commit = Commit(number, action_id, len(parts), decision.answer)
            return [Message(EVENTS, value) for value in encode_action(commit, parts)]

        try:
            await self._context.log.send(await asyncio.to_thread(encode))
            await self._catch_up(present, None)
        except Unavailable as error:
            raise Unavailable(f"{str(error).rstrip('.')}. {_IN_DOUBT}") from None
        if present.desk.sequencer.number < number:
            raise Unavailable(f"The log does not show what it has taken. {_IN_DOUBT}")
        return action_id in present.counted

    async def _is_stored(self, number: int) -> bool:
        router = (await self._reader.status()).router
        return router is not None and router.last_action >= number

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """One action at a time in each process, since they would only outdate each other."""
        try:
            async with asyncio.timeout(_TURN_WAIT_S):
                await self._lock.acquire()
        except TimeoutError:
            raise Unavailable("Earlier changes are still waiting. Nothing was entered.") from None
        try:
            yield
        finally:
            self._lock.release()

    @asynccontextmanager
    async def _reading(self) -> AsyncIterator[tuple[Cursor, dict[Place, int]]]:
        """With the end of each partition of the events topic."""
        try:
            if self._cursor is None:
                self._cursor = await self._clients.enter_async_context(self._context.log.cursor())
            ends = await self._cursor.ends()
            yield self._cursor, {place: x for place, x in ends.items() if place.topic == EVENTS}
        except Unavailable:
            await self.close()  # A consumer can stall for good.
            raise

    async def _read(self, key: str | None) -> _Present:
        names = stored.STATUS, stored.CHECKPOINT, stored.EVENTS, stored.LOGBOOK, stored.SEQUENCER
        (found,) = await self._context.store.read(
            {stored.ROUTER: [*names, stored.answer_name(key or "")]}
        )
        present = await asyncio.to_thread(self._unpacked, *found)
        if not present.router or present.router.is_rebuilding:
            await self._rebuilds.check_events(await self._reader.status())
        await self._catch_up(present, key)
        if not present.desk.sequencer.has_answer(key or "", time.time()):
            present.answer = None
        return present

    def _unpacked(self, *packed: bytes | None) -> _Present:
        status, checkpoint, events, logbook, sequencer, answer = packed
        desk, group = Desk(self._decoder, self._on_wall_clock), stored.ROUTER
        desk.start_from(
            unpack_stored(events, list[Event], stored.EVENTS, group) or [],
            unpack_stored(logbook, Logbook, stored.LOGBOOK, group) or Logbook(),
            unpack_stored(sequencer, Sequencer, stored.SEQUENCER, group) or Sequencer(),
        )
        progress = unpack_stored(checkpoint, _Progress, stored.CHECKPOINT, group) or _Progress()
        return _Present(
            desk,
            unpack_stored(status, stored.RouterStatus, stored.STATUS, group),
            {place: offset for place, offset in progress.offsets if place.topic == EVENTS},
            unpack_stored(answer, KeptAnswer, "answer", group),
        )

    async def _catch_up(self, present: _Present, key: str | None) -> None:
        partitions = []
        async with self._reading() as (cursor, ends):
            for place, end in ends.items():
                if (offset := present.offsets.get(place, 0)) > end:
                    raise Unavailable("The events topic has lost messages, and needs a worker.")
                partitions.append(await read_until(cursor, place, offset, end))
        present.offsets = ends
        router = present.router or stored.RouterStatus()
        by_machine = self._on_wall_clock and not router.clock.is_contested

        def take() -> None:
            for entry in heapq.merge(*partitions, key=lambda entry: entry.received_s):
                received_s = entry.received_s if by_machine else router.clock_s or 0
                outcome = present.desk.take(entry, received_s, router.clock_s)
                present.is_ahead |= bool(outcome.versions or outcome.entries)
                if commit := outcome.commit:
                    present.counted.add(commit.action_id)
                    if commit.answer and commit.answer.key == key:
                        present.answer = commit.answer

        await asyncio.to_thread(take)
        self._unstored = self._to_show(present, router.events_version) if present.is_ahead else None

    def _to_show(self, present: _Present, stored_version: str) -> _Unstored:
        desk, before = present.desk, self._unstored
        is_same = before and before.stored_version == stored_version
        return _Unstored(
            stored_version,
            before.since_s if before and is_same else time.monotonic(),
            sum(present.offsets.values()),
            list(desk.events.values()),
            Logbook(desk.logbook.responses, dict(desk.logbook.plans)),
        )

    async def watch(self) -> None:
        """Keep up with the log, so that reading needs neither a worker nor the log itself."""
        task, seen = asyncio.current_task(), None
        assert task is not None
        while True:
            try:
                version = (await self._reader.status()).events_version
                async with self._turn():
                    async with self._reading() as (_, ends):
                        now = ends, version
                    if self._unstored or now != seen:
                        await self._read(None)
                    seen = now
            except Unavailable:
                pass  # That is a problem of its own.
            except (Exception, asyncio.CancelledError):
                if task.cancelling():  # Otherwise a library has let a cancellation of its own out.
                    raise
                log.exception("The events topic could not be read")
                await self.close()
            await asyncio.sleep(_LOOK_EVERY_S)

    def _beyond(self, status: Status) -> _Unstored | None:
        unstored = self._unstored
        return unstored if unstored and unstored.stored_version == status.events_version else None

    async def status(self) -> Status:
        """Its versions also change with the actions that are not stored yet."""
        status = await self._reader.status()
        if not (unstored := self._beyond(status)):
            return status
        more = f"+{unstored.position}"
        return replace(
            status, version=status.version + more, events_version=status.events_version + more
        )

    def problem(self, status: Status) -> str:
        """`status` is one that this class gave."""
        unstored = self._unstored
        is_waiting = unstored and status.events_version.startswith(f"{unstored.stored_version}+")
        if unstored and is_waiting and time.monotonic() - unstored.since_s > _OVERDUE_S:
            return _WAITING
        return ""

    async def events(self) -> list[Event]:
        """The newest version of each event, until a day after it ended or was withdrawn."""
        unstored = await self._checked()
        return list(unstored.events) if unstored else await self._whole(self._reader.events())

    async def logbook(self) -> Logbook:
        unstored = await self._checked()
        return unstored.logbook if unstored else await self._whole(self._reader.logbook())

    async def _whole(self, reading: Awaitable[Value]) -> Value:
        value = await reading
        await self._checked()  # The store may have been emptied just now.
        return value

    async def _checked(self) -> _Unstored | None:
        status = await self._reader.status()
        await self._rebuilds.check_events(status)
        return self._beyond(status)

    async def close(self) -> None:
        self._cursor = None
        await self._clients.aclose()

"""The router: checks each input, keeps the clock and the events, and writes the regions' batches.

One runs at a time, beside region 0. It commits only after its batches are in the log, so after a
crash it sends some again, which changes nothing. Its process's site is the one that all follow.
"""

import asyncio
import logging
import math
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import msgspec
from msgspec.structs import replace

from kinewave.estimation.core.step import step_of
from kinewave.feeds.records import Event, Record
from kinewave.stream.backends.protocols import (
    EVENTS,
    REGIONS,
    REJECTED,
    Cursor,
    Entry,
    Message,
    Place,
)
from kinewave.stream.backends.trail import Marks, Trail
from kinewave.stream.claim import Claim, Context
from kinewave.stream.editions import Edition
from kinewave.stream.errors import Unusable
from kinewave.stream.formats import stored
from kinewave.stream.formats.batches import Arrival, Batch
from kinewave.stream.formats.logbook import Logbook
from kinewave.stream.formats.messages import RejectedMessage
from kinewave.stream.formats.packing import unpack
from kinewave.stream.routing.batcher import Waiting
from kinewave.stream.routing.by_region import split_by_region
from kinewave.stream.routing.clock import CLOCK_SKEW_S, Refusal
from kinewave.stream.routing.decoding import MessageDecoder, is_by_an_operator
from kinewave.stream.routing.desk import Desk
from kinewave.stream.routing.event_book import EventBook
from kinewave.stream.routing.late_keeper import LateKeeper
from kinewave.stream.routing.logbook_keeper import LogbookKeeper
from kinewave.stream.routing.merge import Decoded, Merge
from kinewave.stream.routing.sequencer import Sequencer
from kinewave.stream.routing.timekeeper import Timekeeper
from kinewave.tables.times import format_time

log = logging.getLogger("kinewave.router")

_IDLE_S = 0.2
_SHORTEST_ROUND_S = 0.05  # A steady trickle is gathered into batches this far apart.
_EVENTS_AGAIN_S = 900  # A region that is rebuilt from recent batches needs the older events too.
_MOST_BATCH_BYTES = 900_000
_MOST_PENDING_BATCHES = 500
_SHOWN_BYTES = 2000


class Checkpoint(msgspec.Struct):
    offsets: list[tuple[Place, int]]
    held: list[Entry]
    waiting: Waiting | None = None
    marks: Marks = []


class Router:
    def __init__(self, context: Context, cursor: Cursor) -> None:
        self._context, self._cursor, self._settings = context, cursor, context.settings
        self._edition = context.editions.own
        self._on_wall_clock = self._settings.clock == "wall"
        self._decoder = MessageDecoder(self._edition.site, on_data_clock=not self._on_wall_clock)
        self._claim = Claim(context, stored.ROUTER)
        self._time = Timekeeper(self._settings, self._edition.site)
        self._desk = Desk(self._decoder, self._on_wall_clock)
        self._book = EventBook(self._desk)
        self._logbook = LogbookKeeper(context, self._desk)
        self._trail = Trail()
        self._late = LateKeeper(context, self._claim)
        self._status = stored.RouterStatus()
        self._counters: Counter[str] = Counter()
        self._events_sent_s = -math.inf
        self._orders_read_s = -math.inf
        self._rejected: dict[Entry, Message] = {}
        self._warned_s: dict[str, float] = {}
        self._warned_of_doubt = False

    async def run(self, stop: asyncio.Event, on_progress: Callable[[], None]) -> None:
        merge = Merge(self._cursor, await self._resume(), self._decode, self._trail)
        heard_s = time.monotonic()
        while not stop.is_set():
            started_s, before = time.monotonic(), merge.offsets
            self._time.look(time.time(), started_s)
            await self._follow_orders()
            await merge.snapshot()
            while not merge.is_done and not stop.is_set():
                await merge.fill()
                await asyncio.to_thread(self._route, self._some(merge))
                if not merge.is_done:
                    await self._commit(merge.offsets)
                    on_progress()
                heard_s = time.monotonic()
            self._status.is_rebuilding &= not merge.is_done
            self._time.end_round(merge.is_done, time.monotonic() - heard_s)
            # Inside a backlog the clock lags for a good reason, so only its end is logged.
            if merge.is_done and self._is_in_doubt() != self._warned_of_doubt:
                self._warned_of_doubt = self._is_in_doubt()
                log.warning("%s", self._time.problem() or "The clock is no longer in doubt")
            has_news = self._time.batches or self._time.refused or merge.offsets != before
            is_due = self._claim.needs_heartbeat or self._is_in_doubt() != self._was_in_doubt()
            if has_news or is_due:
                await self._commit(merge.offsets)
                on_progress()
            await asyncio.sleep(started_s + _SHORTEST_ROUND_S - time.monotonic())
            await merge.wait(_IDLE_S)

    def _is_in_doubt(self) -> bool:
        return bool(self._time.problem())

    def _was_in_doubt(self) -> bool:
        return bool(self._status.clock_problem)

    async def _resume(self) -> dict[Place, int]:
        await self._context.editions.register(self._edition)
        found = await self._claim.take(self._restore)
        self._counters["set_aside"] += self._claim.was_set_aside
        if found is None:
            self._status.last_order = secrets.token_hex(4)  # No earlier order is meant for us.
            self._status.is_rebuilding = bool(await self._cursor.remembered(Place(EVENTS, 0)))
            places = [x for x in await self._cursor.ends() if x.topic != EVENTS]  # Those are at 0.
            return {place: await self._first_offset(place) for place in places}
        before, checkpoint = found
        if before is not self._edition:
            await self._announce_edit(before, checkpoint)
        self._time.look(time.time(), time.monotonic())
        self._route(await self._decode(checkpoint.held))
        self._trail = Trail(checkpoint.marks)
        return dict(checkpoint.offsets)

    async def _restore(self) -> tuple[Edition, Checkpoint]:
        edition = await self._claim.edition()
        status = await self._claim.load(stored.STATUS, stored.RouterStatus)
        checkpoint = await self._claim.load(stored.CHECKPOINT, Checkpoint)
        events, logbook = await self._claim.load(stored.EVENTS, list[Event]), Logbook()
        if status.has_logbook:
            logbook = await self._claim.load(stored.LOGBOOK, Logbook)
        sequencer = Sequencer()
        if status.takes_actions:
            sequencer = await self._claim.load(stored.SEQUENCER, Sequencer)
        await self._book.restore(self._claim, status.event_changes)
        await self._late.restore()
        self._desk.start_from(events, logbook, sequencer)
        self._status, self._counters = status, Counter(status.counters)
        self._time.start_at(status.clock_s, checkpoint.waiting)
        self._time.state = status.clock
        return edition, checkpoint

    async def _announce_edit(self, before: Edition, checkpoint: Checkpoint) -> None:
        """The step that the clock is in is the last on the old site."""
        await self._context.editions.register(before)
        status, own = self._status, self._edition
        status.since_s = step_of(status.clock_s or 0, before.step_s) * before.step_s
        if status.clock_s and not own.shares_steps_with(before):
            (packed,) = self._packed(Batch([], restart_s=status.since_s))
            count = max(own.region_count, before.region_count)
            await self._context.log.send([Message(REGIONS, packed, None, x) for x in range(count)])
        await self._claim.commit(self._claim.packed({stored.STATUS: status}))
        log.info("The site has been edited", extra={"after": format_time(status.since_s)})
        for event in self._desk.events.values():
            if reason := self._decoder.misfit(event):
                log.warning("The event %r does not fit the site: %s", event.event_id, reason)

    async def _first_offset(self, place: Place) -> int:
        """Without a commit in the store: where the log last saw the router, else the start."""
        if remembered := await self._cursor.remembered(place):
            offset, note = remembered
            fingerprint, _, clock = note.partition(" ")
            if fingerprint == self._edition.fingerprint and clock:
                self._time.start_at(float(clock))
            return offset
        if not self._on_wall_clock:
            return 0
        return await self._cursor.offset_at(
            place, time.time() - self._settings.rebuild_hours * 3600
        )

    async def _follow_orders(self) -> None:
        if time.monotonic() - self._orders_read_s < stored.HEARTBEAT_S:
            return
        self._orders_read_s = time.monotonic()
        ((packed,),) = await self._context.store.read({stored.ORDERS: [stored.CLOCK_RESET]})
        try:
            order = unpack(packed, stored.ClockReset, stored.CLOCK_RESET)
        except Unusable:
            return
        if self._status.last_order == order.after:
            log.warning("The clock is reset to %s", format_time(round(order.time_s)))
            self._time.reset(order.time_s)
            self._status.last_order = order.order_id

    async def _decode(self, entries: list[Entry]) -> list[Decoded]:
        return await asyncio.to_thread(lambda: list(self._each_record(entries)))

    def _each_record(self, entries: list[Entry]) -> Iterator[Decoded]:
        for entry in entries:
            kept, records = self._decoder.read(entry, self._time.received_s(entry))
            for record in records:
                yield self._decoded(kept, record)

    def _decoded(self, entry: Entry, record: Record | Refusal) -> Decoded:
        if self._on_wall_clock:
            return Decoded(entry, record, entry.received_s)
        return Decoded(entry, record, -math.inf if isinstance(record, Refusal) else record.time_s)

    def _some(self, merge: Merge) -> Iterator[Decoded]:
        """A few sparse records can span very many steps, each of which needs a batch."""
        for item in merge.take():
            yield item
            if len(self._time.batches) > _MOST_PENDING_BATCHES:
                return

    def _route(self, decoded: Iterable[Decoded]) -> None:
        for item in decoded:
            if isinstance(item.record, Event) or is_by_an_operator(item.entry):
                self._route_to_desk(item.entry)
            elif isinstance(item.record, Refusal):
                self._reject(item.entry, item.record)
            else:
                self._time.offer(item)

    def _route_to_desk(self, entry: Entry) -> None:
        received_s = self._time.received_s(entry)
        outcome = self._desk.take(entry, received_s, self._time.clock_s)
        for part, refusal in outcome.refused:
            self._reject(part, refusal)
        for event in outcome.events:
            self._time.batcher.add(Arrival(event, received_s or event.time_s))
        for version in outcome.versions:
            self._book.note(version, entry.received_s, received_s or version.event.time_s)
        self._logbook.note(outcome)

    def _reject(self, entry: Entry, refusal: Refusal) -> None:
        if entry in self._rejected:  # another part of one probe speed
            return
        self._counters[f"rejected:{refusal.cause}"] += 1
        topic = f"{self._settings.prefix}.{entry.place.topic}"
        message = RejectedMessage(
            version=1,
            cause=refusal.cause,
            reason=refusal.reason,
            record=entry.value[:_SHOWN_BYTES].decode(errors="replace"),
            received=format_time(round(min(entry.received_s, time.time()), 3)),
            topic=topic,
            partition=entry.place.partition,
            offset=entry.offset,
        )
        key = f"{topic}/{entry.place.partition}/{entry.offset}".encode()
        self._rejected[entry] = Message(REJECTED, msgspec.json.encode(message), key)
        if time.monotonic() - self._warned_s.get(refusal.cause, -math.inf) > 60:
            self._warned_s[refusal.cause] = time.monotonic()
            total = self._counters[f"rejected:{refusal.cause}"]
            details = {"cause": refusal.cause, "total": total}
            is_old = self._on_wall_clock and refusal.cause == "too_late"
            hint = " (recorded data needs --clock data)" if is_old else ""
            log.warning("Rejected a record: %s%s", refusal.reason, hint, extra=details)

    def _with_events(self, batches: list[Batch]) -> list[Batch]:
        """Regions get all events again now and then, and at once when they restart."""
        furthest_s = self._status.clock_s or 0
        for batch in batches:
            furthest_s = max(furthest_s, batch.clock_s or 0)
            if batch.restart_s is not None:
                self._book.date_back(furthest_s + CLOCK_SKEW_S, batch.restart_s)
                batch.arrivals.extend(
                    Arrival(x, batch.restart_s) for x in self._desk.events.values()
                )
                furthest_s, self._events_sent_s = batch.restart_s, batch.restart_s
        clock_s = self._time.clock_s
        if clock_s is not None and clock_s - self._events_sent_s >= _EVENTS_AGAIN_S:
            self._events_sent_s = clock_s
            self._book.forget_old(self._time.certain_s())
            for event in self._desk.events.values():
                self._time.batcher.add(Arrival(event, clock_s))
        return batches + self._time.batcher.cut()

    def _messages(self, batches: list[Batch]) -> list[Message]:
        return [
            Message(REGIONS, packed, partition=index)
            for batch in batches
            for index, part in enumerate(split_by_region(self._edition.regions, batch))
            for packed in self._packed(part)
        ]

    def _packed(self, batch: Batch) -> Iterator[bytes]:
        labelled = replace(batch, since_s=self._status.since_s, clock=self._settings.clock)
        packed = self._edition.packer.pack(labelled)
        if len(packed) <= _MOST_BATCH_BYTES:
            yield packed
        else:
            half = len(batch.arrivals) // 2
            first = Batch(batch.arrivals[:half], restart_s=batch.restart_s, cut="between")
            yield from self._packed(first)
            yield from self._packed(replace(batch, arrivals=batch.arrivals[half:], restart_s=None))

    async def _commit(self, offsets: dict[Place, int]) -> None:
        keeper, status = self._time, self._status
        for item, refusal in keeper.refused:
            received_s = keeper.received_s(item.entry)
            self._reject(item.entry, self._late.offer(item.record, received_s, refusal))
        keeper.refused.clear()
        batches, keeper.batches = self._with_events(keeper.batches), []
        rejected, self._rejected = list(self._rejected.values()), {}
        messages = await asyncio.to_thread(self._messages, batches)
        await self._context.log.send(messages + rejected + await self._logbook.messages())

        held, clock_s = keeper.held(), keeper.clock_s
        changes = self._book.changes() | self._logbook.changes()
        if has_desk_changed := bool(changes):
            status.has_logbook |= stored.LOGBOOK in changes
            status.events_version = secrets.token_hex(4)
        changes |= await self._late.changes(self._counters)
        status.committed_s, status.clock_s, status.clock = time.time(), clock_s, keeper.state
        status.clock_problem, status.may_return_to_s = keeper.problem(), keeper.may_return_to_s()
        status.counters, status.event_changes = dict(self._counters), self._book.change_count
        status.wait_s = keeper.batcher.wait_s
        status.takes_actions, status.last_action = True, self._desk.sequencer.number
        changes |= {
            stored.CHECKPOINT: Checkpoint(
                list(offsets.items()), held, keeper.batcher.waiting, self._trail.marks
            ),
            stored.STATUS: status,
        }
        await self._claim.commit(self._claim.packed(changes))
        if batches or rejected or has_desk_changed:
            note = f"{self._edition.fingerprint} {'' if clock_s is None else clock_s}"
            # Only the store has the held entries, so without it they must be read again.
            firsts = {x.place: x.offset for x in sorted(held, key=lambda x: -x.offset)}
            await self._cursor.remember(offsets | firsts, note)

"""Records on their way into the log, from HTTP or from a replay."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import msgspec

from kinewave.feeds.decode import encode_record
from kinewave.feeds.probes.privacy import anonymous, may_be_probe
from kinewave.feeds.records import Event, LoopReading, ProbeSpeed, Record, TravelTime, version_order
from kinewave.stream.backends.protocols import EVENTS, LOOPS, PROBES, TRAVEL_TIMES, Log, Message
from kinewave.stream.claim import Context
from kinewave.stream.errors import Unavailable
from kinewave.stream.formats.stored import RouterStatus
from kinewave.stream.routing.clock import (
    CLOCK_SKEW_S,
    check_data_time,
    check_time,
    clocks_agree,
    longest_stride_s,
)
from kinewave.stream.routing.decoding import MessageDecoder, placed_probe
from kinewave.stream.routing.desk import CHANGED_BY
from kinewave.stream.routing.late_keeper import LatePolicy
from kinewave.stream.views.reader import Reader
from kinewave.tables.values import BadValueError

_TOPICS = {LoopReading: LOOPS, TravelTime: TRAVEL_TIMES, ProbeSpeed: PROBES, Event: EVENTS}
_MOST_SKEW_S = 120
_EVENT_WAIT_S = 2.0
_STATUS_WAIT_S, _STATUS_AGE_S = 0.5, 0.2
_MOST_REFUSED_BYTES = 100_000


def message_of(record: Record, author: str | None = None) -> Message:
    fields = encode_record(record)
    if author and isinstance(record, Event):
        fields[CHANGED_BY] = author
    return Message(_TOPICS[type(record)], msgspec.json.encode(fields))


async def send_in_order(log: Log, timed: Iterable[tuple[float, Message]]) -> None:
    """Topics keep no order among them, so none may get far ahead while others are under way."""
    messages: list[Message] = []
    topics: set[str] = set()
    first_s = 0.0
    for time_s, message in timed:
        topics.add(message.topic)
        if messages and len(topics) > 1 and time_s - first_s > _MOST_SKEW_S:
            await log.send(messages)
            messages, topics = [], {message.topic}
        if not messages:
            first_s = time_s
        messages.append(message)
    await log.send(messages)


@dataclass(frozen=True)
class Rejection:
    index: int
    reason: str


@dataclass(frozen=True)
class Receipt:
    accepted: int
    rejected: list[Rejection]


@dataclass(frozen=True)
class _Clocks:
    now_s: float  # The data's stands at zero until there is any.
    # While the clock is in doubt, records near any time that it may turn out to be are taken.
    earliest_s: float
    latest_s: float


class Intake:
    """Says at once what the router will refuse, but sends that too, to be counted and published."""

    def __init__(self, context: Context, reader: Reader) -> None:
        self._log, self._settings, self._reader = context.log, context.settings, reader
        site = context.regions.grid.site
        self._decoder = MessageDecoder(site, on_data_clock=self._settings.clock == "data")
        self._stride_s = longest_stride_s(self._settings.max_late_s, site.settings.step_s)
        self._late = LatePolicy(context)

    async def now_s(self) -> float:
        """The service's clock."""
        return (await self._clocks()).now_s

    async def _clocks(self) -> _Clocks:
        if self._settings.clock == "data":
            router = (await self._reader.status()).router or RouterStatus()
            clock_s = router.clock_s or 0.0
            return _Clocks(clock_s, router.may_return_to_s or clock_s, clock_s)
        router = RouterStatus()
        with suppress(Unavailable, TimeoutError):  # Readings are taken while the store is away.
            async with asyncio.timeout(_STATUS_WAIT_S):
                router = (await self._reader.recent_status(_STATUS_AGE_S)).router or router
        machine_s = clock_s = round(time.time(), 3)
        if router.clock_s and not clocks_agree(machine_s, router.clock_s, self._stride_s):
            clock_s = router.clock_s
        # A router that is away has an old clock, and no quarrel with the machine's.
        now_s = clock_s if router.clock.is_contested else machine_s
        return _Clocks(now_s, router.may_return_to_s or clock_s, max(clock_s, machine_s))

    async def submit_records(self, records: Sequence[Record], author: str | None = None) -> Receipt:
        return await self.submit([encode_record(record) for record in records], author)

    async def submit(
        self,
        items: Sequence[object],
        author: str | None = None,
        enter_events: Callable[[list[Event]], Awaitable[None]] | None = None,
    ) -> Receipt:
        """When this returns, the records are stored for good.

        `enter_events` takes the events that have no `time`: only the versions before can date them.
        """
        taken, refused = await asyncio.to_thread(self._sort_out, items, await self._clocks())
        rejections = [rejection for rejection, _ in refused]
        probes = [index for index, parts in taken.items() if isinstance(parts[0], ProbeSpeed)]
        if probes and (reason := await self._log.why_no_probes()):
            rejections += [Rejection(index, reason) for index in probes]
            for index in probes:
                del taken[index]
        accepted = len(taken)
        undated = [x for x in taken if _lacks_time(items[x])]
        if enter_events and undated:
            await enter_events([x for i in undated for x in taken.pop(i) if isinstance(x, Event)])
        records = sorted(chain.from_iterable(taken.values()), key=lambda record: record.time_s)
        timed = await asyncio.to_thread(
            lambda: [(x.time_s, message_of(x, author)) for x in records]
        )
        # The refused go first, so that the router judges them by the clock that we did.
        await self._log.send([message for _, message in refused])
        await send_in_order(self._log, timed)
        if events := [record for record in records if isinstance(record, Event)]:
            await wait_until(lambda: self._are_listed(events))
        return Receipt(accepted, sorted(rejections, key=lambda rejection: rejection.index))

    def _sort_out(
        self, items: Sequence[object], clocks: _Clocks
    ) -> tuple[dict[int, Sequence[Record]], list[tuple[Rejection, Message]]]:
        taken, refused = {}, []
        for index, item in enumerate(items):
            records: Sequence[Record] = ()
            try:
                records = self._decoder.records(item, clocks.now_s)
                self._check_time(records[0], clocks)
            except BadValueError as error:
                value = (records and placed_probe(records)) or _as_it_came(item)
                refused.append((Rejection(index, str(error)), Message(LOOPS, value)))
            else:
                taken[index] = records
        return taken, refused

    def _check_time(self, record: Record, clocks: _Clocks) -> None:
        time_s, refusal = record.time_s, None
        # An event is never too late: it may still be in force.
        may_be_late = isinstance(record, Event)
        may_be_late |= time_s >= clocks.earliest_s - self._settings.max_late_s
        late_s = math.inf if may_be_late else self._settings.max_late_s
        if self._settings.clock == "wall":
            refusal = check_time(time_s, clocks.latest_s, late_s, CLOCK_SKEW_S)
        elif clocks.now_s and not isinstance(record, Event):
            refusal = check_data_time(time_s, clocks.now_s, late_s)
        if refusal:
            raise BadValueError(self._late.explained(refusal, time_s, clocks.now_s).reason)

    async def _are_listed(self, events: list[Event]) -> bool:
        shown = {x.event_id: version_order(x) for x in await self._reader.events()}
        return all(shown.get(x.event_id, ()) >= version_order(x) for x in events)


async def wait_until(is_shown: Callable[[], Awaitable[bool]]) -> None:
    """Whoever enters something expects to find it in the list."""
    with suppress(TimeoutError, Unavailable):  # It is stored either way.
        async with asyncio.timeout(_EVENT_WAIT_S):
            while True:
                await asyncio.sleep(0.05)
                if await is_shown():
                    return


def _lacks_time(item: object) -> bool:
    return isinstance(item, dict) and item.get("time") in (None, "")


def _as_it_came(item: object) -> bytes:
    """But for what may name a vehicle."""
    try:
        value = msgspec.json.encode(item)
    except (TypeError, ValueError, RecursionError):
        value = b"not JSON"
    return (anonymous(value) if may_be_probe(value) else value)[:_MOST_REFUSED_BYTES]

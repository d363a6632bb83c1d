"""The log in Kafka."""

import asyncio
import functools
import logging
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import BrokerResponseError
from aiokafka.structs import OffsetAndMetadata

from kinewave.stream.backends.kafka_client import TIMEOUT_S, Broker
from kinewave.stream.backends.kafka_group import KafkaMembership, joining
from kinewave.stream.backends.kafka_topics import (
    ALL_TOPICS,
    create_topics,
    find_faults,
    lack_of_probes,
)
from kinewave.stream.backends.protocols import (
    INPUTS,
    PROBES,
    REGIONS,
    Entry,
    Fault,
    Message,
    Page,
    Place,
)
from kinewave.stream.errors import Unavailable
from kinewave.stream.settings import ServiceSettings

log = logging.getLogger("kinewave.kafka")

_MOST_READ = 5000
LOOK_FOR_PROBES_S = 10  # how often, for as long as their topic is missing
_QUIET_S = 15


def _entry(place: Place, message: Any) -> Entry:
    return Entry(place, message.offset, (message.timestamp or 0) / 1000, message.value or b"")


class KafkaCursor:
    """Reads where it is told to. Its offsets are those in the store, and not a group's."""

    def __init__(self, broker: Broker, consumer: Any, asker: Any, has_probes: bool = True) -> None:
        """`asker` looks things up, which would queue behind the consumer's long polls."""
        self._broker, self._consumer, self._asker = broker, consumer, asker
        self._inputs = [topic for topic in INPUTS if has_probes or topic != PROBES]
        self._looked_s = time.monotonic()
        self._next: dict[Place, int] = {}
        self._quiet_since_s, self._is_owed_entries = time.monotonic(), False

    def _partition(self, place: Place) -> Any:
        return TopicPartition(self._broker.topic(place.topic), place.partition)

    def assign(self, places: Sequence[Place]) -> None:
        if self._next.keys() != set(places):
            for client in (self._consumer, self._asker):
                client.assign([self._partition(place) for place in places])
                client.pause(*client.assignment())  # until it is told where to start
            self._next = dict.fromkeys(places, -1)

    async def ends(self) -> dict[Place, int]:
        async with self._broker.reaching():
            if await self._finds_probes() or not self._next:
                # The client learns of a topic only when it is asked about it.
                await self._asker.end_offsets([self._partition(Place(x, 0)) for x in self._inputs])
            places = []
            for topic in self._inputs:  # An operator may add partitions at any time.
                if not (numbers := self._asker.partitions_for_topic(self._broker.topic(topic))):
                    raise Unavailable(f"Kafka has no topic {self._broker.topic(topic)}")
                places += [Place(topic, number) for number in sorted(numbers)]
            self.assign(places)
            ends = await self._asker.end_offsets([self._partition(x) for x in places])
        return {place: ends[self._partition(place)] for place in places}

    async def _finds_probes(self) -> bool:
        """Whether their topic has just been made."""
        if PROBES in self._inputs or time.monotonic() - self._looked_s < LOOK_FOR_PROBES_S:
            return False
        self._looked_s = time.monotonic()
        if self._broker.topic(PROBES) in await self._asker.topics():
            self._inputs.append(PROBES)
        return PROBES in self._inputs

    async def end(self, place: Place) -> int:
        partition = self._partition(place)
        async with self._broker.reaching():
            return int((await self._asker.end_offsets([partition]))[partition])

    async def entry_at(self, place: Place, offset: int) -> Entry | None:
        partition = self._partition(place)
        self._asker.seek(partition, offset)
        self._asker.resume(partition)
        try:
            async with self._broker.reaching():
                while await self._asker.position(partition) == offset:
                    found = await self._asker.getmany(partition, timeout_ms=100, max_records=1)
                    if found and found[partition][0].offset == offset:
                        return _entry(place, found[partition][0])
        finally:
            self._asker.seek(partition, offset)  # The rest of the batch would delay other fetches.
            self._asker.pause(partition)
        return None

    async def read(self, offsets: Mapping[Place, int], wait_s: float) -> dict[Place, Page]:
        partitions = {place: self._partition(place) for place in offsets}
        for place, partition in partitions.items():
            if self._next[place] != offsets[place]:
                self._consumer.seek(partition, offsets[place])
                self._consumer.resume(partition)
        pages = {}
        async with self._broker.reaching():
            found = await self._consumer.getmany(
                *partitions.values(), timeout_ms=wait_s * 1000, max_records=_MOST_READ
            )
            for place, partition in partitions.items():
                entries = [_entry(place, x) for x in found.get(partition, ())]
                self._next[place] = await self._consumer.position(partition)
                pages[place] = Page(entries, self._next[place])
        if any(pages[place].next_offset != offset for place, offset in offsets.items()):
            self._quiet_since_s, self._is_owed_entries = time.monotonic(), False
        elif time.monotonic() - self._quiet_since_s > _QUIET_S:
            await self._check_quiet(offsets)
        return pages

    async def _check_quiet(self, offsets: Mapping[Place, int]) -> None:
        """A consumer that has stalled looks just like a topic with nothing new."""
        if self._is_owed_entries:
            raise Unavailable("Kafka has entries that it does not deliver")
        async with self._broker.reaching():
            ends = await self._asker.end_offsets([self._partition(place) for place in offsets])
        self._is_owed_entries = any(ends[self._partition(x)] > at for x, at in offsets.items())
        self._quiet_since_s = time.monotonic()

    async def offset_at(self, place: Place, time_s: float) -> int:
        partition = self._partition(place)
        async with self._broker.reaching():
            ends = await self._asker.end_offsets([partition])
            found = await self._asker.offsets_for_times({partition: int(time_s * 1000)})
        return int(found[partition].offset if found[partition] else ends[partition])

    async def remember(self, offsets: Mapping[Place, int], note: str) -> None:
        offsets = {place: at for place, at in offsets.items() if place.topic in self._inputs}
        async with self._broker.reaching():
            await self._consumer.commit(
                {self._partition(x): OffsetAndMetadata(at, note) for x, at in offsets.items()}
            )

    async def remembered(self, place: Place) -> tuple[int, str] | None:
        partition = self._partition(place)
        async with self._broker.client(AIOKafkaAdminClient) as admin, self._broker.reaching():
            group = self._broker.topic("router")
            found = await admin.list_consumer_group_offsets(group, partitions=[partition])
        mark = found.get(partition)
        return (mark.offset, mark.metadata) if mark and mark.offset >= 0 else None


class KafkaLog:
    has_subscribers = True

    def __init__(self, settings: ServiceSettings, region_count: int | None) -> None:
        """With no count it only feeds the service, and makes the input topics alone."""
        self._broker, self._region_count = Broker(settings), region_count
        self._topics = INPUTS if region_count is None else ALL_TOPICS
        self._producer: Any = None
        self._has_probes = False
        self._clients = AsyncExitStack()
        self._connecting = asyncio.Lock()

    async def _create_topics(self) -> None:
        self._has_probes = await create_topics(self._broker, self._topics, self._region_count or 1)

    async def why_no_probes(self) -> str | None:
        async with self._broker.reaching():
            producer = await self.connect()
            if not self._has_probes:
                found = await producer.client.fetch_all_metadata()
                self._has_probes = self._broker.topic(PROBES) in found.topics()
        return None if self._has_probes else lack_of_probes(self._broker)

    async def faults(self) -> list[Fault]:
        return await find_faults(self._broker, self._topics)

    async def connect(self) -> Any:
        async with self._connecting:
            if self._producer is None:
                await self._create_topics()
                # Every message is safe to repeat, so it needs no idempotence, and can time out.
                producer = self._broker.client(AIOKafkaProducer, acks="all", max_batch_size=500_000)
                self._producer = await self._clients.enter_async_context(producer)
        return self._producer

    async def send(self, messages: Sequence[Message]) -> None:
        if not messages:
            return
        size = sum(len(message.value) for message in messages)
        # A slow link must not make a large round time out again and again.
        async with self._broker.reaching(TIMEOUT_S + len(messages) / 100 + size / 1e6):
            producer = await self.connect()
            topics = {x: self._broker.topic(x) for x in {message.topic for message in messages}}
            if PROBES in topics and (reason := await self.why_no_probes()):
                raise Unavailable(reason)
            counts = {x: len(await producer.partitions_for(name)) for x, name in topics.items()}
            sent = []
            try:
                for topic, value, key, partition in messages:
                    # Batches must never wrap around into another region's partition.
                    number = partition if topic == REGIONS else partition % counts[topic]
                    sent.append((topic, await producer.send(topics[topic], value, key, number)))
                for topic, delivery in sent:
                    await self._delivered(topic, delivery)
            finally:
                for _, delivery in sent:
                    if not delivery.cancel() and not delivery.cancelled():
                        delivery.exception()  # The first failure speaks for all.

    async def _delivered(self, topic: str, delivery: Any) -> None:
        try:
            await delivery
        except BrokerResponseError as error:
            if error.retriable:
                raise
            # The broker's own error names neither the topic nor the setting.
            reasons = [fault.reason for fault in await find_faults(self._broker, [topic])]
            refusal = f"Kafka refuses messages on {self._broker.topic(topic)}"
            raise Unavailable(
                " ".join([f"{refusal} ({type(error).__name__}).", *reasons])
            ) from None

    @asynccontextmanager
    async def cursor(self, region: int | None = None) -> AsyncIterator[KafkaCursor]:
        connect = functools.partial(
            self._broker.client,
            AIOKafkaConsumer,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
        )
        # However small the limit, a broker sends one whole batch.
        asking = connect(max_partition_fetch_bytes=1, fetch_max_wait_ms=10)
        if region is not None:
            async with connect() as consumer, asking as asker:
                cursor = KafkaCursor(self._broker, consumer, asker)
                cursor.assign([Place(REGIONS, region)])
                yield cursor
            return
        await self._create_topics()  # again, since a broker may have come back empty
        if not self._has_probes:
            log.warning("%s", lack_of_probes(self._broker))
        # While the idle partitions are being polled, a busy one cannot be fetched again.
        reading = connect(group_id=self._broker.topic("router"), fetch_max_wait_ms=100)
        async with reading as consumer, asking as asker:
            yield KafkaCursor(self._broker, consumer, asker, self._has_probes)

    @asynccontextmanager
    async def membership(self) -> AsyncIterator[KafkaMembership]:
        await self._create_topics()
        async with joining(self._broker) as membership:
            yield membership

    async def started(self) -> set[Place]:
        names = {self._broker.topic(x): x for x in (*INPUTS, REGIONS)}
        async with self._broker.client(AIOKafkaAdminClient) as admin, self._broker.reaching():
            found = await admin.list_consumer_group_offsets(self._broker.topic("router"))
            reported = await admin.list_consumer_group_offsets(self._broker.topic("workers"))
        found |= {x: mark for x, mark in reported.items() if mark.offset > 0}
        return {Place(names[x.topic], x.partition) for x in found if x.topic in names}

    async def check(self) -> None:
        async with self._broker.reaching(3):
            found = await (await self.connect()).client.fetch_all_metadata()
            needed = {
                self._broker.topic(x) for x in self._topics if x != PROBES or self._has_probes
            }
            if needed - found.topics():  # One has been deleted.
                await self._create_topics()

    async def close(self) -> None:
        await self._clients.aclose()

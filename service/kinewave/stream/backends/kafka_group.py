"""Workers share the regions as members of one consumer group."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError

from kinewave.stream.backends.kafka_client import Broker
from kinewave.stream.backends.protocols import REGIONS
from kinewave.stream.errors import Unavailable


class KafkaMembership(ConsumerRebalanceListener):  # type: ignore[misc]
    """A consumer that fetches nothing: the group only decides which regions are whose."""

    def __init__(self, broker: Broker, consumer: Any) -> None:
        self._broker, self._consumer = broker, consumer
        self._regions: set[int] = set()

    def on_partitions_revoked(self, revoked: Any) -> None:
        """Most come straight back, so the regions run on. One that moves is fenced in the store."""

    def on_partitions_assigned(self, assigned: Any) -> None:
        self._consumer.pause(*assigned)
        self._regions = {partition.partition for partition in assigned}

    async def regions(self) -> set[int]:
        # The poll shows the group that we are alive, and raises what went wrong in the background.
        async with self._broker.reaching():
            with suppress(TimeoutError):  # It blocks for as long as a rebalance takes.
                await asyncio.wait_for(self._consumer.getmany(timeout_ms=200), 1)
        return self._regions

    async def confirm(self, region: int) -> bool:
        # The broker takes a commit only from a member of the group's present generation.
        offset = await self.reported(region)
        async with self._broker.reaching():
            return await self._commit(TopicPartition(self._broker.topic(REGIONS), region), offset)

    async def reported(self, region: int) -> int:
        partition = TopicPartition(self._broker.topic(REGIONS), region)
        async with self._broker.reaching():
            return int(await self._consumer.committed(partition) or 0)

    async def report(self, region: int, offset: int) -> None:
        with suppress(Unavailable):  # The next report makes up for it.
            async with self._broker.reaching(2):
                await self._commit(TopicPartition(self._broker.topic(REGIONS), region), offset)

    async def _commit(self, partition: Any, offset: int) -> bool:
        try:
            await self._consumer.commit({partition: offset})
        except (CommitFailedError, IllegalStateError):
            return False
        return True


@asynccontextmanager
async def joining(broker: Broker) -> AsyncIterator[KafkaMembership]:
    timeout_ms = int(broker.settings.kafka_session_timeout_s * 1000)
    async with broker.client(
        AIOKafkaConsumer,
        group_id=broker.topic("workers"),
        enable_auto_commit=False,
        session_timeout_ms=timeout_ms,
        heartbeat_interval_ms=timeout_ms // 10,
    ) as consumer:
        membership = KafkaMembership(broker, consumer)
        consumer.subscribe([broker.topic(REGIONS)], listener=membership)
        yield membership

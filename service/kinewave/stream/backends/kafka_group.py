"""Workers share the regions as members of one consumer group, one release at a time."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.errors import CommitFailedError, IllegalStateError, InconsistentGroupProtocolError

from kinewave.stream.backends.kafka_client import Broker
from kinewave.stream.backends.protocols import REGIONS
from kinewave.stream.errors import Unavailable
from kinewave.version import __version__

log = logging.getLogger("kinewave.kafka")

_ASK_AGAIN_S = 0.5


def _assignor_of(release: str) -> type:
    """Kafka admits a member only if it names an assignor that all present members have named.

    So no region can move back to an earlier release, which could not read what a later one stored.
    """
    return type("Assignor", (RoundRobinPartitionAssignor,), {"name": f"kinewave-{release}"})


class KafkaMembership(ConsumerRebalanceListener):  # type: ignore[misc]
    """A consumer that fetches nothing: the group only decides which regions are whose."""

    def __init__(self, broker: Broker, consumer: Any) -> None:
        self._broker, self._consumer = broker, consumer
        self._regions: set[int] = set()
        self._is_kept_out = False

    def on_partitions_revoked(self, revoked: Any) -> None:
        """Most come straight back, so the regions run on. One that moves is fenced in the store."""

    def on_partitions_assigned(self, assigned: Any) -> None:
        self._consumer.pause(*assigned)
        self._regions = {partition.partition for partition in assigned}
        if self._is_kept_out:
            log.info("The other release's workers have left, so this one has joined")
        self._is_kept_out = False

    async def regions(self) -> set[int]:
        # The poll shows the group that we are alive, and raises what went wrong in the background.
        async with self._broker.reaching():
            try:
                with suppress(TimeoutError):  # It blocks for as long as a rebalance takes.
                    await asyncio.wait_for(self._consumer.getmany(timeout_ms=200), 1)
            except InconsistentGroupProtocolError:
                await self._stand_by()
        return self._regions

    async def _stand_by(self) -> None:
        """This is no failure: a rolling update stops the old workers only once we are ready."""
        if not self._is_kept_out:
            log.warning(
                "Standing by: workers of another release than %s run the regions. "
                "This one joins when all of them have stopped",
                __version__,
            )
        self._regions, self._is_kept_out = set(), True
        await asyncio.sleep(_ASK_AGAIN_S)  # The client asks again at the next poll.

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
        partition_assignment_strategy=[_assignor_of(__version__)],
        enable_auto_commit=False,
        session_timeout_ms=timeout_ms,
        heartbeat_interval_ms=timeout_ms // 10,
    ) as consumer:
        membership = KafkaMembership(broker, consumer)
        consumer.subscribe([broker.topic(REGIONS)], listener=membership)
        yield membership

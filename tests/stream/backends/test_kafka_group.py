"""Workers of two releases are never members of the group at once."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
from aiokafka import AIOKafkaConsumer
from aiokafka.errors import InconsistentGroupProtocolError

from kinewave.stream.backends import kafka_group
from kinewave.stream.backends.kafka import KafkaLog
from kinewave.stream.settings import ServiceSettings
from support.streaming import corridor, eventually, running

pytestmark = pytest.mark.usefixtures("brisk")


@pytest.fixture
def servers(kafka_address, redis_url, prefix):
    return {"kafka": kafka_address, "redis": redis_url, "prefix": prefix}


@asynccontextmanager
async def earlier_worker(servers):
    """It joins as the releases before 0.2.0 do, with the client's own assignor."""
    topic, group = (f"{servers['prefix']}.{name}" for name in ("regions", "workers"))
    consumer = AIOKafkaConsumer(
        topic, bootstrap_servers=servers["kafka"], group_id=group, enable_auto_commit=False
    )
    try:
        await consumer.start()
        yield consumer
    finally:
        await consumer.stop()


def test_a_worker_is_ready_beside_an_earlier_one_waits_for_it_and_then_keeps_it_out(
    servers, caplog
):
    async def stands_by():
        return "Standing by: workers of another release" in caplog.text

    async def check():
        log = KafkaLog(ServiceSettings(**servers), 1)
        await log.check()  # It makes the topics.
        await log.close()
        async with AsyncExitStack() as earlier:
            consumer = await earlier.enter_async_context(earlier_worker(servers))
            async with running(corridor(), role="worker", **servers) as service:
                await eventually(stands_by)
                await service.is_ready()
                assert len(consumer.assignment()) == 1
                assert not await service.context.store.names("router")

                await earlier.aclose()
                await eventually(lambda: service.context.store.names("region-0"))
                with pytest.raises(InconsistentGroupProtocolError):
                    await earlier.enter_async_context(earlier_worker(servers))

    asyncio.run(check())
    assert caplog.text.count("Standing by") == 1


def test_the_next_release_is_kept_apart_by_its_number_alone(servers, monkeypatch, caplog):
    async def check():
        log = KafkaLog(ServiceSettings(**servers), 2)
        async with AsyncExitStack() as present:
            ours = await present.enter_async_context(log.membership())
            assert await eventually(ours.regions) == {0, 1}
            monkeypatch.setattr(kafka_group, "__version__", "99.0.0")
            async with log.membership() as later:
                while "Standing by" not in caplog.text:
                    assert await later.regions() == set()
                assert await ours.confirm(0) and await ours.confirm(1)
                await present.aclose()
                assert await eventually(later.regions) == {0, 1}
        await log.close()

    asyncio.run(check())

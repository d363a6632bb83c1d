"""A real broker, with its default of creating topics, loses the end of a topic or all of it."""

import asyncio
import struct

import msgspec
import pytest
from aiokafka.admin import AIOKafkaAdminClient

from kinewave.stream.backends.kafka import KafkaLog
from kinewave.stream.backends.protocols import EVENTS, LOOPS, TRAVEL_TIMES, Message, Place
from kinewave.stream.backends.trail import Marks, Trail
from kinewave.stream.routing.intake import message_of
from kinewave.stream.routing.merge import Decoded, Merge
from kinewave.stream.settings import ServiceSettings
from support import servers
from support.streaming import START, corridor, eventually, in_order, readings, running

pytestmark = pytest.mark.usefixtures("brisk")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    if not servers.can_run_kafka():
        pytest.skip(servers.NO_JAVA)
    changes = {"auto.create.topics.enable": "true", "broker.session.timeout.ms": 2000}
    with servers.Kafka(tmp_path_factory.mktemp("kafka"), changes=changes) as server:
        yield server


def drop_last_batch(folder):
    """As a power cut does to what was not yet on the disk."""
    (file,) = folder.glob("*.log")
    data, start = file.read_bytes(), 0
    while (end := start + 12 + struct.unpack_from(">i", data, start + 8)[0]) < len(data):
        start = end
    file.write_bytes(data[:start])


async def delete(broker, *topics):
    admin = AIOKafkaAdminClient(bootstrap_servers=broker.address)
    await admin.start()
    await admin.delete_topics(list(topics))
    await admin.close()


async def decode(entries):
    return [Decoded(entry, None, entry.received_s) for entry in entries]


async def drained(merge):
    values = []
    await merge.snapshot()
    while not merge.is_done:
        await merge.fill()
        values += [x.entry.value.decode() for x in merge.take()]
    return sorted(values)


def test_a_reader_goes_on_exactly_where_the_topic_was_cut_or_made_anew(broker, prefix, caplog):
    async def send(log, topic, name, count):
        values = [f"{topic} {name} {number}" for number in range(count)]
        await log.send([Message(topic, x.encode()) for x in values])
        return values

    async def check(log):
        async with log.cursor() as cursor:
            merge = Merge(cursor, {}, decode, trail := Trail())

            async def both_read(mishap):
                """One reads on. The others start from its checkpoint, with marks or without."""
                offsets, marks = (
                    merge.offsets,
                    msgspec.convert(msgspec.to_builtins(trail.marks), Marks),
                )
                async with log.cursor() as other:
                    unmarked = Merge(other, offsets, decode, Trail())
                    assert await drained(unmarked) == []
                    new = sorted(await mishap())
                    assert await drained(merge) == new
                    assert await drained(unmarked) == new
                async with log.cursor() as other:
                    assert await drained(Merge(other, offsets, decode, Trail(marks))) == new

            async def cut():
                broker.kill()
                for topic in (LOOPS, TRAVEL_TIMES):
                    drop_last_batch(broker.data / f"{prefix}.{topic}-0")
                await asyncio.to_thread(broker.start)
                return await send(log, LOOPS, "after", 5)  # It is past the old end again.

            async def made_anew():
                await delete(broker, f"{prefix}.{LOOPS}")
                await eventually(is_back)
                return await send(log, LOOPS, "anew", 150)

            async def is_back():
                await log.check()
                return await cursor.end(Place(LOOPS, 0)) == 0

            for topic in (LOOPS, TRAVEL_TIMES):
                await send(log, topic, "kept", 99)
                await send(log, topic, "lost", 1)
            assert len(await drained(merge)) == 200
            await both_read(cut)
            assert merge.offsets[Place(TRAVEL_TIMES, 0)] == 99
            await both_read(made_anew)
        await log.close()

    asyncio.run(check(KafkaLog(ServiceSettings(kafka=broker.address, prefix=prefix), None)))
    assert "The topic travel-times has lost its newest entries" in caplog.text
    assert "The topic loops was made anew" in caplog.text


def test_deleted_topics_come_back_as_defined_and_are_read_from_their_start(
    broker, redis_url, prefix
):
    site, settings = corridor(), {"kafka": broker.address, "redis": redis_url, "prefix": prefix}

    async def reaches(service, minutes):
        await service.reaches(
            in_order(site, readings(range(minutes)), range(START, START + minutes))
        )

    async def check():
        async with running(site, **settings) as service:
            await service.intake.submit_records(readings(range(3)))
            await reaches(service, 3)
        await delete(broker, f"{prefix}.loops", f"{prefix}.regions")
        log = KafkaLog(ServiceSettings(**settings), 1)
        await log.send([message_of(x) for x in readings(range(3, 30))])
        async with running(site, **settings) as service:
            await reaches(service, 30)
            await delete(broker, f"{prefix}.{EVENTS}")
            await asyncio.sleep(1)  # The router asks about it meanwhile.
            await service.is_ready()
            await service.intake.submit_records(readings(range(30, 32)))
            await reaches(service, 32)
        assert await log.faults() == []
        await log.close()

    asyncio.run(check())

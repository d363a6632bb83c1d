"""What the benchmarks of the live service share: real servers, a producer and a subscriber."""

import asyncio
import os
import secrets
import sys
import time
from collections import Counter
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path

import msgspec
import psutil
from aiokafka import AIOKafkaConsumer

from kinewave.stream.backends.kafka import KafkaLog
from kinewave.stream.routing.intake import message_of
from kinewave.stream.settings import ServiceSettings
from kinewave.tables.times import format_time
from kinewave_replay.synthetic.simulation import Simulation

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support import recorded, servers
from support.operators import operating
from support.processes import Served, environment_with, read_topic

__all__ = ["Served", "environment_with", "operating", "read_topic", "recorded", "servers"]

START_S = 1_720_504_800  # a Tuesday, 06:00 UTC


@contextmanager
def kafka_and_redis(folder):
    """The settings of a service that follows the data's clock on fresh servers."""
    with ExitStack() as stack:
        address = os.environ.get("KINEWAVE_TEST_KAFKA")
        if not address:
            if not servers.can_run_kafka():
                sys.exit(servers.NO_JAVA)
            address = stack.enter_context(servers.Kafka(folder / "kafka", heap="512m")).address
        redis = stack.enter_context(servers.Redis(folder / "redis"))
        prefix = f"bench-{secrets.token_hex(4)}"
        yield {"kafka": address, "redis": redis.url, "prefix": prefix, "clock": "data"}


def memory_mb(served):
    return psutil.Process(served.process.pid).memory_info().rss / 1e6


def simulated_steps(site, count, sensing):
    """Each step's end, and its messages in their order of arrival."""
    simulation = Simulation(site, START_S, sensing=sensing)
    for _ in range(count):
        records = simulation.step().records
        yield simulation.time_s, [message_of(record) for record, _ in records]


@asynccontextmanager
async def producer(settings):
    log = KafkaLog(ServiceSettings(**settings), region_count=None)
    try:
        await log.connect()
        yield log
    finally:
        await log.close()


class _Head(msgspec.Struct):
    time: str
    regions: int
    parts: int


class Subscriber:
    """Notes when each step's estimate was first whole: every part of every region."""

    def __init__(self):
        self._whole_s, self._keys, self._news = {}, set(), asyncio.Event()
        self._parts, self._regions = Counter(), Counter()

    async def follow(self, consumer):
        async for message in consumer:
            if message.key in self._keys:
                continue
            self._keys.add(message.key)
            head = msgspec.json.decode(message.value, type=_Head)
            region = message.key.rpartition(b"/")[0]
            self._parts[region] += 1
            self._regions[head.time] += self._parts[region] == head.parts
            if self._regions[head.time] == head.regions:
                self._whole_s[head.time] = time.perf_counter()
                self._news.set()

    async def whole_s(self, time_s):
        async with asyncio.timeout(900):
            while format_time(time_s) not in self._whole_s:
                self._news.clear()
                await self._news.wait()
        return self._whole_s[format_time(time_s)]


@asynccontextmanager
async def subscriber(settings):
    topic, listening = f"{settings['prefix']}.estimates", Subscriber()
    async with AIOKafkaConsumer(
        topic, bootstrap_servers=settings["kafka"], auto_offset_reset="earliest"
    ) as consumer:
        task = asyncio.create_task(listening.follow(consumer))
        try:
            yield listening
        finally:
            task.cancel()

"""Today's service on what a release stored."""

import asyncio
import base64

import redis

from kinewave.road.folder import load_site
from kinewave.stream.backends.kafka import KafkaLog
from kinewave.stream.backends.protocols import Message
from kinewave.stream.settings import ServiceSettings
from support.api import running
from support.released import assert_holds, read_json


def serving(folder, **settings):
    settings = read_json(folder / "settings.json") | settings
    return running(load_site(folder / "site"), folder / "data", **settings)


def assert_serves_its_past(client, folder):
    for path, answer in read_json(folder / "answers.json").items():
        assert_holds(client.get(path).raise_for_status().json(), answer, path)


def dumped_bytes(text):
    return text and base64.b64decode(text)


def restore_servers(folder, settings, groups):
    """The topics with each message at its old offset, and some of the groups in Redis."""
    topics = read_json(folder / "topics.json")

    async def send():
        log = KafkaLog(ServiceSettings(**settings), len(topics["regions"]))
        await log.send(
            [
                Message(topic, dumped_bytes(value), dumped_bytes(key), number)
                for topic, partitions in topics.items()
                for number, messages in enumerate(partitions)
                for key, value in messages
            ]
        )
        await log.close()

    asyncio.run(send())
    with redis.Redis.from_url(settings["redis"]) as client:
        for group, values in read_json(folder / "redis.json").items():
            if group.startswith(groups):
                mapping = {name: dumped_bytes(value) for name, value in values.items()}
                client.hset(f"{settings['prefix']}:{group}", mapping=mapping)

"""Topics that someone else made, on a real broker."""

import asyncio
import shlex

import pytest

from kinewave.errors import InputError
from kinewave.road.folder import save_site
from kinewave.stream.backends.kafka import KafkaLog
from kinewave.stream.backends.kafka_topics import _wrong_settings
from kinewave.stream.backends.protocols import Message
from kinewave.stream.errors import Unavailable
from kinewave.stream.settings import ServiceSettings
from support.commands import run
from support.processes import create_topics
from support.streaming import corridor


@pytest.fixture
def check(kafka_address, redis_url, prefix, tmp_path):
    save_site(corridor(), tmp_path)
    servers = "--kafka", kafka_address, "--redis", redis_url, "--prefix", prefix
    return lambda: run("check", tmp_path, *servers)


def test_each_wrong_setting_is_named_with_its_topic_and_its_cure(kafka_address, prefix, check):
    wrong = {
        "events": {},
        "regions": {"cleanup.policy": "compact"},
        "estimates": {"max.message.bytes": "2000"},
    }
    create_topics(kafka_address, {f"{prefix}.{name}": x for name, x in wrong.items()})
    with pytest.raises(InputError) as refused:
        check()
    lines = [x.strip().removeprefix(f"The topic {prefix}.") for x in str(refused.value).split("\n")]
    assert {(x.partition(",")[0], x.rpartition("Set ")[2]) for x in lines[1:]} == {
        ("events has retention.ms=604800000", "retention.ms=-1."),
        ("events has message.timestamp.type=CreateTime", "message.timestamp.type=LogAppendTime."),
        ("regions has cleanup.policy=compact", "cleanup.policy=delete."),
        ("estimates has max.message.bytes=2000", "max.message.bytes=1048588."),
    }

    async def send():
        log = KafkaLog(ServiceSettings(kafka=kafka_address, prefix=prefix), 1)
        for topic, setting in (("regions", "cleanup.policy"), ("estimates", "max.message.bytes")):
            with pytest.raises(Unavailable, match=rf"{prefix}\.{topic} has {setting}="):
                await log.send([Message(topic, b"x" * 5000)])
        await log.close()

    asyncio.run(send())


def test_topics_made_from_the_printed_definitions_pass(
    kafka_address, prefix, tmp_path, check, capsys
):
    run("topics", tmp_path, "--prefix", prefix)
    topics = {}
    for words in map(shlex.split, capsys.readouterr().out.splitlines()):
        settings = (words[at + 1].split("=") for at, x in enumerate(words) if x == "--config")
        topics[words[words.index("--topic") + 1]] = dict(settings)
    assert len(topics) == 9
    assert {x["min.insync.replicas"] for x in topics.values()} == {"2"}
    alerts = {f"{prefix}.alerts": topics.pop(f"{prefix}.alerts")}
    create_topics(kafka_address, {x: y | {"min.insync.replicas": "1"} for x, y in topics.items()})
    check()
    assert "Nothing is wrong with its storage." in capsys.readouterr().out

    create_topics(kafka_address, alerts)  # Our one broker cannot give it three replicas.
    with pytest.raises(InputError, match=r"alerts has min\.insync\.replicas=2.*replicas=1\."):
        check()


@pytest.mark.parametrize(("in_sync", "is_sound"), [("1", False), ("2", True), ("3", False)])
def test_two_of_three_replicas_must_be_in_sync(in_sync, is_sound):
    faults = _wrong_settings("alerts", {"min.insync.replicas": in_sync}, replicas=3)
    assert [value for _, value, _ in faults] == ([] if is_sound else [2])

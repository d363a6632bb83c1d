"""What the service needs of its topics: making those that are missing, and checking the rest."""

import logging
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import InvalidReplicationFactorError, TopicAlreadyExistsError, for_code

from kinewave.stream.backends.kafka_client import Broker
from kinewave.stream.backends.protocols import (
    ESTIMATES,
    EVENTS,
    FORECASTS,
    INPUTS,
    OUTPUTS,
    PROBES,
    REGIONS,
    Fault,
)
from kinewave.stream.errors import Unavailable
from kinewave.stream.settings import ServiceSettings

log = logging.getLogger("kinewave.kafka")

ALL_TOPICS = (*INPUTS, *OUTPUTS, REGIONS)
_LARGE = REGIONS, ESTIMATES, FORECASTS
_REPLICAS = 3
_IN_SYNC = "min.insync.replicas"
_MESSAGE_BYTES = 1_000_000
_KAFKAS_MESSAGE_BYTES = 1_048_588
_CURE = "`kinewave topics` prints the definitions for the cluster's administrator."


def _in_sync(replicas: int) -> int:
    """How many must hold a message before it is acknowledged. One broker may still be down."""
    return 2 if replicas >= _REPLICAS else 1


@dataclass(frozen=True)
class Topic:
    name: str  # with the prefix
    partitions: int
    config: dict[str, str]

    def config_for(self, replicas: int) -> dict[str, str]:
        return self.config | {_IN_SYNC: str(_in_sync(replicas))}

    def command(self, address: str) -> str:
        """For Kafka's own tool."""
        words = ["kafka-topics.sh", "--bootstrap-server", address, "--create", "--if-not-exists"]
        words += ["--topic", self.name, "--partitions", str(self.partitions)]
        words += ["--replication-factor", str(_REPLICAS)]
        for setting, value in self.config_for(_REPLICAS).items():
            words += ["--config", f"{setting}={value}"]
        return shlex.join(words)


def define_topic(name: str, settings: ServiceSettings, region_count: int) -> Topic:
    config = {"cleanup.policy": "delete"}
    if name in INPUTS:  # Lateness is judged by when a record reached the broker.
        config["message.timestamp.type"] = "LogAppendTime"
    else:
        config["max.message.bytes"] = str(_KAFKAS_MESSAGE_BYTES)
    if name == EVENTS:  # Road works outlast any retention, and must survive the loss of Redis.
        config |= {"retention.ms": "-1", "retention.bytes": "-1"}
    if name in _LARGE:
        hours = settings.rebuild_hours if name == REGIONS else 24
        config |= {"retention.ms": str(int(hours * 3_600_000)), "segment.ms": "3600000"}
    return Topic(f"{settings.prefix}.{name}", region_count if name in _LARGE else 1, config)


async def create_topics(broker: Broker, names: Sequence[str], region_count: int) -> bool:
    """Make those that are missing. One that exists is left alone, but for new regions.

    Says whether the topic of probes is there. An older cluster lacks it, and must go on working.
    """
    refused: dict[str, int] = {}
    async with broker.client(AIOKafkaAdminClient) as admin, broker.reaching():
        existing = set(await admin.list_topics())
        topics = [define_topic(name, broker.settings, region_count) for name in names]
        if missing := [topic for topic in topics if topic.name not in existing]:
            refused = await _create(admin, missing)
        has_probes = refused.pop(broker.topic(PROBES), None) is None
        for name, code in refused.items():
            raise Unavailable(
                f"Kafka refuses to create the topic {name} ({for_code(code).__name__}). {_CURE}"
            )
        if REGIONS in names and broker.topic(REGIONS) in existing:
            (found,) = await admin.describe_topics([broker.topic(REGIONS)])
            if len(found["partitions"]) < region_count:
                await admin.create_partitions({found["topic"]: NewPartitions(region_count)})
    return has_probes


def lack_of_probes(broker: Broker) -> str:
    return (
        f"Kafka has no topic {broker.topic(PROBES)} and refuses to create it, "
        f"so no probe speeds are taken. {_CURE}"
    )


async def _create(admin: Any, topics: list[Topic]) -> dict[str, int]:
    """Gives the error code of each that was refused."""
    # A broker that is down is not listed, but can be given a replica. So only asking tells.
    for replicas in range(_REPLICAS, 0, -1):
        wanted = [
            NewTopic(x.name, x.partitions, replicas, topic_configs=x.config_for(replicas))
            for x in topics
        ]
        refused = {
            name: code
            for name, code, *_ in (await admin.create_topics(wanted)).topic_errors
            if code not in (0, TopicAlreadyExistsError.errno)
        }
        if InvalidReplicationFactorError.errno not in refused.values():
            break
    if created := [topic.name for topic in topics if topic.name not in refused]:
        log.info("Created topics", extra={"topics": ",".join(created), "replicas": replicas})
    return refused


async def find_faults(broker: Broker, names: Sequence[str]) -> list[Fault]:
    """Of the topics that exist, as far as the cluster lets us see their settings."""
    async with broker.client(AIOKafkaAdminClient) as admin, broker.reaching():
        existing = set(await admin.list_topics())
        short_names = {broker.topic(x): x for x in names if broker.topic(x) in existing}
        if not short_names:
            return []
        brokers = len((await admin.describe_cluster())["brokers"])
        described = await admin.describe_topics(list(short_names))
        resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in short_names]
        (configs,) = await admin.describe_configs(resources)
    replicas_of = {
        topic["topic"]: min((len(x["replicas"]) for x in topic["partitions"]), default=_REPLICAS)
        for topic in described
    }
    reasons = []
    for _code, _message, _kind, topic, entries in configs.resources:
        config = {entry[0]: entry[1] for entry in entries}
        reasons += [
            f"The topic {topic} has {setting}={config[setting]}, so {harm}. Set {setting}={value}."
            for setting, value, harm in _wrong_settings(
                short_names[topic], config, replicas_of[topic]
            )
        ]
    for topic, replicas in replicas_of.items():
        if replicas < min(brokers, _REPLICAS):
            reasons.append(
                f"The topic {topic} has a replication factor of {replicas} on {brokers} "
                f"brokers. Raise it to {min(brokers, _REPLICAS)} with kafka-reassign-partitions.sh."
            )
    return [Fault(reason) for reason in reasons]


def _wrong_settings(
    name: str, config: dict[str, str], replicas: int
) -> Iterator[tuple[str, object, str]]:
    """Each with the value that cures it, and the harm that it does."""
    if name not in OUTPUTS and "compact" in config.get("cleanup.policy", ""):
        yield "cleanup.policy", "delete", "it refuses messages without a key"
    if name in INPUTS and config.get("message.timestamp.type") == "CreateTime":
        yield "message.timestamp.type", "LogAppendTime", "producers' clocks decide what is late"
    if name not in INPUTS and int(config.get("max.message.bytes", 2**31)) < _MESSAGE_BYTES:
        yield "max.message.bytes", _KAFKAS_MESSAGE_BYTES, "it refuses large results"
    in_sync = int(config.get(_IN_SYNC, _in_sync(replicas)))
    if in_sync < _in_sync(replicas):
        yield _IN_SYNC, _in_sync(replicas), "one broker alone may hold what it has acknowledged"
    if in_sync > max(replicas - 1, 1):
        yield _IN_SYNC, _in_sync(replicas), "it needs every replica, or more, to take a message"
    for setting in ("retention.ms", "retention.bytes") if name == EVENTS else ():
        if config.get(setting, "-1") != "-1":
            yield setting, -1, "it drops closures that are still in force"

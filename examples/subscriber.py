"""Prints the slowest segment of each estimate, and each alert, as Kinewave publishes them.

python examples/subscriber.py HOST:PORT [PREFIX]
"""

import asyncio
import contextlib
import json
import sys

from aiokafka import AIOKafkaConsumer

REMEMBERED_KEYS = 10_000


def describe(message: dict) -> str:
    if "alert_id" in message:
        change = "cleared" if message["cleared"] else "raised"
        return f"{message['time']} {message['kind']} {change}: {message['reason']}"
    slowest = min(message["segments"], key=lambda segment: segment["speed_kmh"])
    kind = "final" if message["final"] else "provisional"
    return (
        f"{message['time']} region {message['region']} revision {message['revision']}, {kind}: "
        f"{slowest['speed_kmh']} km/h on {slowest['link_id']} at km {slowest['from_km']}"
    )


async def follow(brokers: str, prefix: str = "kinewave") -> None:
    topics = f"{prefix}.estimates", f"{prefix}.alerts"
    revisions: dict[bytes, int] = {}
    async with AIOKafkaConsumer(
        *topics, bootstrap_servers=brokers, auto_offset_reset="earliest"
    ) as consumer:
        async for record in consumer:
            message = json.loads(record.value)
            # After a failover a message may come twice. A higher revision replaces a lower one.
            if message["revision"] <= revisions.get(record.key, -1):
                continue
            revisions[record.key] = message["revision"]
            if len(revisions) > REMEMBERED_KEYS:
                del revisions[next(iter(revisions))]
            print(describe(message), flush=True)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(follow(*sys.argv[1:]))

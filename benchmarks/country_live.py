"""A country on the wall clock: the processor time that a minute of a late feed takes.

It runs in real time, for 21 minutes, since the final estimates follow after a quarter of an hour.
Two workers, the API, Kafka and Redis all count. The producer and the subscriber do not.
"""

import argparse
import asyncio
import json
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from random import Random
from statistics import median

import live
import msgspec
import psutil
from speed.region import late_s

from kinewave.road.folder import save_site
from kinewave.stream.routing.intake import message_of
from kinewave_replay.synthetic.networks import build_region
from kinewave_replay.synthetic.sensors import PUNCTUAL
from kinewave_replay.synthetic.simulation import Simulation

MEASURED_MINUTES = 5  # the last ones, which hold one forecast
SENT_EVERY_S = 0.2


def cpu_s():
    return sum(sum(x.cpu_times()[:2]) for x in psutil.Process().children(recursive=True))


def arrivals(minutes, start_s, is_late):
    """The minutes' messages by when they are sent, with the first minute starting at a moment."""
    random, found = Random(0), []
    for number, records in enumerate(minutes, 1):
        for record in records:
            moved = msgspec.structs.replace(record, time_s=record.time_s - live.START_S + start_s)
            sent_s = start_s + 60 * number + (late_s(random) if is_late else 1)
            found.append((sent_s // SENT_EVERY_S * SENT_EVERY_S, message_of(moved)))
    found.sort(key=lambda arrival: arrival[0])
    return [(x, [message for _, message in own]) for x, own in groupby(found, lambda y: y[0])]


async def play(settings, minutes, is_late):
    start_s = int(time.time()) // 60 * 60
    end_s = start_s + 60 * (len(minutes) + 1)
    from_s, feed = end_s - 60 * MEASURED_MINUTES, arrivals(minutes, start_s, is_late)

    async def send(log):
        for sent_s, messages in feed:
            await asyncio.sleep(sent_s - time.time())
            await log.send(messages)

    async with live.producer(settings) as log, live.subscriber(settings) as subscriber:
        sending = asyncio.create_task(send(log))
        await asyncio.sleep(from_s - 1 - time.time())
        before_s = cpu_s()
        await asyncio.sleep(end_s - 1 - time.time())
        used_s = cpu_s() - before_s
        sending.cancel()
        offset_s, steps_s = time.time() - time.perf_counter(), range(from_s - 120, end_s - 120, 60)
        ages_s = [await subscriber.whole_s(x) + offset_s - x for x in steps_s]
    return {"cpu_s": used_s / MEASURED_MINUTES, "age_s": median(ages_s), "most_age_s": max(ages_s)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--km", type=float, default=6000, help="of carriageway")
    parser.add_argument("--punctual", action="store_true", help="records are a second late")
    parser.add_argument("--minutes", type=int, default=21)
    arguments = parser.parse_args()
    site = build_region(arguments.km, round(2.5 * arguments.km), cell_length_m=100)
    simulation = Simulation(site, live.START_S, sensing=replace(PUNCTUAL, by_lane=True))
    minutes = [[x for x, _ in simulation.step().records] for _ in range(arguments.minutes)]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        settings = stack.enter_context(live.kafka_and_redis(folder)) | {"clock": "wall"}
        save_site(site, folder / "site")
        api, *workers = (
            stack.enter_context(live.Served(folder / "site", role=role, **settings))
            for role in ("api", "worker", "worker")
        )
        api.wait_until(lambda: api.get("/v1/status").json().get("time"), "a step", timeout_s=900)
        found = asyncio.run(play(settings, minutes, not arguments.punctual))
        found["wait_s"] = api.get("/v1/status").json()["wait_s"]
        found["workers_mb"] = sum(map(live.memory_mb, workers))
    print(json.dumps(found))


if __name__ == "__main__":
    main()

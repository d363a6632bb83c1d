"""`kinewave serve` on a Kafka cluster of three brokers and three controllers, which fail in turn.

The first start finds a broker missing. Then each broker gets `kill -9`, then the active controller,
and then the next one together with a broker, while readings and four operators' actions are on
their way. Each action must take effect once, and every number must equal a replay's.
"""

import asyncio
import logging
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import live
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from kinewave_replay.synthetic.networks import build_road

BROKERS = CONTROLLERS = 3


def start_cluster(folder, stack):
    """The controllers are nodes of their own, so that each kind can fail alone."""
    ports = dict(enumerate(live.servers.free_ports(CONTROLLERS), BROKERS))
    shared = {"controller.quorum.voters": ",".join(f"{x}@127.0.0.1:{y}" for x, y in ports.items())}

    def start(node):
        own = {"process.roles": "broker", "offsets.topic.replication.factor": BROKERS}
        if node in ports:
            own = {"process.roles": "controller"}
            for name in ("listeners", "advertised.listeners"):
                own[name] = f"CONTROLLER://127.0.0.1:{ports[node]}"
        changes = shared | own | {"node.id": node}
        return stack.enter_context(live.servers.Kafka(folder / f"{node}", changes=changes))

    with ThreadPoolExecutor(CONTROLLERS) as threads:  # None starts without a majority.
        controllers = list(threads.map(start, ports))
    return [start(node) for node in range(BROKERS)], controllers


def active(controllers):
    def last_epoch_led(node):
        epochs = re.findall(r"Becoming the active controller at epoch (\d+)", node.log)
        return max(map(int, epochs), default=0)

    # The service works on without a controller, so an election may still be under way.
    live.servers.wait_until(lambda: any(map(last_epoch_led, controllers)), "an election")
    return max(controllers, key=last_epoch_led)


def ask(address, question):
    async def answer():
        admin = AIOKafkaAdminClient(bootstrap_servers=address)
        await admin.start()
        try:
            return await question(admin)
        except KafkaError:  # It asks any broker that is listed, and so perhaps a dead one.
            return None
        finally:
            await admin.close()

    return live.servers.wait_until(lambda: asyncio.run(answer()), "Kafka to answer")


def fewest(kind, address):
    """Of `replicas`, or of those in sync (`isr`), in any partition."""
    topics = ask(address, lambda admin: admin.describe_topics())
    return min(len(partition[kind]) for topic in topics for partition in topic["partitions"])


def listed_brokers(address):
    return len(ask(address, lambda admin: admin.describe_cluster())["brokers"])


def post(served, records):
    """As a producer should: again after a 503."""

    def is_taken():
        response = served.post("/v1/readings", records)
        assert response.status_code in (202, 503), response.text
        return response.is_success and response.json()["accepted"] == len(records)

    served.wait_until(is_taken, "it to take readings")


def go_on(served, records):
    steps = served.metric("kinewave_steps_total")
    post(served, records)
    served.wait_until(lambda: served.metric("kinewave_steps_total") > steps, "a new step")
    served.wait_until_ready()


def main():
    if not live.servers.can_run_kafka():
        sys.exit(live.servers.NO_JAVA)
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        folder = Path(scratch)
        road = live.recorded.Recording(folder, build_road(length_km=3), steps=60)
        pieces = iter(road.pieces(1 + 2 * (BROKERS + 2)))
        brokers, controllers = start_cluster(folder, stack)
        addresses = ",".join(broker.address for broker in brokers)
        redis = stack.enter_context(live.servers.Redis(folder / "redis"))

        brokers[0].kill()
        live.servers.wait_until(lambda: listed_brokers(brokers[1].address) == BROKERS - 1)
        served = live.Served(road.site, clock="data", kafka=addresses, redis=redis.url)
        stack.enter_context(served).wait_until_ready()
        go_on(served, next(pieces))
        replicas = fewest("replicas", brokers[1].address)
        print(f"Replicas after a first start with one broker down: {replicas}", flush=True)
        assert replicas == BROKERS
        brokers[0].start()

        def lose(name, *nodes):
            served.wait_until(lambda: fewest("isr", brokers[0].address) == BROKERS, "the replicas")
            post(served, next(pieces))
            for node in nodes:
                node.kill()
            killed_s = time.monotonic()
            go_on(served, next(pieces))
            operators_go_on(5)  # Four may have been nearly done.
            print(f"{name} killed: working after {time.monotonic() - killed_s:.0f} s", flush=True)
            for node in nodes:
                node.start()

        with live.operating(served.url) as operators_go_on:
            for number, broker in enumerate(brokers):
                lose(f"Broker {number}", broker)
            lose("The active controller", active(controllers))
            lose("The active controller and a broker", active(controllers), brokers[0])
            actions = operators_go_on()
        print(f"Over {actions} actions took effect once each, in one order.")
        assert served.metric("kinewave_storage_faults") == 0
        road.check_served(served)
        road.check_published(live.read_topic(brokers[0].address, "kinewave.estimates"))
        accepted = served.metric("kinewave_records_accepted_total")
        print(f"All {accepted:,.0f} records counted once, and every number equals the replay's.")


if __name__ == "__main__":
    main()

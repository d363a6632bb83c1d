"""Random actions, retried across kills of real processes, end as some serial order would."""

import random
from contextlib import ExitStack

import redis

from kinewave.road.folder import save_site
from support.api import traffic
from support.incident import ALERTED_BY, BLOCKED, SITE
from support.operators import Done, Model, Operators
from support.processes import Served

SEED = 24


def test_the_model_finds_no_order_for_what_cannot_be():
    def explains(shown, *histories):
        operators = Operators(list, "main")
        operators.histories = histories
        return operators.explains(shown)

    save = Done(0, 1, "save", "p1", "a", None, "a")
    apply = Done(2, 4, "apply", "p1", "b", None, ("a", "a"))
    lift = Done(3, 6, "lift", "p1", "c", None, ())
    in_force = ["a", "a"], {"p1": "a"}, ()
    assert explains(in_force, [save, apply], [lift])
    assert not explains(in_force, [save, apply], [lift._replace(began_s=5)])
    assert not explains((["a"] * 4, {"p1": "a"}, ()), [save, apply], [apply])
    assert not explains(Model().shown(), [save])


def test_actions_are_serial_and_happen_once(backends, tmp_path):
    save_site(SITE, tmp_path / "site")
    roles = ("worker", "api", "api") if "kafka" in backends else ("all",)
    settings = backends | {"clock": "data", "wait_s": 0, "kafka_session_timeout_s": 2}
    with ExitStack() as stack:
        processes = [Served(tmp_path / "site", role=x, **settings) for x in roles]
        worker, *_ = [stack.enter_context(x) for x in processes]
        replicas = processes[-2:]
        addresses = {replica: replica.url for replica in replicas}
        first = replicas[0]
        worker.wait_until_ready()
        first.post("/v1/readings", traffic(SITE, 1, ALERTED_BY, BLOCKED)).raise_for_status()
        [alert] = first.wait_until(lambda: first.get("/v1/alerts").json().get("alerts"))
        operators = Operators(lambda: list(addresses.values()), "main-1", alert["alert_id"], SEED)
        with operators.at_work():
            for victim in random.Random(SEED).sample(processes, len(processes)):
                operators.wait_for_more(15)
                victim.kill()
                if victim is worker and victim not in replicas:
                    operators.wait_for_more(8)  # They need no worker.
                victim.start()
                if victim in replicas:
                    addresses[victim] = victim.url
            operators.wait_for_more(15)
        worker.wait_until_ready()
        for replica in replicas:
            replica.wait_until(lambda x=replica: not x.get("/v1/status").json()["problems"])
        shown = operators.shown(first.url)
        assert operators.explains(shown), f"{shown}\n{operators.histories}"
        assert operators.shown(replicas[-1].url) == shown
        assert operators.repeats > 0
        assert first.metric("kinewave_records_rejected_total") == 0

        if "redis" in backends:  # The log alone must give the same again.
            with redis.Redis.from_url(backends["redis"]) as store:
                store.delete(f"{backends['prefix']}:router")
            worker.wait_until(lambda: "Fenced" in worker.log)
            assert operators.shown(first.url) == shown

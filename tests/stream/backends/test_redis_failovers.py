"""A running service whose Redis fails over or hangs."""

import asyncio
import signal
import time
from contextlib import ExitStack

import pytest

from kinewave.stream.backends import redis as redis_backend
from kinewave.stream.backends.redis import RedisStore
from kinewave.stream.errors import Unavailable
from kinewave.stream.settings import ServiceSettings
from kinewave_replay.synthetic.networks import build_road
from support import servers
from support.operators import operating
from support.processes import Served
from support.recorded import Recording
from support.servers import wait_until


async def commits_during(settings, mishap):
    """The names that were acknowledged, and those of them that another process did not find."""
    writer, reader = (
        RedisStore(ServiceSettings(**settings)),
        RedisStore(ServiceSettings(**settings)),
    )
    token, names, unseen = await writer.claim("g"), [], []
    happening = asyncio.create_task(asyncio.to_thread(mishap))
    while not happening.done():
        names.append(name := str(len(names)))
        token = await writer.commit("g", token, {name: b"x"})
        await asyncio.sleep(0.2)  # A reader's knowledge of the primary may be 0.1 s old.
        unseen += [name] if await reader.read({"g": [name]}) != [[b"x"]] else []
    await asyncio.gather(happening, writer.close(), reader.close())
    return names, unseen


def test_both_kinds_of_failover_and_a_hang_lose_no_step_and_no_action(
    kafka_address, prefix, tmp_path
):
    road = Recording(tmp_path, build_road(length_km=2), steps=12)
    first, second, third = road.pieces(3)
    with ExitStack() as stack:
        one, other = (stack.enter_context(servers.Redis(tmp_path / x)) for x in "ab")
        other.follow(one)
        sentinels = [
            stack.enter_context(servers.Sentinel(tmp_path / x, one, "s3cret")) for x in "xyz"
        ]
        hosts = ",".join(f"127.0.0.1:{x.port}" for x in sentinels)
        settings = {"redis": f"redis+sentinel://{hosts}/main", "redis_sentinel_password": "s3cret"}
        settings |= {"kafka": kafka_address, "prefix": prefix, "clock": "data"}
        served = stack.enter_context(Served(road.site, **settings))
        served.wait_until_ready()
        wait_until(lambda: all(x.other_count() == 2 for x in sentinels), "the Sentinels to meet")
        served.post("/v1/readings", first).raise_for_status()
        served.wait_until(lambda: served.metric("kinewave_steps_total"), "a step")

        with operating(served.url) as goes_on:
            served.post("/v1/readings", second).raise_for_status()
            names, unseen = asyncio.run(commits_during(settings, sentinels[-1].fail_over))
            assert (all(other.client.hmget(f"{prefix}:g", names)), unseen) == (True, [])
            assert "Fenced" not in served.log
            assert served.metric("kinewave_rebuilds_total") == 0

            served.post("/v1/readings", third).raise_for_status()
            other.kill()
            goes_on()
        road.check_served(served)

        for sentinel in sentinels:  # The last primary serves on without them.
            sentinel.kill()
        served.wait_until_ready()
        with served.http.stream("GET", f"{served.url}/v1/stream") as stream:
            one.process.send_signal(signal.SIGSTOP)
            time.sleep(0.6)  # until the answers that it had ready are too old
            for path in ("/v1/status", "/readyz", "/v1/estimates", "/v1/events", "/v1/stream"):
                answer = served.get(path)
                assert answer.status_code == 503
                assert "Redis does not answer" in answer.text
            assert served.metric("kinewave_ready") == 0
            assert any("Redis does not answer" in line for line in stream.iter_lines())
        one.process.send_signal(signal.SIGCONT)
        served.wait_until_ready()


def test_a_call_may_take_long_only_while_redis_answers(tmp_path, monkeypatch):
    monkeypatch.setattr(redis_backend, "_WRITE_PATIENCE_S", 1.0)

    async def check(server):
        store = RedisStore(ServiceSettings(redis=server.url))
        token = await store.claim("g")
        server.client.client_pause(2000, all=False)  # Only writes wait.
        token = await store.commit("g", token, {"x": b"1"})
        server.process.send_signal(signal.SIGSTOP)
        for call in (store.commit("g", token, {}), store.read({"g": ["x"]})):
            with pytest.raises(Unavailable, match="Redis does not answer"):
                await call
        await store.close()

    with servers.Redis(tmp_path) as server:
        asyncio.run(check(server))

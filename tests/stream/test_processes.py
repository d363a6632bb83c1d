"""`kinewave serve` as real processes, with the real filter: fed, killed, paused and replaced."""

import json
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import redis

from kinewave.feeds.decode import encode_record
from kinewave.road.folder import load_site
from kinewave.road.regions import Regions
from kinewave.stream.formats.migrations import Arrays
from kinewave.stream.formats.packing import Packer, fingerprint, unpack
from kinewave_replay.synthetic.networks import build_road
from support.processes import Served, produce, read_topic
from support.recorded import Recording, horizon_rows, rows_by
from support.servers import Redis
from support.streaming import START_S


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    return Recording(tmp_path_factory.mktemp("road"), build_road(length_km=3), steps=30)


@pytest.fixture
def servers(kafka_address, redis_url, prefix):
    return {"kafka": kafka_address, "redis": redis_url, "prefix": prefix}


def test_a_replay_through_kafka_and_redis_equals_the_replay_to_files(road, servers, monkeypatch):
    address, prefix = servers["kafka"], servers["prefix"]
    flags = ["--clock", "data", "--kafka", address, "--redis", servers["redis"]]
    monkeypatch.setenv("KINEWAVE_PREFIX", prefix)
    with Served(road.site, *flags) as served:
        served.wait_until_ready()
        replay = ["replay", road.site, road.punctual_file, "--kafka", address, "--speed", "600"]
        subprocess.run([sys.executable, "-m", "kinewave", *replay], check=True)
        road.check_served(served)
        newest, status = (served.get(f"/v1/{x}").json() for x in ("forecasts", "status"))

    estimates = read_topic(address, f"{prefix}.estimates")
    road.check_published(estimates)
    final = [message["time"] for _, message in estimates if message["final"]]
    assert final == [x for x in road.estimates if x <= status["final_time"]]
    assert len(final) == len(road.estimates) - 16

    road.check_forecasts(estimates, read_topic(address, f"{prefix}.forecasts"))
    forecasts = rows_by(road.run / "forecasts.parquet", "issued")
    assert horizon_rows(newest) == forecasts[max(forecasts)]


@pytest.mark.parametrize("mode", ["embedded", "servers"])
def test_after_kill_9_and_sigterm_it_reaches_the_undisturbed_numbers(road, mode, request, tmp_path):
    settings = {"data": tmp_path}
    if mode == "servers":
        settings = request.getfixturevalue("servers") | {"kafka_session_timeout_s": 3}
    moments = random.Random(mode)
    *killed, terminated, last = road.pieces(4)
    with Served(road.site, clock="data", **settings) as served:
        for piece in killed:
            served.wait_until_ready()
            assert served.post("/v1/readings", piece).json()["accepted"] == len(piece)
            time.sleep(moments.uniform(0.05, 0.6))
            served.kill()
            served.start()
        served.wait_until_ready()
        served.post("/v1/readings", terminated)
        assert served.terminate() == 0
        assert served.log.endswith("info Stopped\n")
        served.start()
        served.post("/v1/readings", terminated[-5:] + last)  # as a sender that is unsure would
        road.check_served(served)
    if mode == "servers":
        road.check_published(read_topic(settings["kafka"], f"{settings['prefix']}.estimates"))


def test_it_waits_for_servers_that_hang_or_restart_says_so_and_catches_up(
    road, kafka, prefix, tmp_path
):
    first, second, third, last = road.pieces(4)
    with (
        Redis(tmp_path) as store,
        Served(
            road.site, clock="data", kafka=kafka.address, redis=store.url, prefix=prefix
        ) as served,
    ):

        def says(words):
            served.wait_until(lambda: words in served.problems(), words)
            assert served.get("/readyz").status_code == 503
            assert served.get("/healthz").status_code == 200

        def produce_to_topic(records):
            produce(kafka.address, f"{prefix}.loops", records)

        served.wait_until_ready()
        served.post("/v1/readings", first).raise_for_status()
        served.wait_until(lambda: served.get("/v1/estimates").is_success, "an estimate")

        store.process.send_signal(signal.SIGSTOP)
        says("Redis does not answer")
        produce_to_topic(second)
        store.kill()
        says("Redis is unavailable")
        store.start()  # empty
        served.wait_until_ready()
        produce_to_topic(third)

        kafka.process.send_signal(signal.SIGSTOP)
        try:
            says(f"Kafka at {kafka.address} is unavailable")
            served.wait_until(lambda: served.metric("kinewave_steps_total"), "the store's metrics")
        finally:
            kafka.kill()
            kafka.start()
        served.wait_until_ready()
        served.post("/v1/readings", last).raise_for_status()
        road.check_served(served)
    road.check_published(read_topic(kafka.address, f"{prefix}.estimates"))


def test_stored_state_outlives_a_calibration_but_not_damage_or_divergence(road, servers, tmp_path):
    site, key = shutil.copytree(road.site, tmp_path / "site"), f"{servers['prefix']}:region-0"
    packer = Packer(fingerprint(Regions(load_site(site)), "data"))

    def feed(first, end):
        """The records of some minutes, all on time."""
        so_far = {x for x, _ in road.arrivals if x.time_s <= START_S + 60 * end}
        new = [encode_record(x) for x in so_far if x.time_s > START_S + 60 * first]
        served.post("/v1/readings", new).raise_for_status()
        served.wait_until(lambda: served.metric("kinewave_records_accepted_total") == len(so_far))
        served.wait_until(lambda: served.metric("kinewave_steps_total") == end)

    def restarts(cause):
        return served.metric(f'kinewave_filter_restarts_total{{cause="{cause}"}}')

    def tamper(name, change):
        """The writer's token goes too, so that the worker loads the region again."""
        client.hset(key, mapping={name: change(client.hget(key, name)), "token": "void"})
        served.wait_until(lambda: client.hget(key, "token") != b"void", "the worker to notice")

    def spoilt(packed):
        state = unpack(packed, Arrays, "the state")
        for name, values in state.items():
            if name.startswith("method.") and values.dtype.kind == "f":
                values[...] = np.nan
        return packer.pack(state)

    with (
        Served(site, clock="data", **servers) as served,
        redis.Redis.from_url(servers["redis"]) as client,
    ):
        served.wait_until_ready()
        feed(0, 18)
        assert served.terminate() == 0
        calibrate = [sys.executable, "-m", "kinewave", "calibrate", site, road.file]
        subprocess.run(calibrate, check=True)
        served.start()
        feed(18, 21)
        assert (restarts("start"), restarts("diverged")) == (1, 0)
        assert served.metric("kinewave_states_set_aside_total") == 0

        tamper("checkpoint", lambda packed: packed[:-1])
        feed(21, 24)
        assert "The stored checkpoint of region-0 is corrupt" in served.log
        assert len(client.keys(f"{servers['prefix']}:set-aside:region-0:*")) == 1

        tamper("head-state", spoilt)
        feed(24, 27)
        assert restarts("diverged") == 1
        assert "The filter diverged" in served.log
    published = read_topic(servers["kafka"], f"{servers['prefix']}.estimates")
    assert "diverged" in {message["restarted"] for _, message in published}
    assert all(0 <= row["speed_kmh"] < 250 for _, x in published for row in x["segments"])


def test_workers_share_regions_take_over_and_fence_one_that_was_paused(servers, tmp_path):
    road = Recording(tmp_path, build_road(length_km=24, spacing_km=2), 16, region_segments=120)
    settings = servers | {"clock": "data", "region_segments": 120, "log_format": "json"}
    settings["kafka_session_timeout_s"] = 3
    first, second, third = road.pieces(3)
    with (
        Served(road.site, role="api", **settings) as api,
        Served(road.site, role="worker", **settings) as sleeper,
        Served(road.site, role="worker", **settings) as other,
    ):

        def owned(worker):
            return worker.metric("kinewave_owned_regions")

        def feed(records):
            steps = api.metric("kinewave_steps_total")
            assert api.post("/v1/readings", records).status_code == 202
            api.wait_until(lambda: api.metric("kinewave_steps_total") >= steps + 6, "new steps")

        for worker in (sleeper, other):
            worker.wait_until(lambda: owned(sleeper) == owned(other) == 1, "a region each")
        feed(first)
        assert other.get("/v1/estimates").status_code == 404

        sleeper.process.send_signal(signal.SIGSTOP)
        other.wait_until(lambda: owned(other) == 2, "the takeover")
        feed(second)
        sleeper.process.send_signal(signal.SIGCONT)
        sleeper.wait_until(lambda: "Fenced" in sleeper.log, "the fence")

        other.kill()
        api.post("/v1/readings", third)
        road.check_served(api)
        lines = [json.loads(line) for line in sleeper.log.splitlines()]
        assert {line["region"] for line in lines if "resumed_at" in line} == {0, 1}
    road.check_published(read_topic(servers["kafka"], f"{servers['prefix']}.estimates"))

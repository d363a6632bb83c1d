"""What users stored with a release opens whole, and the service carries on from it."""

import hashlib
import json
import runpy
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

import jsonschema_rs
import numpy as np
import pyarrow.parquet as pq
import pytest

from kinewave.feeds.files import read_files
from kinewave.feeds.records import LoopReading
from kinewave.road.folder import load_site
from support.commands import run
from support.processes import read_topic
from support.publisher import publisher
from support.released import RELEASES, assert_holds, read_json, unpacked
from support.restoring import assert_serves_its_past, dumped_bytes, restore_servers, serving
from support.servers import wait_until

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)

START, STOP, LAST = "2026-03-02T06:00:00Z", "2026-03-02T06:47:00Z", "2026-03-02T07:20:00Z"
DAY, STEPS = "data/archive/2026-03-02", 80


def speeds_kmh(client):
    """[step, segment]"""
    steps = client.json("/v1/history", **{"from": START, "to": LAST})["steps"]
    return np.array([[row["speed_kmh"] for row in step["segments"]] for step in steps])


def assert_carries_on(client, folder, regions=1):
    open_alerts = {x["alert_id"] for x in client.json("/v1/alerts")["alerts"]}
    assert {name.partition("-")[0] for name in open_alerts} == {"incident", "fault"}
    client.feed(read_json(folder / "later.json"))

    # The release itself made these of the same records. Later ones may estimate a little better.
    found_kmh = speeds_kmh(client)
    assert len(found_kmh) == STEPS
    # Before km 1 the release believed a limit that nobody kept, and with it missed the queue.
    assert np.abs(found_kmh - read_json(folder / "speeds_kmh.json"))[47:57, 10:].mean() < 6
    assert found_kmh[52, :10].max() < 60
    assert client.json("/v1/estimates", time=STOP)["revision"] > 0  # for the late record
    alerts = client.json("/v1/alerts", **{"from": START, "to": LAST})["alerts"]
    assert open_alerts <= {x["alert_id"] for x in alerts if x["cleared"]}
    assert [x["event_id"] for x in client.json("/v1/events")["events"]] == ["fog"]
    assert client.metric("kinewave_states_set_aside_total") == 0
    assert client.metric("kinewave_steps_unarchived_total") == 0
    assert client.metric('kinewave_filter_restarts_total{cause="start"}') == regions
    for cause in ("gap", "diverged"):
        assert client.metric(f'kinewave_filter_restarts_total{{cause="{cause}"}}') == 0
    return open_alerts


@pytest.mark.parametrize("method", ["denkf", "ukf", "ekf"])
def test_the_embedded_service_carries_on_from_its_file_and_archive(
    release, method, tmp_path, monkeypatch
):
    # These releases counted delay from a guess on a calibrated road. With that, all is the same.
    monkeypatch.setattr("kinewave.traffic.free_flow._known_kmh", lambda grid: grid.free_speed_kmh)
    folder = unpacked(release, f"embedded-{method}", tmp_path)
    with serving(folder) as client:
        assert_serves_its_past(client, folder)
        limit = {"kind": "speed_limit", "link_id": "main", "speed_limit_kmh": 60}
        what_if = {"alternatives": [{"name": "slower", "events": [limit]}]}
        assert client.post("/v1/scenarios", json=what_if).status_code == 200
        assert_carries_on(client, folder)

    # The hour of the upgrade is closed, with steps of both releases in one part.
    (hour,) = (folder / DAY).glob("region-0/*T060100Z-*T065900Z")
    assert pq.read_metadata(hour / "steps.parquet").num_rows == 59
    run("rerun", folder / DAY, "--out", tmp_path / "again")
    times = pq.read_table(tmp_path / "again/estimates.parquet")["time"].unique()
    assert len(times) == STEPS - 16  # The rest may still be revised.


@pytest.fixture
def servers(kafka_address, redis_url, prefix):
    return {"kafka": kafka_address, "redis": redis_url, "prefix": prefix}


def test_the_service_carries_on_from_redis_and_kafka(release, servers, tmp_path):
    folder = unpacked(release, "kafka-and-redis", tmp_path)
    restore_servers(folder, servers, ("router", "region"))
    with serving(folder, **servers) as client:
        assert_serves_its_past(client, folder)
        open_alerts = assert_carries_on(client, folder, regions=2)
    alerts = read_topic(servers["kafka"], f"{servers['prefix']}.alerts")
    assert open_alerts <= {key for key, alert in alerts if alert["cleared"]}
    estimates = read_topic(servers["kafka"], f"{servers['prefix']}.estimates")
    assert len({key for key, _ in estimates}) == 2 * STEPS


def test_regions_are_rebuilt_from_the_batches_of_a_release(release, servers, tmp_path):
    folder = unpacked(release, "kafka-and-redis", tmp_path)
    restore_servers(folder, servers, ("router",))
    accepted = sum(map(len, read_json(folder / "topics.json")["travel-times"]))
    accepted += sum(map(len, read_json(folder / "topics.json")["loops"])) - 2  # were malformed
    with serving(folder, **servers) as client:
        wait_until(lambda: client.json("/v1/status")["time"] == STOP, "the last old batch")
        wait_until(lambda: client.metric("kinewave_records_accepted_total") == accepted)
        assert len(speeds_kmh(client)) == 47


def test_released_messages_fit_the_schemas_of_their_topics(release, tmp_path):
    topics = read_json(unpacked(release, "kafka-and-redis", tmp_path) / "topics.json")
    schemas = runpy.run_path(Path(__file__).parents[2] / "deploy/schemas/generate.py")["schemas"]()
    for topic in topics.keys() - {"regions"}:
        values = [json.loads(dumped_bytes(value)) for each in topics[topic] for _, value in each]
        assert values
        validator = jsonschema_rs.validator_for(schemas[topic])
        assert [x for x in values if not validator.is_valid(x) and x != {"time": "noon"}] == []


def test_a_released_run_gets_the_scores_that_it_had(release, tmp_path, capsys):
    folder = unpacked(release, "files", tmp_path)
    run("score", folder / "run", folder / "simulated", "--json")
    assert_holds(json.loads(capsys.readouterr().out), read_json(folder / "score.json"))


def test_a_released_mapping_reads_as_it_did(release, tmp_path):
    folder = unpacked(release, "files", tmp_path)
    found = read_files([folder / "mapped/mapping.toml"], load_site(folder / "site"))
    end_s = datetime.fromisoformat(START).timestamp() + 60
    assert [record for record, _ in found] == [
        LoopReading(end_s, "d0", 3000, pytest.approx(100.584), period_s=60),
        LoopReading(end_s, "d1", 2400, pytest.approx(80.4672), period_s=60),
    ]


def test_a_feed_delivers_what_a_release_left_waiting_and_nothing_twice(
    release, tmp_path, monkeypatch
):
    folder = unpacked(release, "files", tmp_path)
    monkeypatch.setenv("KINEWAVE_API_KEY", "secret")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with publisher() as server:
        # A feed is known by its addresses, and this server has another port.
        name = hashlib.sha256(f"{server.url} {server.url}".encode()).hexdigest()
        with closing(sqlite3.connect(folder / "feed.sqlite")) as database, database:
            for table in ("origins", "batches"):
                database.execute(f"UPDATE {table} SET feed = ?", [name])
        server.pages["/"] = read_json(folder / "feed.json")["page"] + f"{LAST},d0,300\n"
        state = ("--state", folder / "feed.sqlite")
        run("feed", folder / "site", server.url, "--service", server.url, "--once", *state)
    assert [record["flow_vph"] for record in server.received] == [200, 300]

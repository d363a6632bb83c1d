"""What an API replica says while no worker runs, an older one does, or the store is rebuilt."""

import json
import threading

import pytest
import redis
from msgspec.structs import replace

from kinewave.stream.formats.packing import Packer, unpack, written_for
from kinewave.stream.formats.stored import RouterStatus
from support import api as http
from support.api import minute
from support.processes import produce, read_topic
from support.servers import wait_until
from support.streaming import Alerting, corridor

SITE = corridor()
SHOULDER = {"kind": "shoulder_open", "link_id": "main"}


@pytest.fixture
def servers(kafka_address, redis_url, prefix, monkeypatch, brisk):
    monkeypatch.setattr("kinewave.stream.service.Service.estimator", lambda *_: Alerting(SITE))
    monkeypatch.setattr("kinewave.stream.actions._LOOK_EVERY_S", 0.1)
    monkeypatch.setattr("kinewave.stream.routing.intake._EVENT_WAIT_S", 0.3)
    return {"kafka": kafka_address, "redis": redis_url, "prefix": prefix, "wait_s": 0}


def problems(api):
    return " ".join(api.json("/v1/status")["problems"])


def ids(api):
    return [x["event_id"] for x in api.json("/v1/events")["events"]]


def test_actions_need_no_worker_and_are_said_to_wait(servers):
    with http.running(SITE, role="api", **servers) as api:
        with http.running(SITE, role="worker", **servers) as worker:
            worker.wait_until_ready()
            api.put("/v1/plans/C", json={"events": [SHOULDER]}).raise_for_status()
        version = api.json("/v1/status")["events_version"]
        produce(servers["kafka"], f"{servers['prefix']}.events", [{"time": "noon"}])
        api.post("/v1/plans/C/withdraw").raise_for_status()  # It reads the log, and enters nothing.
        assert api.json("/v1/status")["events_version"] == version
        assert api.post("/v1/plans/C/apply").json() == api.post("/v1/plans/C/apply").json()
        assert len(ids(api)) == len(api.post("/v1/plans/C/withdraw").json()["events"]) == 1
        for name in "ab":
            api.put(f"/v1/events/{name}", json=SHOULDER).raise_for_status()
        assert api.delete("/v1/events/a").status_code == 202
        assert ids(api) == ["b"]
        assert api.json("/v1/status")["events_version"] != version
        wait_until(lambda: "no worker has taken them" in problems(api))
        with http.running(SITE, role="worker", **servers):
            wait_until(lambda: "no worker has taken them" not in problems(api))
            assert ids(api) == ["b"]
            actions = [x["action"] for x in api.json("/v1/event-changes")["changes"]]
        assert actions == ["withdrawn", "created", "created", "withdrawn", "created"]

        with redis.Redis.from_url(servers["redis"]) as store:  # as an earlier release leaves it
            packed = store.hget(name := f"{servers['prefix']}:router", "status")
            older = replace(unpack(packed, RouterStatus, ""), takes_actions=False)
            store.hset(name, "status", Packer(written_for(packed, "")).pack(older))
        before = read_topic(servers["kafka"], f"{servers['prefix']}.events")
        refused = api.post("/v1/plans/C/apply")
        assert (refused.status_code, ids(api)) == (503, ["b"])
        assert "earlier release" in refused.text
        assert read_topic(servers["kafka"], f"{servers['prefix']}.events") == before


def trips(minutes):
    """A slow one raises an alert, and the next quick one clears it."""
    slow = {3, 4, 11, 12, 30}
    return [
        {"time": minute(x), "route_id": "r", "travel_time_s": 300 if x in slow else 70}
        for x in minutes
    ]


def test_a_lost_store_is_never_shown_as_empty_nor_its_past_as_news(servers):
    told, topic = [], f"{servers['prefix']}.alerts"

    def feed(minutes):
        api.post("/v1/readings", json=trips(minutes)).raise_for_status()
        wait_until(lambda: api.json("/v1/status")["time"] == minute(minutes[-1]))

    def listen(lines):
        for line in lines:
            if line.startswith("data: ") and "alert_id" in (message := json.loads(line[6:])):
                told.append(message["time"])
                return

    with http.running(SITE, role="api", **servers) as api:
        wait_until(lambda: api.get("/v1/alerts").is_success, "a new store to be plainly empty")
        assert ids(api) == []
        with http.running(SITE, role="worker", **servers):
            api.put("/v1/events/works", json=SHOULDER).raise_for_status()
            for minutes in (range(1, 5), range(5, 13), range(13, 30)):
                feed(minutes)
        published = read_topic(servers["kafka"], topic)
        assert len(published) == 4
        with api.stream("GET", "/v1/stream") as stream:
            listening = threading.Thread(target=listen, args=(stream.iter_lines(),), daemon=True)
            listening.start()
            with redis.Redis.from_url(servers["redis"]) as store:
                store.delete(*store.keys(f"{servers['prefix']}:*"))
            wait_until(lambda: "being rebuilt" in problems(api))
            paths = ["events", "events/works", "plans", "event-changes", "alerts", "estimates"]
            for path in (*paths, f"history?from={minute(1)}", "stream"):
                answer = api.get(f"/v1/{path}")
                assert (answer.status_code, "being rebuilt" in answer.text) == (503, True), path
            assert api.delete("/v1/events/works").status_code == 503
            with http.running(SITE, role="worker", **servers):
                while not (answer := api.get("/v1/alerts")).is_success:
                    events = api.get("/v1/events")
                    assert events.status_code == 503 or events.json()["events"]
                assert (answer.json()["alerts"], ids(api)) == ([], ["works"])
                feed(range(30, 31))
                listening.join(60)
        assert told == [minute(30)]
        assert [x["time"] for _, x in read_topic(servers["kafka"], topic)[4:]] == [minute(30)]

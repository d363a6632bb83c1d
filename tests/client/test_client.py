"""`kinewave.Client`, against the real service and against a mock that fails on cue."""

import json
import threading
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import kinewave
import kinewave_replay
from kinewave.client import traffic as client_module
from support.api import DETECTOR, ROUTE, closure, minute, running, small_site, traffic
from support.servers import wait_until

SITE = small_site()


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(scope="module")
def records():
    return pd.DataFrame(traffic(SITE, 1, 30))


@pytest.fixture(scope="module")
def url(records, tmp_path_factory):
    """A service that was sent the records backwards, in pages, with a bad one among them."""
    with (
        running(SITE, tmp_path_factory.mktemp("data"), write_keys="secret") as api,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setattr(client_module, "_PAGE_RECORDS", 100)
        with kinewave.Client(str(api.base_url), "secret") as client:
            stray = pd.DataFrame([{"time": minute(3), "detector_id": "?", "flow_vph": 1}])
            receipt = client.post_readings(pd.concat([stray, records[::-1]]))
            assert receipt["accepted"] == len(records)
            assert [x["index"] for x in receipt["rejected"]] == [0]
            api.headers["Authorization"] = "Bearer secret"
            wait_until(lambda: api.metric("kinewave_records_accepted_total") == len(records))
            wait_until(lambda: client.status()["time"] == minute(30))
        yield str(api.base_url)


@pytest.fixture
def client(url):
    with kinewave.Client(url, "secret") as client:
        yield client


def test_its_tables_are_those_of_a_replay(client, records, monkeypatch):
    run = kinewave_replay.replay(SITE, records)
    monkeypatch.setattr(client_module, "_PAGE_ROWS", 7 * 40)
    assert client.history("2000-01-01T00:00").equals(run.estimates)
    last = pc.field("issued") == datetime.fromisoformat(minute(30))
    assert client.forecasts().equals(run.forecasts.filter(last))
    times = client.travel_times(ROUTE).select(run.travel_times.column_names)
    assert times.equals(run.travel_times.filter(last))


def test_a_time_without_a_zone_is_in_the_zone_of_the_site(client):
    local = pd.Timestamp("2026-03-03 00:10")
    assert client.estimates(local)["time"][0].as_py() == datetime(2026, 3, 2, 23, 10, tzinfo=UTC)
    steps = client.history(local, "2026-03-03T00:20", every_s=300, route_id=ROUTE)["time"].unique()
    assert [step.as_py().minute for step in steps] == [10, 15, 20]


def test_a_table_without_rows_has_its_columns_and_their_types(client):
    assert client.alerts(minute(0)).schema.field("cleared").type == pa.timestamp("us", "UTC")
    assert client.queues().schema.field("segments").type == pa.list_(pa.int64())
    assert client.history(minute(99)).schema == client.estimates().schema
    assert DETECTOR in client.detectors()["detector_id"].to_pylist()


def test_events_and_what_ifs(client):
    answer = client.what_if({"works": [closure()]})
    assert answer["alternatives"][0]["extra_delay_veh_h"] > 0
    entered = client.post_event(closure(start=datetime(2026, 3, 4, tzinfo=UTC)))
    assert client.get("/v1/events")["events"] == [entered]


def test_a_refusal_comes_at_once_with_the_reason_of_the_service(client, url):
    with pytest.raises(kinewave.InputError, match=r"/v1/estimates: .*nowhere"):
        client.estimates(link_id="nowhere")
    with pytest.raises(kinewave.InputError, match="start"):
        client.history("noon")
    with pytest.raises(kinewave.InputError, match="a path starts with one slash"):
        client.get(f"{url}/v1/status")
    with kinewave.Client(url, "wrong") as stranger, pytest.raises(kinewave.InputError, match="key"):
        stranger.status()


def test_it_follows_the_stream_of_the_service(client):
    name, status = next(client.stream())
    assert (name, status["time"]) == ("status", minute(30))


@contextmanager
def scripted(answers):
    """For each path, the (status, body) of its requests in turn. The last one repeats."""

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

        def do_GET(self):
            script = answers[self.path.partition("?")[0]]
            status, body = script.pop(0) if len(script) > 1 else script[0]
            self.send_response(status)
            self.end_headers()
            self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_it_tries_again_while_the_service_is_busy_and_then_gives_up():
    busy = 503, {"detail": "Redis is unavailable"}
    with scripted({"/v1/status": [busy, (429, ""), (200, {"stale": False}), busy]}) as url:
        assert kinewave.Client(url).status() == {"stale": False}
        with pytest.raises(kinewave.ServiceError, match="/v1/status: Redis is unavailable"):
            kinewave.Client(url, patience_s=0.1).status()


def test_after_a_broken_stream_it_tells_each_missed_alert_once():
    def alert(name, raised, cleared=None):
        return {"alert_id": name, "time": minute(raised), "cleared": cleared and minute(cleared)}

    def events(*messages):
        return 200, "".join(f"event: {x}\ndata: {json.dumps(y)}\n\n" for x, y in messages)

    first, later = ({"time": minute(x), "oldest_time": minute(0)} for x in (5, 9))
    old, told, missed = alert("old", 1), alert("told", 5), alert("missed", 6, 8)
    answers = {
        "/v1/stream": [
            events(("alert", told), ("status", first)),
            (503, ""),
            events(("status", later)),
        ],
        "/v1/network": [(200, {"site": {"timezone": "UTC"}})],
        "/v1/status": [(200, later)],
        "/v1/alerts": [(200, {"alerts": [missed, told, old]})],
    }
    with scripted(answers) as url:
        heard = [content for _, content in islice(kinewave.Client(url).stream(), 4)]
    assert heard == [told, first, missed, later]

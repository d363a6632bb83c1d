import asyncio
import logging
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from kinewave.api import limits
from kinewave.api.access import check_exposure
from kinewave.api.answers import AnswerCache, encode_answer
from kinewave.decisions.what_if import WhatIf
from kinewave.errors import InputError
from kinewave.stream.errors import Unavailable
from kinewave.stream.settings import ServiceSettings
from support.api import closure, running
from support.servers import wait_until

READ, WRITE, PAGE = "key-that-reads", "key-that-writes", "https://wall.example"
JSON = {"Content-Type": "application/json"}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def keyed(site, tmp_path_factory):
    settings = {"read_keys": f"other,{READ}", "write_keys": WRITE, "cors_origins": PAGE}
    with running(site, tmp_path_factory.mktemp("data"), **settings) as client:
        yield client


def test_listening_beyond_loopback_needs_keys_or_a_plain_request():
    for host in ("127.0.0.1", "::1", "localhost"):
        check_exposure(ServiceSettings(host=host))
    for settings in ({"read_keys": READ}, {"write_keys": WRITE}, {"allow_no_keys": True}):
        check_exposure(ServiceSettings(host="0.0.0.0", **settings))
    for settings in ({"host": "0.0.0.0"}, {"host": "::"}, {"host": "", "write_keys": [" "]}):
        with pytest.raises(InputError, match="--allow-no-keys"):
            check_exposure(ServiceSettings(**settings))


def test_every_route_under_v1_needs_a_key_and_every_change_a_write_key(keyed):
    for path, operations in keyed.json("/openapi.json")["paths"].items():
        for method in operations:

            def status(headers, method=method, path=path):
                with keyed.stream(method.upper(), path, headers=headers) as response:
                    return response.status_code

            if not path.startswith("/v1/"):
                assert status({}) not in (401, 403)
                continue
            for headers in ({}, bearer(READ[:-1]), {"Authorization": f"Basic {WRITE}"}):
                assert status(headers) == 401
            changes_something = method != "get" and path not in (
                "/v1/scenarios",
                "/v1/advice",
                "/v1/work-windows",
            )
            assert (status(bearer(READ)) == 403) == changes_something
            assert status(bearer(WRITE)) not in (401, 403)


def test_an_answer_that_is_ready_for_others_still_needs_a_key(keyed):
    for _ in range(2):
        assert keyed.get("/v1/events", headers=bearer(READ)).status_code == 200
    assert keyed.get("/v1/events").status_code == 401


def test_no_key_shows_in_an_answer_a_metric_or_the_log(keyed, caplog):
    caplog.set_level(logging.DEBUG, "kinewave")
    answers = [
        keyed.get(path, headers=bearer(key))
        for key in (READ, WRITE, f"{WRITE}-mistyped")
        for path in ("/v1/status", "/v1/nothing", "/readyz", "/openapi.json", "/metrics")
    ]
    assert "key-that" not in caplog.text + "".join(x.text + str(x.headers) for x in answers)


def test_only_listed_pages_get_cors_headers(keyed, api):
    def allowed(client, origin):
        asking = {"Access-Control-Request-Method": "POST", "Origin": origin}
        return client.options("/v1/events", headers=asking).headers.get(
            "access-control-allow-origin"
        )

    assert allowed(keyed, PAGE) == PAGE
    assert allowed(keyed, "https://other.example") is None
    assert allowed(api, PAGE) is None


def test_other_pages_cannot_write_to_a_service_without_keys(api):
    def status(**headers):
        return api.post("/v1/readings", content=b"[]", headers=JSON | headers).status_code

    assert status() == status(Origin=str(api.base_url).rstrip("/")) == 202
    for origin in (PAGE, "null", "http://127.0.0.1:1"):
        assert status(Origin=origin) == 403
    assert status(**{"Content-Type": "text/plain"}) == 415
    assert api.delete("/v1/events/any", headers={"Origin": PAGE}).status_code == 403
    # A page whose name has been pointed at loopback is of the same origin, as browsers see it.
    assert status(Host="wall.example", Origin="http://wall.example") == 403
    assert api.get("/v1/estimates", headers={"Host": "wall.example"}).status_code == 403


def test_behind_a_proxy_a_service_without_keys_answers_once_it_is_told_to(site, tmp_path):
    with running(site, tmp_path, allow_no_keys=True) as api:
        named = {"Host": "centre.example"}
        assert api.get("/v1/routes", headers=named).status_code == 200
        for origin, status in (("https://centre.example", 202), (PAGE, 403)):
            response = api.post("/v1/readings", json=[], headers=named | {"Origin": origin})
            assert response.status_code == status


def test_cors_for_every_page_lets_none_of_them_write(site, tmp_path):
    with running(site, tmp_path, cors_origins="*") as api:
        read = api.get("/v1/routes", headers={"Origin": PAGE})
        assert read.headers["access-control-allow-origin"] == "*"
        assert api.post("/v1/readings", json=[], headers={"Origin": PAGE}).status_code == 403


def test_a_body_that_is_declared_too_large_is_refused_before_it_is_sent(api):
    with socket.create_connection(("127.0.0.1", api.base_url.port), 60) as connection:
        connection.sendall(
            b"POST /v1/readings HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
            b"Content-Length: %d\r\n\r\n" % (limits.BODY_BYTES + 1)
        )
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_body_of_unknown_length_and_a_long_batch_meet_their_limits(api):
    chunks = iter([b" " * limits.SCENARIO_BODY_BYTES, b"{}"])
    assert api.post("/v1/scenarios", content=chunks, headers=JSON).status_code == 413
    assert api.post("/v1/readings", json=[0] * 50_001).status_code == 413
    assert api.post("/v1/events", json=[0] * 1_001).status_code == 413


@pytest.mark.parametrize(
    "body", [b"", b"[{", b"[" * 100_000, b"\xff", b'"\\ud800"', b"[NaN]", b"7"]
)
def test_a_body_that_is_not_usable_json_is_refused(api, body):
    for path in ("/v1/readings", "/v1/events", "/v1/scenarios"):
        assert api.post(path, content=body, headers=JSON).status_code == 422


def test_one_stream_client_too_many_is_refused_until_another_leaves(site, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "STREAM_CLIENTS", 2)
    with running(site, tmp_path) as api:
        with ExitStack() as clients:
            streams = [clients.enter_context(api.stream("GET", "/v1/stream")) for _ in range(3)]
            assert [stream.status_code for stream in streams] == [200, 200, 429]
            assert streams[2].headers["retry-after"]
        wait_until(lambda: api.metric("kinewave_stream_clients") == 0)


def test_what_ifs_hold_up_no_other_request_and_a_third_is_refused(api, monkeypatch):
    release, compare = threading.Event(), WhatIf.compare
    monkeypatch.setattr(WhatIf, "compare", lambda *given: release.wait(120) and compare(*given))
    body = {"alternatives": [{"name": "closed", "events": [closure()]}]}
    with ThreadPoolExecutor(3) as pool:
        asked = [pool.submit(api.post, "/v1/scenarios", json=body) for _ in range(3)]
        try:
            wait_until(lambda: any(future.done() for future in asked))
            assert api.get("/v1/estimates", params={"to_km": 0.7}).status_code == 200
        finally:
            release.set()
    assert sorted(future.result().status_code for future in asked) == [200, 200, 429]


def test_when_the_store_is_away_answers_say_so_and_the_metrics_still_come(api, monkeypatch):
    async def fail(wanted):
        raise Unavailable("The store is away.")

    with api.stream("GET", "/v1/stream") as stream, monkeypatch.context() as patch:
        patch.setattr(api.service.context.store, "read", fail)
        wait_until(lambda: api.get("/readyz").status_code == 503)
        wait_until(lambda: api.get("/v1/estimates").json() == {"detail": "The store is away."})
        assert api.metric("kinewave_ready") == 0
        assert api.get("/healthz").status_code == 200
        assert "is away" in next(x for x in stream.iter_lines() if '"stale":true' in x)
    wait_until(lambda: api.get("/readyz").is_success and api.get("/v1/estimates").is_success)


def test_an_answer_is_built_once_for_all_who_wait_and_old_ones_make_room(monkeypatch):
    monkeypatch.setattr(limits, "CACHE_BYTES", 3500)  # three small answers
    built = []

    async def ask(cache, key):
        async def build():
            built.append(key)
            await asyncio.sleep(0)
            return encode_answer(key)

        return (await cache.get(key, build)).body

    async def visit():
        cache = AnswerCache()
        assert await asyncio.gather(*(ask(cache, 1) for _ in range(100))) == [b"1"] * 100
        for key in (2, 3, 1, 4, 1, 2):
            await ask(cache, key)

    asyncio.run(visit())
    assert built == [1, 2, 3, 4, 2]

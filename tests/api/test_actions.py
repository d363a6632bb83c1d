"""An action happens once, never over a colleague's, and is in the alert's log."""

from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import kinewave
from support.api import minute, running, traffic
from support.incident import ALERTED_BY, BLOCKED, SITE
from support.servers import wait_until

WORKS = {"kind": "lane_closure", "lanes": 1, "place": "A9, km 0.2 to 0.8", "start": minute(600)}
LONGER = WORKS | {"place": "A9, km 0.2 to 2"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with running(SITE, tmp_path_factory.mktemp("actions"), user_header="X-User") as api:
        api.feed(traffic(SITE, 1, ALERTED_BY, BLOCKED))
        wait_until(lambda: api.json("/v1/alerts")["alerts"], "the alert")
        yield api


@pytest.fixture
def api(service):
    yield service
    lifted = [{"event_id": x["event_id"], "withdrawn": True} for x in listed(service)]
    service.post("/v1/events", json=lifted).raise_for_status()


def listed(api):
    return api.json("/v1/events")["events"]


def key(text, user="ada"):
    return {"Idempotency-Key": text, "X-User": user}


def test_a_repeat_gets_the_first_answer_even_after_a_withdrawal(api):
    first = api.post("/v1/events", json=WORKS, headers=key("k"))
    [event] = listed(api)
    api.delete(f"/v1/events/{event['event_id']}").raise_for_status()
    again = api.post("/v1/events", json=dict(reversed(WORKS.items())), headers=key("k"))
    assert (again.status_code, again.content) == (202, first.content)
    assert (again.headers["ETag"], again.headers["Idempotent-Replayed"]) == (event["etag"], "true")
    assert listed(api) == []

    other = api.post("/v1/events", json=LONGER, headers=key("k"))
    assert (other.status_code, listed(api)) == (422, [])
    assert "another request" in other.text
    assert api.post("/v1/events", json=WORKS, headers=key("k" * 256)).status_code == 422
    api.post("/v1/events", json=WORKS, headers=key("k", "grace")).raise_for_status()
    assert len(listed(api)) == 1


def test_a_try_that_lags_behind_a_refused_one_is_refused_too(api):
    assert api.delete("/v1/events/late", headers=key("d")).status_code == 404
    api.put("/v1/events/late", json=WORKS).raise_for_status()
    again = api.delete("/v1/events/late", headers=key("d"))
    assert (again.status_code, "'late'" in again.json()["detail"], len(listed(api))) == (
        404,
        True,
        1,
    )


def test_a_refused_request_leaves_its_key_to_a_corrected_one(api):
    assert api.post("/v1/events", json=WORKS | {"lanes": 9}, headers=key("r")).status_code == 422
    assert api.post("/v1/events", json=WORKS, headers=key("r")).status_code == 202


def test_events_among_readings_keep_to_the_key_and_the_limit(api):
    event = {"event_id": "fed", "kind": "shoulder_open", "link_id": "main-1"}
    assert api.post("/v1/readings", json=[event], headers=key("f")).json()["accepted"] == 1
    api.delete("/v1/events/fed").raise_for_status()
    assert api.post("/v1/readings", json=[event] * 2, headers=key("f")).status_code == 422
    assert api.post("/v1/readings", json=[event], headers=key("f")).status_code == 202
    assert api.post("/v1/readings", json=[event] * 1001).status_code == 413
    assert listed(api) == []


def test_a_plan_that_many_apply_at_once_is_entered_once(api):
    demand = {"kind": "demand", "factor": 0.7, "link_id": "main-1"}
    api.put("/v1/plans/C", json={"events": [demand]}).raise_for_status()
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda _: api.post("/v1/plans/C/apply").json(), range(6)))
    assert answers == [{"events": listed(api)}] * 6
    assert len(listed(api)) == 1


@pytest.mark.parametrize("colleague", [("DELETE", None), ("PUT", LONGER)])
def test_a_stale_edit_neither_revives_nor_splits(api, colleague):
    etag = api.put("/v1/events/works", json=WORKS).headers["ETag"]
    [seen] = listed(api)
    assert etag == seen["etag"] == api.get("/v1/events/works").headers["ETag"]
    api.request(colleague[0], "/v1/events/works", json=colleague[1]).raise_for_status()
    now = listed(api)
    for method, path, body in (
        ("POST", "/v1/events", [seen | {"lanes": 2}]),
        ("POST", "/v1/events", seen | {"lanes": 2}),
        ("PUT", "/v1/events/works", WORKS),
        ("PUT", "/v1/events/never-entered", WORKS),
        ("DELETE", "/v1/events/works/1", None),
    ):
        assert api.request(method, path, json=body, headers={"If-Match": etag}).status_code == 412
    assert listed(api) == now
    weak = {"If-Match": f'"other", W/{api.get("/v1/events/works").headers["ETag"]}'}
    assert api.put("/v1/events/works", json=WORKS, headers=weak).status_code == 202


def test_a_replaced_plan_is_not_in_force_until_it_is_applied_again(api):
    def save(limit_kmh, **headers):
        limit = {"kind": "speed_limit", "speed_limit_kmh": limit_kmh, "link_id": "main-1"}
        return api.put("/v1/plans/fog", json={"events": [limit]}, headers=headers)

    def state():
        plan = api.json("/v1/plans/fog")
        limits_kmh = [x["speed_limit_kmh"] for x in listed(api)]
        return plan["in_force"], plan["earlier_in_force"], limits_kmh

    old = {"If-Match": save(80, **{"If-None-Match": "*"}).headers["ETag"]}
    assert save(70, **{"If-None-Match": "*"}).status_code == 412
    api.post("/v1/plans/fog/apply", headers=old).raise_for_status()
    save(80).raise_for_status()
    assert state() == (True, False, [80])
    for _ in range(2):
        save(60).raise_for_status()
        assert state() == (False, True, [80])
    assert save(50, **old).status_code == 412
    assert api.post("/v1/plans/fog/apply", headers=old).status_code == 412
    api.post("/v1/plans/fog/apply").raise_for_status()
    assert state() == (True, False, [60])


def test_an_alerts_log_says_who_changed_what_to_what(api):
    [alert] = api.json("/v1/alerts")["alerts"]
    path = f"/v1/alerts/{alert['alert_id']}"
    note = 'a vehicle at speed, "lat": 52'  # It is no probe, and nothing of it is withheld.

    def by(user, method, address, body=None, **headers):
        return api.request(method, address, json=body, headers={"X-User": user} | headers)

    by("ada", "POST", f"{path}/notes", {"note": note})
    assert by("bo", "POST", f"{path}/dismiss", **{"If-Match": alert["etag"]}).status_code == 412
    by("ada", "POST", f"{path}/confirm", {"lanes": 1, "end": minute(60)})
    by("bo", "POST", f"{path}/confirm", {"lanes": 2, "end": minute(60)})
    [closure] = listed(api)
    by("cy", "PUT", f"/v1/events/{closure['event_id']}", closure | {"end": minute(90)})
    by("di", "POST", "/v1/readings", [listed(api)[0] | {"lanes": 1, "time": None}])
    by("ed", "DELETE", f"/v1/events/{closure['event_id']}")
    responses = api.json(path)["responses"]
    assert responses[0]["note"] == note
    assert [
        (x["by"][:2], x["action"], [tuple(y.values()) for y in x["changes"]]) for x in responses[1:]
    ] == [
        ("ad", "confirmed", [("end", None, minute(60)), ("lanes", None, 1)]),
        ("bo", "confirmed", [("lanes", 1, 2)]),
        ("cy", "changed", [("end", minute(60), minute(90))]),
        ("di", "changed", [("lanes", 2, 1)]),
        ("ed", "withdrawn", []),
    ]
    with kinewave.Client(str(api.base_url)) as client:
        [logged] = client.alerts()["responses"].to_pylist()
        assert logged[2]["changes"] == [{"field": "lanes", "before": "1", "after": "2"}]

        # Stretched over two links, it is still the alert's closure.
        client.respond(alert["alert_id"], "confirm", lanes=1, end=minute(60))
        client.post_event(LONGER | {"event_id": closure["event_id"], "start": None})
        assert {x["alert_id"] for x in listed(api)} == {alert["alert_id"]}
        client.respond(alert["alert_id"], "confirm", lanes=2, end=minute(70))
        assert [(x["lanes"], x["end"]) for x in listed(api)] == [(2, minute(70))] * 2
        client.respond(alert["alert_id"], "dismiss")
    assert listed(api) == []


def test_the_client_repeats_a_lost_write_and_refuses_a_stale_one(api, monkeypatch):
    real, lost = httpx.Client.send, []

    def lose_the_first_answer(http, request, **options):
        response = real(http, request, **options)
        if http is not api and request.url.path.endswith("/withdraw") and not lost:
            lost.append(api.post("/v1/plans/open/apply").json()["events"])
            raise httpx.ReadError("lost")
        return response

    monkeypatch.setattr(httpx.Client, "send", lose_the_first_answer)
    with kinewave.Client(str(api.base_url)) as client:
        client.save_plan("open", [{"kind": "shoulder_open", "link_id": "main-2"}])
        [first] = client.apply_plan("open")
        assert [x["event_id"] for x in client.withdraw_plan("open")] == [first["event_id"]]
        assert lost == [listed(api)]  # What a colleague did between the tries stands.
        with pytest.raises(kinewave.InputError, match="changed meanwhile"):
            client.post_event(first, etag=first["etag"])
        assert client.withdraw_event(lost[0][0]["event_id"], etag=lost[0][0]["etag"])["withdrawn"]

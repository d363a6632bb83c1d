"""Responses to alerts, measures over several links, and plans."""

import json
from datetime import UTC

import pytest

from kinewave.feeds.events.answers import answers
from kinewave.feeds.records import Event
from kinewave.road.folder import save_site
from kinewave.tables.times import parse_time
from kinewave_replay import replay
from support.api import MIDNIGHT_S, minute, running, traffic
from support.incident import ALERTED_BY, BLOCKED, SITE
from support.processes import Served, read_topic
from support.servers import wait_until

NOTE = "=1+1 <b>police</b>"


def open_incident(api, records=None):
    api.feed(records or traffic(SITE, 1, ALERTED_BY, BLOCKED))
    [alert] = wait_until(lambda: api.json("/v1/alerts")["alerts"], "the alert")
    return alert, f"/v1/alerts/{alert['alert_id']}"


def test_responses_reach_the_api_and_the_topic_and_outlast_a_restart(backends):
    settings = backends | {"user_header": "X-User", "wait_s": 0}
    with running(SITE, **settings) as api:
        api.wait_until_ready()
        alert, path = open_incident(api)
        assert (alert["acknowledged"], alert["assumed_duration_s"]) == (None, 1500)
        noted = api.post(f"{path}/notes", json={"note": NOTE}, headers={"X-User": "desk 1"}).json()
        assert noted["acknowledged"] is None
        api.post(f"{path}/acknowledge", headers={"X-User": "desk 2"}).raise_for_status()
        api.post(f"{path}/confirm", json={"lanes": 2, "end": minute(60)}).raise_for_status()
        closure = {"kind": "road_closure", "place": "A9, km 1"}
        api.put("/v1/plans/shut", json={"events": [closure]}).raise_for_status()
        wait_until(lambda: api.json("/v1/plans")["plans"], "the plan")
        assert api.metric('kinewave_records_rejected_total{cause="malformed"}') == 0
    with running(SITE, **settings) as api:
        shown = api.json(path)
        assert [(x["action"], x["by"], x["note"]) for x in shown["responses"]] == [
            ("noted", "desk 1 (no key)", NOTE),
            ("acknowledged", "desk 2 (no key)", None),
            ("confirmed", "no key", None),
        ]
        assert (shown["acknowledged"], shown["assumed_duration_s"]) == (shown["responses"][1], None)
        event = api.json(f"/v1/events/{shown['responses'][2]['event_id']}")
        assert (event["place"], event["lanes"], event["end"]) == (alert["place"], 2, minute(60))
        assert [plan["plan_id"] for plan in api.json("/v1/plans")["plans"]] == ["shut"]
    if "kafka" in backends:
        sent = read_topic(backends["kafka"], f"{backends['prefix']}.alerts")
        assert {key for key, _ in sent} == {alert["alert_id"]}
        assert sent[0][1]["acknowledged"] is None
        for name in ("responses", "acknowledged", "place"):
            assert sent[-1][1][name] == shown[name]


def test_a_response_survives_a_kill(tmp_path):
    save_site(SITE, tmp_path / "site")
    with Served(tmp_path / "site", clock="data", data=tmp_path / "data") as served:
        served.post("/v1/readings", traffic(SITE, 1, ALERTED_BY, BLOCKED)).raise_for_status()
        [alert] = served.wait_until(lambda: served.get("/v1/alerts").json()["alerts"])
        served.post(f"/v1/alerts/{alert['alert_id']}/acknowledge", {"note": NOTE})
        served.kill()
    with running(SITE, tmp_path / "data") as api:
        answer = wait_until(lambda: api.json("/v1/alerts")["alerts"][0]["acknowledged"], "it")
        assert answer["note"] == NOTE


def test_an_answered_alert_blocks_the_road_no_more_here_and_in_a_replay(tmp_path):
    def delay_veh_h():
        nothing = {"alternatives": [{"events": []}]}
        return api.post("/v1/scenarios", json=nothing).json()["baseline"]["delay_veh_h"]

    with running(SITE, tmp_path) as api:
        records = traffic(SITE, 1, ALERTED_BY + 5, BLOCKED)
        earlier = [x for x in records if parse_time(x["time"], UTC) <= MIDNIGHT_S + 60 * ALERTED_BY]
        alert, path = open_incident(api, earlier)
        assumed = delay_veh_h()
        api.post(f"{path}/dismiss").raise_for_status()
        assert delay_veh_h() < 0.6 * assumed
        assert api.json("/v1/events", **{"from": minute(0)})["events"] == []
        [change] = api.json("/v1/event-changes")["changes"]
        api.feed([x for x in records if x not in earlier])
        served = [x["speed_kmh"] for x in api.json("/v1/estimates")["segments"]]

        # A confirmed closure holds the queue for as long as the operator says, and no longer.
        delays = []
        for minutes in (3, 55):
            end = minute(ALERTED_BY + 5 + minutes)
            api.post(f"{path}/confirm", json={"lanes": 2, "end": end}).raise_for_status()
            delays.append(delay_veh_h())
        assert delays[0] < 0.1 * delays[1]
        for verb, body, cause in (
            ("confirm", {"lanes": 2, "end": minute(1)}, "end must be a time after"),
            ("confirm", {"lanes": 4, "end": minute(90)}, "lanes is 4"),
            ("acknowledge", {"notes": "x"}, "no field 'notes'"),
            ("notes", {"note": " "}, "note is missing"),
        ):
            assert cause in api.post(f"{path}/{verb}", json=body).json()["detail"]
        assert api.post("/v1/alerts/none/acknowledge").status_code == 404

    def replayed(*events):
        file = tmp_path / f"{len(events)}.jsonl"
        file.write_text("\n".join(map(json.dumps, [*records, *events])))
        return replay(SITE, file).estimates["speed_kmh"].to_pylist()[-len(served) :]

    assert change["event"]["alert_id"] == alert["alert_id"]
    assert replayed(change["event"]) == served != replayed()


def test_an_answer_follows_its_alert_when_late_data_renames_it_but_spares_the_next():
    def blockage(raised_s, km):
        return Event(0, f"incident-d-{raised_s}", "ramp_metering", "main", 0, to_km=km)

    answer = Event(0, "x", "lane_closure", "main", 6000, to_km=2, alert_id="incident-d-6000")
    found = [blockage(6000, 2), blockage(6060, 2.4), blockage(6060, 5), blockage(6600, 2)]
    assert [answers(answer, x) for x in found] == [True, True, False, False]


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    with running(SITE, tmp_path_factory.mktemp("desk")) as api:
        api.feed(traffic(SITE, 1, 2))
        yield api


def test_a_measure_over_two_links_is_entered_moved_and_withdrawn_as_one(desk):
    limit = {"kind": "speed_limit", "speed_limit_kmh": 80, "place": "A9 north, km 0.5 to 3.5"}
    desk.put("/v1/events/limit", json=limit).raise_for_status()
    events = desk.json("/v1/events")["events"]
    assert [(x["link_id"], x["group_id"], x["place"]) for x in events] == [
        ("main-1", "limit", "A9 northbound, km 0.5 to 1.0, near Mill Lane"),
        ("main-2", "limit", "A9 northbound, km 1.0 to 3.5, near Mill Lane"),
    ]
    assert desk.post("/v1/events", json=events).json()["events"] == events  # as it was read
    desk.put("/v1/events/limit", json=limit | {"place": "A9, km 2 to 3"}).raise_for_status()
    assert [(x["from_km"], x["to_km"]) for x in desk.json("/v1/events")["events"]] == [(2, 3)]
    desk.delete("/v1/events/limit").raise_for_status()

    parts = [
        {"kind": "lane_closure", "lanes": 4, "link_id": x, "group_id": "g"}
        for x in ("main-1", "main-2")
    ]
    assert desk.post("/v1/events", json=parts).json()["accepted"] == 0
    assert desk.json("/v1/events")["events"] == []


def test_a_plan_is_applied_once_from_now_and_withdrawn_whole(desk):
    meter = {"kind": "ramp_metering", "flow_vph": 900, "place": "A9, km 0.5 to 2"}
    events = [
        meter | {"starts_after_s": 300, "lasts_s": 600},
        {"kind": "shoulder_open", "link_id": "main-2"},
    ]
    saved = desk.put("/v1/plans/a%2Fb", json={"events": events}).json()
    assert "main road" in saved["events"][0]["warning"]
    assert desk.put("/v1/plans/a%2Fb", json={"events": saved["events"]}).json() == saved
    assert desk.json("/v1/events")["events"] == []
    for _ in range(2):
        desk.post("/v1/plans/a%2Fb/apply").raise_for_status()
    assert [
        (x["plan_id"], x["start"], x.get("end")) for x in desk.json("/v1/events")["events"]
    ] == [
        ("a/b", minute(2), None),
        ("a/b", minute(7), minute(17)),
    ]
    desk.post("/v1/plans/a%2Fb/withdraw").raise_for_status()
    desk.delete("/v1/plans/a%2Fb").raise_for_status()
    assert desk.json("/v1/events")["events"] == desk.json("/v1/plans")["plans"] == []
    refused = desk.put("/v1/plans/x", json={"events": [meter | {"end": minute(9)}]})
    assert "event 1: end is set when the plan is applied" in refused.text

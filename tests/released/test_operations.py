"""What operators did with a release, its summaries and its backups open whole."""

import shutil

import pytest

from support.commands import run
from support.released import RELEASES, assert_holds, read_json, unpacked
from support.restoring import assert_serves_its_past, restore_servers, serving
from support.servers import wait_until
from support.streaming import flags

# The first release had no plans, responses, summaries or backups.
pytestmark = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)


@pytest.fixture
def servers(kafka_address, redis_url, prefix):
    return {"kafka": kafka_address, "redis": redis_url, "prefix": prefix}


def assert_operators_carry_on(client):
    def in_force():
        return [x for x in client.json("/v1/events")["events"] if not x["withdrawn"]]

    def ids(events):
        return {event["event_id"] for event in events}

    planned = ids(x for x in in_force() if x.get("plan_id") == "in force")
    (closure,) = ids(in_force()) - planned
    assert len(planned) == 2
    again = client.post("/v1/plans/in force/apply").raise_for_status().json()
    assert ids(again["events"]) == planned

    withdrawn = client.post("/v1/plans/in force/withdraw").raise_for_status().json()
    assert ids(withdrawn["events"]) == planned
    wait_until(lambda: ids(in_force()) == {closure}, "the withdrawal")

    # Confirming again changes the closure that the release entered, and adds no second one.
    path = f"/v1/alerts/{in_force()[0]['alert_id']}"
    before = client.json(path)["responses"]
    change = {"lanes": 1, "end": "2026-03-02T07:15:00Z"}
    client.post(f"{path}/confirm", json=change).raise_for_status()
    wait_until(lambda: [(x["event_id"], x["lanes"]) for x in in_force()] == [(closure, 1)], "it")
    wait_until(lambda: client.json(path)["responses"][:-1] == before, "the response")

    client.post("/v1/plans/replaced/apply").raise_for_status()
    wait_until(lambda: [x for x in in_force() if x.get("plan_id") == "replaced"], "the saved plan")
    assert client.metric("kinewave_states_set_aside_total") == 0
    assert client.metric('kinewave_records_rejected_total{cause="malformed"}') == 0


def assert_opens_whole(folder, **settings):
    with serving(folder, **settings) as client:
        client.wait_until_ready()
        assert_serves_its_past(client, folder)
        assert_operators_carry_on(client)
        client.feed([x for x in read_json(folder / "later.json") if x["time"] < "2026-03-02T06:51"])
        assert client.metric('kinewave_filter_restarts_total{cause="start"}') == 1


def test_the_embedded_store_keeps_them(release, tmp_path):
    assert_opens_whole(unpacked(release, "operations-embedded", tmp_path))


def test_redis_and_kafka_keep_them(release, servers, tmp_path):
    folder = unpacked(release, "operations-kafka-and-redis", tmp_path)
    restore_servers(folder, servers, ("router", "region", "editions"))
    assert_opens_whole(folder, **servers)


@pytest.mark.parametrize("source", ["embedded", "kafka-and-redis"])
def test_a_backup_restores_in_the_other_mode(release, source, request, tmp_path):
    folder = unpacked(release, f"operations-{source}", tmp_path)
    shutil.rmtree(folder / "data")
    shutil.rmtree(folder / "site")
    shutil.copytree(folder / "backup/site", folder / "site")
    target = request.getfixturevalue("servers") if source == "embedded" else {}
    run("restore", folder / "backup", "--data", folder / "data", *flags(target))
    assert_opens_whole(folder, **target)


def test_an_empty_redis_gets_them_back_from_the_events_topic(release, servers, tmp_path):
    folder = unpacked(release, "operations-kafka-and-redis", tmp_path)
    restore_servers(folder, servers, ())
    answers = read_json(folder / "answers.json")
    for change in answers["/v1/event-changes"]["changes"]:
        del change["received"]  # The topic is filled again today.
    newest = next(x["time"] for path, x in answers.items() if path.startswith("/v1/estimates"))
    with serving(folder, **servers) as client:
        wait_until(lambda: client.get("/v1/status").json().get("time") == newest, "the rebuild")
        client.wait_until_ready()
        for path in ("/v1/plans", "/v1/events", "/v1/event-changes"):
            assert_holds(client.get(path).raise_for_status().json(), answers[path], path)
        for alert in answers["/v1/alerts"]["alerts"]:
            found = client.json(f"/v1/alerts/{alert['alert_id']}")
            assert_holds(found["responses"], alert["responses"])
        assert_operators_carry_on(client)

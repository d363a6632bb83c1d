"""A centre edits its site and restarts: nothing that it had is lost."""

from contextlib import ExitStack
from dataclasses import replace

import pyarrow.parquet as pq
import pytest

from kinewave.road.folder import load_site, save_site
from kinewave.road.network import Route
from kinewave.stream.formats import stored
from kinewave.stream.formats.packing import written_for
from support.api import LINK, MIDNIGHT_S, ROUTE, closure, minute, running, small_site, traffic
from support.commands import run
from support.released import RELEASES, read_json, unpacked
from support.servers import Redis, wait_until
from support.streaming import flags

pytestmark = pytest.mark.usefixtures("brisk")

SITE = small_site()
GONE, SILENT = SITE.detectors[0].detector_id, SITE.detectors[2].detector_id
EDITED = replace(
    SITE,
    detectors=SITE.detectors[1:],
    routes=(*SITE.routes, Route("new", (LINK,), 1.0, 2.0)),
    settings=replace(SITE.settings, cell_length_m=80, smoothing=0.3),
)


@pytest.fixture(scope="module")
def records():
    """Two detectors fall silent at once."""
    return [
        x
        for x in traffic(SITE, 1, 44)
        if x.get("detector_id") not in (GONE, SILENT) or x["time"] <= minute(2)
    ]


def between(records, first, last):
    return [x for x in records if minute(first - 1) < x["time"] <= minute(last)]


def history(client, last, **query):
    return client.json("/v1/history", **{"from": minute(1), "to": minute(last)}, **query)


def numbers(steps):
    """A step becomes final in time, whether or not its numbers change."""
    return [(x["time"], x["segments"]) for x in steps]


def test_after_an_edit_the_past_stays_as_it_was_and_all_else_carries_over(
    backends, records, tmp_path, capsys
):
    """The embedded service serves its past from the archive. The other one has no archive."""
    is_embedded = "data" in backends
    late = between(records, 22, 22)[0]
    settings = backends | ({"history_hours": 0.3} if is_embedded else {})
    with running(SITE, **settings) as client:
        client.feed([x for x in between(records, 1, 24) if x is not late])
        client.put("/v1/events/works", json=closure(start=minute(90))).raise_for_status()
        before = history(client, 24)["steps"]
        forecast = client.json("/v1/forecasts", time=minute(10))
        alerts = {x["detector_id"]: x for x in client.json("/v1/alerts")["alerts"]}
        save_site(EDITED, tmp_path / "edited")
        run("check", tmp_path / "edited", *flags(backends))
    said = capsys.readouterr().out
    assert f"Detectors removed: '{GONE}'." in said
    assert "cell_length_m goes from 100.0 to 80.0." in said
    assert f"The alert '{alerts[GONE]['alert_id']}' will be cleared" in said

    with running(EDITED, **settings) as client:
        assert history(client, 24)["steps"] == before
        client.feed([late, *between(records, 25, 44)])
        steps = history(client, 44)["steps"]
        assert [x["time"] for x in steps] == [minute(n) for n in range(1, 45)]
        assert [len(x["segments"]) for x in steps] == [40] * 24 + [50] * 20
        pairs = zip(numbers(steps), numbers(before), strict=False)
        assert [x == y for x, y in pairs] == [True] * 21 + [False] * 3
        assert client.json("/v1/forecasts", time=minute(10)) == forecast

        # Columns are for drawing on /v1/network, so there the past lies on the present segments.
        columns = history(client, 44, format="columns")
        assert {len(x) for x in columns["speed_kmh"]} == {50}
        assert columns["speed_kmh"][0][-1] == before[0]["segments"][-1]["speed_kmh"]
        assert (
            history(client, 1, route_id="new")["steps"][0]["segments"]
            == (before[0]["segments"][9:20])
        )
        span = {"from": minute(1), "to": minute(44)}
        assert len(client.json(f"/v1/detectors/{GONE}/readings", **span)["readings"]) == 24
        assert len(client.json("/v1/detectors", time=minute(2))["detectors"]) == len(SITE.detectors)
        assert {x["route_id"] for x in client.json("/v1/travel-times")["travel_times"]} == {
            ROUTE,
            "new",
        }
        assert client.get("/v1/queues", params={"time": minute(2)}).is_success

        now = {x["detector_id"]: x for x in client.json("/v1/alerts", **span)["alerts"]}
        assert (now[GONE]["cleared"], now[SILENT]["cleared"]) == (minute(25), None)
        assert now[SILENT]["alert_id"] == alerts[SILENT]["alert_id"]
        assert [x["event_id"] for x in client.json("/v1/events")["events"]] == ["works"]
        assert client.metric("kinewave_states_set_aside_total") == 0
        assert client.metric('kinewave_filter_restarts_total{cause="start"}') == 1
    if is_embedded:
        run("rerun", tmp_path / "archive/2026-03-03", "--out", tmp_path / "again")
        assert "every estimate equals the published one" in capsys.readouterr().out


def test_a_new_step_length_and_a_new_cut_into_regions_lose_no_step_or_record(backends, tmp_path):
    road = small_site(12.0)
    longer_steps = replace(road, settings=replace(road.settings, step_s=300))
    records, archive = traffic(road, 1, 30), tmp_path / "archive"
    late = between(records, 9, 9)[0]
    settings = backends | {"archive": archive, "max_late_s": 300}
    with running(road, **settings) as client:
        client.feed([x for x in between(records, 1, 10) if x is not late])
        before = history(client, 10)["steps"]
    with running(longer_steps, **settings, region_segments=70) as client:
        client.feed([late, *between(records, 11, 20)])
    with running(road, **settings) as client:
        client.feed(between(records, 21, 30))
        steps = history(client, 30)["steps"]
        assert numbers(steps[:10]) == numbers(before)
        assert [x["time"] for x in steps[10:]] == [minute(n) for n in (15, 20, *range(21, 31))]
        assert client.metric("kinewave_records_accepted_total") == len(records)
        client.wait_until_ready()
    rows = [x for file in archive.rglob("loop_r*.parquet") for x in pq.read_table(file).to_pylist()]
    loops = [x for x in between(records, 1, 24) if "detector_id" in x]
    assert len({(x["time"], x["detector_id"], x["lane"]) for x in rows}) == len(loops)


def test_an_event_whose_link_has_gone_stays_listed_and_can_be_withdrawn(records, tmp_path):
    link = replace(SITE.links[0], link_id="renamed")
    detectors = tuple(replace(x, link_id="renamed") for x in SITE.detectors)
    with running(SITE, tmp_path) as client:
        client.feed(between(records, 1, 3))
        client.put("/v1/events/works", json=closure()).raise_for_status()
    with running(replace(SITE, links=(link,), detectors=detectors, routes=()), tmp_path) as client:
        client.feed([x for x in between(records, 4, 6) if "detector_id" in x])
        assert len(history(client, 6)["steps"]) == 6
        what_if = {"alternatives": [{"events": [closure(link_id="renamed")]}]}
        assert client.post("/v1/scenarios", json=what_if).status_code == 200
        assert client.delete("/v1/events/works").status_code == 202
        assert client.json("/v1/events")["events"] == []


def test_an_upgrade_and_an_edit_at_once_find_the_old_site_in_the_archive(tmp_path):
    folder = unpacked(RELEASES[0], "embedded-denkf", tmp_path)
    site = load_site(folder / "site")
    site = replace(site, settings=replace(site.settings, smoothing=0.1))
    with running(site, folder / "data", **read_json(folder / "settings.json")) as client:
        client.feed(read_json(folder / "later.json"))
        span = {"from": "2026-03-02T06:00:00Z", "to": "2026-03-02T07:20:00Z"}
        assert len(client.json("/v1/history", **span)["steps"]) == 80
        assert client.metric("kinewave_states_set_aside_total") == 0


def test_old_and_new_processes_overlap_and_a_store_that_is_rebuilt_keeps_both_sites(
    records, kafka_address, prefix, tmp_path
):
    def segment_counts(client):
        return [len(step["segments"]) for step in history(client, 8)["steps"]]

    def ruling_site(redis):
        return written_for(redis.client.hget(f"{prefix}:{stored.ROUTER}", stored.STATUS), "status")

    records = [x for x in records if x.get("detector_id") != GONE]
    with Redis(tmp_path) as redis, ExitStack() as old:
        settings = {"kafka": kafka_address, "redis": redis.url, "prefix": prefix}
        settings["kafka_session_timeout_s"] = 3
        old.enter_context(running(SITE, role="worker", **settings))
        with running(SITE, role="api", **settings) as old_api:
            old_api.feed(between(records, 1, 4))
            with running(EDITED, **settings) as new:
                new.feed(between(records, 5, 6))
                old.close()
                label = new.service.context.editions.own.fingerprint
                wait_until(lambda: ruling_site(redis) == label)
                old_api.feed(between(records, 7, 8))
                counts = segment_counts(new)
                assert (len(counts), counts[:4], counts[-2:]) == (8, [40] * 4, [50] * 2)
                assert history(old_api, 8)["steps"] == history(new, 8)["steps"]
                assert new.metric("kinewave_states_set_aside_total") == 0

                redis.client.flushall()
                last = stored.step_name(MIDNIGHT_S // 60 + 8)
                wait_until(lambda: redis.client.hexists(f"{prefix}:region-0", last))
                with running(EDITED, role="api", **settings) as replica:
                    wait_until(lambda: replica.json("/v1/status")["time"] == minute(8))
                    assert segment_counts(replica) == counts

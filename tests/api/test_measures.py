"""Diversions, weather and guessed lanes by HTTP, and how soon a withdrawal shows."""

import json
from dataclasses import replace
from datetime import UTC

import numpy as np
import pytest

from kinewave.api.backend import Backend
from kinewave.api.event_editor import EventEditor
from kinewave.feeds.decode import decode_record
from kinewave.feeds.events.regions import holds_diversion, regions_of
from kinewave.road.regions import Regions
from kinewave.tables.times import parse_time
from kinewave_replay import replay
from support import incident
from support.api import MIDNIGHT_S, closure, minute, running, small_site, traffic
from support.bypass import MAPPED, MEASURES, SITE, UNMAPPED
from support.servers import wait_until

LONG = replace(
    SITE, links=tuple(replace(x, length_km=60.0) if x.to_node == "c" else x for x in SITE.links)
)


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    with running(SITE, tmp_path_factory.mktemp("desk"), history_hours=0.25) as api:
        api.feed(traffic(SITE, 1, 2))
        yield api


def test_measures_come_whole_through_a_plan_and_the_lists(desk):
    def assert_whole(events):
        assert len(events) == len(MEASURES)
        for measure in MEASURES:
            assert any(x.items() >= measure.items() for x in events), measure

    planned = [x | {"lasts_s": 180} for x in MEASURES]
    assert_whole(desk.put("/v1/plans/all", json={"events": planned}).json()["events"])
    assert_whole(desk.post("/v1/plans/all/apply").json()["events"])
    assert_whole(desk.json("/v1/events")["events"])
    desk.feed(traffic(SITE, 3, 22))
    assert_whole(desk.json("/v1/events", **{"from": minute(3), "to": minute(4)})["events"])


@pytest.mark.parametrize(
    ("fields", "place"),
    [
        (UNMAPPED | {"place": "A1, km 1 to 5"}, ("in", 1, None, "out")),
        (UNMAPPED | {"place": "A1, km 2.5 to 3"}, ("middle", 0.5, 1, None)),
        (MAPPED | {"place": "A1, km 1"}, ("in", None, None, None)),
    ],
)
def test_a_place_gives_one_diversion(desk, fields, place):
    [event] = desk.post("/v1/events", json=fields | {"link_id": None}).json()["events"]
    desk.delete(f"/v1/events/{event['group_id']}").raise_for_status()
    assert tuple(map(event.get, ("link_id", "from_km", "to_km", "to_link_id"))) == place


def test_guessed_lanes_bound_a_closure_but_not_one_from_a_feed(desk):
    def works(lanes):
        return {"kind": "lane_closure", "link_id": "out", "lanes": lanes, "start": minute(900)}

    for answer in (
        desk.post("/v1/events", json=works(5)),
        desk.put("/v1/plans/wide", json={"events": [works(5) | {"start": None}]}),
        desk.post("/v1/scenarios", json={"alternatives": [{"events": [works(5)]}]}),
    ):
        assert answer.status_code == 422
        assert "seems to have 3 there. That is a guess: state the link's lanes" in answer.text
    assert "closes every lane" in desk.put("/v1/events/w", json=works(4)).json()["warning"]
    assert "closes every lane" in desk.put("/v1/events/w", json=works(3)).json()["warning"]
    assert "warning" not in desk.put("/v1/events/w", json=works(2)).json()
    fed = works(9) | {"event_id": "w", "time": minute(23)}
    assert desk.post("/v1/readings", json=[fed]).json()["accepted"] == 1
    assert desk.delete("/v1/events/w").json()["withdrawn"]


def test_a_default_start_serves_only_new_events_without_one(desk):
    known = decode_record(UNMAPPED | {"event_id": "old", "time": minute(1)}, UTC)
    backend = Backend(SITE, desk.service.settings, desk.service)
    editor = EventEditor(backend, [known], MIDNIGHT_S + 600)
    placed = {"link_id": None, "place": "A1, km 1 to 5"}
    changes = {}, placed, {"start": minute(20)}, {"event_id": "old"}
    events = [editor.read(UNMAPPED | x, default_start_s=MIDNIGHT_S + 3600)[0] for x in changes]
    assert [(x.start_s - MIDNIGHT_S) / 60 for x in events] == [60, 60, 20, 1]


def test_a_diversion_needs_one_region_that_holds_all_of_it(tmp_path):
    def event(fields):
        return decode_record(fields | {"event_id": "d", "time": minute(1)}, UTC)

    regions = Regions(LONG, 250)
    holding = [x.index for x in regions.regions if LONG.links[0] in x.site.links]
    assert regions_of(regions, event(UNMAPPED)) == holding
    assert 0 < len(holding) < len(regions.regions)
    assert not any(holds_diversion(regions, x.index, event(MAPPED)) for x in regions.regions)
    assert holds_diversion(Regions(LONG), 0, event(MAPPED))
    with running(LONG, tmp_path, region_segments=250) as api:
        assert "none holds all of this diversion" in api.post("/v1/events", json=MAPPED).text
        assert api.post("/v1/events", json=UNMAPPED).status_code == 202
        api.post("/v1/readings", json=[MAPPED | {"event_id": "fed", "time": minute(1)}])
        assert "It has no effect" in api.json("/v1/events/fed")["warning"]


def slowest_kmh(api):
    """In the newest forecast, for half an hour ahead."""
    return min(x["speed_kmh"] for x in api.json("/v1/forecasts")["horizons"][5]["segments"])


def estimated_kmh(api, at):
    return [x["speed_kmh"] for x in api.json("/v1/estimates", time=minute(at))["segments"]]


def test_a_withdrawal_reaches_the_newest_forecast_and_leaves_the_estimates(tmp_path):
    site = small_site()
    records = traffic(site, 1, 15)
    earlier = [x for x in records if parse_time(x["time"], UTC) <= MIDNIGHT_S + 60 * 13]
    shut = closure(event_id="shut", kind="road_closure", lanes=None, start=minute(9))
    with running(site, tmp_path) as api:
        api.feed(earlier)
        usual_kmh = estimated_kmh(api, 10)
        entered = api.put("/v1/events/shut", json=shut).json()
        wait_until(lambda: slowest_kmh(api) < 20, "the closure in the forecast")
        wait_until(lambda: estimated_kmh(api, 10) != usual_kmh, "the closure in the estimate")
        closed_kmh = estimated_kmh(api, 10)
        withdrawn = api.delete("/v1/events/shut").json()
        wait_until(lambda: slowest_kmh(api) > 40, "the withdrawal in the forecast")
        assert api.json("/v1/forecasts")["issued"] == minute(10)
        assert estimated_kmh(api, 10) == closed_kmh
        api.feed([x for x in records if x not in earlier])
        served_kmh = estimated_kmh(api, 15)
    changes = [x | {"received": x["time"]} for x in (entered, withdrawn)]
    (tmp_path / "day.jsonl").write_text("\n".join(map(json.dumps, [*records, *changes])))
    replayed_kmh = replay(site, tmp_path / "day.jsonl").estimates["speed_kmh"].to_pylist()
    assert replayed_kmh[-len(served_kmh) :] == served_kmh


def test_a_dismissal_reaches_the_newest_forecast(tmp_path):
    def mean_kmh():
        return np.mean(
            [x["speed_kmh"] for x in api.json("/v1/forecasts")["horizons"][2]["segments"]]
        )

    with running(incident.SITE, tmp_path) as api:
        api.feed(traffic(incident.SITE, 1, incident.ALERTED_BY + 3, incident.BLOCKED))
        [alert] = wait_until(lambda: api.json("/v1/alerts")["alerts"], "the alert")
        issued, blocked_kmh = api.json("/v1/forecasts")["issued"], mean_kmh()
        api.post(f"/v1/alerts/{alert['alert_id']}/dismiss").raise_for_status()
        wait_until(lambda: mean_kmh() > blocked_kmh + 10, "the dismissal in the forecast")
        assert api.json("/v1/forecasts")["issued"] == issued == minute(incident.ALERTED_BY)


def what_if(api, *events, **fields):
    return api.post("/v1/scenarios", json={"alternatives": [{"events": list(events)}], **fields})


def test_a_what_if_covers_its_period_and_books_the_detour(desk):
    answer = what_if(desk, MAPPED | {"end": minute(62)}, until=minute(182)).json()
    (outcome,) = answer["alternatives"]
    assert answer["start"] == desk.json("/v1/estimates")["time"]
    assert answer["until"] == answer["times"][-1] == minute(182)
    assert len(answer["times"]) == len(outcome["speed_kmh"]) == len(outcome["queue_km"]) > 30
    assert outcome["max_queue_km"] == max(outcome["queue_km"])
    assert outcome["diverted_veh"] > 100
    assert outcome["detour_veh_h"] > 1
    assert any("not calibrated" in x for x in answer["assumptions"])


def test_a_what_if_warns_of_an_event_that_it_misses_in_words_that_suit_a_header(desk):
    late = {"name": "Łódź", "events": [MAPPED | {"start": minute(9000)}]}
    answer = desk.post("/v1/scenarios", json={"alternatives": [late]})
    assert "outside the period" in answer.headers["Kinewave-Warning"]
    assert "Łódź" in answer.json()["warnings"][0]


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"until": "soon"}, "until"),
        ({"until": minute(3000)}, "more than 24 hours"),
        ({"start": minute(3000)}, "history has no counts"),
        ({"until_clear": "yes"}, "not true or false"),
        ({"self_diverting_share": 30}, "not from 0 to 1"),
    ],
)
def test_a_what_if_that_cannot_be_answered_says_why(desk, fields, reason):
    answer = what_if(desk, MAPPED, **fields)
    assert answer.status_code == 422
    assert reason in answer.json()["detail"]

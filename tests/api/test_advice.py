"""`/v1/advice`, against queueing theory."""

from dataclasses import replace

import numpy as np
import pytest

from kinewave.road.network import Device, Link, Settings, Site
from kinewave.tables.times import parse_time
from kinewave_replay.synthetic.networks import spread_detectors
from support.api import MIDNIGHT_S, minute, running

NOW, NAME = 600, "<Northfield>"  # in minutes after midnight
FLOWS_VPH = {"in": 4200, "main": 3600, "detour": 600, "out": 4200}
LINKS = (
    Link("in", "s", "a", 3.0, 3, 100.0),
    Link("main", "a", "b", 12.0, 3, 100.0),
    Link("detour", "a", "b", 22.0, 4, 100.0),
    Link("out", "b", "e", 3.0, 6, 100.0),
)
SITE = Site(
    LINKS,
    spread_detectors(LINKS, 30),
    settings=Settings(timezone="Europe/Amsterdam", members=16, unmapped_ramps=False),
    devices=(
        Device("sign", "diversion", "in", NAME, max_share=0.6, via_link_ids=("detour",)),
        Device("gantry", "speed_limit", "main", speed_limits_kmh=(60, 80), to_km=4.0),
        Device("shoulder", "shoulder_open", "out"),
    ),
)
CRASH = {"event_id": "crash", "kind": "lane_closure", "link_id": "main", "lanes": 1}
CRASH |= {"from_km": 10.1, "to_km": 10.3, "capacity_vph": 2400, "end": minute(NOW + 60)}


def readings(first, last):
    random = np.random.default_rng(first)
    return [
        {"time": minute(number), "detector_id": x.detector_id}
        | {"flow_vph": FLOWS_VPH[x.link_id] * random.normal(1, 0.02)}
        | {"speed_kmh": random.normal(100, 1.5)}
        for number in range(first, last + 1)
        for x in SITE.detectors
    ]


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with running(SITE, tmp_path_factory.mktemp("data")) as client:
        client.feed(readings(NOW - 25, NOW))
        yield client


def advice(api, **body):
    answer = api.post("/v1/advice", json=body)
    assert answer.status_code == 200, answer.text
    return answer.json()


def minutes_to(time):
    return (parse_time(time, None) - MIDNIGHT_S) / 60 - NOW


def true_delay_veh_h(share, until_min, lasts_min=60):
    """A point queue, six minutes past the fork. The detour takes six minutes longer."""
    waiting = total = 0.0
    for number in range(300):
        arriving_vph = 3600 * (1 - share * (6 <= number < until_min + 6))
        waiting = max(waiting + (arriving_vph - (2400 if number < lasts_min else 5800)) / 60, 0)
        total += waiting / 60
    return total + 3600 * share * until_min / 60 * 0.1


def test_the_advice_gets_nearly_all_of_the_best_saving_with_one_device(api):
    best = advice(api, events=[CRASH])["alternatives"][0]
    (event,) = best["events"]
    assert (event["kind"], event["start"]) == ("diversion", minute(NOW))
    nothing_veh_h, until_min = true_delay_veh_h(0, 0), minutes_to(event["end"])
    least_veh_h = min(true_delay_veh_h(x / 20, y) for x in range(13) for y in range(5, 90, 5))
    saved_veh_h = nothing_veh_h - true_delay_veh_h(event["share"], until_min)
    assert saved_veh_h > 0.95 * (nothing_veh_h - least_veh_h)
    assert 0 < best["saving_lo_veh_h"] < saved_veh_h < best["saving_hi_veh_h"]
    assert best["saving_veh_h"] == pytest.approx(saved_veh_h, rel=0.25)

    clock = f"{10 + until_min // 60:.0f}:{until_min % 60:02.0f}"
    assert best["summary"].startswith(f"Divert {event['share']:.0%} at {NAME} until {clock}: saves")
    diverted = next(x for x in best["who_pays"] if x["who"] == "diverted")
    longer_veh_h = 3600 * event["share"] * until_min / 60 * 0.1
    assert diverted["extra_delay_veh_h"] == pytest.approx(longer_veh_h, rel=0.15)
    assert api.json("/v1/events")["events"] == []


def test_its_comparison_is_the_one_that_a_what_if_gives(api):
    answer = advice(api, events=[CRASH])
    best = answer["alternatives"][0]
    options = [{"name": "a", "events": [CRASH]}, {"name": "b", "events": [CRASH, *best["events"]]}]
    compared = api.post("/v1/scenarios", json={"until": answer["until"], "alternatives": options})
    crash, both = (x["extra_delay_veh_h"] for x in compared.json()["alternatives"])
    assert best["extra_delay_veh_h"] == pytest.approx(both - crash, abs=1)
    assert not best["cut_short"]
    assert answer["baseline"]["queue_km"][-1] == 0 < answer["baseline"]["max_queue_km"]


def test_the_later_the_incident_clears_the_longer_the_diversion_lasts(api):
    rows = advice(api, events=[CRASH])["if_it_clears"]
    assert [x["after_min"] for x in rows] == [15, 30, 60, 120]
    for row in rows[1:]:
        (event,) = row["events"]
        saved_veh_h, least_veh_h = (
            true_delay_veh_h(0, 0, row["after_min"]) - x
            for x in (
                true_delay_veh_h(event["share"], minutes_to(event["end"]), row["after_min"]),
                min(
                    true_delay_veh_h(x / 20, y, row["after_min"])
                    for x in range(13)
                    for y in range(5, 150, 5)
                ),
            )
        )
        assert saved_veh_h > 0.9 * least_veh_h
        assert row["saving_veh_h"] >= row["advised_saving_veh_h"]
    assert rows[0]["advised_saving_veh_h"] < 0


@pytest.mark.parametrize("events", [[], [CRASH | {"capacity_vph": 3700}]])
def test_if_nothing_clearly_helps_it_says_so(api, events):
    (only,) = advice(api, events=events)["alternatives"]
    assert (only["name"], only["events"], only["saving_veh_h"]) == ("do nothing", [], 0)
    assert only["summary"].startswith("Do nothing")


def test_a_crash_without_an_end_gets_a_wider_range_and_a_remark(api):
    entered, endless = (advice(api, events=[CRASH | {"end": x}]) for x in (minute(NOW + 25), None))
    assert any("has no end" in x for x in endless["assumptions"])
    tops = [max(x["saving_hi_veh_h"] for x in each["alternatives"]) for each in (entered, endless)]
    assert tops[1] > 3 * tops[0] or tops[1] == 0 < tops[0]
    assert endless["baseline"]["queue_km"][-1] == 0


def test_without_history_a_queue_that_never_goes_is_counted_for_three_hours(api):
    answer = advice(api, events=[CRASH | {"capacity_vph": 500, "end": minute(NOW + 115)}])
    assert answer["alternatives"][0]["summary"].endswith(") by 13:00.")
    assert any("outlast" in x for x in answer["assumptions"])


def test_a_device_that_an_operator_uses_is_left_alone(api):
    own = {"kind": "diversion", "link_id": "in", "via_link_ids": ["detour"], "share": 0.05}
    answer = advice(api, events=[CRASH, own])
    assert [x["events"] for x in answer["alternatives"]] == [[]]
    assert any(NAME in x for x in answer["assumptions"])


@pytest.mark.parametrize(
    ("body", "status", "reason"),
    [
        ({"events": {}}, 422, "events must be an array"),
        ({"events": [CRASH | {"link_id": "x"}]}, 422, "event 1:"),
        ({"until": minute(NOW - 5)}, 422, "until is not after"),
        ({"until": minute(NOW + 3000)}, 422, "more than 24 hours"),
        ({"evnts": []}, 422, "evnts"),
        ({"event_id": "unheard of"}, 404, "unheard of"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(api, body, status, reason):
    answer = api.post("/v1/advice", json=body)
    assert (answer.status_code, reason in answer.json()["detail"]) == (status, True), answer.text


def test_advice_in_force_is_kept_and_is_ended_once_the_lanes_reopen(tmp_path):
    with running(SITE, tmp_path) as api:
        api.feed(readings(NOW - 25, NOW))
        api.post("/v1/events", json=CRASH).raise_for_status()
        events = advice(api)["alternatives"][0]["events"]
        api.post("/v1/events", json=events).raise_for_status()
        # Even in the same minute, a device that is on is never given a later start.
        longer = advice(api, events=[CRASH | {"end": minute(NOW + 110)}])["alternatives"][0]
        assert [x["start"] for x in longer["events"]] == [minute(NOW)]
        assert minutes_to(longer["events"][0]["end"]) > minutes_to(events[0]["end"]) + 30
        slightly = advice(api, events=[CRASH | {"end": minute(NOW + 62)}])["alternatives"][0]
        assert slightly["events"] == []

        api.feed(readings(NOW + 1, NOW + 2))
        answer = advice(api)
        (in_force,) = answer["in_force"]
        assert answer["alternatives"][0]["summary"].startswith("Change nothing")
        assert in_force["advised_end"] == in_force["end"] == events[0]["end"]

        api.delete("/v1/events/crash").raise_for_status()
        answer = advice(api)
        assert answer["in_force"][0]["summary"] == f"End the diversion at {NAME} now."
        api.post("/v1/events", json=answer["alternatives"][0]["events"]).raise_for_status()
        assert advice(api)["in_force"] == []
        # The device's ended event must not hide it from the next search.
        (again,) = advice(api, events=[CRASH])["alternatives"][0]["events"]
        assert (again["event_id"], again["start"]) == (events[0]["event_id"], minute(NOW + 2))


def test_a_site_of_several_regions_is_advised_where_the_incident_is(tmp_path):
    links = [Link(f"l{x}", f"n{x}", f"n{x + 1}", 10.0, 3, 100.0) for x in range(6)]
    shoulders = tuple(Device(x.link_id, "shoulder_open", x.link_id) for x in links)
    site = replace(SITE, links=tuple(links), detectors=spread_detectors(links, 30))
    fields = {"flow_vph": 4500, "speed_kmh": 95}
    with running(replace(site, devices=shoulders), tmp_path, region_segments=200) as api:
        api.feed(
            [
                {"time": minute(number), "detector_id": x.detector_id, **fields}
                for number in range(NOW - 12, NOW + 1)
                for x in site.detectors
            ]
        )
        assert "name it with event_id or link_id" in api.post("/v1/advice").json()["detail"]
        crash = CRASH | {"link_id": "l4", "from_km": 8.0, "to_km": 8.2, "capacity_vph": 3400}
        (event,) = advice(api, events=[crash])["alternatives"][0]["events"]
    assert (event["kind"], event["link_id"]) == ("shoulder_open", "l4")
    # Traffic is faster on a wider road, but that alone keeps no shoulder open.
    assert 45 <= minutes_to(event["end"]) <= 90

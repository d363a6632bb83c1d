import csv
import io
import json
import math
from collections import defaultdict
from urllib.parse import quote
from zoneinfo import ZoneInfo

import pytest

from kinewave.api import limits
from kinewave.estimation.estimator import Estimator
from kinewave.feeds.decode import decode_record
from kinewave.road.grid import Grid
from kinewave.stream.formats.messages import rounded
from kinewave.tables.times import format_time
from kinewave.traffic.queues import summarise
from support.api import DETECTOR, LINK, ROUTE, minute

QUANTITIES = ["speed_kmh", "speed_lo_kmh", "speed_hi_kmh", "flow_vph", "density_vpkm"]
FROM_ARCHIVE, FROM_STORE = -10, 35


@pytest.fixture(scope="module")
def expected(site, records):
    """Each step's result from the bare estimator, with no service in between."""
    by_step = defaultdict(list)
    for fields in records:
        record = decode_record(fields, ZoneInfo("UTC"))
        by_step[math.ceil(record.time_s / 60)].append(record)
    estimator, state, results = Estimator(site), None, {}
    for step in sorted(by_step):
        state, results[format_time(step * 60)] = estimator.advance(state, step, by_step[step])
    return results


def assert_rows_are(rows, traffic):
    for name in QUANTITIES:
        assert [row[name] for row in rows] == rounded(getattr(traffic, name)).tolist()


def test_the_newest_estimate_covers_every_segment_and_says_how_old_its_data_is(api, expected):
    answer = api.json("/v1/estimates")
    assert (answer["time"], answer["newest_data_time"]) == (minute(40), minute(40))
    assert answer["data_age_s"] == 0
    assert [row["from_km"] for row in answer["segments"]] == [n / 10 for n in range(40)]
    assert {row["link_id"] for row in answer["segments"]} == {LINK}
    assert_rows_are(answer["segments"], expected[minute(40)].estimate)
    assert api.json("/v1/nowcast") == answer


@pytest.mark.parametrize("number", [FROM_ARCHIVE, FROM_STORE])
def test_a_past_time_gives_that_step_and_the_forecast_that_was_current(api, expected, number):
    answer = api.json("/v1/estimates", time=minute(number + 0.5))
    assert answer["time"] == minute(number)
    assert_rows_are(answer["segments"], expected[minute(number)].estimate)

    answer = api.json("/v1/forecasts", time=minute(number + 4))
    assert answer["issued"] == minute(number)
    assert [x["time"] for x in answer["horizons"]] == [minute(number + n) for n in range(5, 61, 5)]
    for horizon, traffic in zip(
        answer["horizons"], expected[minute(number)].forecast.horizons, strict=True
    ):
        assert_rows_are(horizon["segments"], traffic)


def test_the_oldest_forecast_comes_from_the_archive(api, expected):
    answer = api.json("/v1/forecasts", time=minute(-25), format="columns")
    assert answer["issued"] == minute(-25)
    horizons = expected[minute(-25)].forecast.horizons
    assert answer["speed_kmh"] == [rounded(x.speed_kmh).tolist() for x in horizons]


@pytest.mark.parametrize(
    "query", ["2026-03-03T00:05:00", "2026-03-03T01:05:00+02:00", "2026-03-02T23:05:00Z"]
)
def test_a_time_is_local_unless_it_has_a_zone_and_its_plus_needs_no_escape(api, query):
    assert api.get(f"/v1/estimates?time={query}").json()["time"] == minute(5)


def test_history_runs_over_midnight_and_from_the_archive_into_the_store(api, expected):
    steps = api.json("/v1/history", **{"from": minute(-60)})["steps"]
    assert [step["time"] for step in steps] == [minute(n) for n in range(-25, 41)]
    for step in steps:
        assert_rows_are(step["segments"], expected[step["time"]].estimate)
    assert api.json("/v1/status")["oldest_time"] == minute(-25)


def test_every_format_of_a_range_holds_the_same_numbers(api):
    query = {"from": minute(-7), "to": minute(30), "every_s": 600, "from_km": 1, "to_km": 1.25}
    steps = api.json("/v1/history", **query)["steps"]
    rows = [{"time": step["time"], **row} for step in steps for row in step["segments"]]
    assert [(row["time"], row["from_km"]) for row in rows] == [
        (minute(n), km) for n in (0, 10, 20, 30) for km in (1.0, 1.1, 1.2)
    ]

    columns = api.json("/v1/history", format="columns", **query)
    assert columns["segments"] == [10, 11, 12]
    assert [x for values in columns["flow_vph"] for x in values] == [x["flow_vph"] for x in rows]

    features = api.json("/v1/history", format="geojson", **query)["features"]
    assert [feature["properties"] for feature in features] == rows
    assert features[0]["geometry"]["coordinates"][0] == [4.0, pytest.approx(52 + 1 / 111.195)]

    response = api.get("/v1/history", params={"format": "csv", **query})
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    assert response.headers["kinewave-newest-data-time"] == minute(30)
    as_text = [{name: str(value) for name, value in row.items()} for row in rows]
    # The link's name starts with "=", which a spreadsheet would run.
    assert list(csv.DictReader(io.StringIO(response.text))) == [
        row | {"link_id": f"'{LINK}"} for row in as_text
    ]


@pytest.mark.parametrize("form", ["json", "columns", "geojson", "csv"])
def test_a_stretch_without_segments_and_a_range_without_steps_are_empty(api, form):
    for path, query in (
        ("/v1/estimates", {"from_km": 90}),
        ("/v1/forecasts", {"from_km": 90}),
        ("/v1/history", {"to": minute(-100)}),
    ):
        response = api.get(path, params={"format": form, **query})
        assert response.status_code == 200
        assert "A1" not in response.text


def test_the_network_lists_the_segments_in_the_order_of_the_estimates(api):
    response = api.get("/v1/network")
    assert response.headers["content-type"] == "application/geo+json"
    places = [feature["properties"] for feature in response.json()["features"]]
    rows = api.json("/v1/estimates")["segments"]
    assert [(x["from_km"], x["to_km"]) for x in places] == [
        (x["from_km"], x["to_km"]) for x in rows
    ]
    [route] = api.json("/v1/routes")["routes"]
    assert (route["route_id"], route["segments"]) == (ROUTE, list(range(40)))
    assert route["free_flow_travel_time_s"] == pytest.approx(4 / 110 * 3600, abs=0.1)


def test_travel_times_run_from_the_past_through_now_into_the_forecast(api, expected):
    path = f"/v1/routes/{quote(ROUTE, safe='')}/travel-times"
    rows = api.json(path, time=minute(32), **{"from": minute(20)})["travel_times"]
    known = [expected[minute(n)].route_times[0] for n in range(20, 33)]
    known += expected[minute(30)].forecast.route_times
    assert [row["departure"] for row in rows] == [format_time(x.departure_s) for x in known]
    assert [x["travel_time_s"] for x in rows] == rounded([x.travel_time_s for x in known]).tolist()
    assert api.json(path)["travel_times"][0]["departure"] == minute(40)
    assert api.json("/v1/travel-times", time=minute(20))["travel_times"] == rows[:1]


def test_a_detectors_readings_stand_beside_the_estimates(api, records, expected):
    answer = api.json(f"/v1/detectors/{quote(DETECTOR, safe='')}/readings")
    sent = {x["time"]: x for x in records if x.get("detector_id") == DETECTOR}
    assert [reading["time"] for reading in answer["readings"]] == [
        minute(n) for n in range(-20, 41)
    ]
    for reading in answer["readings"]:
        assert reading["flow_vph"] == pytest.approx(sent[reading["time"]]["flow_vph"], abs=0.01)
        estimate = expected[reading["time"]].estimate
        assert reading["estimated_speed_kmh"] == rounded(estimate.speed_kmh)[7]


def test_a_fault_that_is_over_is_found_in_the_past_but_not_among_the_open_alerts(api):
    then = api.json("/v1/detectors", time=minute(-5))["detectors"]
    assert [x["detector_id"] for x in then if x["status"] == "silent"] == ["km0.25"]
    assert then[0]["reason"] and then[0]["action"] and then[0]["speed_kmh"] is None
    assert api.json("/v1/detectors")["detectors"][0]["status"] == "ok"

    def faults(**query):
        return [
            x for x in api.json("/v1/alerts", **query)["alerts"] if x["detector_id"] == "km0.25"
        ]

    [alert] = faults(**{"from": minute(-6), "to": minute(-5)})
    assert alert["time"] <= minute(-5) < alert["cleared"]
    assert (alert["kind"], alert["segment"]) == ("detector_fault", 2)
    assert faults() == faults(to=minute(-20)) == faults(**{"from": minute(38)}) == []


def test_the_blockage_shows_as_a_queue_with_delay(api, site, expected):
    before, now = api.json("/v1/queues", time=minute(20)), api.json("/v1/queues")
    assert before["queues"] == []
    assert now["queues"][0]["position_km"] == pytest.approx(3.0, abs=0.5)
    totals = summarise(Grid(site), expected[minute(40)].estimate, expected[minute(40)].queues)
    assert now["queue_km"] == pytest.approx(totals.queue_km, abs=0.001)
    assert now["delay_veh_h_per_h"] > 3 * before["delay_veh_h_per_h"]
    assert api.metric("kinewave_queue_km") == pytest.approx(now["queue_km"], abs=0.001)


def test_skill_is_the_same_by_api_and_as_metrics(api, expected):
    horizons = api.json("/v1/skill")["horizons"]
    known = [skill for skill in expected[minute(40)].skill if skill.samples]
    assert [x["horizon_s"] for x in horizons] == [x.horizon_s for x in known]
    assert horizons[0]["horizon_s"] == 300
    for name in ("mae_kmh", "persistence_mae_kmh", "coverage_pct"):
        value = pytest.approx(getattr(known[0], name), abs=0.01)
        assert horizons[0][name] == value
        assert api.metric(f'kinewave_forecast_{name}{{horizon_s="300"}}') == value


def test_an_unchanged_answer_is_not_sent_again_and_is_compressed_only_on_request(api):
    plain = api.get("/v1/estimates", headers={"Accept-Encoding": "gzip;q=0, br"})
    packed = api.get("/v1/estimates", headers={"Accept-Encoding": "gzip"})
    assert "content-encoding" not in plain.headers
    assert int(packed.headers["content-length"]) < len(plain.content) / 3
    assert json.loads(packed.content) == plain.json()
    tag = {"If-None-Match": packed.headers["etag"]}
    assert api.get("/v1/estimates", headers=tag).status_code == 304
    assert api.metric('kinewave_http_requests_total{route="get_estimates",status="304"}') > 0
    assert api.get("/v1/estimates", params={"time": minute(0)}, headers=tag).status_code == 200


@pytest.mark.parametrize(
    ("url", "status", "words"),
    [
        ("/v1/estimates?time=noon", 422, "time is 'noon'"),
        ("/v1/estimates?time=2026-10-25T02:30:00", 422, "occurs twice"),
        (f"/v1/estimates?time={minute(-26)}", 404, "no estimate in the hour"),
        (f"/v1/forecasts?time={minute(-26)}", 404, "no forecast"),
        ("/v1/estimates?format=xml", 422, "format"),
        ("/v1/estimates?link_id=B", 404, "no link 'B'"),
        ("/v1/estimates?from_km=nan", 422, "from_km"),
        ("/v1/estimates?from_km=2&to_km=1", 422, "to_km is before"),
        ("/v1/routes/B/travel-times", 404, "no route 'B'"),
        ("/v1/detectors/B/readings", 404, "no detector 'B'"),
        ("/v1/history?every_s=90", 422, "multiple of the step"),
        (f"/v1/history?from={minute(1)}&to={minute(0)}", 422, "to is before from"),
        (f"/v1/history?from={minute(-1500)}", 422, "at most 25 hours"),
    ],
)
def test_a_request_that_cannot_be_served_is_told_why(api, url, status, words):
    response = api.get(url)
    assert response.status_code == status
    assert words in response.json()["detail"]


def test_only_rows_that_exist_count_towards_the_limit_of_a_range(api, monkeypatch):
    whole_day = {"from": minute(-700), "to": minute(700)}
    monkeypatch.setattr(limits, "RANGE_ROWS", 66 * 40)
    assert len(api.json("/v1/history", **whole_day)["steps"]) == 66
    monkeypatch.setattr(limits, "GEOJSON_ROWS", 66 * 40 - 1)
    response = api.get("/v1/history", params={"format": "geojson", **whole_day})
    assert response.status_code == 422
    assert "2,640 rows, and the limit for geojson is 2,639" in response.json()["detail"]


def test_the_dashboard_and_the_probes_answer(api):
    page = api.get("/")
    assert page.headers["content-type"].startswith("text/html")
    assert page.headers["x-content-type-options"] == "nosniff"
    assert api.get("/healthz").status_code == api.head("/healthz").status_code == 200
    assert api.json("/readyz") == {"ready": True, "problems": []}

"""Any trip, on a site of two regions with a queue that crosses their border."""

from dataclasses import replace

import pytest

from kinewave import Client
from kinewave.estimation.forecasting.predictor import network
from kinewave.road.network import Link, Route, Site
from kinewave.road.paths import PathFinder
from kinewave_replay.synthetic.conditions import Conditions, Incident
from support.api import LINK, MIDNIGHT_S, ROUTE, minute, running, small_site, traffic

SITE = small_site(12.0)
SITE = replace(SITE, routes=(Route(ROUTE, (LINK,), 1.0, 11.0),))
CONDITIONS = Conditions(
    "busy", incidents=(Incident(LINK, 7.0, MIDNIGHT_S + 300, MIDNIGHT_S + 7200, 0.7),)
)
ENDS = {"from_link_id": LINK, "from_km": 1, "to_link_id": LINK, "to_km": 11}


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with running(
        SITE, tmp_path_factory.mktemp("trips"), region_segments=60, history_hours=0.25
    ) as client:
        client.feed(traffic(SITE, 1, 42, CONDITIONS))
        assert len(client.service.regions.regions) == 2
        yield client


def times_s(answer):
    return {x["departure"]: x["travel_time_s"] for x in answer["travel_times"]}


def test_a_trip_across_regions_answers_as_its_route_does(api):
    trip, route = api.json("/v1/trips", **ENDS), api.json(f"/v1/routes/{ROUTE}/travel-times")
    assert trip.keys() >= route.keys()
    assert list(times_s(trip)) == [minute(x) for x in (42, *range(45, 101, 5))]
    assert times_s(trip) == pytest.approx(times_s(route), rel=0.12)
    assert times_s(trip)[minute(42)] > 2 * trip["free_flow_travel_time_s"]
    assert (trip["way"], trip["length_km"]) == ([{"link_id": LINK, "from_km": 1, "to_km": 11}], 10)


def test_places_in_words_kilometres_and_the_client_give_the_same_trip(api):
    trip = api.json("/v1/trips", **ENDS)
    assert api.json("/v1/trips", **{"from": trip["from_place"], "to": trip["to_place"]}) == trip
    assert api.json("/v1/trips", from_km=1, to_km=11) == trip
    with Client(str(api.base_url)) as client:
        table = client.trip(trip["from_place"], (LINK, 11))
    assert table["travel_time_s"].to_pylist() == list(times_s(trip).values())


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ({"from_km": 1}, 422, "give either to as a place"),
        (ENDS | {"from": "A1, km 2"}, 422, "give either from as a place"),
        (ENDS | {"to_km": 0.5}, 422, "in the driving direction"),
        (ENDS | {"to_km": 1}, 422, "has no length"),
        (ENDS | {"to_km": 40}, 422, "to_km=40 is off the road, which runs from km 0 to km 12"),
        (ENDS | {"to_link_id": "other"}, 404, "there is no link"),
        ({"from": "Elsewhere, km 1", "to_km": 3}, 422, "the site has no road"),
        (ENDS | {"time": minute(20)}, 422, "a trip has no past"),
    ],
)
def test_a_trip_that_cannot_be_made_is_refused_with_the_cause(api, query, status, cause):
    answer = api.get("/v1/trips", params=query)
    assert answer.status_code == status
    assert cause in answer.json()["detail"]


def test_the_way_is_the_fastest_and_not_the_shortest():
    ways = ("in", "a", "b", 1), ("long", "b", "c", 3), ("short", "b", "c", 2), ("out", "c", "d", 1)
    site, ends = Site(tuple(Link(*x) for x in ways)), (("in", 0), ("out", 1))
    speeds_kmh = {"in": 100, "long": 100, "short": 50, "out": 100}
    assert PathFinder(site).between(*ends)[1].link_id == "short"
    assert PathFinder(site, speeds_kmh).between(*ends)[1].link_id == "long"


def test_a_queue_across_regions_is_one_and_keeps_its_id_in_the_archive_too(api):
    (then,), (now,) = (api.json("/v1/queues", time=minute(x))["queues"] for x in (22, 42))
    assert now["tail_km"] < 5 < 6.5 < now["position_km"]
    assert (then["queue_id"], then["since"]) == (now["queue_id"], now["since"])
    assert minute(5) < now["since"] < minute(10)
    for queue, issued in ((then, 20), (now, 40)):
        tail = queue["outlook"]["tails"][1]
        assert tail["time"] == minute(issued + 30)
        assert tail["upstream_lo_km"] <= tail["upstream_km"] <= tail["upstream_hi_km"]


def test_the_status_says_when_the_forecast_has_fallen_back(tmp_path, monkeypatch):
    site, records = small_site(), traffic(small_site(), 1, 10)
    with running(site, tmp_path) as api:
        with monkeypatch.context() as patch:
            patch.setattr(network, "answer", None)
            api.feed([x for x in records if x["time"] <= minute(6)])
            status = api.json("/v1/status")
        assert (status["forecast_fallback"], status["forecast_issued"]) == (True, minute(5))
        assert "the forecast assumes the usual day" in " ".join(status["problems"])
        assert api.metric("kinewave_forecast_fallback") == 1
        api.feed([x for x in records if x["time"] > minute(6)])
        assert not api.json("/v1/status")["forecast_fallback"]
        assert api.metric('kinewave_filter_restarts_total{cause="diverged"}') == 0

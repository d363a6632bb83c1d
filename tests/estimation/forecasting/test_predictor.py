"""The shipped predictor: its skill, the roads and feeds that it serves, and its inputs."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from kinewave.calibration.examples import Day, moments, usual_day
from kinewave.calibration.profiles import Readings
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.forecasting.predictor.history import History
from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.feeds.records import ProbeSpeed, TravelTime
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave_replay.synthetic.conditions import Conditions
from kinewave_replay.synthetic.networks import build_road
from kinewave_replay.synthetic.sensors import PUNCTUAL
from kinewave_replay.synthetic.simulation import Simulation
from support import twins
from support.corridors import MONDAY_S, corridor, follow, free_flow, readings


def test_the_shipped_weights_keep_their_skill_on_a_simulated_rush_hour():
    """With no history. The bounds lie 4% over what the weights reach: tighten them if they gain."""
    site = twins.with_settings(build_road(20), members=16)
    simulation = Simulation(site, twins.START_S - 3600, Conditions("daily"), PUNCTUAL)
    ticks = [simulation.step() for _ in range(240)]
    estimator, _, results = twins.estimate(
        site, [x for y in ticks for x in y.records], forecasts=True
    )
    cells = estimator.grid.detector_cell
    true_kmh = np.array([x.truth.speed_kmh[cells] for x in ticks])
    rows = [
        (
            x.speed_kmh[cells],
            x.speed_lo_kmh[cells],
            x.speed_hi_kmh[cells],
            x.queue_probability[cells],
            true_kmh[now],
            true_kmh[now + lead],
        )
        for now in range(19, 180, 5)
        for lead in (15, 30, 60)
        for x in [results[now].forecast.horizons[lead // 5 - 1]]
    ]
    said, low, high, chance, last, came = np.array(rows).swapaxes(0, 1)
    assert (came < 60).mean() > 0.05
    assert np.abs(said - came).mean() < 5.6
    assert np.mean((chance - (came < 60)) ** 2) < 0.76 * np.mean((last < 60) != (came < 60))
    assert np.mean((low < came) & (came < high)) > 0.9


def jam_at_km(minute):
    return 19 - 19 * minute / 60


def test_a_moving_jam_keeps_moving():
    def moving_jam(km, minute):
        inside = np.abs(km - jam_at_km(minute)) < 0.6
        return np.where(inside, 15.0, 95.0), np.where(inside, 2500.0, 5400.0)

    estimator, _, results = follow(corridor(20, 0.5), moving_jam, 25, forecasts=True)
    for minutes, least in ((5, 0.8), (10, 0.5), (15, 0.3), (20, 0.3)):  # It may die out.
        chance = results[-1].forecast.horizons[minutes // 5 - 1].queue_probability
        assert chance.max() > least
        likeliest_km = estimator.grid.from_km[chance > 0.8 * chance.max()].mean()
        assert likeliest_km == pytest.approx(jam_at_km(25 + minutes - 2.5), abs=1)


def standing_queue(km, minute):
    return np.where((km > 2.9) & (km < 7.1), 25.0, 100.0), 3880.0 + 0 * km


def probes_alone(records, minute):
    places_km = np.arange(0.1, 10, 0.2).tolist()
    time_s = MONDAY_S + 60 * minute
    return [
        ProbeSpeed(time_s, "main", x - 0.1, x + 0.1, float(standing_queue(x, 0)[0]), 3)
        for x in places_km
    ]


def half_dead(records, minute):
    return records[::2] if minute > 10 else records


@pytest.mark.parametrize(
    ("site", "change"),
    [
        (corridor(10, step_s=20), lambda records, _: records),
        (corridor(10, step_s=100), lambda records, _: records),
        (corridor(10, step_s=900), lambda records, _: records),
        (corridor(10, 2.5), lambda records, _: records),
        (corridor(10, 0.5), half_dead),
        (replace(corridor(10), detectors=()), probes_alone),
    ],
    ids=["20 s", "100 s", "15 min", "far apart", "half dead", "probes alone"],
)
def test_any_step_spacing_or_source_gives_a_forecast_with_the_queue(site, change):
    estimator, _, results = follow(site, standing_queue, 45, change, forecasts=True)
    later, km = results[-1].forecast.horizons[2], estimator.grid.from_km
    assert results[-1].fallback == ""
    assert later.queue_probability[(km > 4.5) & (km < 5.5)].min() > 0.5
    assert later.queue_probability[km > 9].max() < 0.3


def test_travel_times_alone_give_a_forecast_of_their_delay():
    def trips_alone(records, minute):
        return [TravelTime(MONDAY_S + 60 * minute, "all", 700.0, samples=10)]

    site = replace(corridor(), detectors=())
    result = follow(site, standing_queue, 60, trips_alone, forecasts=True)[2][-1]
    assert result.fallback == ""
    assert result.forecast.route_times[1].travel_time_s == pytest.approx(700, rel=0.25)


def test_the_flow_follows_the_usual_day():
    profile = {"weekday": [1500.0] * 4 + [3000.0] * 92}
    known = {"flow_vph": profile, "speed_kmh": {"weekday": [100.0] * 96}, "highest_flow_vph": 6000}
    known["queue_share"] = {"weekday": [0.0] * 96}
    site = corridor(step_s=300)
    calibration = {"days": 14, "detectors": {x.detector_id: known for x in site.detectors}}
    site = replace(site, calibration=calibration)
    result = follow(site, lambda km, _: (100 + 0 * km, 1500 + 0 * km), 40, forecasts=True)[2][-1]
    soon, later = (result.forecast.horizons[x].flow_vph.mean() for x in (0, 9))
    assert soon == pytest.approx(1500, rel=0.12)
    assert later == pytest.approx(3000, rel=0.25)


def test_stations_hear_each_other_through_junctions_but_a_freeway_does_not_hear_its_ramps():
    site = twins.junction()
    stations = Stations(Chains(Grid(site)))
    link_ids = np.array(stations.chains.grid.link_ids)[stations.cell]
    pairs = stations.downstream
    ways = set(zip(link_ids[pairs.station], link_ids[pairs.other], strict=True))
    assert {("before", "after"), ("entry", "after")} <= ways
    assert not {("before", "exit"), ("after", "before")} & ways
    first, last = (np.flatnonzero(link_ids == x)[y] for x, y in (("before", 0), ("after", -1)))
    (km,) = pairs.km[(pairs.station == first) & (pairs.other == last)]
    assert km == pytest.approx(
        5 + site.detectors[last].position_km - site.detectors[first].position_km
    )


def test_the_service_gives_the_networks_what_training_does():
    def spoilt(records, minute):
        return [structs.replace(x, occupancy_pct=None) for x in records]

    def traffic(km, minute):
        return 70 + 35 * np.sin(minute / 25 + km), 3000 + 10 * minute + 0 * km

    site = corridor(step_s=300)
    estimator, state, _ = follow(site, traffic, 55, spoilt)
    stations = Stations(Chains(estimator.grid))
    served = History(stations, SiteKnowledge(site)).moment(
        state.forecasting.history, MONDAY_S + 55 * 60, state.queues.mean_kmh()
    )
    day = np.full((2, 288, stations.count), np.nan, np.float32)
    for period in range(11):
        records = readings(site, traffic, MONDAY_S + 300 * (period + 1))
        day[:, period] = [x.speed_kmh for x in records], [x.flow_vph for x in records]
    usual = usual_day(stations, Readings(*day[:, None][:, :0]), np.zeros(0, bool))
    trained = moments(
        stations, Day(Readings(*day), usual, np.nan * day[0, 0], False), np.array([10])
    )
    for name in (
        "speed_kmh",
        "measured",
        "minutes_kmh",
        "flow_vph",
        "highest_vph",
        "lasting",
        "clock",
    ):
        np.testing.assert_allclose(
            getattr(served, name), getattr(trained, name), 1e-4, err_msg=name
        )


def test_a_detector_that_never_worked_leaves_no_hole_in_the_usual_queue():
    morning = {"speed_kmh": [100.0] * 3 + [25.0] * 93, "queue_share": [0.0] * 3 + [1.0] * 93}
    known = {name: {"weekday": values} for name, values in morning.items()}
    site = corridor(step_s=300)
    detectors = {x.detector_id: known for x in site.detectors if x.detector_id != "d3"}
    site = replace(site, calibration={"days": 14, "detectors": detectors})

    def without_d3(records, minute):
        return [x for x in records if x.detector_id != "d3"]

    result = follow(site, free_flow, 40, without_d3, forecasts=True)[2][-1]
    before, at, after = result.forecast.horizons[-1].queue_probability[[20, 30, 40]]
    assert at == pytest.approx((before + after) / 2, abs=0.07)
    assert at > 0.3

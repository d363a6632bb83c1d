"""Everything in a forecast is read off one set of scenarios, so no two parts disagree."""

from dataclasses import replace

import numpy as np
import pytest

from kinewave.estimation.forecasting.predictor.network import Answer
from kinewave.estimation.forecasting.predictor.predictors import ranked_speeds_kmh
from kinewave.estimation.forecasting.scenarios import LEVELS, SCENARIOS, rank_pattern
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Detector, Link
from support.corridors import corridor, follow

SITE = corridor(12, step_s=300)


def growing_queue(km, minute):
    return np.where((km > 9 - minute / 12) & (km < 9.5), 28.0, 102.0), 3900.0 + 0 * km


@pytest.fixture(scope="module")
def issued():
    estimator, state, results = follow(SITE, growing_queue, 50, forecasts=True)
    return estimator.grid, state.ahead.picture, results[-1]


def test_the_two_parts_of_an_answer_make_one_distribution():
    # A quarter is spread evenly from 20 to 60 km/h, and the rest from 60 to 120.
    queue_kmh, free_kmh = [22, 30, 40, 50], [61.8, 66, 75, 90, 105, 117]
    said = Answer(np.log([[1 / 3]]), np.array([queue_kmh], float), np.array([free_kmh]), None)
    (found_kmh,) = ranked_speeds_kmh(said, np.ones((2, 1)))
    assert found_kmh[:-1] == pytest.approx(
        np.interp(LEVELS, (0, 0.25, 1), (20, 60, 120))[:-1], abs=0.01
    )
    (wider_kmh,) = ranked_speeds_kmh(said, np.full((2, 1), 1.5))
    assert (wider_kmh < 60).sum() == (found_kmh < 60).sum() == SCENARIOS / 4
    assert np.ptp(wider_kmh) > 1.2 * np.ptp(found_kmh)


def test_a_slow_scenario_is_slow_nearby_and_soon_after():
    ranks = rank_pattern(Chains(Grid(corridor(60))), 0).astype(float)
    assert (np.sort(ranks) == np.arange(SCENARIOS)).all()

    def alike(one, other):
        return np.corrcoef(one.ravel(), other.ravel())[0, 1]

    assert alike(ranks[:, 2:], ranks[:, :-2]) > 0.85 > 0.4 > alike(ranks[:, 200:], ranks[:, :-200])
    assert alike(ranks[1:], ranks[:-1]) > 0.7 > alike(ranks[8:], ranks[:-8])


def test_the_speed_its_interval_and_the_chance_of_a_queue_agree(issued):
    _, picture, result = issued
    for traffic, row in zip(result.forecast.horizons, picture.scenarios[1:], strict=True):
        chance, speeds_kmh = traffic.queue_probability, 2 * np.exp(row / 52)
        assert (traffic.speed_kmh[chance > 0.5] < 60).all()
        assert (traffic.speed_kmh[chance < 0.5] >= 60).all()
        assert (traffic.speed_lo_kmh[chance > 0.07] < 60).all()
        assert (traffic.speed_hi_kmh[chance < 0.93] >= 60).all()
        assert traffic.speed_kmh == pytest.approx(np.median(speeds_kmh, axis=1), rel=0.015)


def test_no_speed_is_painted(issued):
    speeds_kmh = np.array([x.speed_kmh for x in issued[2].forecast.horizons]).round(1)
    _, counts = np.unique(speeds_kmh[speeds_kmh < 60], return_counts=True)
    assert counts.sum() > 200
    assert counts.max() < 0.05 * counts.sum()


def test_the_outlook_agrees_with_the_map(issued):
    grid, _, result = issued
    (outlook,), later = result.forecast.outlooks, result.forecast.horizons[5]
    tail = outlook.tails[1]
    assert tail.chance >= later.queue_probability.max() - 0.1
    assert tail.position_km == pytest.approx(grid.from_km[later.speed_kmh < 60][0], abs=1.2)
    assert (outlook.clears_s or np.inf) > later.time_s


def test_steady_traffic_just_above_the_speed_of_a_queue_is_not_listed():
    result = follow(SITE, lambda km, _: (66 + 0 * km, 5000 + 0 * km), 60, forecasts=True)[2][-1]
    assert (result.queues, result.forecast.outlooks) == ((), ())


def test_a_quiet_slow_ramp_has_next_to_no_chance_of_a_queue():
    ramp = Link("ramp", "in", "a", 0.6, 1, 50.0, is_ramp=True)
    site = corridor(3)
    site = replace(
        site, links=(*site.links, ramp), detectors=(*site.detectors, Detector("r", "ramp", 0.3))
    )

    def quiet(km, minute):
        return np.where(km == 0.3, 48.0, 105.0), np.where(km == 0.3, 300.0, 1500.0)

    estimator, _, results = follow(site, quiet, 30, forecasts=True)
    on_ramp = estimator.grid.link == 1
    for traffic in results[-1].forecast.horizons:
        assert traffic.speed_kmh[on_ramp] == pytest.approx(48, abs=6)
        assert traffic.queue_probability[on_ramp].max() < 0.1

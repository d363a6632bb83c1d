"""What the shipped interpolator must do on traffic whose truth is known."""

import dataclasses

import numpy as np
import pytest
from msgspec.structs import replace

from kinewave.errors import InputError
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.fusion import network
from kinewave.estimation.fusion.evidence import Gatherer
from kinewave.estimation.fusion.knots import Knots
from kinewave.feeds.records import TravelTime
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Detector, Link, Route, Settings, Site
from support import twins
from support.corridors import MONDAY_S, corridor, follow, free_flow, stop_and_go

MOVES = network.pretrained("live").speed["2"].shape[-1]


def last_estimate(site, traffic=stop_and_go, minutes=12):
    return follow(site, traffic, minutes)[2][-1].estimate


def tuned(version=network.VERSION, moves=MOVES, width=2.0):
    stored = {"version": version, "more_shares": [[0] * moves] * 2, "width_factor": [width] * 2}
    return dataclasses.replace(corridor(members=16), calibration={"interpolator": stored})


def test_where_all_clues_agree_the_speed_is_what_they_say():
    features = np.random.default_rng(0).normal(
        size=(5, len(network.pretrained("live").speed["0"][0]))
    )
    inputs = network.Inputs(np.full(5, 37.0), np.zeros((5, MOVES)), features)
    assert network.pretrained("live").answer(inputs, None)[0].tolist() == [37] * 5


def test_smoothing_is_the_share_of_the_correction_up_to_its_default():
    own, half, whole, more = (
        last_estimate(corridor(spacing_km=2, members=16, smoothing=x)).speed_kmh
        for x in (0, 0.275, 0.55, 1)
    )
    assert np.abs(whole - own).mean() > 1
    assert half == pytest.approx((own + whole) / 2, abs=0.01)
    assert (more == whole).all()


def test_a_sites_tuning_counts_unless_it_is_of_another_version():
    def width_kmh(site):
        estimate = last_estimate(site, free_flow)
        return estimate.speed_hi_kmh - estimate.speed_lo_kmh

    usual_kmh = width_kmh(corridor(members=16))
    assert width_kmh(tuned()) == pytest.approx(2 * usual_kmh, rel=1e-3)
    assert (width_kmh(tuned(version=0, moves=3)) == usual_kmh).all()
    with pytest.raises(InputError, match="interpolator is damaged; run `kinewave calibrate`"):
        Estimator(tuned(moves=3))


def test_a_lower_limit_between_two_detectors_shows():
    limits_kmh = 100.0, 70.0, 100.0
    links = tuple(Link(f"m{n}", f"n{n}", f"n{n + 1}", 1.0, 3, x) for n, x in enumerate(limits_kmh))
    detectors = Detector("a", "m0", 0.2), Detector("b", "m2", 0.8)
    speed_kmh = last_estimate(
        Site(links, detectors, settings=Settings(members=16)), free_flow
    ).speed_kmh
    assert speed_kmh[13:17] == pytest.approx(70, abs=8)
    assert speed_kmh[[2, 27]] == pytest.approx(100, abs=5)


def test_it_runs_at_every_detector_and_end_of_a_road_and_never_skips_three_cells():
    site = twins.junction()
    chains = Chains(Grid(site))
    cells = Knots(chains, SiteKnowledge(site), "live").cells
    assert set(chains.grid.detector_cell) <= set(cells)
    for chain in chains.chains:
        places = np.flatnonzero(np.isin(chain.cells, cells))
        assert (places[0], places[-1]) == (0, len(chain.cells) - 1)
        assert np.diff(places).max(initial=0) <= 3


def test_travel_times_deepen_the_queue_next_to_the_slow_detector_and_not_the_other_gap():
    def traffic(km, minute):
        return np.where(km < 4.5, 25.0, 100.0), 3900.0 + 0 * km

    def with_times(records, minute):
        # By hand: 4.5 km at 25 km/h, and 7.5 km at 100 km/h.
        return [*records, TravelTime(MONDAY_S + 60 * minute, "all", 648 + 270, samples=10)]

    site = corridor(12, spacing_km=6, members=16, step_s=300)
    alone, timed = (
        follow(site, traffic, 90, x)[2][-1].estimate.speed_kmh for x in (lambda x, _: x, with_times)
    )
    assert np.abs(timed[:45] - 25).mean() < 0.6 * np.abs(alone[:45] - 25).mean()
    assert timed[75:].min() > 80


def test_where_the_excess_time_has_been_is_remembered_over_a_gap():
    site = dataclasses.replace(corridor(12, spacing_km=6), routes=(Route("r", ("main",), 0, 12),))
    trips = Gatherer(Chains(Grid(site)), SiteKnowledge(site)).trips
    km = np.arange(120) / 10
    nearest_km, cells = np.abs((km + 3) % 6 - 3).astype(np.float32), np.array([30, 90])
    first_slow, second_slow = (np.where(x, 50, 100).astype(np.float32) for x in (km < 6, km >= 6))
    state = trips.start(None, first_slow)
    # The detectors show 648 s either way. Only with the first gap slow do trips take longer.
    for speed_kmh, time_s in [(first_slow, 1000.0)] * 90 + [(second_slow, 648.0)] * 90:
        state = trips.advance(state, np.array([time_s]), speed_kmh, nearest_km)
    both_slow = np.full(120, 50, np.float32)
    (*recent, usual), _ = trips.by_cell(trips.start(state, both_slow), both_slow, nearest_km, cells)
    assert not np.any(recent)
    assert usual[0] > 0.4 > 0.1 > usual[1]


def test_open_loop_learns_nothing_of_the_readings_through_its_intervals():
    site = corridor(members=16, method="open-loop")
    slow = follow(site, free_flow, 8, lambda x, _: [replace(y, speed_kmh=30.0) for y in x])[2][-1]
    usual = last_estimate(site, free_flow, 8)
    np.testing.assert_equal(slow.estimate.quantities(), usual.quantities())

import numpy as np
import pytest

from kinewave.estimation.sensing.lanes import LaneMerger, join_lanes
from kinewave.estimation.sensing.matches import MatchFilter
from kinewave.feeds.records import LoopReading, TravelTime
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Detector, Link, Site
from support.corridors import corridor


def merged(records, lanes=2):
    rows = LaneMerger(corridor(1, 1)).merge(records)
    every = np.ones(len(rows.key), bool)
    return join_lanes(rows, np.full(2, lanes), every, every)


def test_lanes_add_their_flows_and_take_the_harmonic_mean_speed():
    found = merged(
        [LoopReading(60, "d0", 1200, 120, 6, lane="1"), LoopReading(60, "d0", 600, 60, 8, lane="2")]
    )
    # Each lane holds 10 vehicles a kilometre.
    assert (found.flow_vph[0], found.speed_kmh[0]) == pytest.approx((1800, 90))
    assert found.occupancy_pct[0] == 7
    assert np.isnan(found.flow_vph[1])


def test_a_silent_lane_is_made_good_from_the_others():
    assert merged([LoopReading(60, "d0", 1000, 100, lane="1")], lanes=3).flow_vph[0] == 3000


def test_short_periods_are_weighed_by_their_length():
    found = merged(
        [LoopReading(20, "d0", 900, period_s=20), LoopReading(60, "d0", 1800, period_s=40)]
    )
    assert (found.flow_vph[0], found.period_s[0]) == (1500, 60)


def test_speed_zero_without_vehicles_is_no_jam_unless_one_stands_on_the_loop():
    found = merged([LoopReading(60, "d0", 0, 0, 0), LoopReading(60, "d1", 0, 0, 100)])
    assert np.isnan(found.speed_kmh[0])
    assert found.speed_kmh[1] < 1


def filtered_s(steps):
    matches = MatchFilter(Grid(corridor()))
    state, found = matches.start(), []
    for minute, times_s in enumerate(steps, 1):
        arrivals = [TravelTime(60 * minute - 50 + n, "all", s) for n, s in enumerate(times_s)]
        state, time_s, _ = matches.advance(state, arrivals, np.array([220.0]))
        found.append(time_s[0])
    return found


def test_a_stop_on_the_way_is_dropped():
    found = filtered_s([[215], [225], [900], [218, 1400]])
    assert found == pytest.approx([215, 225, np.nan, 218], nan_ok=True)


def test_a_real_jump_is_followed_from_its_third_match():
    found = filtered_s([[215, 220, 225], [600], [620], [610], [640]])
    assert found[1:] == pytest.approx([np.nan, np.nan, 610, 640], nan_ok=True)


def test_a_faster_car_pool_lane_does_not_pull_the_time_down():
    found = filtered_s([[500, 230, 520, 510, 240, 490]] * 4)
    assert 485 < found[-1] < 520


def two_roads():
    links = (Link("one", "a", "b", 2.0), Link("two", "c", "d", 2.0))
    detectors = (Detector("x", "one", 0.5), Detector("y", "one", 1.5), Detector("z", "two", 1.0))
    return Chains(Grid(Site(links, detectors)))


def test_interpolation_never_reaches_across_to_another_road():
    by_cell = two_roads().interpolate(np.array([10.0, 30.0, np.nan]), -1.0)
    assert by_cell[[0, 9, 19]] == pytest.approx([10, 19, 30])
    assert set(by_cell[20:]) == {-1}


def test_a_window_ends_where_its_road_does():
    chains = two_roads()
    sums = chains.window(chains.integral(np.r_[np.ones(20), np.full(20, 2.0)]), -0.25, 0.5)
    assert sums[[0, 10, 19, 20]] == pytest.approx([0.55, 0.75, 0.3, 1.1])


def test_two_readings_of_one_lane_and_time_count_as_their_mean():
    both = [LoopReading(30, "d0", 900, 60, 4, 30), LoopReading(30, "d0", 2700, 90, 8, 30)]
    later, merger = LoopReading(60, "d0", 600, 100, 2, 30), LaneMerger(corridor(1, 1))
    expected = merger.merge([LoopReading(30, "d0", 1800, 80, 6, 30), later])
    assert expected.period_s == [60]
    for records in ([*both, later], [later, *both[::-1]]):
        np.testing.assert_allclose(merger.merge(records), expected)


def test_readings_of_one_time_complete_each_other_over_the_longest_period():
    found = merged([LoopReading(300, "d0", 900, period_s=300), LoopReading(300, "d0", None, 80)])
    assert (found.flow_vph[0], found.speed_kmh[0], found.period_s[0]) == (900, 80, 300)

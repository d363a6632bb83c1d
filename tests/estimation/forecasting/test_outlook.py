"""Queues that are followed through scenarios whose answers are known."""

import numpy as np
import pytest

from kinewave.estimation.forecasting.outlook import Outlooks
from kinewave.estimation.forecasting.scenarios import SCENARIOS, Scenarios
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.traffic.queues import Extent
from support.corridors import corridor

GRID = Grid(corridor(30))
KM = (GRID.from_km + GRID.to_km) / 2


def outlooks(now, later):
    """`now` holds (tail, head) in km, and `later(minutes, scenario)` gives the same."""

    def inside(stretches):
        return np.any([0 * KM, *((tail < KM) & (head > KM) for tail, head in stretches)], axis=0)

    queued = [[inside(later(5 * x, y)) for y in range(SCENARIOS)] for x in range(1, 13)]
    speed_kmh = np.ascontiguousarray(np.where(queued, 20, 100).swapaxes(1, 2), np.float32)
    flow_vph = np.full(speed_kmh.shape[:2], 3000, np.float32)
    queues = [Extent(tuple(np.flatnonzero(inside([x]))[::-1].tolist()), str(x)) for x in now]
    return Outlooks(Chains(GRID)).of(queues, Scenarios(speed_kmh, flow_vph, flow_vph / 100), 0)


def test_ranges_are_those_of_the_scenarios():
    """Scenario n grows by n/10 km, and has cleared after 10 + 2n minutes."""
    (found,) = outlooks([(18, 20)], lambda t, n: [(18 - n / 10, 20)] * (t < 10 + 2 * n))
    assert (found.longest_lo_km, found.longest_km, found.longest_hi_km) == pytest.approx(
        (2.2, 3.6, 4.9)
    )
    assert (found.clears_lo_s, found.clears_s, found.clears_hi_s) == (900, 2700, None)
    quarter, half, hour = found.tails
    assert [x.chance for x in found.tails] == [29 / 32, 21 / 32, 6 / 32]
    assert (quarter.time_s, half.time_s, hour.time_s) == (900, 1800, 3600)
    assert (half.position_km, half.upstream_km) == pytest.approx((15.9, 4.1), abs=1e-4)
    assert (half.upstream_lo_km, half.upstream_hi_km) == pytest.approx((3.1, 5.1), abs=1e-4)
    assert found.merge is None


def test_a_moving_jam_is_followed_upstream():
    (found,) = outlooks([(26, 27)], lambda t, n: [(26 - 0.3 * t, 27 - 0.3 * t)])
    assert (found.longest_hi_km, found.clears_lo_s) == (pytest.approx(1), None)
    assert [x.position_km for x in found.tails] == pytest.approx([21.5, 17, 8])


def test_queues_that_merge_say_so_and_each_keeps_its_own_length():
    def later(minutes, scenario):
        return [(5, 10), (max(18 - 0.4 * minutes * (scenario < 24), 10), 20)]

    upstream, downstream = outlooks([(5, 10), (18, 20)], later)
    assert (upstream.merge.queue_id, downstream.merge.queue_id) == ("(18, 20)", "(5, 10)")
    assert (upstream.merge.chance, upstream.merge.time_s) == (0.75, 1200)
    assert upstream.longest_km + downstream.longest_km == pytest.approx(15)
    assert upstream.longest_km < 6.5


def test_another_queue_far_away_is_not_taken_for_this_one():
    (found,) = outlooks([(18, 20)], lambda t, n: [(2, 8)] + [(18, 20)] * (t < 20))
    assert (found.longest_hi_km, found.clears_hi_s) == (pytest.approx(2), 1200)

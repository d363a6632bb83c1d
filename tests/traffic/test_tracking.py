import numpy as np
import pytest

from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Link, Site
from kinewave.traffic import minutes
from kinewave.traffic.field import Traffic
from kinewave.traffic.queues import find_queues
from kinewave.traffic.rule import queue_below_kmh
from kinewave.traffic.tracking import QueueTracker
from support.corridors import corridor

GRID = Grid(corridor(30))
KM = (GRID.from_km + GRID.to_km) / 2


def tracked(speeds_kmh, count):
    """Each minute's queues. `speeds_kmh` is a function of the minute."""
    tracker, state, found = QueueTracker(Chains(GRID), 0), None, []
    for minute in range(1, count + 1):
        speed_kmh = speeds_kmh(minute).astype(np.float32)
        traffic = Traffic(60 * minute, *[speed_kmh] * 3, 0 * KM + 4000, 4000 / speed_kmh)
        state, extents = tracker.advance(state, traffic)
        found.append(find_queues(GRID, traffic, extents))
    return found


def slow_on(*stretches):
    return np.where(np.any([0 * KM, *((a < KM) & (b > KM) for a, b in stretches)], axis=0), 20, 100)


def test_stop_and_go_is_one_queue_with_one_id_and_a_steady_tail():
    def waves(minute):
        swing = np.sin(2 * np.pi * (minute + 60 * KM / 19) / 7)
        return np.where((KM > 8) & (KM < 22), 48 + 32 * swing, 100)

    steps = tracked(waves, 40)[5:]
    assert {len(x) for x in steps} == {1}
    assert len({(x.queue_id, x.since_s) for (x,) in steps}) == 1
    assert [x.tail_km for (x,) in steps] == pytest.approx([8] * 35, abs=0.3)


def test_a_moving_jam_keeps_its_id_and_a_later_queue_gets_another():
    steps = tracked(
        lambda t: slow_on((25 - t / 3, 26 - t / 3)) if t not in range(30, 40) else slow_on(), 45
    )
    assert len({x.queue_id for (x,) in steps[:29]}) == 1
    assert not any(steps[29:39])
    assert steps[44][0].queue_id != steps[0][0].queue_id
    assert (steps[28][0].since_s, steps[44][0].since_s) == (60, 2400)


def test_the_longer_part_carries_the_id_through_a_merge_and_a_split():
    def speeds_kmh(minute):
        return slow_on((2, 5), (5 if 10 < minute < 20 else 12, 20 if minute > 2 else 0))

    steps = tracked(speeds_kmh, 30)
    (long, short), (merged,), (kept, split) = steps[8], steps[15], steps[29]
    assert long.queue_id == merged.queue_id == kept.queue_id != short.queue_id
    assert (short.since_s, long.since_s, merged.since_s, split.since_s) == (60, 180, 180, 180)
    assert split.queue_id not in (long.queue_id, short.queue_id)


def test_the_speed_of_a_queue_is_relative_on_a_ramp_and_on_a_slow_road():
    speeds = (None, False), (80, False), (130, False), (70, False), (None, True), (50, True)
    links = [Link(str(n), f"a{n}", f"b{n}", 1, 2, x, is_ramp=y) for n, (x, y) in enumerate(speeds)]
    grid = Grid(Site(tuple(links)))
    assert queue_below_kmh(grid)[grid.link_first_cell[:-1]] == pytest.approx(
        [60, 60, 60, 42, 42, 30]
    )


@pytest.mark.parametrize("step_s", [5, 20, 60, 75, 100, 300])
def test_means_by_the_minute_are_those_of_the_seconds(step_s):
    sums, by_second = np.zeros((2, 5, 1), np.float32), []
    for end_s in range(step_s, 901, step_s):
        sums = minutes.add_step(sums, end_s - step_s, end_s, np.array([end_s**0.5]))
        by_second += [end_s**0.5] * step_s
    expected = np.reshape(by_second, (-1, 60)).mean(axis=1)[::-1][:5]
    assert minutes.means(sums)[:, 0] == pytest.approx(expected)

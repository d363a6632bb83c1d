"""Loops without a speed: one that is stuck on inside a total, and the speed from occupancy."""

import numpy as np
import pytest
from msgspec.structs import replace

from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.results import FAULTS
from kinewave.estimation.sensing.lanes import LaneMerger
from kinewave.estimation.sensing.observer import Observer
from kinewave.feeds.records import LoopReading
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from support.corridors import MONDAY_S, corridor, follow

FREE_KMH = 104.5


def free(km, minute):
    return FREE_KMH + 0 * km, 6000.0 + 0 * km


def single_loops(traffic, time_s, period_s, lanes=5, stuck=None):
    """Seven detectors, a kilometre apart. Counts and lengths scatter as real ones do.

    `stuck` gives, by detector, how many of its loops are covered; None if it is silent.
    """
    random, km = np.random.default_rng(time_s), np.arange(7.0)
    speed_kmh, flow_vph = traffic(km, (time_s - MONDAY_S - period_s / 2) / 60)
    mean = flow_vph * period_s / 3600
    vehicles = random.normal(mean, 0.7 * np.sqrt(mean)).round().clip(1)
    flow_vph = vehicles * 3600 / period_s
    length_m = 6.5 * np.exp(random.normal(0, np.sqrt(0.3**2 / vehicles + 0.04**2)))
    occupancy_pct = flow_vph / speed_kmh / lanes * length_m / 10
    records = []
    for n, (flow, occupancy) in enumerate(zip(flow_vph, occupancy_pct, strict=True)):
        if (loops := (stuck or {}).get(n, 0)) is not None:
            share = loops / lanes
            values = flow * (1 - share), None, occupancy + share * (100 - occupancy)
            records.append(LoopReading(time_s, f"d{n}", *values, period_s))
    return records


def run(minutes, traffic=free, stuck=None, lanes=5, stated=5, step_s=60, period_s=None, since=0):
    site = corridor(lanes=stated, members=16, step_s=step_s)

    def change(_, minute):
        time_s, seconds = MONDAY_S + round(60 * minute), period_s or step_s
        faulty = stuck if minute > since else None
        return [] if time_s % seconds else single_loops(traffic, time_s, seconds, lanes, faulty)

    return follow(site, free, minutes, change)[2]


def at_fault(result):
    return {n for n, x in enumerate(result.detectors.fault) if FAULTS[x].name == "lane_faulty"}


def incidents(results):
    return [x for result in results for x in result.alerts if x.kind == "incident"]


STUCK = {
    "26% at 4,800 veh/h": {},
    "four lanes": {"lanes": 4, "stated": 4},
    "six lanes": {"lanes": 6, "stated": 6},
    "too few lanes stated": {"stated": 4},
    "too many lanes stated": {"stated": 6},
    "no lanes stated": {"stated": None},
    "partly stuck": {"stuck": {3: 0.6}},
    "two loops": {"stuck": {3: 2}},
    "the neighbour too": {"stuck": {2: 1, 3: 1}},
    "silent neighbours": {"stuck": {2: None, 3: 1, 4: None}},
    "first of the road": {"stuck": {0: 1}},
    "last of the road": {"stuck": {6: 1}},
    "every 20 s": {"step_s": 20},
    "every 5 min": {"step_s": 300},
    "every 5 min, in steps of one": {"period_s": 300},
    "after a clean period": {"since": 20},
}


@pytest.mark.parametrize("kind", STUCK)
def test_a_stuck_loop_is_found_in_15_minutes_and_leaves_no_queue_or_incident(kind):
    case = {"stuck": {3: 1}} | STUCK[kind]
    since = case.get("since", 0)
    results = run(since + 25, **case)
    later = [x for x in results if x.estimate.time_s >= MONDAY_S + 60 * (since + 15)]
    assert all(at_fault(x) == {n for n, loops in case["stuck"].items() if loops} for x in later)
    assert min(x.estimate.speed_kmh.min() for x in later[1:]) > 80
    assert not incidents(results)


def test_a_real_queue_shows_while_it_passes_over_a_stuck_loop():
    def traffic(km, minute):
        queued = (20 < minute < 40) & (km <= 5)
        return np.where(queued, 25.0, FREE_KMH), np.where(queued, 5200.0, 6000.0)

    results = run(50, traffic, {3: 1})
    assert all(at_fault(x) == {3} for x in results[15:])
    cell = len(results[0].estimate.speed_kmh) // 2
    assert results[35].estimate.speed_kmh[cell] == pytest.approx(25, abs=7)
    assert results[-1].estimate.speed_kmh[cell] > 85


def test_a_mended_loop_is_believed_at_once():
    def change(_, minute):
        return single_loops(free, MONDAY_S + round(60 * minute), 60, stuck={3: int(minute <= 20)})

    results = follow(corridor(lanes=5, members=16), free, 21, change)[2]
    assert (at_fault(results[-2]), at_fault(results[-1])) == ({3}, set())


def blockage(km, minute):
    """Its queue is steady, and never reaches a second detector."""
    blocked = minute > 15
    return np.where(blocked & (km == 3), 15.0, FREE_KMH), np.where(blocked & (km > 2), 3600, 6000.0)


def bottleneck(km, minute):
    return np.where(km == 3, 40 + 12 * np.sin(minute), FREE_KMH), 8500.0 + 0 * km


@pytest.mark.parametrize(("traffic", "alerts"), [(blockage, 1), (bottleneck, 0)])
def test_a_real_queue_at_one_detector_is_no_fault(traffic, alerts):
    results = run(45, traffic)
    assert not any(at_fault(x) for x in results)
    assert max(x.estimate.speed_kmh.min() for x in results[20:]) < 65
    assert len(incidents(results)) == alerts


def observed(traffic, minutes, spoil=lambda record, minute: record):
    """[speed or its error, minute, detector]"""
    site = corridor(lanes=5)
    observer, merger = Observer(Chains(Grid(site)), SiteKnowledge(site)), LaneMerger(site)
    state, found = observer.start(MONDAY_S, None), []
    for minute in range(1, minutes + 1):
        time_s = MONDAY_S + 60 * minute
        lanes = merger.merge([spoil(x, minute) for x in single_loops(traffic, time_s, 60)])
        state, _, seen, _ = observer.advance(state, time_s, lanes, np.zeros(7), [], np.ones(1))
        found.append([seen.speed_kmh, seen.speed_error_kmh])
    return np.moveaxis(found, 1, 0)


@pytest.mark.parametrize("step_s", [60, 300])
def test_a_steady_queue_that_grows_to_the_next_detector_is_no_fault(step_s):
    def growing(km, minute):
        return np.where((km > 6 - minute / 9) & (km < 5.5), 28.0, FREE_KMH), 6000.0 + 0 * km

    results = run(45, growing, step_s=step_s)
    later = [x for x in results if x.estimate.time_s >= MONDAY_S + 60 * 25]
    assert not any(at_fault(x) for x in later)
    assert results[-1].estimate.speed_kmh[30:50].max() < 45


@pytest.mark.parametrize("flow_vph", [400.0, 5000.0])
def test_vehicle_lengths_do_not_show_as_speed_in_free_flow(flow_vph):
    speed_kmh, error_kmh = observed(lambda km, _: (FREE_KMH + 0 * km, flow_vph + 0 * km), 40)
    assert np.abs(speed_kmh - FREE_KMH).mean() < 1.5
    # The free speed itself is only a guess, which the error must allow for.
    assert 7 < error_kmh.min() < error_kmh.max() < 11


def test_lorries_at_night_are_neither_slow_nor_the_length_for_the_morning_queue():
    def traffic(km, minute):
        return np.where(minute < 120, FREE_KMH, 30 + 0 * km), 0 * km + (
            500 if minute < 120 else 7000
        )

    def lorries(record, minute):
        factor = 1.7 if minute <= 120 else 1
        return replace(record, occupancy_pct=factor * record.occupancy_pct)

    speed_kmh = observed(traffic, 125, lorries)[0]
    assert speed_kmh[:120].min() > 95
    assert speed_kmh[120:].mean() == pytest.approx(30, abs=7)


@pytest.mark.parametrize(("slow_kmh", "flow_vph"), [(20, 5000), (55, 8000), (50, 4000)])
def test_slow_traffic_shows_in_its_first_reading(slow_kmh, flow_vph):
    def traffic(km, minute):
        return (slow_kmh + 0 * km, flow_vph + 0 * km) if minute > 10 else free(km, minute)

    assert observed(traffic, 11)[0, -1].mean() == pytest.approx(slow_kmh, rel=0.08)

"""The ways of running the simulator that a search and a drill need, against plain runs."""

import numpy as np
import pytest
from msgspec.structs import replace

from kinewave.estimation.simulation.cutout import Cutout
from kinewave.estimation.simulation.outset import MEMBERS, chances
from kinewave.estimation.simulation.run import Run
from kinewave.feeds.records import Event
from kinewave_replay.synthetic.conditions import Conditions
from kinewave_replay.synthetic.networks import build_interchange
from kinewave_replay.synthetic.sensors import PUNCTUAL
from kinewave_replay.synthetic.simulation import simulate_records
from support import merge
from support.twins import START_S, estimate, event

COURSE = merge.course(4000, 600)
CRASH = Event(0, "crash", "lane_closure", "upstream", 600, 2400, 6.0, 6.2, lanes=2)


def costs_veh_h(course, *events, ends_s=None):
    return Run(course, events, ends_s).advance(24).cost_veh_h.sum(axis=0)


@pytest.mark.parametrize("crash", [CRASH, replace(CRASH, kind="road_closure", lanes=None)])
def test_a_member_with_its_own_end_has_the_traffic_of_a_run_with_that_end(crash):
    ends_s = np.resize([1500.0, 2400.0, 3180.0], MEMBERS)
    own_veh_h = costs_veh_h(COURSE, crash, ends_s={"crash": ends_s})
    for end_s in set(ends_s):
        plain_veh_h = costs_veh_h(COURSE, replace(crash, end_s=end_s))
        assert own_veh_h[ends_s == end_s] == pytest.approx(plain_veh_h[ends_s == end_s], rel=2e-3)


def test_minute_by_minute_with_an_end_that_is_learnt_late_equals_one_run():
    meter = merge.meter(min_flow_vph=240, storage_veh=40)
    run, flows_vph = Run(COURSE, [meter, replace(CRASH, end_s=None)]), []
    for number in range(60):
        run = run.going_on([meter, CRASH]) if number == 38 else run
        flows_vph.append(run.next_minute().flow_vph[0].mean(axis=1))
    by_interval_vph = np.reshape(flows_vph, (12, 5, -1)).mean(axis=1)
    assert by_interval_vph == pytest.approx(Run(COURSE, [meter, CRASH]).advance(12).flow_vph, abs=5)


def test_a_fresh_draw_has_other_numbers_of_the_same_distribution():
    first, fresh = np.array(chances()), np.array(chances(1))
    assert not np.isin(fresh, first).any()
    assert fresh.mean(axis=1) == pytest.approx(0, abs=0.1)
    assert fresh.std(axis=1) == pytest.approx(1, abs=0.15)
    assert np.abs(np.corrcoef(fresh) - np.eye(len(fresh))).max() < 0.25


def test_a_part_of_the_road_prices_a_crash_as_the_whole_road_does():
    site, conditions = build_interchange(), Conditions("busy", demand=0.7, bottlenecks=False)
    estimator, state, _ = estimate(site, simulate_records(site, START_S, 10, conditions, PUNCTUAL))
    whole, grid = estimator.course(state, (), 24), estimator.simulator.grid
    crash = event("lane_closure", "A2-north-7", 15, 30, lanes=2, from_km=0.3, to_km=0.4)
    cells = grid.distances_km([grid.cell_at(crash.link_id, 0.4)], 3.0, grid.previous_cells)
    cutout = Cutout(whole, cells, Run(whole, ()).advance(24).flow_vph)
    assert cutout.grid.cell_count < 0.5 * grid.cell_count
    said, true = (costs_veh_h(x, crash) - costs_veh_h(x) for x in (cutout.course(()), whole))
    assert true.mean() > 30
    assert said.mean() == pytest.approx(true.mean(), rel=0.1)

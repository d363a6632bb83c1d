"""Ramp meters on a merge with a capacity drop."""

import numpy as np
import pytest

from kinewave.estimation.simulation.meters import next_rate_vph
from kinewave.estimation.simulation.outset import INTERVAL_H
from kinewave.estimation.simulation.run import Run
from kinewave_replay.synthetic.simulation import Simulation
from support import merge
from support.twins import START_S, event, junction, steady

OVERLOADED = merge.course(5200)
GRID = OVERLOADED.phases.model.grid
RAMP = GRID.cells_between("ramp")
PEAK = slice(9, 16)  # intervals in which the merge has broken down, if nothing is done


def run(*events, course=OVERLOADED):
    return Run(course, events).advance(merge.INTERVALS)


def on_ramp_veh(account):
    return account.density_vpkm[:, RAMP] @ GRID.length_km[RAMP] + account.waiting_veh[:, RAMP[0]]


def test_the_law_against_sums_by_hand():
    assert next_rate_vph(900, 2.0, 10, 0, 60) == 900 + 2 * 70
    assert next_rate_vph(900, -5.0, 10, 0, 60) == 900 - 5 * 70
    # 1,080 veh/h arrive, and two vehicles too many must go within the minute.
    assert next_rate_vph(900, -5.0, 62, 3, 60) == 1080 + 2 * 60


def test_a_merge_that_has_broken_down_passes_its_discharge_rate():
    assert run().flow_vph[PEAK, -1].mean() == pytest.approx(merge.DISCHARGE_VPH, rel=0.01)


def test_feedback_keeps_the_flow_up_and_saves_time_with_every_vehicle_served():
    nothing, metered = run(), run(merge.meter(min_flow_vph=240))
    assert metered.flow_vph[PEAK, -1].mean() > 1.025 * merge.DISCHARGE_VPH
    assert metered.cost_veh_h.sum() < 0.87 * nothing.cost_veh_h.sum()
    served_veh = [x.flow_vph[:, -1].sum() * INTERVAL_H for x in (nothing, metered)]
    assert served_veh[1] == pytest.approx(served_veh[0], abs=1)


def test_the_override_keeps_the_queue_within_the_storage_at_the_cost_of_some_saving():
    small, large, none = (
        run(merge.meter(min_flow_vph=240, storage_veh=x)) for x in (60, 200, None)
    )
    moving_veh = 1200 / 70 * 0.5
    assert 45 < on_ramp_veh(small).max() < 60 + moving_veh
    assert 150 < on_ramp_veh(large).max() < 200 + moving_veh < on_ramp_veh(none).max()
    costs_veh_h = [x.cost_veh_h.sum() for x in (none, large, small, run())]
    assert costs_veh_h == sorted(costs_veh_h)


def test_the_rate_keeps_to_its_limits():
    account = run(merge.meter(min_flow_vph=900, flow_vph=1100), course=merge.course(5600))
    rate_vph = account.flow_vph[:, RAMP[-1]]
    assert rate_vph.max() <= 1100.5
    assert rate_vph[PEAK] == pytest.approx(900, abs=15)


def test_a_meter_with_nothing_to_do_costs_nothing():
    light = merge.course(3500, 900)
    costs = [run(*x, course=light).cost_veh_h.sum() for x in ([], [merge.meter(min_flow_vph=240)])]
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)


def test_a_fixed_rate_above_the_demand_does_not_weaken_the_ramp_at_the_merge():
    nothing, metered = run(), run(merge.meter(flow_vph=1300))
    assert on_ramp_veh(metered).max() == pytest.approx(on_ramp_veh(nothing).max(), abs=3)


def test_generated_traffic_obeys_feedback_too():
    def ramp_flow_vph(**feedback):
        meter = event("ramp_metering", "entry", flow_vph=1800, **feedback)
        crash = event("lane_closure", "after", lanes=1, from_km=0.4, to_km=0.5)
        conditions = steady([meter, crash], before=4800, entry=700)
        simulation = Simulation(junction(), START_S, conditions)
        cell = simulation.grid.cells_between("entry")[-1]
        return np.mean([simulation.step().truth.flow_vph[cell] for _ in range(30)][20:])

    assert ramp_flow_vph() == pytest.approx(700, abs=10)
    assert ramp_flow_vph(min_flow_vph=300) == pytest.approx(300, abs=10)
    assert ramp_flow_vph(min_flow_vph=300, storage_veh=20) == pytest.approx(700, abs=40)

"""A state that is carried onto an edited site goes on much as it would have."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest

from kinewave.estimation.carry_over import carry_over, open_alert_ids
from kinewave.estimation.core.step import step_of
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.state_axes import state_axes
from kinewave.road.counterparts import matching_cells
from kinewave.road.network import Route
from kinewave.stream.formats.batches import StepFilter
from kinewave.stream.formats.state import flattened
from kinewave_replay.synthetic.conditions import Conditions, Incident
from kinewave_replay.synthetic.sensors import PUNCTUAL
from kinewave_replay.synthetic.simulation import simulate_records
from support.api import LINK, MIDNIGHT_S, small_site

SITE = small_site()
FIRST, EDITED = MIDNIGHT_S // 60 + 1, MIDNIGHT_S // 60 + 42


def with_settings(**settings):
    return replace(SITE, settings=replace(SITE.settings, **settings))


EDITS = {
    "a detector less": replace(SITE, detectors=SITE.detectors[1:]),
    "detectors in another order": replace(SITE, detectors=SITE.detectors[::-1]),
    "a new route": replace(SITE, routes=(Route("new", (LINK,), 1, 2), *SITE.routes)),
    "longer road": replace(SITE, links=(replace(SITE.links[0], length_km=4.55),)),
    "shorter cells": with_settings(cell_length_m=70),
    "more members": with_settings(members=24),
    "another method": with_settings(method="ukf"),
}


def advance(estimator, state, steps, records):
    alerts = []
    for step in steps:
        own = [x for x in records if step_of(x.time_s, 60) == step]
        usable = StepFilter(estimator.site).usable(own, step)
        state, result = estimator.advance(state, step, usable, with_forecast=False)
        alerts += result.alerts
    return state, result, alerts


@pytest.fixture(scope="module")
def blocked():
    """An estimator with an open incident, and all the records."""
    crash = Incident(LINK, 3.0, MIDNIGHT_S + 1800, MIDNIGHT_S + 7200, capacity_lost=0.7)
    conditions = Conditions("busy", demand=0.7, incidents=(crash,))
    records = [x for x, _ in simulate_records(SITE, MIDNIGHT_S, 45, conditions, PUNCTUAL)]
    estimator = Estimator(SITE)
    state, _, alerts = advance(estimator, None, range(FIRST, EDITED), records)
    assert {x.alert_id for x in alerts} == open_alert_ids(state, estimator.grid) != set()
    return estimator, state, records


@pytest.mark.parametrize("edit", EDITS)
def test_the_queue_and_its_alert_outlast_an_edit(blocked, edit):
    old, state, records = blocked
    new = Estimator(EDITS[edit])
    readings = StepFilter(new.site).known(x for x in records if step_of(x.time_s, 60) == EDITED)
    carried = carry_over(state, old, new, EDITED - 1, readings)
    assert open_alert_ids(carried, new.grid) == open_alert_ids(state, old.grid)

    steps = range(EDITED, EDITED + 2)
    _, undisturbed, _ = advance(old, state, steps, records)
    _, result, alerts = advance(new, carried, steps, records)
    assert (result.restarted, alerts) == (None, [])
    cells = matching_cells(old.grid, new.grid)
    gap_kmh = result.estimate.speed_kmh - undisturbed.estimate.speed_kmh[cells]
    assert np.abs(gap_kmh[cells >= 0]).mean() < (12 if edit == "another method" else 4)


def test_a_setting_that_moves_nothing_keeps_the_whole_state(blocked):
    old, state, _ = blocked
    carried = carry_over(state, old, Estimator(with_settings(smoothing=0.2)), state.step, [])
    np.testing.assert_equal(flattened(carried), flattened(state))


def test_what_was_learnt_follows_its_detector_and_is_dropped_with_a_corrected_link(blocked):
    old, state, _ = blocked
    carried = carry_over(state, old, Estimator(EDITS["detectors in another order"]), state.step, [])
    sums = (x.fusion.evidence.detectors.sums for x in (carried, state))
    np.testing.assert_equal(next(sums), next(sums)[..., ::-1])
    np.testing.assert_equal(carried.method.baseline, state.method.baseline)
    wider = Estimator(replace(SITE, links=(replace(SITE.links[0], lanes=4),)))
    fresh, _ = wider.advance(None, state.step, [], with_forecast=False)
    carried = carry_over(state, old, wider, state.step, [])
    np.testing.assert_equal(carried.method.baseline, fresh.method.baseline)


class Inner(NamedTuple):
    by_detector: np.ndarray  # [lag, detector, 2], with as many lags as SITE has detectors


@dataclass(frozen=True)
class NewPart:
    inner: Inner
    by_route_and_cell: np.ndarray
    fixed: np.ndarray
    by_gap: np.ndarray


class WithNewPart(Estimator):
    def advance(self, *arguments, **options):
        state, result = super().advance(*arguments, **options)
        detectors, routes = len(self.site.detectors), len(self.site.routes)
        inner = Inner(np.zeros((len(SITE.detectors), detectors, 2)))
        shapes = (routes, self.grid.cell_count), len(SITE.detectors), detectors - 1
        return replace(state, ahead=NewPart(inner, *map(np.zeros, shapes))), result


def test_a_part_that_is_added_to_the_state_is_carried_without_being_named(monkeypatch):
    monkeypatch.setattr("kinewave.estimation.state_axes.Estimator", WithNewPart)
    monkeypatch.setattr("kinewave.estimation.carry_over.state_axes", state_axes.__wrapped__)
    old = WithNewPart(SITE)
    state, _ = old.advance(None, FIRST, [], with_forecast=False)
    part, random = state.ahead, np.random.default_rng(0)
    for values in (*part.inner, part.by_route_and_cell, part.fixed, part.by_gap):
        values[...] = random.uniform(1, 2, values.shape)

    new = WithNewPart(replace(EDITS["a new route"], detectors=SITE.detectors[::-1]))
    carried = carry_over(state, old, new, FIRST, []).ahead
    np.testing.assert_equal(carried.inner.by_detector, part.inner.by_detector[:, ::-1])
    np.testing.assert_equal(carried.by_route_and_cell, [np.zeros(40), *part.by_route_and_cell])
    np.testing.assert_equal(carried.fixed, part.fixed)
    assert not carried.by_gap.any()

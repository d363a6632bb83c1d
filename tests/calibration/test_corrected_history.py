"""Calibration and evaluation give what they would without the replaced records."""

import numpy as np
import pytest
from msgspec.structs import replace

from kinewave.calibration.corrections import corrected
from kinewave.calibration.fit import fit
from kinewave.feeds.records import TravelTime
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave_replay.evaluation.trial import run_trial
from support.corridors import MONDAY_S, corridor, readings, stop_and_go

SITE = corridor(3.0, step_s=300)
TIMES_S = range(MONDAY_S + 300, MONDAY_S + 7200, 300)
LOOPS = [x for time_s in TIMES_S for x in readings(SITE, stop_and_go, time_s)]
RIGHT = LOOPS + [TravelTime(time_s, "all", 130) for time_s in TIMES_S]
WRONG = [replace(x, speed_kmh=15) for x in LOOPS] + [TravelTime(x, "all", 150) for x in TIMES_S]
CORRECTIONS = [replace(x, revision=1) for x in RIGHT]


@pytest.mark.parametrize("records", [WRONG + CORRECTIONS, CORRECTIONS + WRONG])
def test_calibration_learns_from_the_corrections_alone(records, monkeypatch):
    monkeypatch.setattr("kinewave.calibration.corrections._BLOCK_RECORDS", 7)
    assert fit(SITE, iter(records)) == fit(SITE, RIGHT)


def test_history_without_corrections_keeps_its_order():
    assert list(corrected(RIGHT[::-1])) == RIGHT[::-1]


def test_evaluation_estimates_and_scores_with_the_corrections_alone():
    found, expected = (
        run_trial(Chains(Grid(SITE)), [], sorted(records, key=lambda x: x.time_s), np.arange(9))
        for records in (WRONG + CORRECTIONS, RIGHT)
    )
    np.testing.assert_array_equal(found.field_kmh, expected.field_kmh)
    np.testing.assert_array_equal(found.matches["all"], expected.matches["all"])

"""The usual traffic that planning rests on: calibrated, learnt, and on special days."""

from dataclasses import replace
from datetime import date, datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest

from kinewave.calibration import fit as fitting
from kinewave.calibration.days import Sample
from kinewave.calibration.report import report
from kinewave.calibration.spread import demand_spread
from kinewave.estimation.core.calibration import DAY_TYPES, SiteKnowledge
from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.estimation.forecasting.predictor.usual_day import UsualDay
from kinewave.feeds.records import LoopReading
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import SpecialDay
from support.corridors import MONDAY_S, corridor, readings

SPECIAL = (
    SpecialDay(date(2026, 3, 4), "Match"),
    SpecialDay(date(2026, 3, 17), "Match"),
    SpecialDay(date(2026, 3, 18), "fair"),
    SpecialDay(date(2026, 3, 19), "Sunday"),
)
SITE = corridor(length_km=3.0, step_s=300, special_days=SPECIAL)
FLOW_VPH = (2000, 2000, 4000, 2000, 2800, 1500, 1000)  # from Monday; the match is on Wednesday


def at(day, hour):
    return MONDAY_S + day * 86400 + hour * 3600


def usual_day(site, calibration=None):
    site = replace(site, calibration=calibration or {})
    return UsualDay(Stations(Chains(Grid(site))), SiteKnowledge(site))


def planned(usual, *times_s, state=None):
    return usual.for_planning(state, np.array(times_s, float))


@pytest.fixture(scope="module")
def week():
    """Saturday has only its morning, and d1 misses all of it."""

    def traffic(km, minute):
        return 100 + 0 * km, np.array(FLOW_VPH, float)[(minute // 1440).astype(int)] + 0 * km

    records = [
        record
        for time_s in range(at(0, 0) + 300, at(7, 0) + 1, 300)
        if not at(5, 12) < time_s <= at(6, 0)
        for record in readings(SITE, traffic, time_s)
        if record.detector_id != "d1" or not at(5, 0) < time_s <= at(6, 0)
    ]
    with pytest.MonkeyPatch.context() as patch:  # Both are slow, and planning uses neither.
        patch.setattr(fitting, "tune", lambda *_: None)
        patch.setattr(fitting, "tune_interpolator", lambda *_: None)
        return fitting.fit(SITE, records)


@pytest.fixture(scope="module")
def usual(week):
    return usual_day(SITE, msgspec.to_builtins(week.calibration))


def test_a_weekday_lies_between_its_own_days_and_all_working_days(usual):
    found = planned(usual, at(11, 10), at(9, 10))  # a Friday, and a Wednesday without a match
    assert found.flow_vph.mean(axis=1) == pytest.approx([2500, 2200], rel=0.02)
    assert found.speed_kmh == pytest.approx(100, abs=3)
    assert (found.days.tolist(), found.kinds) == ([4, 4], ["working day"] * 2)
    assert found.spread == pytest.approx(np.log([2000, 2000, 2000, 2800]).std(ddof=1), abs=0.02)
    assert (found.flow_vph.dtype, found.flow_vph.shape) == (np.float32, (2, 4))


def test_sunday_does_not_stand_in_for_the_hours_or_detectors_that_saturday_lacks(usual):
    found = planned(usual, at(12, 10), at(12, 15), at(13, 15))
    assert found.days.tolist() == [1, 0, 1]
    assert found.kinds == ["Saturday", "Saturday", "Sunday"]
    expected = [[1500, np.nan, 1500, 1500], [np.nan] * 4, [1000] * 4]
    np.testing.assert_allclose(found.flow_vph, expected, rtol=0.05)
    assert (np.isnan(found.speed_kmh) == np.isnan(expected)).all()
    assert np.isnan(found.spread).all()


def test_special_days_have_their_own_traffic_or_none(week, usual):
    found = planned(usual, at(15, 10), at(16, 10), at(17, 10))
    assert (found.kinds, found.days.tolist()) == (["Match", "fair", "Sunday"], [1, 0, 1])
    np.testing.assert_allclose(found.flow_vph.mean(axis=1), [4000, np.nan, 1000], rtol=0.03)
    text = "\n".join(report(SITE, week))
    assert "of 7 days; used 7." in text
    assert "The usual 'Match': 24 of 24 hours, from 1 day." in text
    assert "the usual 'fair' (no such day in the history)" in text


def test_a_kind_that_the_site_no_longer_names_is_an_ordinary_day(week):
    site = replace(SITE, settings=replace(SITE.settings, special_days=()))
    found = planned(usual_day(site, msgspec.to_builtins(week.calibration)), at(15, 10))
    assert found.flow_vph.mean() == pytest.approx(2100, rel=0.02)


def test_the_flow_of_single_weekdays_changes_no_forecast(week, usual):
    stored = msgspec.to_builtins(week.calibration)
    for detector in stored["detectors"].values():
        assert "friday" in detector["flow_vph"]
        detector["flow_vph"] = {x: detector["flow_vph"][x] for x in DAY_TYPES}
    times_s = np.arange(at(10, 0), at(13, 0), 1700.0)
    np.testing.assert_array_equal(
        usual.at(usual.start(), times_s), usual_day(SITE, stored).at(usual.start(), times_s)
    )


def test_what_the_service_learns_joins_in_except_on_a_special_day(usual):
    state, seen = usual.start(), np.full((2, 3, 4), [[[80]], [[3000]]], np.float32)
    for day, hour in ((12, 15), (13, 15), (15, 15)):
        state = usual.learn(state, [at(day, hour) + x for x in (150, 450, 750)], seen)
    found = planned(usual, *(at(day, 15.125) for day in (19, 20, 22)), state=state)
    assert found.days.tolist() == [1, 2, 4]
    assert found.flow_vph.mean(axis=1) == pytest.approx([3000, 2000, 2100], rel=0.02)


@pytest.mark.parametrize("day", [(3, 29), (10, 25), (6, 7)])
def test_a_slots_mean_stands_at_its_middle_on_the_local_clock(day):
    rising = {"flow_vph": {"sunday": [10.0 * slot for slot in range(96)]}}
    usual = usual_day(corridor(timezone="Europe/Amsterdam"), {"detectors": {"d0": rising}})
    clocks = (0, 0), (1, 0), (8, 0), (8, 7, 30), (8, 10), (23, 59)
    zone = ZoneInfo("Europe/Amsterdam")
    found = planned(usual, *(datetime(2026, *day, *x, tzinfo=zone).timestamp() for x in clocks))
    assert found.flow_vph[:, 0] == pytest.approx([0, 35, 315, 320, 321.67, 950], abs=0.01)


@pytest.mark.parametrize(
    ("header", "days"),
    [
        ({"format_version": 2, "days": 4, "days_by_type": [3, 0, 1]}, [3, 0, 1]),
        ({"format_version": 1, "days": 3}, [2, 0, 0]),
        ({"format_version": 1, "days": 14}, [10, 2, 2]),
    ],
)
def test_an_older_calibration_serves_for_the_days_that_it_saw(header, days):
    profile = {"flow_vph": {x: [900.0] * 96 for x in DAY_TYPES}}
    usual = usual_day(corridor(), header | {"detectors": {"d0": profile}})
    found = planned(usual, at(0, 9), at(5, 9), at(6, 9))
    assert found.days.tolist() == days
    np.testing.assert_array_equal(found.flow_vph[:, 0], np.where(days, 900, np.nan))


def test_without_any_history_all_is_unknown():
    found = planned(usual_day(SITE), at(0, 9))
    assert found.days.tolist() == [0]
    assert np.isnan([*found.flow_vph[0], *found.speed_kmh[0], *found.spread]).all()


def test_outages_do_not_widen_the_spread():
    levels = np.exp([-0.1, 0, 0.1, 0, 0, 0])
    flow_vph = np.tile(2000 * levels[:, None, None], (1, 288, 5)).astype(np.float32)
    flow_vph[3], flow_vph[4], flow_vph[5, ::2] = 0, 30, np.nan  # days on which the feed failed
    flow_vph[0, :, 0] /= 2  # a detector that lost a lane
    assert demand_spread(flow_vph) == pytest.approx(0.1, abs=1e-3)
    assert np.isnan(demand_spread(flow_vph[2:4])).all()


def test_a_rare_special_day_keeps_its_place_in_a_long_history():
    fairs = tuple(SpecialDay(date(2026, month, 10), "fair") for month in (8, 9, 10))
    sample = Sample(corridor(step_s=300, special_days=fairs))
    sample.add(LoopReading(at(day, 1), "d0", 100) for day in range(365))
    assert len(sample.days) == 84
    assert {x.day for x in fairs} <= sample.days.keys()

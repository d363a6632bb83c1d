import dataclasses
import json
from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from kinewave.calibration.days import Sample
from kinewave.calibration.descent import Schedule
from kinewave.calibration.examples import WIDTH, Examples
from kinewave.calibration.fit import fit
from kinewave.calibration.learning import learn
from kinewave.commands.calibrate import calibrate
from kinewave.errors import InputError
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.forecasting.predictor import network, weights
from kinewave.estimation.forecasting.predictor.features import Inputs
from kinewave.estimation.sensing.lanes import join_lanes
from kinewave.feeds.records import LoopReading, TravelTime
from kinewave.road.folder import load_site, save_site
from support.corridors import MONDAY_S, corridor, readings, speed_error_kmh

SITE = corridor(step_s=300)
NOT_FINITE = weights.as_stored(
    [{x: np.nan * y for x, y in weights.pretrained()[0].items()}]
).weights


def commute(km, minute):
    """A queue behind km 4.5 each day from 07:00 to 09:00, with 360 vehicles a km at a stop."""
    hour = minute / 60 % 24
    queued = (hour >= 7) & (hour < 9) & (km < 4.5)
    return np.where(queued, 30.0, 105.0), np.where(
        (hour >= 6.5) & (hour < 9), 4188.0, 2000.0
    ) + 0 * km


def history(days, spoil=lambda record: record):
    times_s = range(MONDAY_S + 300, MONDAY_S + days * 86400 + 1, 300)
    return [spoil(record) for time_s in times_s for record in readings(SITE, commute, time_s)]


@pytest.fixture(scope="module")
def calibration():
    def reading_high(record):
        is_biased = record.detector_id == "d2" and record.speed_kmh > 75
        return replace(record, speed_kmh=record.speed_kmh + 8) if is_biased else record

    return fit(SITE, history(3, reading_high)).calibration


def calibrated(calibration):
    return dataclasses.replace(SITE, calibration=msgspec.to_builtins(calibration))


def test_it_finds_the_diagram_the_bias_and_the_noise(calibration):
    queued, beyond = calibration.detectors["d4"], calibration.detectors["d6"]
    assert queued.jam_density_vpkm == pytest.approx(360, rel=0.03)
    assert queued.capacity_vph == pytest.approx(4188, rel=0.08)
    assert calibration.detectors["d5"].discharge_vph == pytest.approx(4188, rel=0.03)
    assert queued.speed_noise_kmh == pytest.approx(2, rel=0.15)
    assert queued.occupancy_per_vpkm == pytest.approx(0.65 / 3, rel=0.05)
    assert calibration.detectors["d2"].speed_bias_kmh == pytest.approx(8, abs=0.5)
    assert (beyond.capacity_vph, beyond.jam_density_vpkm) == (None, None)


def test_it_finds_the_usual_day_and_leaves_unseen_days_unknown(calibration):
    profile = calibration.detectors["d1"].speed_kmh
    assert list(profile) == ["weekday", "monday", "tuesday", "wednesday"]
    assert [profile["weekday"][slot] for slot in (27, 28, 35, 36)] == pytest.approx(
        [105, 30, 30, 105], abs=2
    )
    assert calibration.routes["all"].travel_time_s["weekday"][12] == pytest.approx(204, abs=4)


def test_history_foresees_the_daily_queue_that_a_cold_start_cannot(calibration):
    def error_kmh(site):
        estimator, state = Estimator(site), None
        half_past_six_s = MONDAY_S + 3 * 86400 + 23_400
        for time_s in range(half_past_six_s - 3600, half_past_six_s + 1, 300):
            state, _ = estimator.advance(
                state, time_s // 300, readings(site, commute, time_s), (), False
            )
        return speed_error_kmh(estimator, commute, estimator.forecast(state).horizons[-2:])

    untuned = replace(calibration, predictor=None)
    assert error_kmh(calibrated(calibration)) < min(10, error_kmh(calibrated(untuned)))
    assert error_kmh(SITE) > 40


def test_the_usual_day_keeps_to_the_local_clock_when_it_changes():
    zone, site = ZoneInfo("Europe/Amsterdam"), corridor(step_s=300, timezone="Europe/Amsterdam")
    trips = [
        TravelTime(
            datetime(2026, 3, day, 8, 5, tzinfo=zone).timestamp() + trip_s, "all", trip_s, 10
        )
        for day, trip_s in ((27, 400), (30, 500))
    ]
    usual_s = fit(site, trips).calibration.routes["all"].travel_time_s["weekday"]
    assert {slot: value for slot, value in enumerate(usual_s) if value} == {32: 450}


@pytest.mark.parametrize("order", [1, -1])
def test_a_vehicle_that_is_matched_again_and_again_makes_no_usual_jam(case, order):
    folder = case("bluetooth-one-vehicle-repeated")
    found = fit(folder.site, folder.read("matches.csv")[::order]).calibration
    usual_s = list(filter(None, found.routes["all"].travel_time_s["weekday"]))
    assert len(usual_s) >= 4
    assert 135 < min(usual_s) <= max(usual_s) < 145


def test_a_jam_that_few_matches_show_is_kept_without_detectors():
    times_s = [200, 230, 265, 305, 350, 400]
    trips = [TravelTime(MONDAY_S + 1800 * n + 60 + x, "all", x) for n, x in enumerate(times_s)]
    usual_s = fit(SITE, trips).calibration.routes["all"].travel_time_s["weekday"]
    assert list(filter(None, usual_s)) == times_s


def test_a_trip_over_midnight_counts_on_the_day_that_it_began():
    trips = [TravelTime(MONDAY_S + 5 * 86400 + x, "all", 200) for x in (-7200, 60)]
    profile = fit(SITE, trips).calibration.routes["all"].travel_time_s
    assert (profile["weekday"][95], "saturday" in profile) == (200, False)


def test_a_long_history_is_sampled_alike_in_any_order():
    records = [LoopReading(MONDAY_S + day * 86400 + 600, "d0", 100 + day) for day in range(400)]
    samples = [Sample(SITE), Sample(SITE)]
    samples[0].add(records)
    for record in records[::-1]:
        samples[1].add([record])
    assert samples[0].days.keys() == samples[1].days.keys()
    assert (len(samples[0].days), len(samples[0].dates_seen)) == (84, 400)
    newest = max(samples[0].dates_seen)
    assert sum((newest - day).days < 130 for day in samples[0].days) > 50


def test_lanes_in_history_are_added_up():
    sample = Sample(SITE)
    sample.add(LoopReading(MONDAY_S + 300, "d0", 600 * n, 60.0 * n, lane=str(n)) for n in (1, 2, 3))
    ((_, lanes),) = sample.lanes(*sample.days.values())
    every = np.ones(3, bool)
    found = join_lanes(lanes, sample.expected_lanes(), every, every)
    assert (found.flow_vph[0], found.speed_kmh[0]) == pytest.approx((3600, 120))


def test_the_loss_is_least_for_the_true_chance_and_the_true_quantiles():
    """Nothing tells the examples apart. A quarter are queues, and each part is spread evenly."""
    random, (start, *_) = np.random.default_rng(0), weights.pretrained()
    shape = (64, WIDTH, 1)
    came_kmh = np.where(
        random.random(shape) < 0.25, random.uniform(20, 60, shape), random.uniform(80, 120, shape)
    )
    sizes = [
        start[x].shape[y]
        for x, y in (("lead", 0), ("free_anchors", 1), ("queue_anchors", 1), ("flow_anchors", 1))
    ]
    inputs = Inputs(
        np.zeros((*shape[:2], len(start["first"]))),
        *(np.zeros((*shape, x)) for x in sizes),
        *(np.full(shape[:2], x) for x in (90.0, 30.0)),
    )
    examples = Examples(
        inputs, came_kmh, 0 * came_kmh, np.zeros((1, 6, WIDTH, WIDTH)), np.zeros(64, int)
    )
    learnt = learn(start, start, examples, Schedule(200, 8, 3e-3, 0), random)
    said = network.answer(learnt, Inputs(*(x[0, :1] for x in inputs)), lambda _, x: 0 * x)
    assert said.log_odds[0, 0] == pytest.approx(np.log(1 / 3), abs=0.15)
    assert said.queue_kmh[0] == pytest.approx(20 + 40 * np.array(network.QUEUE_LEVELS), abs=2.5)
    assert said.free_kmh[0] == pytest.approx(80 + 40 * np.array(network.FREE_LEVELS), abs=2.5)


def test_the_command_saves_and_says_what_one_morning_cannot_tell(tmp_path, capsys):
    save_site(dataclasses.replace(SITE, calibration={"wave_speed_kmh": 17.0}), tmp_path / "site")
    rows = [f"{r.time_s},{r.detector_id},{r.flow_vph},{r.speed_kmh}" for r in history(1)[420:840]]
    (tmp_path / "past.csv").write_text("\n".join(["time,detector_id,flow_vph,speed_kmh", *rows]))
    calibrate(tmp_path / "site", [tmp_path / "past.csv"])
    found, unknown = capsys.readouterr().out.split("Not determined")
    assert "The usual weekday: 5 of 24 hours" in found
    assert "capacity (no flows, or no breakdown seen): d5, d6" in unknown
    assert "the predictor's tuning" in unknown
    assert json.loads((tmp_path / "site/calibration.json").read_text())["wave_speed_kmh"] == 17
    Estimator(load_site(tmp_path / "site"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda saved: saved.update(format_version=4), "format_version is 4"),
        (lambda saved: saved["predictor"].update(weights="abcd"), "predictor is damaged"),
        (lambda saved: saved["predictor"].update(weights="é"), "predictor is damaged"),
        (lambda saved: saved["predictor"].update(weights=NOT_FINITE), "predictor is damaged"),
        (lambda saved: saved["detectors"]["d0"].update(capacity_vph="high"), "capacity_vph"),
        (lambda saved: saved["detectors"]["d0"].update(free_speed_kmh=0), "free_speed_kmh"),
        (lambda saved: saved["detectors"]["d0"]["flow_vph"]["weekday"].pop(), "96 values"),
    ],
)
def test_a_damaged_calibration_is_named(calibration, change, cause):
    site = calibrated(calibration)
    change(site.calibration)
    with pytest.raises(InputError, match=f"calibration.json: .*{cause}"):
        Estimator(site)


def test_files_without_a_record_of_the_site_are_refused():
    with pytest.raises(InputError, match="no reading"):
        fit(SITE, [LoopReading(MONDAY_S, "elsewhere", 100)])

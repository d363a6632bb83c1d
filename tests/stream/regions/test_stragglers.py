"""Stragglers wait for the final estimate, and the few things that cannot wait do not."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinewave.estimation.estimator import Estimator
from kinewave.feeds.records import Event, LoopReading, TravelTime
from kinewave.road.corridor import build_corridor
from kinewave.road.network import Settings
from kinewave.stream.routing.batcher import Batcher
from kinewave_replay.synthetic.sensors import PUNCTUAL
from kinewave_replay.synthetic.simulation import simulate_records
from support.api import MIDNIGHT_S
from support.incident import BLOCKED
from support.incident import SITE as INCIDENT_SITE
from support.scheduling import Rig, highest_revisions
from support.streaming import START, START_S, Digest, in_order, readings

NAMES = [f"d{n}" for n in range(40)]
SITE = build_corridor([(x, n / 10) for n, x in enumerate(NAMES)], [("r", 0.0, 1.0)], Settings())


def rig_for(wait_s=None):
    return Rig(Digest(SITE), wait_s)


def usually_late(minutes, seed=0, names=NAMES):
    """20 to 100 s, and 3% up to ten minutes more."""
    random = Random(seed)
    return [
        (x, x.time_s + random.uniform(20, 100) + (random.random() < 0.03) * random.uniform(0, 600))
        for x in readings(range(minutes), detectors=names)
    ]


def late_by(seconds, records):
    return [(x, x.time_s + seconds) for x in records]


def check_final(rig, arrivals, at_least):
    assert len(rig.final_speeds) >= at_least
    assert rig.final_speeds == in_order(SITE, [x for x, _ in arrivals], list(rig.final_speeds))


@pytest.mark.parametrize("seed", range(3))
def test_a_late_feed_costs_two_estimates_and_one_forecast_and_ends_as_a_punctual_one(seed):
    rig, arrivals = rig_for(), usually_late(90, seed)
    rig.play(arrivals)
    check_final(rig, arrivals, 75)
    assert 95 <= rig.batcher.wait_s <= 110
    assert rig.estimator.calls < 2 * len(rig.speeds)
    assert max(rig.times_published.values()) <= 3
    assert {rig.times_published[START + x] for x in range(5, 75)} == {2}
    assert [x[:2] for x in rig.forecasts] == [(x, 0) for x in rig.speeds if x % 5 == 0]


def test_a_punctual_feed_has_each_step_computed_once_and_published_again_as_final():
    rig, arrivals = rig_for(), late_by(1, readings(range(40), detectors=NAMES))
    rig.play(arrivals)
    check_final(rig, arrivals, 24)
    assert rig.estimator.calls == len(rig.speeds) == 40
    assert [x[1] for x in rig.published if x[0] == START + 9] == [0, 1]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.randoms(use_true_random=False), st.sampled_from([None, 30, 200]), st.booleans())
def test_no_number_depends_on_where_the_batches_are_cut_or_on_restarts(random, wait_s, is_prompt):
    seed = Random(random.random())
    records = readings(range(36), detectors=NAMES[:8])
    arrivals = late_by(1, records) if is_prompt else usually_late(36, seed.random(), NAMES[:8])
    arrivals = [
        (x, max(y, START_S + 970) if 10 < x.time_s % 3600 / 60 < 15 else y) for x, y in arrivals
    ]
    for minute in range(0, 36, 3):
        trip = TravelTime(START_S + 60 * minute - 5.0, "r", 90.0)
        arrivals.append((trip, trip.time_s + seed.choice([3, 7, 25, 300])))
    for number in range(3):
        time_s = START_S + 300.0 * seed.randrange(1, 7) + seed.choice([1.5, 20, 130])
        start_s = time_s - seed.choice([-600, 0, 400])
        arrivals.append((Event(time_s, f"e{number}", "road_closure", "main", start_s), time_s))

    steady, jumpy = rig_for(wait_s), rig_for(wait_s)
    for record, received_s in sorted(arrivals, key=lambda arrival: arrival[1]):
        steady.deliver([record], received_s, compute=False, cut=False)
        compute = seed.random() < 0.5
        jumpy.deliver([record], received_s, compute, cut=seed.random() < 0.7)
        if compute and seed.random() < 0.05:
            jumpy.restart()
    for rig in (steady, jumpy):
        rig.deliver([], START_S + 3600)
    assert jumpy.shown == steady.shown
    assert highest_revisions(jumpy.forecasts) == highest_revisions(steady.forecasts)
    assert jumpy.final_speeds == steady.final_speeds
    assert len(steady.final_speeds) > 36


@pytest.mark.parametrize("silent", [NAMES, NAMES[:12]], ids=["all", "one provider"])
def test_an_outage_that_ends_acts_at_once_and_its_forecasts_stay(silent):
    rig, back_s = rig_for(), START_S + 20 * 60 + 30
    arrivals = [
        (x, back_s if x.detector_id in silent and x.time_s > START_S + 600 else received_s)
        for x, received_s in late_by(1, readings(range(21), detectors=NAMES))
    ]
    rig.play(arrivals)
    issued = list(rig.forecasts)
    rig.deliver([], back_s + 4.1)
    assert rig.speeds == in_order(SITE, [x for x, _ in arrivals], range(START, START + 21))
    assert rig.forecasts == issued
    rig.play(late_by(1, readings([21, 22], detectors=NAMES)))
    assert rig.batcher.wait_s < 60


def test_a_detector_that_is_always_late_still_reaches_the_present_estimate():
    class Noting(Digest):
        def advance(self, state, step, measurements, events, events_ahead):
            age_s.append(60 * step - used_s.get(state and state.digest.tobytes(), START_S))
            return super().advance(state, step, measurements, events)

        def estimate(self, state, step, measurements, events):
            after, *rest = super().estimate(state, step, measurements, events)
            own_s = [x.time_s for x in measurements if x.detector_id == "d0"]
            before_s = used_s.get(state and state.digest.tobytes(), START_S)
            used_s[after.digest.tobytes()] = max([before_s, *own_s])
            return after, *rest

    age_s, used_s = [], {}  # of that detector's newest reading behind each state
    rig = Rig(Noting(SITE), None)
    arrivals = late_by(1, readings(range(60), detectors=NAMES[1:]))
    arrivals += late_by(200, readings(range(57), detectors=NAMES[:1]))
    rig.play(arrivals)
    check_final(rig, arrivals, 44)
    assert rig.batcher.wait_s == 3
    assert max(age_s) <= 200 + 360
    assert max(count for step, count in rig.times_published.items() if step > START + 10) == 2


def test_a_correction_of_the_newest_step_shows_at_once_and_an_older_one_when_final():
    rig, records = rig_for(), readings(range(10), detectors=NAMES)
    rig.play(late_by(1, records))
    newest, second, older = (
        LoopReading(START_S + 60.0 * minute, name, 3000.0, 115.6, revision=1)
        for minute, name in ((9, "d0"), (9, "d1"), (5, "d0"))
    )
    rig.play([(newest, START_S + 560), (second, START_S + 570), (older, START_S + 570)])
    rig.deliver([], START_S + 590)
    assert rig.speeds == in_order(SITE, [*records, newest], range(START, START + 10))
    rig.deliver([], START_S + 1500)
    check_final(rig, late_by(0, [*records, newest, second, older]), 10)


def test_an_incident_is_raised_while_its_step_waits_and_keeps_its_id():
    site, (incident,) = INCIDENT_SITE, BLOCKED.incidents
    records = [x for x, _ in simulate_records(site, MIDNIGHT_S, 30, BLOCKED, PUNCTUAL)]
    moments_s = {}
    for wait_s in (60, 400):
        rig = Rig(Estimator(site), wait_s)
        for record in sorted(records, key=lambda record: record.time_s):
            rig.deliver([record], record.time_s + 70)
            if any(x.kind == "incident" for x in rig.alerts):
                moments_s.setdefault(wait_s, record.time_s + 70)
        (alert,) = (x for x in rig.alerts if x.kind == "incident")
        assert incident.start_s < alert.time_s <= moments_s[wait_s] - 70
    assert moments_s[400] <= moments_s[60] < incident.start_s + 600


def test_steps_stop_running_early_if_travel_times_usually_follow_the_loops():
    rig = rig_for()
    arrivals = late_by(1, readings(range(60), detectors=NAMES[:4]))
    arrivals += late_by(25, [TravelTime(START_S + 60.0 * x - 5, "r", 90.0) for x in range(60)])
    rig.play(arrivals)
    assert rig.shown == in_order(SITE, [x for x, _ in arrivals], list(rig.shown))
    assert [revision for _, revision, _ in rig.forecasts] == [0] * 12


def test_an_event_reaches_the_forecast_on_show_while_the_next_one_waits():
    rig, entered_s = rig_for(wait_s=200), START_S + 630
    rig.play(late_by(150, readings(range(8), detectors=NAMES)))
    rig.deliver([], entered_s)
    (step, _, before), estimates = rig.forecasts[-1], rig.speeds
    rig.deliver([Event(entered_s, "e", "road_closure", "main", entered_s)], entered_s)
    assert (step, rig.forecasts[-1][:2]) == (START + 5, (START + 5, 1))
    assert rig.forecasts[-1][2] != before
    assert rig.speeds == estimates


def test_a_recording_that_ends_has_all_its_records_in_its_last_steps():
    rig, arrivals = rig_for(), usually_late(40)
    rig.play(arrivals)
    issued = list(rig.forecasts)
    rig.stand_still()
    assert rig.speeds == in_order(SITE, [x for x, _ in arrivals], sorted(rig.speeds))
    assert rig.forecasts[: len(issued)] == issued
    assert len({step for step, _, _ in rig.forecasts}) == len(rig.forecasts)


def test_a_punctual_recording_may_stand_still_in_the_middle_of_a_step():
    whole, halted, records = rig_for(), rig_for(), readings(range(12), detectors=NAMES)
    whole.play(late_by(0, records))
    halted.play(late_by(0, records[:-60]))
    halted.stand_still()
    halted.play(late_by(0, records[-60:]))
    assert halted.speeds == whole.speeds
    assert highest_revisions(halted.forecasts) == highest_revisions(whole.forecasts)


def test_a_silence_of_the_datas_clock_is_told_once_as_a_pause_and_once_as_a_standstill():
    batcher = Batcher(60, None, 900, START_S)
    cuts = [x.cut for silence_s in (0, 2, 0, 3, 6, 0, 7) for x in batcher.cut(silence_s)]
    assert cuts == ["between", "pause", "standstill"]


@pytest.mark.parametrize(
    ("delays_s", "wait_s"),
    [
        ([0] * 40, 0),
        ([30] * 40, 32),
        ([5] * 36 + [40] * 4, 42),  # A tenth of the records is worth 35 s,
        ([5] * 36 + [240] * 4, 7),  # but not four minutes.
        ([600] * 40, 602),
    ],
)
def test_the_wait_is_learnt_from_the_feed_and_not_from_its_repeats(delays_s, wait_s):
    rig, records = rig_for(), readings(range(40), detectors=NAMES)
    arrivals = [(x, x.time_s + delays_s[NAMES.index(x.detector_id)]) for x in records]
    arrivals += [(x, received_s + 120) for x, received_s in arrivals]
    arrivals += late_by(850, [LoopReading(START_S + 60.0 * x, "d0", 1.0) for x in range(40)])
    rig.play(x for x in arrivals if x[1] < START_S + 2400)
    assert rig.batcher.wait_s == wait_s

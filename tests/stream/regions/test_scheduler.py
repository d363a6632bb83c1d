"""The delayed filter, from arrivals to results, with no server."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinewave.estimation.estimator import Estimator
from kinewave.feeds.records import Event, TravelTime, source_of
from kinewave.stream.routing.clock import DataClock
from support.scheduling import Rig
from support.streaming import START, START_S, Alerting, Digest, corridor, in_order, readings

SITE = corridor()


@st.composite
def deliveries(draw, minutes):
    """Records with their arrivals: in any order, up to 15 minutes late, some of them twice."""
    records = readings(minutes, detectors="ab")
    records += [TravelTime(START_S + 60 * minute - 7.5, "r", 90.0) for minute in minutes[::3]]
    sent = records + draw(st.lists(st.sampled_from(records), max_size=10))
    delays = st.sampled_from([0, 0, 1, 59, 60, 61, 300, 899, 900])
    arrivals = [(record.time_s + draw(delays), record) for record in draw(st.permutations(sent))]
    return records, sorted(arrivals, key=lambda arrival: arrival[0])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(deliveries([*range(20), *range(500, 506)]), st.randoms(use_true_random=False), st.booleans())
def test_any_order_delay_repeat_and_restart_ends_as_delivery_in_order(sent, random, on_data_clock):
    records, arrivals = sent
    rig, clock = Rig(), DataClock(900)
    for received_s, record in arrivals:
        released = [(received_s, record)]
        if on_data_clock:
            released = clock.offer(record.time_s, source_of(record), record)
        for clock_s, item in released:
            compute = random.random() < 0.5
            rig.deliver([item], clock_s, compute)
            if compute and random.random() < 0.1:
                rig.restart()
    rig.stand_still()

    assert not clock.refused
    assert {START + minute for minute in [*range(20), *range(500, 506)]} <= rig.speeds.keys()
    assert min(rig.speeds) == START
    assert not rig.speeds.keys() & set(range(START + 35, START + 500))
    assert rig.speeds == in_order(SITE, records, sorted(rig.speeds))
    assert rig.scheduler.ledger.counters["accepted"] == len(records)


@settings(derandomize=True, deadline=None, max_examples=3)
@given(deliveries(list(range(1, 7))))
def test_the_real_filter_too_ends_as_with_delivery_in_order(sent):
    records, arrivals = sent
    estimator = Estimator(SITE)
    rig = Rig(estimator)
    for index, (received_s, record) in enumerate(arrivals):
        rig.deliver([record], received_s, compute=index % 4 == 0)
    rig.stand_still()

    state = None
    for step in range(START + 1, START + 7):
        own = [x for x in records if (step - 1) * 60 < x.time_s <= step * 60]
        state, result = estimator.advance(state, step, own)
        np.testing.assert_array_equal(rig.speeds[step], result.estimate.speed_kmh)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(deliveries(list(range(12))))
def test_a_revision_has_the_same_numbers_however_seldom_the_worker_computes(sent):
    eager, busy = Rig(), Rig()
    for index, (received_s, record) in enumerate(sent[1]):
        eager.deliver([record], received_s)
        busy.deliver([record], received_s, compute=index % 7 == 6)
    assert busy.published
    assert all(message in eager.published for message in busy.published)


def test_a_step_runs_when_its_data_is_in_or_the_wait_is_over():
    rig = Rig()
    rig.on_time(range(3))
    assert max(rig.speeds) == START + 2

    rig.deliver(readings([3], detectors="ab"), START_S + 180)
    rig.deliver([], START_S + 240)
    assert max(rig.speeds) == START + 2
    rig.deliver([], START_S + 240.001)
    assert max(rig.speeds) == START + 3


def test_a_straggler_waits_until_its_step_is_final_and_a_repeat_changes_nothing():
    rig = Rig()
    rig.on_time(range(6))
    late = TravelTime(START_S + 170, "r", 80)
    rig.published.clear()
    rig.deliver([late], START_S + 310)
    rig.deliver([late, *readings([5])], START_S + 320)
    assert rig.published == []
    assert rig.scheduler.ledger.counters["repeated"] == 4

    rig.on_time(range(6, 20))
    steps = range(START, START + 4)
    assert [(x.step, x.revision) for x in rig.settled] == [(step, 1) for step in steps]
    assert rig.final_speeds == in_order(SITE, [late, *readings(range(4))], steps)


def test_a_short_silence_is_stepped_through_and_weeks_cost_nothing():
    estimator = Digest(SITE)
    rig = Rig(estimator)
    minutes = [0, 1, 90, 40_000, 40_001]
    rig.on_time(minutes)
    rig.stand_still()
    assert sorted(rig.speeds) == [START + minute for minute in [*range(91), 40_000, 40_001]]
    assert estimator.calls == 93
    assert rig.scheduler.ledger.counters["restarts:gap"] == 1


def test_the_nowcast_uses_early_data_and_leaves_the_state_alone():
    rig = Rig()
    rig.on_time(range(3))
    early = readings([3], detectors="a")
    rig.deliver(early, START_S + 190)
    expected = in_order(SITE, readings(range(3)) + early, range(START, START + 4))
    assert rig.scheduler.nowcast(START + 3).estimate.speed_kmh.tolist() == expected[START + 3]
    assert rig.scheduler.head == START + 2


def closure(entered_minute, start_minute, **changes):
    event = Event(
        START_S + 60 * entered_minute, "e", "road_closure", "main", START_S + 60 * start_minute
    )
    return msgspec.structs.replace(event, **changes)


@pytest.mark.parametrize(("start", "first_minute"), [(12, 12), (-100, 6), (30, 20)])
def test_an_event_reaches_back_to_its_start_the_late_limit_or_the_newest_forecast(
    start, first_minute
):
    rig = Rig()
    rig.on_time(range(22))
    rig.deliver([closure(21, start)], START_S + 21 * 60)
    rig.on_time(range(22, 50))
    acting = [minute for minute, events in rig.events_by_minute.items() if events]
    assert acting == list(range(first_minute, 34))


def test_a_withdrawal_leaves_the_past_alone_and_versions_may_come_in_any_order():
    first, changed = closure(3, 3), closure(6, 5, description="later than thought")
    withdrawn = closure(9, 5, withdrawn=True)
    ending = msgspec.structs.replace(changed, end_s=withdrawn.time_s)
    outcomes = []
    for versions in ([first, changed, withdrawn], [withdrawn, changed, first, changed]):
        rig = Rig()
        rig.on_time(range(11))
        for event in versions:
            rig.deliver([event], START_S + 600)
        rig.on_time(range(11, 40))
        assert [rig.events_by_minute[x] for x in (2, 3, 4, 5, 8, 9, 20)] == [
            [first],
            [changed],
            [changed],
            [ending],  # The forecast of minute 5 was the newest.
            [ending],
            [withdrawn],
            [withdrawn],
        ]
        outcomes.append(rig.speeds)
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(
    ("standing", "alert_id", "then"),
    [
        ([closure(2, 30)], None, "withdrawal"),  # It had yet to start.
        ([closure(2, 2, end_s=START_S + 420)], None, "standing"),  # It had ended.
        ([], "incident-a-1", "withdrawal"),  # a dismissal
        ([], None, "standing"),
    ],
)
def test_what_the_newest_forecast_is_told_of_a_withdrawal(standing, alert_id, then):
    rig, withdrawal = Rig(), closure(8, 2, withdrawn=True, alert_id=alert_id)
    rig.on_time(range(9))
    rig.deliver([*standing, withdrawal], START_S + 480)
    rig.restart()
    rig.on_time(range(9, 30))
    assert rig.events_by_minute[4] == standing
    assert rig.events_by_minute[5] == (standing if then == "standing" else [withdrawal])


def test_an_alert_is_raised_once_when_a_revision_moves_it_and_cleared_when_one_removes_it():
    rig = Rig(Alerting(SITE))
    rig.on_time(range(5))
    rig.deliver([TravelTime(START_S + 240, "r", 300)], START_S + 240)
    rig.stand_still()
    rig.deliver([TravelTime(START_S + 120, "r", 300)], START_S + 240)
    rig.stand_still()
    rig.restart()
    rig.on_time([5, 6])
    assert [(x.alert_id, x.cleared_s) for x in rig.alerts] == [(f"i{START + 4}", None)]

    rig.deliver([TravelTime(START_S + x, "r", 90) for x in (120, 240)], START_S + 360)
    rig.stand_still()
    assert [(x.alert_id, x.cleared_s) for x in rig.alerts[1:]] == [(f"i{START + 4}", START_S + 360)]


@pytest.mark.parametrize("failure", ["error", "estimate", "forecast"])
def test_a_step_that_fails_or_is_not_finite_restarts_the_region_and_clears_its_alerts(
    failure, caplog
):
    estimator = Alerting(SITE)
    sound = estimator.advance

    def spoilt(traffic):
        return replace(traffic, flow_vph=traffic.flow_vph * np.float32("nan"))

    def fragile(state, step, measurements, events, events_ahead):
        after, result = sound(state, step, measurements, events)
        if step != START + 5 or state is None:
            return after, result
        if failure == "error":
            raise FloatingPointError
        if failure == "estimate":
            return after, replace(result, estimate=spoilt(result.estimate))
        horizons = tuple(map(spoilt, result.forecast.horizons))
        return after, replace(result, forecast=replace(result.forecast, horizons=horizons))

    estimator.advance = fragile
    rig = Rig(estimator)
    rig.on_time(range(2))
    rig.deliver([TravelTime(START_S + 60, "r", 300)], START_S + 70)
    rig.on_time(range(2, 8))
    rig.stand_still()
    assert sorted(rig.speeds) == list(range(START, START + 8))
    assert rig.scheduler.results[START + 5].restarted == "diverged"
    assert rig.scheduler.ledger.counters["restarts:diverged"] == 1
    assert [alert.cleared_s for alert in rig.alerts] == [None, START_S + 300]
    assert "FloatingPointError" in caplog.text


def test_other_weights_of_the_predictor_revise_the_open_steps(monkeypatch):
    region = Rig()
    region.on_time(range(1, 6))
    region.restart()
    assert not region.scheduler.ledger.stale
    digests = iter(("those that it was saved with", "others"))
    monkeypatch.setattr("kinewave.stream.regions.scheduler.pretrained_digest", digests.__next__)
    region.restart()
    assert len(region.scheduler.ledger.stale) == 5

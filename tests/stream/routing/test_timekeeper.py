"""The machine's clock, the readings' times and the truth, in the ways that they can disagree."""

import pytest

from kinewave.stream.backends.protocols import LOOPS, Entry, Place
from kinewave.stream.routing.merge import Decoded
from kinewave.stream.routing.timekeeper import UNOPPOSED_S, Timekeeper
from kinewave.stream.settings import ServiceSettings
from support.streaming import START_S, corridor, readings

DAY_S = 86_400
WRONG_S = 40 * DAY_S


class Rig:
    """A minute passes at a time. `machine_s` and `feed_s` are how far off those two clocks are."""

    def __init__(self, clock="wall"):
        self.settings, self.now_s, self.sent = ServiceSettings(clock=clock), START_S, []
        self.keeper = Timekeeper(self.settings, corridor())
        self.live(20)

    def restart(self, after_s):
        old, self.keeper = self.keeper, Timekeeper(self.settings, corridor())
        self.keeper.start_at(old.clock_s)
        self.keeper.state, self.keeper.batches = old.state, old.batches
        self.now_s += after_s

    def round(self, machine_s=0, records=()):
        self.keeper.look(self.now_s + machine_s, self.now_s)
        for record in records:
            entry = Entry(Place(LOOPS, 0), 0, self.now_s + machine_s, b"")
            self.keeper.offer(Decoded(entry, record, 0))
        self.keeper.end_round(is_done=True, silence_s=2)
        self.sent += records

    def live(self, minutes, machine_s=0, feed_s=0, detectors="abc"):
        for _ in range(minutes):
            self.now_s += 60
            self.round(machine_s, readings([0], self.now_s + feed_s, detectors))

    def wait(self, seconds, machine_s=0):
        self.round(machine_s)
        self.now_s += seconds
        self.round(machine_s)

    @property
    def restarts_s(self):
        return [x.restart_s for x in self.keeper.batches if x.restart_s is not None]

    def assert_well(self, refused=()):
        assert (self.keeper.clock_s, self.keeper.problem()) == (self.now_s, "")
        assert [item.record for item, _ in self.keeper.refused] == list(refused)
        passed = [x.record for batch in self.keeper.batches for x in batch.arrivals]
        assert passed == [record for record in self.sent if record not in refused]


@pytest.mark.parametrize("machine_s", [WRONG_S, 3600, -3600, -WRONG_S])
@pytest.mark.parametrize("is_restarted", [False, True])
def test_while_only_the_machine_is_wrong_it_follows_the_readings_and_says_so(
    machine_s, is_restarted
):
    rig = Rig()
    if is_restarted:
        rig.restart(after_s=30)
    for _ in range(30):
        rig.live(1, machine_s)
        assert rig.keeper.clock_s == rig.now_s
        assert "and the machine's at" in rig.keeper.problem()
    rig.live(1)
    rig.assert_well()
    assert not rig.restarts_s


def test_a_jump_that_it_has_seen_is_not_believed_just_because_it_lasts():
    rig = Rig()
    rig.wait(3600, WRONG_S)
    rig.restart(after_s=0)
    rig.wait(3600, WRONG_S)
    assert rig.keeper.clock_s == START_S + 1200
    rig.live(1)
    rig.assert_well()


def test_after_a_jump_without_readings_the_machine_is_believed_again_once_it_is_right():
    rig = Rig()
    rig.wait(3600, WRONG_S)
    rig.wait(UNOPPOSED_S)
    rig.assert_well()


@pytest.mark.parametrize("has_feed", [True, False])
def test_a_real_outage_of_days_is_followed(has_feed):
    rig = Rig()
    rig.restart(after_s=3 * DAY_S)
    rig.round()
    assert rig.keeper.problem()
    rig.live(1) if has_feed else rig.wait(UNOPPOSED_S)
    rig.assert_well()


@pytest.mark.parametrize("machine_s", [WRONG_S, 3600])
@pytest.mark.parametrize("is_corrected", [True, False])
def test_a_start_on_a_wrong_clock_is_undone_by_the_machine_or_the_readings(machine_s, is_corrected):
    rig = Rig()
    rig.restart(after_s=30)
    rig.wait(30, machine_s)
    assert rig.keeper.clock_s == rig.now_s + machine_s
    if is_corrected:
        rig.round()
    else:
        rig.live(3, machine_s)
        assert rig.keeper.clock_s == rig.now_s
        rig.live(1)
    rig.assert_well()
    assert rig.restarts_s == [START_S + 1200]


@pytest.mark.parametrize(("clock", "wrong_s"), [("wall", WRONG_S), ("wall", 3600), ("data", DAY_S)])
def test_when_every_witness_was_wrong_it_comes_back_with_them(clock, wrong_s):
    rig, machine_s = Rig(clock), wrong_s if clock == "wall" else 0
    rig.live(20, machine_s, wrong_s)
    assert rig.keeper.clock_s == rig.now_s + wrong_s
    assert rig.keeper.certain_s() == START_S + 1200
    rig.live(1)
    rig.assert_well()
    assert rig.restarts_s == [START_S + 1200]


def test_two_readings_of_a_far_date_move_nothing():
    rig = Rig("data")
    strays = readings([0], START_S + WRONG_S, "ab")
    rig.round(records=strays)
    assert "wait for others to confirm them" in rig.keeper.problem()
    rig.live(1)
    rig.assert_well(refused=strays)


def test_a_backlog_from_a_real_outage_does_not_undo_what_came_after_it():
    rig = Rig()
    rig.restart(after_s=3 * DAY_S)
    rig.live(5)
    backlog = readings(range(30, 40))
    rig.round(records=backlog)
    rig.assert_well(refused=backlog)
    assert not rig.restarts_s


def test_recorded_data_does_not_pull_a_new_service_off_the_wall_clock():
    keeper = Timekeeper(ServiceSettings(), corridor())
    keeper.look(START_S + WRONG_S, 0)
    for record in readings(range(9)):
        keeper.offer(Decoded(Entry(Place(LOOPS, 0), 0, START_S + WRONG_S, b""), record, 0))
    assert (keeper.clock_s, len(keeper.refused), keeper.problem()) == (START_S + WRONG_S, 27, "")


def test_a_jump_that_has_stood_for_hours_is_undone_only_by_an_operator():
    rig = Rig("data")
    rig.live(150, feed_s=WRONG_S)
    rig.live(1)
    assert "`kinewave reset-clock`" in rig.keeper.problem()
    refused = rig.sent[-3:]
    rig.keeper.reset(rig.now_s)
    rig.live(1)
    rig.assert_well(refused)

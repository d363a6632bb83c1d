"""Which actions count follows from the events topic alone."""

import msgspec

from kinewave.feeds.records import Event
from kinewave.stream.backends.protocols import EVENTS, Entry, Place
from kinewave.stream.formats.actions import Commit, KeptAnswer, encode_action
from kinewave.stream.formats.packing import Packer, unpack
from kinewave.stream.routing import sequencer
from kinewave.stream.routing.decoding import MessageDecoder
from kinewave.stream.routing.desk import Desk
from kinewave.stream.routing.intake import message_of
from support.streaming import START_S, corridor


def version(event_id, **fields):
    return message_of(Event(START_S, event_id, "road_closure", "main", START_S, **fields)).value


def action(number, letter, *parts):
    return encode_action(Commit(number, letter * 32, len(parts)), parts)


def read(*messages):
    """The router restarts after every message."""
    desk = Desk(MessageDecoder(corridor()), on_wall_clock=False)
    for offset, value in enumerate(messages):
        outcome = desk.take(Entry(Place(EVENTS, 0), offset, START_S, value), START_S, START_S)
        assert outcome.refused == []
        desk.sequencer = unpack(Packer("").pack(desk.sequencer), sequencer.Sequencer, "")
    return desk


def test_of_two_actions_with_one_number_the_first_to_commit_counts_whole():
    a1, a2, a_commit = action(1, "a", version("a1"), version("a2"))
    b1, b_commit = action(1, "b", version("b1"))
    assert read(a1, b1, a2).events == {}
    assert list(read(a1, b1, a2, b_commit, a_commit).events) == ["b1"]
    desk = read(b1, a1, a1, a2, a_commit, b_commit, a1, a2, a_commit)
    assert (list(desk.events), desk.sequencer.uncommitted) == (["a1", "a2"], [])
    assert list(read(a1, a_commit, b1, b_commit).events) == ["b1"]  # A part never arrived.


def test_a_topic_that_has_lost_its_start_still_serves():
    assert list(read(*action(700, "a", version("a")), *action(701, "b", version("b"))).events) == [
        "a",
        "b",
    ]


def test_an_action_holds_over_what_is_before_it_in_the_log_whatever_their_clocks_say():
    ahead = msgspec.json.decode(version("a")) | {"time": START_S + 100}
    desk = read(msgspec.json.encode(ahead), *action(1, "a", version("a", withdrawn=True)))
    assert (desk.events["a"].withdrawn, desk.events["a"].time_s) == (True, START_S + 100.001)


def test_answers_are_kept_for_a_day_and_within_a_limit(monkeypatch):
    monkeypatch.setattr(sequencer, "MOST_ANSWERS", 2)
    kept = sequencer.Sequencer()
    for number, key in enumerate("abc", 1):
        kept.commit(Commit(number, key, 0, KeptAnswer(key, "", 200, None, b"")), 1000 * number)
    assert kept.forget_answers(3000) == ["a"]
    assert (kept.has_answer("b", 88_400), kept.has_answer("b", 88_401)) == (True, False)
    assert kept.forget_answers(88_401) == ["b"]

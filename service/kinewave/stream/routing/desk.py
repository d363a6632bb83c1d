"""The events, plans and responses to alerts, as the messages on the events topic make them.

The router stores the result. An API replica applies the same rules to the messages that the router
has yet to read, so that it decides each action from all that came before.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from kinewave.feeds.decode import parse_json
from kinewave.feeds.records import Event, Record, version_order
from kinewave.stream.backends.protocols import EVENTS, Entry
from kinewave.stream.formats.actions import Commit, read_commit, read_mark
from kinewave.stream.formats.logbook import AlertResponse, Logbook, LogbookEntry, read_entry
from kinewave.stream.routing.clock import Refusal, check_wall_time
from kinewave.stream.routing.closure_log import responses_to, with_its_change
from kinewave.stream.routing.decoding import MessageDecoder
from kinewave.stream.routing.sequencer import Sequencer
from kinewave.tables.limits import MAX_ID_CHARS

CHANGED_BY = "changed_by"  # a field of an event's message
TICK_S = 0.001  # A change must be later than what it changes, even when the clock stands still.


class Version(NamedTuple):
    """An event that has taken the place of `before`."""

    event: Event
    before: Event | None
    author: str | None


@dataclass
class Outcome:
    """Of one message."""

    is_of_action: bool = False
    commit: Commit | None = None  # if it ends an action that counts
    events: list[Event] = field(default_factory=list)  # also those that a newer version outdates
    versions: list[Version] = field(default_factory=list)
    entries: list[LogbookEntry] = field(default_factory=list)  # those that are new
    refused: list[tuple[Entry, Refusal]] = field(default_factory=list)


class Desk:
    def __init__(self, decoder: MessageDecoder, on_wall_clock: bool) -> None:
        self._decoder, self._on_wall_clock = decoder, on_wall_clock
        self.events: dict[str, Event] = {}  # the newest version of each
        self.logbook = Logbook()
        self.sequencer = Sequencer()

    def start_from(self, events: Iterable[Event], logbook: Logbook, sequencer: Sequencer) -> None:
        self.events = {event.event_id: event for event in events}
        self.logbook, self.sequencer = logbook, sequencer

    def take(self, entry: Entry, received_s: float, clock_s: float | None) -> Outcome:
        """`received_s` is by the service's clock, which stands at `clock_s`."""
        outcome, parts = Outcome(), [entry]
        is_own = entry.place.topic == EVENTS
        if is_own and (mark := read_mark(entry.value)):
            self.sequencer.hold(mark, entry)
            return Outcome(is_of_action=True)
        if is_own and (commit := read_commit(entry.value)):
            if (counted := self.sequencer.commit(commit, entry.received_s)) is None:
                return outcome
            outcome, parts = Outcome(is_of_action=True, commit=commit), counted
        entries = []
        for part in parts:
            if is_own and (logged := read_entry(part.value)):
                entries.append(logged if outcome.commit else with_its_change(logged, self.logbook))
            else:
                self._take_event(part, received_s, clock_s, outcome)
        told = {x.alert_id for x in entries if isinstance(x, AlertResponse)}
        untold = [x for x in outcome.versions if x.event.alert_id not in (None, *told)]
        entries += responses_to(untold, self.events.values())
        outcome.entries = [x for x in entries if self.logbook.enter(x)]
        return outcome

    def _take_event(
        self, entry: Entry, received_s: float, clock_s: float | None, outcome: Outcome
    ) -> None:
        event = self._dated(entry, received_s, outcome.is_of_action)
        if self._on_wall_clock and isinstance(event, Event):
            now_s = max(received_s or event.time_s, clock_s or 0)
            event = check_wall_time(event, now_s, math.inf) or event
        if not isinstance(event, Event):
            if isinstance(event, Refusal):
                outcome.refused.append((entry, event))
            return
        outcome.events.append(event)
        before = self.events.get(event.event_id)
        if not before or version_order(event) > version_order(before):
            self.events[event.event_id] = event
            outcome.versions.append(Version(event, before, _author_of(entry.value)))

    def _dated(self, entry: Entry, received_s: float, is_of_action: bool) -> Record | Refusal:
        """An action's version, or one with no `time`, comes after the one before it in the log."""
        _, (event, *_) = self._decoder.read(entry, received_s)
        if not isinstance(event, Event) or not (before := self.events.get(event.event_id)):
            return event
        earliest_s = round(before.time_s + TICK_S, 3)
        if is_of_action:
            return event if event.time_s > before.time_s else replace(event, time_s=earliest_s)
        return self._decoder.read(entry, max(received_s, earliest_s))[1][0]


def _author_of(message: bytes) -> str | None:
    fields = parse_json(message)
    name = fields.get(CHANGED_BY) if isinstance(fields, dict) else None
    return name[:MAX_ID_CHARS] if isinstance(name, str) else None

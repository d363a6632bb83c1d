"""The changes that a user asks for in the events of a day."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kinewave.decisions.review.history import is_measure
from kinewave.errors import InputError
from kinewave.feeds.records import Event, version_order
from kinewave.tables.values import quoted

ALL = "all"  # of the centre's measures


@dataclass(frozen=True)
class Changes:
    """Events to add or to put in place of those with their ids, and ids to leave out."""

    added: Sequence[Event] = ()
    without_ids: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(self.added or self.without_ids)

    def keeps(self, event: Event) -> bool:
        if ALL in self.without_ids and is_measure(event):
            return False
        if any(x.event_id == event.event_id for x in self.added):
            return False
        return {event.event_id, event.group_id, event.alert_id}.isdisjoint(self.without_ids)

    def standing(self) -> list[Event]:
        newest = {event.event_id: event for event in sorted(self.added, key=version_order)}
        return [event for event in newest.values() if not event.withdrawn]

    def check(self, known_ids: Iterable[str]) -> None:
        known = sorted({*known_ids})
        if strange := sorted({*self.without_ids} - {ALL, *known}):
            listed = ", ".join(map(quoted, known[:10])) or "none"
            raise InputError(f"that day has no event {quoted(strange[0])}; it has {listed}")

"""An alert's log also tells of each change to its closure, by whichever way it was made."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from msgspec.structs import replace

from kinewave.feeds.decode import encode_record
from kinewave.feeds.records import Event
from kinewave.stream.formats.logbook import Action, AlertResponse, Change, Logbook, LogbookEntry

_NOT_OF_THE_MEASURE = "time", "event_id", "group_id", "plan_id", "alert_id"
_NO_NAME = "unnamed"  # A producer on Kafka need not say who it is.


def differences(before: Event, after: Event) -> tuple[Change, ...]:
    old, new = encode_record(before), encode_record(after)
    names = (x for x in old | new if x not in _NOT_OF_THE_MEASURE and old.get(x) != new.get(x))
    return tuple(Change(name, _plain(old.get(name)), _plain(new.get(name))) for name in names)


def _plain(value: str | float | tuple[str, ...] | None) -> str | float | None:
    return " ".join(value) if isinstance(value, tuple) else value


def responses_to(
    versions: Iterable[tuple[Event, Event | None, str | None]], known: Collection[Event]
) -> Iterator[AlertResponse]:
    """One for each alert, however many links its closure has.

    Each version comes with the one before it and its author. `known` has them all already.
    """
    by_alert = defaultdict(list)
    for version in versions:
        by_alert[version[0].alert_id].append(version)
    for alert_id, own in by_alert.items():
        standing = [x for x in known if x.alert_id == alert_id and not x.withdrawn]
        if len(standing) <= len(own) and not any(before for _, before, _ in own):
            continue  # It is new, and nothing has changed.
        changes = dict.fromkeys(x for after, before, _ in own for x in _changes(before, after))
        (event, _, author), action = own[0], _action(standing)
        if alert_id and changes:
            yield AlertResponse(
                entry_id=f"{event.event_id}@{event.time_s}",
                time_s=event.time_s,
                author=author or _NO_NAME,
                alert_id=alert_id,
                action=action,
                event_id=(standing[0] if standing else event).event_id,
                changes=tuple(changes) if standing else (),
            )


def with_its_change(entry: LogbookEntry, logbook: Logbook) -> LogbookEntry:
    """Earlier releases wrote the closure and then the response. The two make one entry."""
    if not (isinstance(entry, AlertResponse) and logbook.responses):
        return entry
    last = logbook.responses[-1]
    is_pair = (last.action, entry.action) in (("changed", "confirmed"), ("withdrawn", "dismissed"))
    if not is_pair or (last.alert_id, last.author) != (entry.alert_id, entry.author):
        return entry
    logbook.responses = logbook.responses[:-1]
    return replace(entry, changes=last.changes)


def _action(standing: list[Event]) -> Action:
    return "changed" if standing else "withdrawn"


def _changes(before: Event | None, after: Event) -> tuple[Change, ...]:
    if after.withdrawn:
        return (Change("link_id", before.link_id, None),) if before and not before.withdrawn else ()
    return differences(before, after) if before else (Change("link_id", None, after.link_id),)

"""A response to an alert, which is the same on the alerts topic and in the API."""

from dataclasses import dataclass, field

from kinewave.stream.formats.logbook import Action, AlertResponse
from kinewave.tables.times import format_time


@dataclass(slots=True)
class PublishedChange:
    """A change to one field of the closure.

    If a link was added to the closure or removed from it, `field` is `link_id`, and `before` or
    `after` is null.
    """

    field: str
    before: str | bool | int | float | None
    after: str | bool | int | float | None


@dataclass(slots=True)
class PublishedResponse:
    """What an operator did about an alert, or to `event_id`, the closure that confirms it."""

    action: Action
    by: str
    time: str
    note: str | None
    event_id: str | None
    changes: list[PublishedChange] = field(default_factory=list)


def published_responses(responses: list[AlertResponse]) -> list[PublishedResponse]:
    return [
        PublishedResponse(
            x.action,
            x.author,
            format_time(x.time_s),
            x.note or None,
            x.event_id,
            [PublishedChange(y.field, y.before, y.after) for y in x.changes],
        )
        for x in responses
    ]


def acknowledgement(responses: list[PublishedResponse]) -> PublishedResponse | None:
    """Whoever confirms or dismisses an alert has taken it on too. A note alone does not."""
    return next((x for x in responses if x.action != "noted"), None)

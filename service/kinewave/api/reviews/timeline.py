"""What happened during an incident, in order, and who did it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from kinewave.api import inputs
from kinewave.api.event_editor import describe_event
from kinewave.api.reviews.answer import Findings
from kinewave.api.road import Road
from kinewave.api.shapes import moment
from kinewave.decisions.review.history import end_of, name_of
from kinewave.decisions.review.incidents import Incident
from kinewave.feeds.records import Event
from kinewave.stream.formats.logbook import Action, AlertResponse
from kinewave.stream.formats.response import PublishedChange
from kinewave.stream.formats.stored import EventChange

OfEvent = Literal[
    "closure_on", "closure_changed", "closure_off", "measure_on", "measure_changed", "measure_off"
]
OfTraffic = Literal["began", "detected", "flow_rose", "reopened", "queue_longest", "queue_gone"]
_CLOSURE: tuple[OfEvent, ...] = "closure_on", "closure_changed", "closure_off"
_MEASURE: tuple[OfEvent, ...] = "measure_on", "measure_changed", "measure_off"


@dataclass(slots=True)
class ReviewEntry:
    """`events` are the parts of the closure or the measure that it is about, as they then acted."""

    time: datetime
    what: OfTraffic | Action | OfEvent
    by: str | None = None
    note: str | None = None
    changes: list[PublishedChange] = field(default_factory=list)
    events: list[inputs.Event] = field(default_factory=list)


def timeline_of(
    road: Road,
    incident: Incident,
    findings: Findings,
    responses: dict[str, list[AlertResponse]],
    changes: Sequence[EventChange],
) -> list[ReviewEntry]:
    entries = [ReviewEntry(moment(findings.began_s), "began")]
    for alert in incident.alerts:
        entries.append(ReviewEntry(moment(alert.time_s), "detected", note=alert.reason))
        for x in responses.get(alert.alert_id, []):
            changed = [PublishedChange(y.field, y.before, y.after) for y in x.changes]
            entries.append(
                ReviewEntry(moment(x.time_s), x.action, x.author, x.note or None, changed)
            )
    # The log of an alert already tells how its closure was entered and changed.
    logged = {x.event_id for alert in incident.alerts for x in responses.get(alert.alert_id, [])}
    closures = [x for x in incident.closures if x.event_id not in logged]
    entries += _switches(road, closures, _CLOSURE, changes, findings.until_s)
    entries += _switches(road, findings.responses, _MEASURE, changes, findings.until_s)
    entries += [ReviewEntry(moment(x), "flow_rose") for x in findings.rises_s]
    if findings.reopened_s:
        entries.append(ReviewEntry(moment(findings.reopened_s), "reopened"))
    if findings.queue.longest_time:
        entries.append(ReviewEntry(findings.queue.longest_time, "queue_longest"))
    if findings.queue.gone:
        entries.append(ReviewEntry(findings.queue.gone, "queue_gone"))
    return sorted(entries, key=lambda x: x.time)


def _switches(
    road: Road,
    spells: Sequence[Event],
    words: tuple[OfEvent, ...],
    changes: Sequence[EventChange],
    until_s: float,
) -> Iterator[ReviewEntry]:
    (on, changed, off), step_s = words, road.site.settings.step_s
    starts, ends = defaultdict(list), defaultdict(list)
    for spell in spells:
        starts[name_of(spell), spell.start_s].append(spell)
        ends[name_of(spell), end_of(spell)].append(spell)
    for (name, time_s), parts in starts.items():
        own = [
            x for x in changes if x.event.event_id == parts[0].event_id and not x.event.withdrawn
        ]
        maker = min(own, key=lambda x: abs(x.event.time_s - time_s), default=None)
        what = changed if (name, time_s) in ends else on
        note = parts[0].description or None
        by = maker.author if maker else None
        yield ReviewEntry(moment(time_s), what, by, note, [], _all(road, parts))
    for (name, time_s), parts in ends.items():
        if (name, time_s) not in starts and time_s <= until_s:
            own = [x for x in changes if x.event.event_id == parts[0].event_id]
            # Without such a change, it ran out by itself.
            enders = (x for x in own if abs(x.event.time_s - time_s) <= step_s)
            by = next((x.author for x in enders if x.action != "created"), None)
            yield ReviewEntry(moment(time_s), off, by, events=_all(road, parts))


def _all(road: Road, parts: Sequence[Event]) -> list[inputs.Event]:
    return [describe_event(road, x) for x in parts]  # type: ignore[misc]

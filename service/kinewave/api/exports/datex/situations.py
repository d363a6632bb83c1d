"""Queues, incidents and events as situations.

A record's id and version follow from what is stored, so that every replica gives the same.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from kinewave.api.exports.courses import (
    Course,
    course_of_event,
    courses_of_queue,
    detour_of,
    stretch_on,
)
from kinewave.api.exports.datex.locations import itinerary, location
from kinewave.api.exports.datex.markup import header, identifier, moment, multilingual, part, value
from kinewave.api.road import Road
from kinewave.estimation.core.results import Alert
from kinewave.feeds.records import CLOSURES, Event
from kinewave.stream.views.earlier_queues import earlier_extents
from kinewave.stream.views.reader import Step
from kinewave.tables.limits import MAX_ID_CHARS
from kinewave.tables.xml import Element
from kinewave.traffic.free_flow import free_flow_kmh
from kinewave.traffic.queues import find_queues

Details = Sequence[Element | None]

# The standard's words for a queue, each with the share of the free speed that it is under.
_QUEUE_TYPES = (("stationaryTraffic", 0.1), ("queuingTraffic", 0.25))
_LANE_MANAGEMENT = {
    "lane_closure": "laneClosures",
    "road_closure": "carriagewayClosures",
    "shoulder_open": "hardShoulderRunningInOperation",
}
_MOST_REVISIONS = 999


@dataclass(frozen=True)
class Record:
    situation_id: str
    record_id: str
    version: int
    changed_s: float
    start_s: float
    courses: Sequence[Course]
    of_type: str
    details: Details  # what its type adds
    end_s: float | None = None
    impact: Details = ()
    comment: str = ""
    is_certain: bool = True


def situations(road: Road, records: Iterable[Record]) -> Iterator[Element]:
    by_situation = defaultdict(list)
    for record in sorted(records, key=lambda x: (x.situation_id, x.record_id)):
        by_situation[record.situation_id].append(_element(road, record))
    for situation_id, elements in by_situation.items():
        yield part("sit:situation", header("sit:headerInformation"), *elements, id=situation_id)


def _element(road: Road, record: Record) -> Element:
    comment = multilingual("sit:comment", record.comment)
    return part(
        "sit:situationRecord",
        # Only an event's newest version is at hand, and not its first.
        moment("sit:situationRecordCreationTime", min(record.start_s, record.changed_s)),
        moment("sit:situationRecordVersionTime", record.changed_s),
        value("sit:probabilityOfOccurrence", "certain" if record.is_certain else "probable"),
        part(
            "sit:validity",
            # With "planned" and "active", a record would change as the clock passes its start.
            value("com:validityStatus", "definedByValidityTimeSpec"),
            part(
                "com:validityTimeSpecification",
                moment("com:overallStartTime", record.start_s),
                moment("com:overallEndTime", record.end_s),
            ),
        ),
        part("sit:impact", *record.impact) if record.impact else None,
        None if comment is None else part("sit:generalPublicComment", comment),
        location("sit:locationReference", road, record.courses),
        *record.details,
        of_type=f"sit:{record.of_type}",
        id=record.record_id,
        version=str(record.version),
    )


def queue_records(road: Road, step: Step) -> Iterator[Record]:
    """Each step, and each revision of a step, measures a queue anew."""
    grid, traffic, extents = road.grid, step.result.estimate, step.result.queues
    seen: Counter[str] = Counter()
    for queue in find_queues(
        grid, traffic, earlier_extents(grid, traffic) if extents is None else extents
    ):
        name = queue.queue_id or f"{traffic.time_s}-{queue.segments[0]}"
        seen[name] += 1  # The regions may report one queue in pieces.
        courses = courses_of_queue(grid, queue.segments)
        cells = [cell for stretch in courses[0] for cell in grid.cells_between(*stretch)]
        length_km = grid.length_km[cells]
        taken_h = float((length_km / traffic.speed_kmh[cells].clip(1)).sum())
        free_h = float((length_km / free_flow_kmh(grid)[cells]).sum())
        kind = next((x for x, share in _QUEUE_TYPES if free_h < share * taken_h), "slowTraffic")
        delay = value("sit:delayTimeValue", round(3600 * max(taken_h - free_h, 0), 1))
        yield Record(
            situation_id=identifier("queue", name),
            record_id=identifier("queue", name if seen[name] == 1 else f"{name}/{seen[name]}"),
            version=1000 * traffic.time_s + min(step.revision, _MOST_REVISIONS),
            changed_s=traffic.time_s,
            start_s=queue.since_s or traffic.time_s,
            courses=courses,
            of_type="AbnormalTraffic",
            details=(
                value("sit:abnormalTrafficType", kind),
                value("sit:queueLength", round(1000 * queue.length_km)),
            ),
            impact=(part("sit:delays", delay),),
        )


def _incident_id(alert_id: str) -> str:
    return identifier("incident", alert_id[:MAX_ID_CHARS])  # An event holds no more of it.


def incident_record(road: Road, alert: Alert) -> Record:
    """Of one that nobody has confirmed. It says only what never changes in an alert."""
    return Record(
        situation_id=_incident_id(alert.alert_id),
        record_id=_incident_id(alert.alert_id),
        version=1,
        changed_s=alert.time_s,
        start_s=alert.time_s,
        courses=[[stretch_on(road.grid, alert.link_id, alert.position_km, alert.position_km)]],
        of_type="GeneralObstruction",
        details=(value("sit:obstructionType", "incident"),),
        is_certain=False,
    )


def event_records(road: Road, events: Sequence[Event]) -> Iterator[Record]:
    """The parts of one measure, or of one incident, share a situation."""
    answering = Counter(x.alert_id for x in events)
    for event in events:
        course, described = course_of_event(road.grid, event), _type_and_details(road, event)
        if not course or not described:
            continue
        record_id = identifier("event", event.event_id)
        situation_id = identifier("event", event.group_id or event.event_id)
        if event.alert_id:
            situation_id = _incident_id(event.alert_id)
            if answering[event.alert_id] == 1:  # It is the next version of the alert's record.
                record_id = situation_id
        yield Record(
            situation_id,
            record_id,
            round(1000 * event.time_s),
            event.time_s,
            event.start_s,
            [course],
            *described,
            end_s=event.end_s,
            impact=_impact(road, event),
            comment=event.description,
        )


def _type_and_details(road: Road, event: Event) -> tuple[str, Details] | None:
    """None for demand and turning fractions, which only tell the model what to expect."""
    if event.alert_id and event.kind in CLOSURES:
        blocked = "lanesBlocked" if event.kind == "lane_closure" else "carriagewayBlocked"
        return "GeneralObstruction", (
            value("sit:trafficConstrictionType", blocked),
            value("sit:obstructionType", "incident"),
        )
    is_advice = event.kind in ("diversion", "shoulder_open")
    compliance = value("sit:complianceOption", "advisory" if is_advice else "mandatory")
    if managed := _LANE_MANAGEMENT.get(event.kind):
        management = value("sit:roadOrCarriagewayOrLaneManagementType", managed)
        return "RoadOrCarriagewayOrLaneManagement", (compliance, management)
    match event.kind:
        case "speed_limit":
            return "SpeedManagement", (
                compliance,
                value("sit:speedManagementType", "speedRestrictionInOperation"),
                value("sit:temporarySpeedLimit", event.speed_limit_kmh),
            )
        case "ramp_metering":
            metering = value("sit:generalNetworkManagementType", "rampMeteringInOperation")
            return "GeneralNetworkManagement", (compliance, metering)
        case "diversion":
            detour = detour_of(road.grid, event)
            return "ReroutingManagement", (
                compliance,
                value("sit:reroutingManagementType", "followDiversionSigns"),
                itinerary("sit:alternativeRoute", road, detour) if detour else None,
            )
        case "capacity":
            return "Conditions", ()
    return None


def _impact(road: Road, event: Event) -> Details:
    """Lanes that the site does not state are a guess, and are not published."""
    if event.kind == "capacity" and event.factor is not None:
        return (value("sit:capacityRemaining", 100.0 * event.factor),)
    if event.kind not in CLOSURES:
        return ()
    lanes = road.site.links[road.grid.link_index[event.link_id]].lanes
    closed, left = event.lanes, max(lanes - (event.lanes or 0), 0) if lanes else None
    if event.kind == "road_closure":
        closed, left = lanes, 0
    return value("sit:numberOfLanesRestricted", closed), value("sit:numberOfOperationalLanes", left)

"""Reviews of past incidents."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from kinewave.api import limits
from kinewave.api.answers import Answer
from kinewave.api.backend import Backend, problems
from kinewave.api.query import From, To, read_range, read_time
from kinewave.api.reviews.answer import ReviewedQueue, ReviewSimulation
from kinewave.api.reviews.reports import NO_ARCHIVE, Reports
from kinewave.api.reviews.reviewer import Reviewer
from kinewave.api.reviews.timeline import ReviewEntry, timeline_of
from kinewave.api.road import Road
from kinewave.api.shapes import moment, optional_moment
from kinewave.api.simulating import Simulating
from kinewave.decisions.review.incidents import Incident
from kinewave.tables.times import format_time

_DEFAULT_RANGE_S = 7 * 86_400

Near = Annotated[
    str | None,
    Query(
        description="If several incidents had this id: the one nearest to this time. "
        "Default: the newest.",
        json_schema_extra={"format": "date-time"},
    ),
]


@dataclass(slots=True)
class ReportedIncident:
    """Times are as the alerts and closures gave them. `end` is null while it stands. A review
    answers to any of `ids`."""

    incident_id: str
    ids: list[str]
    place: str
    link_id: str
    from_km: float | None
    to_km: float | None
    start: datetime
    detected: datetime | None
    end: datetime | None
    confirmed: bool
    description: str | None


@dataclass(slots=True)
class Reviews:
    start: datetime
    end: datetime
    incidents: list[ReportedIncident]
    warnings: list[str]


@dataclass(slots=True)
class IncidentReview:
    """`complete` is false if the incident or its queue still stood at `until`, the last estimate
    that was read. `measured_delay_veh_h` is against a usual day, on the stretch of the queue.
    If `simulated` is null, `warnings` says why."""

    incident: ReportedIncident
    complete: bool
    began: datetime
    reopened: datetime | None
    until: datetime
    measured_delay_veh_h: float
    simulated: ReviewSimulation | None
    timeline: list[ReviewEntry]
    queue: ReviewedQueue
    warnings: list[str]
    assumptions: list[str]


def review_routes(backend: Backend, simulating: Simulating) -> APIRouter:
    router = APIRouter(tags=["what-if"])
    reports, reviewer = Reports(backend), Reviewer(backend, simulating)

    @router.get("/reviews", response_model=Reviews)
    async def get_reviews(request: Request, start: From = None, to: To = None) -> Response:
        """The incidents that can be reviewed, newest first. By default those of the last week."""

        async def build() -> Answer:
            status = await backend.status.get()
            now_s = status.time_s or 0
            from_s, to_s = read_range(start, to, backend.zone, now_s, limits.ALERT_RANGE_S)
            from_s = from_s if start else max(to_s - _DEFAULT_RANGE_S, 0)
            found = (await reports.around(from_s, to_s)).incidents
            found = [x for x in found[::-1] if x.start_s <= to_s and x.end_s >= from_s]
            oldest_s, warnings = await backend.timeline.oldest_s(status), []
            if not backend.settings.archive_folder:
                warnings.append(f"{NO_ARCHIVE}, so it knows only recent incidents.")
            if start and oldest_s and oldest_s > from_s:
                warnings.append(f"Nothing is kept from before {format_time(oldest_s)}.")
            listed = [_reported(backend.road, x, now_s) for x in found]
            return await backend.encode(
                lambda: Reviews(moment(from_s), moment(to_s), listed, warnings)
            )

        return await backend.answer(request, build)

    @router.get("/reviews/{incident_id:id}", response_model=IncidentReview, responses=problems(404))
    async def get_review(request: Request, incident_id: str, time: Near = None) -> Response:
        """What happened, what it cost, and what the measures and a quicker clearing would save.

        The id is that of an alert, or the `event_id` or `group_id` of a closure.
        """
        incident, reported = await reports.find(incident_id, read_time(time, backend.zone))
        found, road = await reviewer.findings(incident, reported), backend.road
        review = IncidentReview(
            incident=_reported(road, incident, (await backend.status.get()).time_s or 0),
            complete=found.complete,
            began=moment(found.began_s),
            reopened=optional_moment(found.reopened_s),
            until=moment(found.until_s),
            measured_delay_veh_h=found.measured_veh_h,
            simulated=found.simulated,
            timeline=timeline_of(
                road, incident, found, await backend.responses(), reported.changes
            ),
            queue=found.queue,
            warnings=found.warnings,
            assumptions=found.assumptions,
        )
        return (await backend.encode(lambda: review)).to_response(request)

    return router


def _reported(road: Road, incident: Incident, now_s: int) -> ReportedIncident:
    link_id, from_km, to_km = incident.place
    return ReportedIncident(
        incident_id=incident.ids[0],
        ids=incident.ids,
        place=road.named.between(link_id, from_km, to_km),
        link_id=link_id,
        from_km=from_km,
        to_km=to_km,
        start=moment(incident.start_s),
        detected=optional_moment(incident.alerts[0].time_s if incident.alerts else None),
        end=optional_moment(incident.end_s if incident.end_s <= now_s else None),
        confirmed=bool(incident.closures),
        description=next((x.description for x in incident.closures[::-1] if x.description), None),
    )

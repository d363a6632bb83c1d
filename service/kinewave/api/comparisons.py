"""The answer to a what-if."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec

from kinewave.api import shapes
from kinewave.api.backend import age
from kinewave.api.road import Road
from kinewave.api.routes.travel_times import travel_times
from kinewave.api.time_space import listed
from kinewave.decisions import outcomes, what_if


@dataclass
class DelayChange:
    link_id: str
    from_km: float
    to_km: float
    extra_delay_veh_h: float


@dataclass
class ChangedQueue:
    """One spell of queueing, at the place of its head. It has an id if it stands now. It clears
    when nobody waits outside the map either. That time is null for no queue, or for one that
    outlasts the period."""

    queue_id: str | None
    link_id: str
    position_km: float
    place: str
    max_km: float
    max_km_doing_nothing: float
    clears: datetime | None
    clears_doing_nothing: datetime | None


@dataclass
class QueueBeyondEdge:
    """The most vehicles that wait outside the site or the region at once. Their delay counts."""

    link_id: str
    position_km: float
    place: str
    vehicles: int


@dataclass
class Outcome:
    """The lists of numbers run by time; `speed_kmh` and `queue_probability` then by segment.

    `extra_delay_veh_h` is the change in the time that the same trips take, and `detour_veh_h` the
    part of it that longer ways make. `lo` and `hi` bound a 90% interval. With `cut_short`, more
    queue is left at the end than if nothing were done, so the whole cost is higher.
    `cannot_be_told_from` names the options whose delay may as well be less than this one's as more.
    `delay_changes` says where delay is added or saved. `queue_km` is the length of all queues
    together, and `max_queue_km` its greatest value.
    """

    name: str
    delay_veh_h: float
    extra_delay_veh_h: float
    extra_delay_lo_veh_h: float
    extra_delay_hi_veh_h: float
    detour_veh_h: float
    diverted_veh: int
    cut_short: bool
    cannot_be_told_from: list[str]
    delay_changes: list[DelayChange]
    changed_queues: list[ChangedQueue]
    queues_beyond_edge: list[QueueBeyondEdge]
    max_queue_km: float
    delay_veh_h_per_h: list[float]
    queue_km: list[float]
    speed_kmh: list[shapes.Values]
    queue_probability: list[shapes.Values]
    travel_times: list[shapes.TravelTime]


@dataclass
class Comparison(shapes.Aged):
    """`times` are five minutes apart, or a multiple of that in a very large answer. `assumptions`
    says what had to be guessed."""

    issued: datetime
    start: datetime
    until: datetime
    times: list[datetime]
    segments: list[int]
    baseline: Outcome
    alternatives: list[Outcome]
    assumptions: list[str]
    warnings: list[str]


def describe_comparison(
    road: Road, comparison: what_if.Comparison, doubts: list[str], newest_data_s: float | None
) -> Comparison:
    def encoded(outcome: outcomes.Outcome) -> Any:
        """One at a time, since as Python's numbers each takes several megabytes."""
        return msgspec.Raw(
            msgspec.json.encode(describe_outcome(road, outcome, comparison.issued_s))
        )

    return Comparison(
        issued=shapes.moment(comparison.issued_s),
        start=shapes.moment(comparison.period.start_s),
        until=shapes.moment(comparison.period.until_s),
        times=[shapes.moment(time_s) for time_s in comparison.times_s],
        segments=comparison.segments.tolist(),
        baseline=encoded(comparison.baseline),
        alternatives=[encoded(outcome) for outcome in comparison.alternatives],
        assumptions=list(comparison.assumptions),
        warnings=[*doubts, *comparison.warnings],
        **age(comparison.issued_s, newest_data_s),
    )


def describe_outcome(road: Road, outcome: outcomes.Outcome, issued_s: int) -> Outcome:
    queue_km = outcome.queue_km.round(3).tolist()
    return Outcome(
        name=outcome.name,
        delay_veh_h=round(outcome.delay_veh_h, 2),
        extra_delay_veh_h=round(outcome.extra.veh_h, 2),
        extra_delay_lo_veh_h=round(outcome.extra.lo_veh_h, 2),
        extra_delay_hi_veh_h=round(outcome.extra.hi_veh_h, 2),
        detour_veh_h=round(outcome.detour_veh_h, 2),
        diverted_veh=round(outcome.diverted_veh),
        cut_short=outcome.cut_short,
        cannot_be_told_from=list(outcome.alike),
        delay_changes=[
            DelayChange(x.link_id, x.from_km, x.to_km, round(x.delay_change_veh_h, 2))
            for x in outcome.shifts
        ],
        changed_queues=[
            ChangedQueue(
                x.queue_id,
                x.link_id,
                x.position_km,
                road.named.at(x.link_id, x.position_km),
                round(x.max_km, 3),
                round(x.max_km_doing_nothing, 3),
                shapes.moment(x.clears_s) if x.clears_s else None,
                shapes.moment(x.clears_doing_nothing_s) if x.clears_doing_nothing_s else None,
            )
            for x in outcome.queues
        ],
        queues_beyond_edge=[
            QueueBeyondEdge(link_id, km, road.named.at(link_id, km), round(vehicles))
            for link_id, km, vehicles in outcome.beyond_edge
        ],
        max_queue_km=max(queue_km),
        delay_veh_h_per_h=outcome.delay_veh_h_per_h.round(2).tolist(),
        queue_km=queue_km,
        speed_kmh=list(map(listed, outcome.speed_kmh)),
        queue_probability=list(map(listed, outcome.queue_probability)),
        travel_times=travel_times(issued_s, outcome.route_times),
    )

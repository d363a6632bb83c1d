"""A review's figures and its picture of the queue, as the API gives them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from kinewave.api.shapes import moment, optional_moment
from kinewave.decisions.outcomes import Cost
from kinewave.decisions.review import notes
from kinewave.decisions.review.incidents import Incident
from kinewave.decisions.review.review import SOONER_S, Review
from kinewave.decisions.review.scene import Scene
from kinewave.feeds.records import Event

_MOST_TIMES, _MOST_SEGMENTS = 180, 120
_SHOWN_AFTER_S, _SHOWN_AROUND_KM = 900, 2.5


@dataclass(slots=True)
class ReviewedDelay:
    """The mean of the simulator's members, and their 90% interval."""

    veh_h: float
    lo_veh_h: float
    hi_veh_h: float


@dataclass(slots=True)
class ReviewedMeasure:
    """What one measure saved, given all the others."""

    event_id: str
    saved: ReviewedDelay


@dataclass(slots=True)
class ReviewSimulation:
    """`cost` is against the same day without the incident and its responses, with detours and
    the wait beyond the map. `on_stretch_veh_h` is the part that can be set beside the measured
    delay. A saving is negative if it did harm."""

    cost: ReviewedDelay
    on_stretch_veh_h: float
    agrees_with_measured: bool
    saved_by_measures: ReviewedDelay | None
    saved_by_each_measure: list[ReviewedMeasure]
    saved_by_clearing_sooner: ReviewedDelay
    sooner_s: int
    capacity_vph: float | None
    until: datetime
    cut_short: bool


@dataclass(slots=True)
class ReviewedSegment:
    """`offset_km` is from the incident to its middle, and negative upstream."""

    link_id: str
    from_km: float
    to_km: float
    offset_km: float


@dataclass(slots=True)
class ReviewedQueue:
    """Estimated speeds along the through road, by time and then by segment. A long incident has
    only some of its steps, and a long queue only some of its segments."""

    longest_km: float
    longest_time: datetime | None
    gone: datetime | None
    leaves_the_map: bool
    times: list[datetime]
    length_km: list[float]
    segments: list[ReviewedSegment]
    speed_kmh: list[list[int]]


@dataclass(frozen=True)
class Findings:
    """All that takes time to compute. It holds no arrays, so it is cheap to keep."""

    complete: bool
    began_s: float
    rises_s: tuple[float, ...]
    reopened_s: float | None
    until_s: float
    responses: list[Event]
    queue: ReviewedQueue
    measured_veh_h: float
    simulated: ReviewSimulation | None
    warnings: list[str]
    assumptions: list[str]


def describe_findings(
    review: Review, incidents: Sequence[Incident], why_not_simulated: str
) -> Findings:
    scene, blockage = review.scene, review.scene.blockage
    return Findings(
        complete=scene.record.has_gone,
        began_s=round(blockage.start_s),
        rises_s=blockage.rises_s,
        reopened_s=round(blockage.end_s) if scene.incident.end_s <= scene.record.until_s else None,
        until_s=scene.record.until_s,
        responses=review.responses,
        queue=_queue(scene),
        measured_veh_h=round(review.measured_veh_h, 1),
        simulated=_simulation(review),
        warnings=[why_not_simulated] * (not review.simulated)
        + [*notes.warnings(review, incidents)],
        assumptions=[*notes.assumptions(review)],
    )


def _delay(cost: Cost) -> ReviewedDelay:
    return ReviewedDelay(*(round(x, 1) + 0.0 for x in cost))


def _simulation(review: Review) -> ReviewSimulation | None:
    if not (found := review.simulated):
        return None
    return ReviewSimulation(
        cost=_delay(found.cost),
        on_stretch_veh_h=round(found.on_stretch_veh_h, 1),
        agrees_with_measured=bool(review.agrees),
        saved_by_measures=found.saved_by_responses and _delay(found.saved_by_responses),
        saved_by_each_measure=[
            ReviewedMeasure(name, _delay(x)) for name, x in found.saved_by_each.items()
        ],
        saved_by_clearing_sooner=_delay(found.saved_by_clearing_sooner),
        sooner_s=SOONER_S,
        capacity_vph=found.passing_vph and round(found.passing_vph, -1),
        until=moment(found.until_s),
        cut_short=found.cut_short,
    )


def _queue(scene: Scene) -> ReviewedQueue:
    record, place, grid = scene.record, scene.record.place, scene.record.place.grid
    ends_s, length_km, last_s = record.counts.ends_s, record.queue_km, record.last_queued_s
    rows = np.flatnonzero(ends_s <= scene.over_s + _SHOWN_AFTER_S)
    rows = rows[:: math.ceil(len(rows) / _MOST_TIMES)]
    from_km = -record.reach_km - _SHOWN_AROUND_KM
    cells = [x for x in place.through if from_km <= place.km[x] <= _SHOWN_AROUND_KM]
    cells = cells[:: math.ceil(len(cells) / _MOST_SEGMENTS)]
    speed_kmh = record.speed_kmh[np.ix_(rows, place.cells.searchsorted(cells))]
    along_km = dict(zip(place.through, np.cumsum(grid.length_km[place.through]), strict=True))
    offsets_km = (float(along_km[x] - grid.length_km[x] / 2 - along_km[place.head]) for x in cells)
    return ReviewedQueue(
        longest_km=round(float(length_km.max()), 2),
        longest_time=optional_moment(last_s and float(ends_s[length_km.argmax()])),
        gone=optional_moment(last_s if record.has_gone else None),
        leaves_the_map=record.leaves_the_map,
        times=[moment(x) for x in ends_s[rows].tolist()],
        length_km=length_km[rows].round(2).tolist(),
        segments=[
            ReviewedSegment(
                grid.link_ids[x], float(grid.from_km[x]), float(grid.to_km[x]), round(y, 3)
            )
            for x, y in zip(cells, offsets_km, strict=True)
        ],
        speed_kmh=speed_kmh.round().astype(int).tolist(),
    )

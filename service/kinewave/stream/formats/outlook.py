"""A queue's outlook, which is the same on the forecasts topic and in the API."""

from dataclasses import dataclass, field

from kinewave.estimation.core.results import Outlook, Tail
from kinewave.road.places import Places
from kinewave.tables.times import format_time
from kinewave.traffic.queues import Queue


@dataclass(slots=True)
class QueueTail:
    """Where the queue will end at a time, if it still stands, which it does with this `chance`.

    `upstream_km` counts from where its head was when the forecast was issued.
    """

    time: str
    chance: float
    link_id: str
    position_km: float
    place: str
    upstream_km: float
    upstream_lo_km: float
    upstream_hi_km: float


@dataclass(slots=True)
class QueueMerge:
    """The queue that it is likeliest to merge with, the chance of that, and about when."""

    queue_id: str
    chance: float
    time: str


@dataclass(slots=True)
class QueueOutlook:
    """The longest that it gets within the forecast's hour, when it is gone, and where its tail is.

    `lo` and `hi` bound an 80% range. A time is null if it lies beyond that hour. After a merge,
    each queue counts only its own part.
    """

    longest_km: float
    longest_lo_km: float
    longest_hi_km: float
    clears: str | None
    clears_lo: str | None
    clears_hi: str | None
    tails: list[QueueTail] = field(default_factory=list)
    merges: QueueMerge | None = None


def published_outlook(x: Outlook, queue: Queue, places: Places) -> QueueOutlook:
    # It may have grown since.
    likely_km, least_km, most_km = (
        round(max(km, queue.length_km), 3)
        for km in (x.longest_km, x.longest_lo_km, x.longest_hi_km)
    )
    likely, first, last = (
        format_time(time_s) if time_s else None
        for time_s in (x.clears_s, x.clears_lo_s, x.clears_hi_s)
    )
    merge = None
    if x.merge:
        merge = QueueMerge(x.merge.queue_id, round(x.merge.chance, 2), format_time(x.merge.time_s))
    tails = [_published_tail(tail, places) for tail in x.tails]
    return QueueOutlook(likely_km, least_km, most_km, likely, first, last, tails, merge)


def _published_tail(x: Tail, places: Places) -> QueueTail:
    where = x.link_id, x.position_km, places.at(x.link_id, x.position_km)
    likely_km, least_km, most_km = (
        round(km, 3) for km in (x.upstream_km, x.upstream_lo_km, x.upstream_hi_km)
    )
    return QueueTail(
        format_time(x.time_s), round(x.chance, 2), *where, likely_km, least_km, most_km
    )

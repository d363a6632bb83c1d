"""The records that the estimator takes, checked and with times in seconds since 1970 (UTC)."""

from collections.abc import Iterable
from typing import ClassVar, Literal

import msgspec

EventKind = Literal[
    "lane_closure",
    "road_closure",
    "speed_limit",
    "ramp_metering",
    "shoulder_open",
    "turn_fraction",
    "demand",
    "diversion",
    "capacity",
]
CLOSURES = ("lane_closure", "road_closure")


class LoopReading(msgspec.Struct, frozen=True, gc=False, omit_defaults=True, tag="loop"):
    """What a detector measured over the period that ends at `time_s`."""

    time_s: float
    detector_id: str
    flow_vph: float | None = None
    speed_kmh: float | None = None
    occupancy_pct: float | None = None
    period_s: float | None = None  # None: the site's step
    lane: str | None = None  # None: all lanes
    revision: int = 0  # A higher one replaces the reading of this detector, lane and time.


class TravelTime(msgspec.Struct, frozen=True, gc=False, omit_defaults=True, tag="travel_time"):
    """One match, or the mean of `samples`, that reached the route's end at `time_s`."""

    time_s: float
    route_id: str
    travel_time_s: float
    samples: int = 1
    revision: int = 0  # A higher one replaces all that this route has for this time.


class ProbeSpeed(msgspec.Struct, frozen=True, gc=False, tag="probe"):
    """One vehicle at a point, or the mean of `samples` over a stretch. It names no vehicle."""

    time_s: float
    link_id: str
    from_km: float  # in the segments' kilometres
    to_km: float
    speed_kmh: float
    samples: int | None = None  # None: one at a point, and unknown over a stretch
    period_s: float | None = None
    revision: ClassVar[int] = 0  # Nothing tells which vehicle a correction would be for.


class Event(msgspec.Struct, frozen=True, gc=False, tag="event"):
    """A closure or a control measure. Of those with one id, the newest `time_s` holds."""

    time_s: float  # when it was entered or changed
    event_id: str
    kind: EventKind
    link_id: str
    start_s: float
    end_s: float | None = None  # None: until withdrawn
    from_km: float | None = None  # in the segments' kilometres; None: the link's start
    to_km: float | None = None  # None: the link's end
    lanes: int | None = None  # lane_closure: closed; shoulder_open: added (1 if None)
    speed_limit_kmh: float | None = None  # speed_limit
    flow_vph: float | None = None  # ramp_metering: the most that may leave; demand: what is added
    to_link_id: str | None = None  # turn_fraction: `fraction` of the link's traffic goes here
    fraction: float | None = None
    factor: float | None = None  # demand: multiplies what enters here; capacity: the capacity
    withdrawn: bool = False
    description: str = ""
    group_id: str | None = None  # shared by the parts of one measure over several links
    plan_id: str | None = None  # the response plan that put it in force
    alert_id: str | None = None  # the incident alert that it answers, even once withdrawn
    speed_factor: float | None = None  # capacity: multiplies the free speed
    capacity_vph: float | None = None  # what passes a lane closure, or an unmapped detour
    # A diversion takes `via_link_ids` from the end of the link. Without them its detour is not on
    # the map: it leaves at `from_km`, and rejoins at `to_km` or at the end of `to_link_id`.
    share: float | None = None  # of the traffic that would drive all of the bypassed way
    via_link_ids: tuple[str, ...] | None = None
    extra_min: float | None = None  # what an unmapped detour takes longer than the free road
    # With `min_flow_vph`, a ramp meter sets its own rate by feedback, up to `flow_vph`. It lets
    # more pass while more than `storage_veh` wait.
    min_flow_vph: float | None = None
    storage_veh: float | None = None


Measurement = LoopReading | TravelTime | ProbeSpeed
Record = LoopReading | TravelTime | ProbeSpeed | Event

Source = tuple[Literal["detector", "route", "link", "probes"], str]


def source_of(record: Measurement) -> Source:
    if isinstance(record, LoopReading):
        return "detector", record.detector_id
    if isinstance(record, ProbeSpeed):
        return "link", record.link_id
    return "route", record.route_id


def subject_of(record: Measurement) -> tuple[Source, str | None, float]:
    """The source, lane and time: what the revisions of one record have in common."""
    lane = record.lane if isinstance(record, LoopReading) else None
    return source_of(record), lane, record.time_s


def current(records: Iterable[Measurement]) -> list[Measurement]:
    """Without those that a higher revision replaces. The rest keep their order."""
    records = list(records)
    highest: dict[object, int] = {}
    for record in [x for x in records if x.revision]:
        subject = subject_of(record)
        highest[subject] = max(record.revision, highest.get(subject, 0))
    if not highest:
        return records
    return [x for x in records if x.revision == highest.get(subject_of(x), 0)]


def count_of_values(record: Record) -> int:
    if isinstance(record, LoopReading):
        return 3 - (record.flow_vph, record.speed_kmh, record.occupancy_pct).count(None)
    return 1


def version_order(event: Event) -> tuple[float, bool, bytes]:
    """The greatest version of an event holds. Ties are settled alike in any order of arrival."""
    return event.time_s, event.withdrawn, msgspec.msgpack.encode(event)


def is_over(event: Event, time_s: float) -> bool:
    """Whether it has been withdrawn or has ended, and was last changed, before this moment."""
    ended = event.withdrawn or (event.end_s is not None and event.end_s < time_s)
    return ended and event.time_s < time_s

"""The content of a site's calibration.json, as the estimator reads it."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from kinewave.errors import InputError
from kinewave.models.diagram import WAVE_SPEED_KMH
from kinewave.road.calendar import Calendar
from kinewave.road.network import Site

FORMAT_VERSION = 3  # It only adds to the earlier versions, which are read as they are.
SLOT_S = 900
SLOTS_PER_DAY = 86400 // SLOT_S
DAY_TYPES = ("weekday", "saturday", "sunday")
PROFILE_DAYS = (*DAY_TYPES, "monday", "tuesday", "wednesday", "thursday", "friday")
MOST_USUAL_DAYS = 12  # Older days fade, since roads and seasons change.
_SAME_PLACE_KM = 0.001

# For some of PROFILE_DAYS, a value for each quarter of an hour of local time; None is unknown.
Profile = dict[str, list[float | None]]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e6)]
Share = Annotated[float, msgspec.Meta(ge=-1, le=1)]
Slot = Annotated[int, msgspec.Meta(ge=0, lt=SLOTS_PER_DAY)]
BySlot = Annotated[
    list[float | None], msgspec.Meta(min_length=SLOTS_PER_DAY, max_length=SLOTS_PER_DAY)
]
Quantity = Literal["speed_kmh", "flow_vph"]
DayOff = Literal["saturday", "sunday"]
BorrowedSlots = dict[Quantity, dict[DayOff, list[Slot]]]


class BetterPlace(msgspec.Struct, forbid_unknown_fields=True):
    link_id: str
    position_km: float
    upstream_id: str | None  # None at an end of the road
    downstream_id: str | None
    likeness: float  # a correlation with these two
    by_waves: bool = False  # It was timed, and its likeness says nothing new.


class Misplaced(msgspec.Struct, forbid_unknown_fields=True):
    """A detector's readings do not belong to the place that the site gave it then."""

    link_id: str
    position_km: float
    neighbour_ids: list[str]
    likeness: float  # a correlation with them
    is_left_out: bool
    fits: BetterPlace | None = None  # None: nowhere, and its peaks are the other direction's
    heavier_in: Literal["morning", "evening"] | None = None  # than its neighbours


class DetectorCalibration(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """None: the history could not tell."""

    free_speed_kmh: Positive | None = None
    light_traffic_kmh: Positive | None = None  # that delay counts from
    capacity_vph: Positive | None = None
    jam_density_vpkm: Positive | None = None
    highest_flow_vph: Positive | None = None
    discharge_vph: Positive | None = None  # what it counts while a queue stands just behind it
    count_factor: Positive | None = None  # what makes its counts add up with the others
    speed_bias_kmh: float | None = None  # in free flow, against its neighbours
    mean_free_kmh: Positive | None = None
    speed_noise_kmh: float | None = None
    flow_noise_vph: float | None = None
    occupancy_per_vpkm: Positive | None = None  # percent; it follows from the vehicles' length
    fault: str | None = None
    misplaced: Misplaced | None = None
    speed_kmh: Profile = {}
    flow_vph: Profile = {}
    queue_share: Profile = {}  # how often traffic is slow
    # Where this detector missed a day off that others saw, and holds the other day off's value.
    borrowed_slots: BorrowedSlots = {}
    special_speed_kmh: Profile = {}  # by the site's special kinds of day
    special_flow_vph: Profile = {}


class RouteCalibration(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    travel_time_s: Profile = {}


class LinkCalibration(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    # Demand from a planning model, for a link that traffic enters the network on.
    inflow_vph: Profile = {}
    # By the counts around it.
    mean_flow_vph: Positive | None = None
    peak_flow_vph: Positive | None = None  # in the usual weekday's busiest hour


class TunedPredictor(msgspec.Struct, forbid_unknown_fields=True):
    version: int
    weights: str  # in base 64


class TunedInterpolator(msgspec.Struct, forbid_unknown_fields=True):
    """What estimating hidden detectors has taught. Pairs are for queues and for free flow."""

    version: int
    more_shares: tuple[list[Share], list[Share]]  # of each of the interpolator's moves
    width_factor: tuple[Positive, Positive]  # of the intervals


class SpecialKind(msgspec.Struct, forbid_unknown_fields=True):
    days: int
    days_by_slot: BySlot
    demand_spread: BySlot


class Calibration(msgspec.Struct, forbid_unknown_fields=True):
    format_version: int = FORMAT_VERSION
    days: int = 0  # of history behind it, without those of a special kind
    days_by_type: Annotated[list[int], msgspec.Meta(max_length=len(PROFILE_DAYS))] = []
    days_by_slot: Profile = {}  # how many of those days have readings then
    # For DAY_TYPES: the standard deviation between days of the logarithm of an hour's flow.
    demand_spread: Profile = {}
    special_days: dict[str, SpecialKind] = {}
    wave_speed_kmh: Positive | None = None
    detectors: dict[str, DetectorCalibration] = {}
    routes: dict[str, RouteCalibration] = {}
    links: dict[str, LinkCalibration] = {}
    interpolator: TunedInterpolator | None = None
    predictor: TunedPredictor | None = None
    networks: dict[str, Any] | None = None  # Versions 1 and 2 held these for another forecaster.
    trust: dict[str, Any] | None = None  # Version 2 held this for a mix that was set by hand.


class SiteKnowledge:
    """A site's calibration as arrays by detector or route, with NaN for the unknown."""

    def __init__(self, site: Site) -> None:
        version = site.calibration.get("format_version", FORMAT_VERSION)
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"calibration.json: format_version is {version!r}, and this release reads"
                f" 1 to {FORMAT_VERSION}; upgrade Kinewave or run `kinewave calibrate` again"
            )
        try:
            self.calibration = msgspec.convert(site.calibration, Calibration)
        except msgspec.ValidationError as error:
            raise InputError(f"calibration.json: {error}") from error
        known = self.calibration
        self.wave_speed_kmh = known.wave_speed_kmh or WAVE_SPEED_KMH
        self.days_by_type = known.days * np.array([5, 1, 1, 0, 0, 0, 0, 0]) / 7
        self.days_by_type[: len(known.days_by_type)] = known.days_by_type
        self.detectors = [
            known.detectors.get(detector.detector_id, DetectorCalibration())
            for detector in site.detectors
        ]
        # By the detector's index. A finding lapses when the detector is moved.
        self.misplaced = {
            index: found
            for index, x in enumerate(site.detectors)
            if (found := self.detectors[index].misplaced)
            and found.link_id == x.link_id
            and abs(found.position_km - x.position_km) < _SAME_PLACE_KM
        }
        self.is_left_out = np.zeros(len(site.detectors), np.bool_)
        self.is_left_out[[x for x, found in self.misplaced.items() if found.is_left_out]] = True
        routes = [known.routes.get(route.route_id, RouteCalibration()) for route in site.routes]
        self.links = links = [
            known.links.get(link.link_id, LinkCalibration()) for link in site.links
        ]
        self.calendar = days = Calendar.of(site.settings)
        self.usual_speed_kmh = DailyProfiles([d.speed_kmh for d in self.detectors], days)
        self.usual_flow_vph = DailyProfiles([d.flow_vph for d in self.detectors], days)
        self.usual_queue_share = DailyProfiles([d.queue_share for d in self.detectors], days)
        self.usual_travel_time_s = DailyProfiles([route.travel_time_s for route in routes], days)
        self.planned_inflow_vph = DailyProfiles([link.inflow_vph for link in links], days)

    def clock(self, time_s: float) -> float:
        """The local hour of the day, plus 24 at the weekend."""
        day_type, second = day_type_and_second(time_s, self.calendar)
        return second / 3600 + 24 * bool(day_type)

    def by_link(self, name: str) -> NDArray[np.float64]:
        return np.array([getattr(link, name) for link in self.links], dtype=np.float64)

    def by_detector(self, name: str) -> NDArray[np.float64]:
        return np.array([getattr(detector, name) for detector in self.detectors], dtype=np.float64)


def profile_day_and_second(time_s: float, calendar: Calendar) -> tuple[int, int]:
    """The day of the week as an index into PROFILE_DAYS, and the second on the local clock."""
    local = datetime.fromtimestamp(time_s, UTC).astimezone(calendar.zone)
    weekday = calendar.weekday(local.date())
    return (weekday + 2) % 7 + 1, local.hour * 3600 + local.minute * 60 + local.second


def special_kind_at(time_s: float, calendar: Calendar) -> str | None:
    return calendar.special_kind(datetime.fromtimestamp(time_s, calendar.zone).date())


def day_type_and_second(time_s: float, calendar: Calendar) -> tuple[int, int]:
    """The same, with an index into DAY_TYPES."""
    day, second = profile_day_and_second(time_s, calendar)
    return day * (day < len(DAY_TYPES)), second


def between_slots(before: NDArray[Any], after: NDArray[Any], share: Any) -> NDArray[np.float64]:
    """Where one of two neighbouring slots is unknown, the nearer one holds."""
    between = before + share * (after - before)
    return np.where(np.isnan(between), np.where(share > 0.5, after, before), between)


def profile_table(profiles: Sequence[Profile], days: Sequence[str]) -> NDArray[np.float32]:
    """[one of `days`, slot, profile]"""
    shape = len(days), SLOTS_PER_DAY, len(profiles)
    if not any(profiles):
        return np.broadcast_to(np.float32(np.nan), shape)  # It takes no memory.
    table = np.full(shape, np.nan, np.float32)
    for column, profile in enumerate(profiles):
        for day, values in profile.items():
            if day not in days or len(values) != SLOTS_PER_DAY:
                raise InputError(
                    f"calibration.json: the profile {day!r} must be one of"
                    f" {', '.join(days)} and hold {SLOTS_PER_DAY} values"
                )
            table[days.index(day), :, column] = np.array(values, float)
    return table


class DailyProfiles:
    def __init__(self, profiles: list[Profile], calendar: Calendar) -> None:
        self._calendar = calendar
        self.values = profile_table(profiles, PROFILE_DAYS)

    def at(self, time_s: float) -> NDArray[np.float64]:
        """The usual values at a moment, between those of the two nearest slots."""
        slots, share = divmod(time_s / SLOT_S - 0.5, 1)
        before, after = (self._slot((slots + later + 0.5) * SLOT_S) for later in (0, 1))
        return between_slots(before, after, share)

    def _slot(self, time_s: float) -> NDArray[np.float64]:
        day_type, second = day_type_and_second(time_s, self._calendar)
        values: NDArray[np.float64] = self.values[day_type, second // SLOT_S].astype(np.float64)
        return values

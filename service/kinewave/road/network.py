"""What a site is made of.

Every position is in the kilometres that results are reported in: `Link.start_km` plus the
distance from the link's start. `start_km` is 0 except on a corridor.
"""

from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal

Diagram = Literal["smulders", "triangular", "greenshields", "parabolic", "logarithmic"]
DeviceKind = Literal["ramp_metering", "shoulder_open", "speed_limit", "diversion"]
WatchKind = Literal["travel_time", "queue"]


@dataclass(frozen=True)
class Link:
    """One carriageway between two nodes. None means unknown: the filter starts from a guess."""

    link_id: str
    from_node: str
    to_node: str
    length_km: float
    lanes: int | None = None
    free_speed_kmh: float | None = None
    lane_capacity_vph: float | None = None
    start_km: float = 0.0
    is_ramp: bool = False
    name: str = ""
    geometry: tuple[tuple[float, float], ...] = ()  # (lon, lat) in the driving direction
    direction: str = ""  # as signed, such as "northbound"
    markers: tuple[float, float] | None = None  # the roadside markers at its start and its end

    @property
    def end_km(self) -> float:
        return self.start_km + self.length_km

    def touches(self, from_km: float, to_km: float) -> bool:
        """Whether a point is on it, or a stretch has more than an end on it."""
        slack_km = 1e-6 if from_km == to_km else -1e-7  # for the rounding of kilometres
        return self.start_km - slack_km <= to_km and from_km <= self.end_km + slack_km


@dataclass(frozen=True)
class Turn:
    """A permitted movement. A link that no turn leaves may go on to every link at its end."""

    from_link_id: str
    to_link_id: str
    fraction: float | None = None


@dataclass(frozen=True)
class Detector:
    detector_id: str
    link_id: str
    position_km: float
    lanes: int | None = None
    lat: float | None = None
    lon: float | None = None


@dataclass(frozen=True)
class Route:
    route_id: str
    link_ids: tuple[str, ...]
    from_km: float  # on the first link
    to_km: float  # on the last link


@dataclass(frozen=True)
class Junction:
    name: str
    link_id: str
    position_km: float


@dataclass(frozen=True)
class Device:
    """Something that the centre can switch. Its kind and its place are those of its events."""

    device_id: str
    kind: DeviceKind
    link_id: str
    name: str = ""
    from_km: float | None = None
    to_km: float | None = None
    # A ramp meter: its least and greatest rate, and how many vehicles may wait at it.
    min_flow_vph: float | None = None
    max_flow_vph: float | None = None
    storage_veh: float | None = None
    lanes: int | None = None  # that a shoulder adds; None: 1
    speed_limits_kmh: tuple[float, ...] = ()  # that a sign can show
    # A diversion: the most drivers that will follow it, and its way as its event has it.
    max_share: float | None = None
    via_link_ids: tuple[str, ...] = ()
    to_link_id: str | None = None
    extra_min: float | None = None
    capacity_vph: float | None = None


@dataclass(frozen=True)
class Watch:
    """A rule that raises an alert: for a route's time, or for a queue at a place."""

    watch_id: str
    kind: WatchKind
    name: str = ""
    within_min: float = 0.0  # how far it looks ahead
    route_id: str | None = None
    limit_min: float | None = None
    place: str = ""  # in words, or a junction's name
    chance: float | None = None  # of a queue there, from which a forecast raises it


@dataclass(frozen=True)
class SpecialDay:
    day: date
    name: str  # a day of the week that it counts as, or a kind of its own


@dataclass(frozen=True)
class Settings:
    """The choices in `site.toml`."""

    timezone: str = "UTC"
    """An IANA name, for times without a zone and for the time of day."""
    step_s: int = 60
    """How often the road is estimated: a divisor or a multiple of 300."""
    method: str = "denkf"
    """Or `enkf`, `open-loop`, `ukf`, `uhf` or `ekf`."""
    diagram: Diagram = "smulders"
    """How speed falls with density. Every method takes `smulders` and `greenshields`. `ukf` and
    `uhf` take no other, and only `ekf` takes `parabolic` and `logarithmic`."""
    members: int = 64
    """The size of the ensemble. It runs 16 at a time, so 24 cost as much as 32."""
    cell_length_m: float = 100.0
    """The shortest segment. Each is under twice this long, and a short site gets about 20. Half the
    length costs the model four times as much."""
    seed: int = 0
    """The same seed and input give the same results."""
    unmapped_ramps: bool = True
    """Whether traffic may join and leave between junctions. An imported map sets it to false."""
    smoothing: float = 0.55
    """How far the interpolator corrects the method's speeds: in full from 0.55, and in proportion
    below that. At 0, the method's own estimates and forecasts are published."""
    model_noise: float = 1.0
    """How far the model is doubted. 1 suits real roads, and 0.01 traffic that the model made."""
    localization_gaps: float = 3.0
    """How many gaps between detectors a reading reaches. A gap counts as 2.7 km at most."""
    analysis: Literal["local", "serial", "tapered", "global", "woodbury"] = "local"
    """The ensemble's update. With `ukf`, `uhf` and `ekf`, `global` is one filter for the road."""
    inflation: float = 1.0
    """Widens the ensemble before each update. The default model noise makes that unnecessary."""
    delayed_filter: bool = False
    """For `ukf` and `uhf`: also use each travel time at its departure."""
    queue_below_kmh: float = 60.0
    """What `queue_probability` counts as a queue."""
    marker_unit: Literal["km", "mi"] = "km"
    """Of the roadside markers."""
    holidays: str = ""
    """Whose public holidays count, such as `NL` or `US-UT`. Forecasts take them for Sundays.
    `kinewave check` shows the days. Calibrate again after you set it."""
    special_days: tuple[SpecialDay, ...] = ()
    """Dates with a name, in a table at the file's end: `[special_days]`, then lines such as
    `2026-05-16 = "match"`. A date that is named `sunday` or another day of the week counts as that
    day. Any other name is a kind of day with its own usual traffic, for planning."""


@dataclass(frozen=True)
class Site:
    """A road network: its `links`, `detectors`, `routes` and `settings`."""

    links: tuple[Link, ...]
    detectors: tuple[Detector, ...] = ()
    routes: tuple[Route, ...] = ()
    turns: tuple[Turn, ...] = ()
    settings: Settings = Settings()
    # The content of calibration.json, which only the estimator interprets. It is keyed by
    # detector and route, so it also serves any part that is cut out of the site.
    calibration: dict[str, Any] = field(default_factory=dict)
    junctions: tuple[Junction, ...] = ()
    devices: tuple[Device, ...] = ()
    watches: tuple[Watch, ...] = ()

"""What the estimator hands back. Times are seconds since 1970 (UTC)."""

from dataclasses import dataclass
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.step import Restart
from kinewave.traffic.field import Traffic
from kinewave.traffic.queues import Extent

FORECAST_INTERVAL_S = 300
HORIZONS_S = tuple(range(300, 3601, 300))
_LARGEST_VALUE = 1e9


class RouteTime(msgspec.Struct, frozen=True):
    route_id: str
    departure_s: int
    travel_time_s: float
    travel_time_lo_s: float
    travel_time_hi_s: float
    usual_travel_time_s: float | None = None  # from the calibration, where there is one


@dataclass(frozen=True)
class DetectorHealth:
    """By detector, in the site's order. Readings are NaN where this step had none."""

    fault: NDArray[np.uint8]  # an index into FAULTS
    newest_reading_s: NDArray[np.float64]  # NaN: never heard from
    speed_kmh: NDArray[np.float32]
    flow_vph: NDArray[np.float32]
    occupancy_pct: NDArray[np.float32]
    speed_bias_kmh: NDArray[np.float32]  # how much higher it reads than the estimate


class Fault(msgspec.Struct, frozen=True):
    name: str
    reason: str
    action: str  # what the filter does about it


FAULTS = (
    Fault("ok", "", ""),
    Fault("silent", "no reading for 15 minutes", "the model fills the gap"),
    Fault("stuck", "it repeats the same values", "its readings are ignored"),
    Fault("contradictory", "its flow, speed and occupancy disagree", "its readings are ignored"),
    Fault("speed_biased", "its speed disagrees with both neighbours", "its speed is ignored"),
    Fault("undercounting", "it counts far less than its neighbours", "its flow is ignored"),
    Fault("lane_faulty", "the loop of one lane is stuck or chatters", "its other lanes are used"),
    Fault("misplaced", "its history fits another place", "its readings are ignored"),
)
SPEED_IS_USED = np.array([x.name in ("ok", "undercounting", "lane_faulty") for x in FAULTS])


AlertKind = Literal["incident", "detector_fault", "conflict", "watch"]


class Alert(msgspec.Struct, frozen=True):
    """Reported by the step that raises it and by the step that clears it."""

    alert_id: str
    kind: AlertKind
    time_s: int  # raised
    link_id: str
    position_km: float
    reason: str
    cleared_s: int | None = None
    detector_id: str | None = None
    action: str | None = None  # detector_fault
    start_s: int | None = None  # incident: when it seems to have begun; watch: when it is over
    capacity_lost_pct: float | None = None  # incident
    event_id: str | None = None  # conflict: the event that its detector contradicts
    watch_id: str | None = None  # watch: its rule
    route_id: str | None = None  # watch: the route that it times


def cleared_by(alerts: list[Alert], time_s: int) -> list[Alert]:
    """After the clock has gone back: those raised up to then, and none cleared later."""
    kept = (x for x in alerts if x.time_s <= time_s)
    return [msgspec.structs.replace(x, cleared_s=min(x.cleared_s or time_s, time_s)) for x in kept]


class QueueScores(msgspec.Struct, frozen=True):
    """Sums over the chances of a queue that were given, against five-minute speeds."""

    samples: float
    squared_error: float
    persistence_squared_error: float
    expected: float  # the chances
    drawn: float  # the speeds that were those of a queue
    came: float


class Skill(msgspec.Struct, frozen=True):
    """How recent forecasts did against the detectors' later readings."""

    horizon_s: int
    samples: float  # older ones count less
    mae_kmh: float
    persistence_mae_kmh: float
    coverage_pct: float
    queues: QueueScores | None = None


class Tail(msgspec.Struct, frozen=True):
    """Where a queue ends at some time, in the scenarios in which it still stands."""

    time_s: int
    chance: float  # that it still stands
    link_id: str
    position_km: float
    upstream_km: float  # from the queue's head when the forecast was issued
    upstream_lo_km: float
    upstream_hi_km: float


class Merge(msgspec.Struct, frozen=True):
    queue_id: str  # of the other queue
    chance: float  # within the forecast's hour
    time_s: int


class Outlook(msgspec.Struct, frozen=True):
    """Medians with 80% ranges. A time is None if it lies beyond the forecast."""

    queue_id: str
    longest_km: float
    longest_lo_km: float
    longest_hi_km: float
    clears_s: int | None
    clears_lo_s: int | None
    clears_hi_s: int | None
    tails: tuple[Tail, ...]
    merge: Merge | None


@dataclass(frozen=True)
class Forecast:
    issued_s: int
    horizons: tuple[Traffic, ...]  # one for each of HORIZONS_S
    route_times: tuple[RouteTime, ...]  # for a departure at each of HORIZONS_S
    outlooks: tuple[Outlook, ...] = ()  # of the queues that stood when it was issued


@dataclass(frozen=True)
class StepResult:
    estimate: Traffic
    newest_data_s: float | None  # the newest measurement used so far
    detectors: DetectorHealth
    route_times: tuple[RouteTime, ...] = ()  # for a departure at the end of the step
    forecast: Forecast | None = None  # on every fifth minute of the clock
    alerts: tuple[Alert, ...] = ()  # raised or cleared by this step
    skill: tuple[Skill, ...] = ()
    restarted: Restart | None = None
    queues: tuple[Extent, ...] | None = None  # None in what an earlier release stored
    fallback: str = ""  # what the newest forecast had to do without, after an error


def is_sound(values: NDArray[Any]) -> bool:
    """Whether none is NaN, infinite or on its way there."""
    return bool(np.abs(values).max(initial=0) < _LARGEST_VALUE)

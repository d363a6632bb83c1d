"""What is remembered of each detector: its last readings, and its means over minutes and hours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Observations, Readings
from kinewave.estimation.fusion.neighbours import Neighbourhood
from kinewave.road.chains import Chains
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

FREE_ABOVE_KMH = 80.0
_LIVE_S = 180.0  # A detector counts as working for this long after its period is over.
_CALIBRATED = 0.3  # of its memory, that a calibrated mean stands for

# Each mean, with its memory in seconds. One for free flow or for queues ages only then.
MEANS = {
    "speed_kmh": 240,
    "slow_speed_kmh": 1200,
    "change_kmh": 600,  # from one reading to the next, without its sign
    "free_kmh": 20_000,
    "filter_miss_kmh": 1200,  # how far the filter stays from the reading
    # How far the reading is from the straight line between the two neighbours.
    "free_miss_kmh": 7200,
    "queue_miss_kmh": 7200,
    "queue_excess_kmh": 7200,  # the same, with its sign
    "queue_share": 40_000,
    # In queues: how far it is from what waves brought from the next detector, and from its mean.
    "wave_miss_kmh": 1800,
    "swing_kmh": 1800,
    "single": 600,  # 1 where the speed comes from occupancy
}
_MEMORY_S = np.array(list(MEANS.values()), float)[:, None]


def free_share(speed_kmh: NDArray[Any]) -> NDArray[Any]:
    """0 in a queue, and 1 in free flow."""
    return np.asarray(np.clip((speed_kmh - FREEWAY_QUEUE_KMH) / 30, 0, 1))


def lagged(recent_kmh: Singles, detector: NDArray[np.int64], lag: NDArray[Any]) -> NDArray[Any]:
    """Each detector's reading so many steps back, as far as it is remembered."""
    lag = np.clip(lag, 0, recent_kmh.shape[1] - 1.001)
    first = detector * recent_kmh.shape[1] + lag.astype(np.int64)
    newer_kmh, older_kmh = recent_kmh.take(first), recent_kmh.take(first + 1)
    return np.asarray(newer_kmh + (lag - np.floor(lag)) * (older_kmh - newer_kmh))


@dataclass(frozen=True)
class DetectorMemory:
    recent_kmh: Singles  # [detector, lag], the newest first; the filter's where none was read
    live_s: Vector  # for how much longer it counts as working
    sums: Singles  # [sum or weight, one of MEANS, detector]


class Detectors:
    def __init__(
        self, chains: Chains, knowledge: SiteKnowledge, around: Neighbourhood, lags: int
    ) -> None:
        self._lags, self._wave_kmh = lags, knowledge.wave_speed_kmh
        self._cell, self._step_s = chains.grid.detector_cell, chains.grid.site.settings.step_s
        self._free_kmh, self._around = knowledge.by_detector("mean_free_kmh"), around

    def start(
        self, before: DetectorMemory | None, filter_kmh: Vector, seen: Observations
    ) -> DetectorMemory:
        """After a gap, the means over hours are kept."""
        sums = np.zeros((2, len(MEANS), len(self._cell)), np.float32)
        known = np.nan_to_num(self._free_kmh), np.isfinite(self._free_kmh)
        sums[:, list(MEANS).index("free_kmh")] = _CALIBRATED * np.array(known)
        if before:
            sums = before.sums * (_MEMORY_S > 3600)
        first_kmh = np.where(np.isnan(seen.speed_kmh), filter_kmh[self._cell], seen.speed_kmh)
        recent_kmh = np.repeat(first_kmh.astype(np.float32)[:, None], self._lags, axis=1)
        return DetectorMemory(recent_kmh, np.zeros(len(self._cell)), sums)

    def advance(
        self, state: DetectorMemory, filter_kmh: Vector, seen: Observations, readings: Readings
    ) -> DetectorMemory:
        read_kmh, period_s, filter_kmh = seen.speed_kmh, readings.period_s, filter_kmh[self._cell]
        heard = np.isfinite(read_kmh)
        live_s = np.where(heard, period_s + _LIVE_S, state.live_s - self._step_s)
        newest_kmh = np.where(heard, read_kmh, filter_kmh).astype(np.float32)
        # A reading that is longer than a step stands for each step that it covers.
        covered = (np.arange(self._lags) + 0.5) * self._step_s < (heard * period_s)[:, None]
        recent_kmh = np.c_[newest_kmh, state.recent_kmh[:, :-1]]
        recent_kmh = np.where(covered, newest_kmh[:, None], recent_kmh)

        others = self._around.detectors(live_s > 0)
        line_kmh = np.where(others.served, others.between(newest_kmh), np.nan)
        miss_kmh = np.abs(read_kmh - line_kmh)
        is_free = np.minimum(read_kmh, line_kmh) > FREE_ABOVE_KMH
        is_queue = read_kmh + line_kmh < 2 * FREEWAY_QUEUE_KMH
        lag = 3600 * others.ahead_km[2] / self._wave_kmh / self._step_s
        brought_kmh = lagged(recent_kmh, others.detector[2], lag)
        in_waves = (lag > 0) & (read_kmh + brought_kmh < 2 * FREEWAY_QUEUE_KMH)
        total, weight = state.sums[:, list(MEANS).index("slow_speed_kmh")]
        swing_kmh = np.abs(read_kmh - total / np.where(weight > 0, weight, np.nan))
        values = {
            "speed_kmh": read_kmh,
            "slow_speed_kmh": read_kmh,
            "change_kmh": np.abs(read_kmh - state.recent_kmh[:, 0]),
            "free_kmh": np.where(read_kmh > FREE_ABOVE_KMH, read_kmh, np.nan),
            "filter_miss_kmh": np.abs(read_kmh - filter_kmh),
            "free_miss_kmh": np.where(is_free, miss_kmh, np.nan),
            "queue_miss_kmh": np.where(is_queue, miss_kmh, np.nan),
            "queue_excess_kmh": np.where(is_queue, read_kmh - line_kmh, np.nan),
            "queue_share": np.where(heard, read_kmh < FREEWAY_QUEUE_KMH, np.nan),
            "wave_miss_kmh": np.where(in_waves, np.abs(read_kmh - brought_kmh), np.nan),
            "swing_kmh": np.where(in_waves, swing_kmh, np.nan),
            "single": np.where(heard, np.isnan(readings.speed_kmh), np.nan),
        }
        table = np.array([values[name] for name in MEANS])
        known = np.isfinite(table)
        rate = np.where(known, -np.expm1(-period_s / _MEMORY_S), 0)
        sums = state.sums + rate * (np.array([np.where(known, table, 0), known]) - state.sums)
        return DetectorMemory(recent_kmh, live_s, sums.astype(np.float32))

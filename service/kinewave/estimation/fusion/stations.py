"""Each detector's means, beside those of the other stations in its region."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.fusion.detectors import MEANS, DetectorMemory, free_share
from kinewave.estimation.fusion.neighbours import Neighbours
from kinewave.road.chains import Chains

_REGION_KM = 12.0  # to each side


class Stations:
    def __init__(self, chains: Chains) -> None:
        self._order, own_km = chains.detector_order, chains.detector_axis_km
        edges_km = [own_km - _REGION_KM, own_km + _REGION_KM]
        self._first, self._end = np.searchsorted(own_km[self._order], edges_km)

    def compared(self, memory: DetectorMemory, others: Neighbours) -> dict[str, NDArray[Any]]:
        """By detector: MEANS and more. `others` are each one's neighbours."""
        (total, weight), live = memory.sums, memory.live_s > 0
        own = dict(zip(MEANS, total / np.maximum(weight, 1e-6), strict=True))
        known = dict(zip(MEANS, weight / (weight + 0.03), strict=True))
        now_kmh, has_mean, mean = memory.recent_kmh[:, 0], known["free_kmh"], self._mean
        slow = np.clip((65 - own["slow_speed_kmh"]) / 20, 0, 1)

        free_kmh, stations = mean(own["free_kmh"], has_mean, now_kmh), self._sum(has_mean)
        offset_kmh = has_mean * (own["free_kmh"] - free_kmh)
        # If stations that read high have neighbours that read high, the road differs. If not, the
        # offsets are the stations' own, and say nothing of the road between them.
        beside_kmh, tried = others.between(offset_kmh), has_mean * others.inside
        squares = mean((beside_kmh**2 + offset_kmh**2) / 2, tried)
        alike = mean(beside_kmh * offset_kmh, tried) / (squares + 0.5)
        unshared = np.clip(0.6 - 2 * alike, 0, 2) * np.minimum(stations / 8, 1)
        waves_hold = known["swing_kmh"] * np.log(
            (own["swing_kmh"] + 1) / (own["wave_miss_kmh"] + 1)
        )
        return own | {
            "queue_excess_kmh": own["queue_excess_kmh"] * known["queue_excess_kmh"],
            "region_now_kmh": mean(now_kmh, live * free_share(now_kmh), now_kmh),
            "region_free_kmh": free_kmh,
            "region_queue_kmh": mean(own["slow_speed_kmh"], live * slow, now_kmh),
            "offset_kmh": offset_kmh,
            "own_offset_kmh": offset_kmh * unshared,
            "alike": alike,
            "waves_hold": waves_hold,
            "region_waves_hold": mean(waves_hold, known["swing_kmh"]),
            "offset_size_kmh": mean(np.abs(offset_kmh), has_mean),
            "offset_miss_kmh": mean(np.abs(offset_kmh - beside_kmh), tried),
            **{
                f"region_{x}": mean(own[x], known[x])
                for x in ("free_miss_kmh", "queue_miss_kmh", "change_kmh")
            },
        }

    def _mean(self, values: NDArray[Any], weight: NDArray[Any], otherwise: Any = 0) -> Singles:
        total, count = self._sum(values * weight), self._sum(weight)
        return np.where(count > 0.1, total / np.maximum(count, 0.1), otherwise)

    def _sum(self, values: NDArray[Any]) -> Singles:
        sums = np.zeros(len(values) + 1)
        np.add.accumulate(values.take(self._order), dtype=np.float64, out=sums[1:])
        return np.asarray(sums.take(self._end) - sums.take(self._first), np.float32)

"""Speeds between two detectors from their recent readings, by kriging along the waves.

Like Treiber and Helbing's adaptive smoothing, it makes one field for free traffic, whose patterns
move forward, and one for jams, whose patterns move back, and takes the one that fits the speed.
Kriging weights allow for what neighbouring readings share, so they do not lag as a kernel cut off
at the present does. Its errors are unlike the filter's, so their mean is a good first guess.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.fusion import fitted
from kinewave.models.diagram import WAVE_SPEED_KMH
from kinewave.road.chains import Chains

_MOST_LAGS = 64
_REACH_KM = 4.0  # a detector says next to nothing of places further away
_FORWARD_KMH = 70.0


@dataclass(frozen=True)
class Kriged:
    speeds_kmh: Vector  # [the speed, that if traffic is free or that in a jam; cell]
    trust: Vector  # by cell: 1 between detectors, falling to 0 far from any


class WaveKriging:
    def __init__(self, chains: Chains, wave_kmh: float, two_sided: bool = False) -> None:
        """If it is `two_sided`, the readings reach as many steps ahead as back."""
        self._chains, self._wave_kmh = chains, wave_kmh
        self._step_min = chains.grid.site.settings.step_s / 60
        self.lags = self._lags(min(chains.gap_km.max(initial=0), 2 * _REACH_KM))
        self._ahead = self.lags - 1 if two_sided else 0
        self._columns = self._ahead + self.lags
        self._stretch = functools.lru_cache(4 * len(chains.gap_km) + 8)(self._stretch_weights)
        self._operator = functools.lru_cache(4)(self._build_operator)

    def interpolate(self, recent_kmh: NDArray[np.float32], live: NDArray[np.bool_]) -> Kriged:
        """`recent_kmh` is [detector, lag], newest first, and has no holes where `live`."""
        operator, trust = self._operator(live.tobytes())
        values = np.nan_to_num(recent_kmh[:, : self._columns]).ravel()
        free_kmh, jam_kmh = np.maximum(operator @ values, 1).reshape(2, -1)
        slower_kmh = np.minimum(free_kmh, jam_kmh)
        jammed = (1 + np.tanh((fitted.JAM_BELOW_KMH - slower_kmh) / fitted.JAM_WIDTH_KMH)) / 2
        return Kriged(
            np.array([free_kmh + jammed * (jam_kmh - free_kmh), free_kmh, jam_kmh]), trust
        )

    def _lags(self, gap_km: float) -> int:
        """Enough steps for a wave to cross the gap. It shapes the state, so is not calibrated."""
        return min(math.ceil(60 * gap_km / WAVE_SPEED_KMH / self._step_min) + 4, _MOST_LAGS)

    def _build_operator(self, live_bytes: bytes) -> tuple[sparse.csr_array, Vector]:
        live, cell_count = np.frombuffer(live_bytes, np.bool_), self._chains.grid.cell_count
        trust = np.zeros(cell_count)
        rows, columns, weights = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        for index, chain in enumerate(self._chains.chains):
            places = np.flatnonzero(live[chain.detectors]).tolist()
            for before, after in itertools.pairwise([None, *places, None] if places else []):
                cells, row, column, weight, trust[cells] = self._stretch(index, before, after)
                rows.append(row)
                columns.append(column)
                weights.append(weight)
        operator = sparse.csr_array(
            (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))),
            shape=(2 * cell_count, len(live) * self._columns),
        )
        return operator, trust

    def _stretch_weights(
        self, chain_index: int, before: int | None, after: int | None
    ) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64], Vector, Vector]:
        """For the cells between two of a chain's detectors; None is the chain's end."""
        chain = self._chains.chains[chain_index]
        from_km = -np.inf if before is None else chain.detector_km[before]
        to_km = np.inf if after is None else chain.detector_km[after]
        inside = (from_km <= chain.cell_km) & (chain.cell_km < to_km)
        cells, cell_km = chain.cells[inside], chain.cell_km[inside]
        ends = [place for place in (before, after) if place is not None]
        lags = min(self._lags(min(to_km - from_km, 2 * _REACH_KM)), self.lags)
        steps = np.arange(-min(lags - 1, self._ahead), lags)
        km, lag = np.repeat(chain.detector_km[ends], len(steps)), np.tile(steps, len(ends))
        minute = -lag.astype(np.float64) * self._step_min

        weights = np.empty((2, len(cells), len(km)))
        for jam in (False, True):
            among = self._covariance(km[:, None] - km, minute[:, None] - minute, jam)
            towards = self._covariance(km[:, None] - cell_km, minute[:, None], jam)
            # Ordinary kriging: the last equation makes the weights add up to 1.
            system = np.pad(
                among + fitted.READING_VARIANCE * np.eye(len(km)), (0, 1), constant_values=1
            )
            system[-1, -1] = 0
            right = np.vstack([towards, np.ones(len(cells))])
            solution = np.linalg.solve(system, right)
            weights[int(jam)] = solution[:-1].T

        nearest_km = np.minimum(cell_km - from_km, to_km - cell_km)
        reach_km = _REACH_KM if len(ends) == 2 else _REACH_KM / 2
        trust = np.clip(2 * (1 - nearest_km / reach_km), 0, 1)
        rows = np.repeat(np.r_[cells, cells + self._chains.grid.cell_count], len(km))
        firsts = np.repeat(chain.detectors[ends], len(steps)) * self._columns + self._ahead
        columns = np.tile(firsts + lag, 2 * len(cells))
        return cells, rows, columns, weights.ravel(), trust

    def _covariance(self, km: Vector, minutes: Vector, jam: bool) -> Vector:
        """Between the means over two steps that lie this far apart."""
        shifts = np.arange(-3, 4)
        km, minutes = km[..., None], minutes[..., None] + shifts / 4 * self._step_min
        if jam:
            # Minutes off the wave's path. Waves of a few minutes blur as they travel, and
            # ride on slower swells that last much further.
            off = np.abs(minutes + 60 * km / self._wave_kmh)
            blur = np.hypot(1, km / fitted.WAVE_BLUR_KM)
            waves = (
                (1 + off / fitted.WAVE_MIN / blur) * np.exp(-off / fitted.WAVE_MIN / blur) / blur
            )
            swells = fitted.SWELL_SHARE * np.exp(-off / fitted.SWELL_MIN)
            covariance = (waves + swells) * np.exp(-np.abs(km) / fitted.WAVE_REACH_KM)
            covariance += fitted.LOCAL_SHARE * np.exp(-np.abs(minutes) / 5 - np.abs(km))
        else:
            covariance = np.exp(
                -np.abs(minutes - 60 * km / _FORWARD_KMH) - np.abs(km) / fitted.FREE_REACH_KM
            )
        mean: Vector = covariance @ ((4 - np.abs(shifts)) / 16)
        return mean

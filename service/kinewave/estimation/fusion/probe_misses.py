"""How probes' speeds have differed from the first guess, near each cell."""

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.observations import Probes
from kinewave.estimation.fusion.detectors import free_share
from kinewave.road.chains import Chains

# In a queue, the first memory travels upstream with the waves. The others stay in place, and the
# last two are for free flow and for queues alone.
_MEMORY_S = np.array([100.0, 600.0, 20_000.0, 20_000.0])
_WIDTHS_KM = 0.15, 0.5
_FADED = 1e-3


class ProbeMisses:
    """Its state is [weighted sum or weight, memory, cell]."""

    def __init__(self, chains: Chains, wave_kmh: float) -> None:
        step_s = chains.grid.site.settings.step_s
        self._chains, self._wave_km = chains, wave_kmh * step_s / 3600
        self._kept = np.exp(-step_s / _MEMORY_S)[:, None]

    def start(self, before: Singles | None) -> Singles:
        """After a gap, the memories over hours are kept."""
        if before is None:
            return np.zeros((2, len(_MEMORY_S), self._chains.grid.cell_count), np.float32)
        return before * (_MEMORY_S > 3600)[:, None]

    def advance(
        self, sums: Singles, probes: Probes | None, guess_kmh: Singles, direction: int = 1
    ) -> Singles:
        """One step on, or with a `direction` of -1 one step back."""
        if probes is None and not sums[1].any():
            return sums
        after = self._kept * sums
        km = direction * self._wave_km * np.clip((85 - guess_kmh) / 25, 0, 1)
        after[:, 0] = [self._chains.from_ahead(row, km) for row in after[:, 0]]
        if probes is not None:
            free = free_share(guess_kmh)
            weight = probes.weight * np.array([1 + 0 * free, 1 + 0 * free, free, 1 - free])
            after += [weight * (np.nan_to_num(probes.speed_kmh) - guess_kmh), weight]
        return np.asarray(after * (after[1] > _FADED), np.float32)

    def nearby(self, sums: Singles, guess_kmh: Singles, cells: NDArray[np.int64]) -> Vector:
        """[mean difference or how well it is known from 0 to 1; memory and width; cell]"""
        if not sums[1].any():
            return np.zeros((2, 3 * len(_WIDTHS_KM), len(cells)))
        free = free_share(guess_kmh)
        rows = sums[:, 0], sums[:, 1], free * sums[:, 2] + (1 - free) * sums[:, 3]
        total, weight = np.concatenate(
            [[self._blurred(x, cells) for x in row] for row in rows], axis=1
        )
        return np.array([total / (weight + 0.5), weight / (weight + 4)])

    def _blurred(self, values: Singles, cells: NDArray[np.int64]) -> Vector:
        """[width, cell]: the sum around each cell, in which the nearest count double."""
        chains = self._chains
        integral = chains.integral(values / chains.grid.length_km)
        near = [
            [chains.window(integral, -x * km, x * km, cells) for x in (0.5, 2)] for km in _WIDTHS_KM
        ]
        return np.asarray(np.mean(near, axis=1))

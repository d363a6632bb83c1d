"""Stop-and-go waves: what a five-minute mean hides, and what travels upstream with its shape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.road.chains import Chains
from kinewave.traffic.rule import speed_scale

_BLUR_KM, _BLUR_SHARE = 0.12, 0.06  # at once, and of the distance travelled
_TRAVELLING_FADES_S, _STANDING_FADES_S = 900.0, 300.0
_TRAVELLING_KEPT = 0.75  # The rest of what the estimate shows is its error.
_SLOWEST_KMH = 5.0


class Waves:
    """How the present speeds differ from smoother ones, in logarithms. Arrays are by cell."""

    def __init__(
        self, chains: Chains, wave_kmh: float, speed_kmh: NDArray[Any], smooth_kmh: NDArray[Any]
    ) -> None:
        self._chains, self._wave_kmh = chains, wave_kmh
        self._swing = np.log(
            np.maximum(speed_kmh, _SLOWEST_KMH) / np.maximum(smooth_kmh, _SLOWEST_KMH)
        )
        # Only in a queue do patterns travel upstream.
        slower_kmh = np.minimum(speed_kmh, smooth_kmh) / speed_scale(chains.grid)
        self.queued = np.clip((85 - slower_kmh) / 25, 0, 1)
        self._sums = chains.integral(self._swing * self.queued)

    def travelling(self, lead_s: NDArray[Any], cells: NDArray[np.int64]) -> NDArray[np.float64]:
        """The swing that has reached each of the cells after its own lead."""
        found, inside = np.zeros(len(cells)), self.queued[cells] > 0
        lead_s, cells = lead_s[inside], cells[inside]
        travelled_km = self._wave_kmh * lead_s / 3600
        blur_km = _BLUR_KM + _BLUR_SHARE * travelled_km
        sums = self._chains.window(
            self._sums, travelled_km - blur_km, travelled_km + blur_km, cells
        )
        kept = _TRAVELLING_KEPT * self.queued[cells] * np.exp(-lead_s / _TRAVELLING_FADES_S)
        found[inside] = kept * sums / (2 * blur_km)
        return found

    def at_each(self, leads_s: Sequence[int]) -> NDArray[np.float64]:
        """[lead, cell]: `travelling`, everywhere."""
        lead_s, cells = np.meshgrid(leads_s, np.arange(len(self.queued)), indexing="ij")
        return self.travelling(lead_s.ravel(), cells.ravel()).reshape(cells.shape)

    def standing(self, lead_s: NDArray[Any], cells: NDArray[np.int64]) -> NDArray[np.float64]:
        """The same for free flow, where a swing fades in its place."""
        kept = (1 - self.queued[cells]) * np.exp(-lead_s / _STANDING_FADES_S)
        return np.asarray(kept * self._swing[cells])

"""Stop-and-go waves, which keep their shape for longer than a traffic model lets them."""

import numpy as np

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.forecasting import fitted
from kinewave.estimation.fusion.estimate import FusionState
from kinewave.road.chains import Chains


class Waves:
    """From one moment. Arrays are by cell."""

    def __init__(self, chains: Chains, wave_kmh: float, present: FusionState) -> None:
        self._chains, self._wave_kmh = chains, wave_kmh
        self.mean_kmh = present.mean_kmh.astype(np.float64)
        self.swing_kmh = present.speed_kmh - self.mean_kmh
        # Only in a queue do patterns travel back.
        self._queued = np.clip((85 - np.minimum(self.mean_kmh, present.speed_kmh)) / 25, 0, 1)
        self._cells = chains.cell_order[self._queued[chains.cell_order] > 0]
        self._swing_sums = chains.integral(self.swing_kmh * self._queued)

    def after(self, lead_s: float) -> Vector:
        """The swings about the mean, after they have travelled upstream for this long."""
        travelled_km = self._wave_kmh * lead_s / 3600
        blur_km = fitted.WAVE_BLUR_KM + fitted.WAVE_BLUR_SHARE * travelled_km
        span_km, waves_kmh = (travelled_km - blur_km, travelled_km + blur_km), 0 * self._queued
        sums = self._chains.window(self._swing_sums, *span_km, self._cells)
        waves_kmh[self._cells] = sums / (2 * blur_km) * self._queued[self._cells]
        return np.asarray(waves_kmh)

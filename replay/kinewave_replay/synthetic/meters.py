"""Ramp meters with feedback in generated traffic, by the simulator's own law."""

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.controls import Controls
from kinewave.estimation.simulation.meters import (
    JAM_OCCUPANCY_PCT,
    SET_POINT,
    approach_of,
    next_rate_vph,
)
from kinewave.models.ctm import CellTransmission, Road


class FeedbackMeters:
    def __init__(self, model: CellTransmission) -> None:
        self._model = model
        self.rate_vph: dict[int, float] = {}  # by cell
        self._queue_veh: dict[int, float] = {}

    def measure(self, road: Road, controls: Controls, density_vpkm: NDArray[np.float32]) -> None:
        """Once a minute."""
        free_kmh, jam_vpkm, density = road.free_speed_kmh[:, 0], road.jam_vpkm[:, 0], density_vpkm
        before_vph, self.rate_vph = self.rate_vph, {}
        for cell, (least_vph, storage_veh) in controls.feedback.items():
            merge, ramp = approach_of(self._model.grid, cell)
            critical = np.minimum(self._model.shape.wave_speed_kmh / free_kmh[merge], 0.5)
            spare = (SET_POINT * critical - density[merge] / jam_vpkm[merge]).min()
            rate_vph = min(before_vph.get(cell, np.inf), density[cell] * free_kmh[cell])
            standing_vpkm = (density[ramp] - rate_vph / free_kmh[ramp]).clip(0)
            queue_veh = float(standing_vpkm @ self._model.length_km[ramp])
            growth_veh = queue_veh - self._queue_veh.get(cell, 0)
            rate_vph = next_rate_vph(
                rate_vph, JAM_OCCUPANCY_PCT * spare, queue_veh, growth_veh, storage_veh or np.inf
            )
            self.rate_vph[cell], self._queue_veh[cell] = float(max(rate_vph, least_vph)), queue_veh

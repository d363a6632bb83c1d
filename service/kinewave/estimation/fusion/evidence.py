"""All that is known of each cell at the end of a step, before anything is made of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.method import Field
from kinewave.estimation.core.observations import Observations, Readings
from kinewave.estimation.core.step import Step
from kinewave.estimation.fusion.detectors import DetectorMemory, Detectors, free_share
from kinewave.estimation.fusion.kriging import Kriged, WaveKriging
from kinewave.estimation.fusion.neighbours import Neighbourhood, Neighbours
from kinewave.estimation.fusion.probe_misses import ProbeMisses
from kinewave.estimation.fusion.trip_misses import TripMemory, TripMisses
from kinewave.road.chains import Chains

_DEPARTURE_MEMORY_S = np.array([[240.0], [1500.0], [14_400.0]])


@dataclass(frozen=True)
class Evidence:
    """Nothing in it depends on the neural network, so training can gather it without one."""

    detectors: DetectorMemory
    # By cell.
    filtered: Singles  # [speed or its spread, cell]
    kriged: Singles  # [speed, that if traffic is free or that in a jam; cell]
    departure_kmh: Singles  # [memory, cell]: the mean of the filter's speed less the kriging's
    probes: Singles
    trips: TripMemory

    @property
    def guess_kmh(self) -> Singles:
        """The first guess, from which the neural network starts."""
        return np.asarray((self.filtered[0] + self.kriged[0]) / 2)


class Gatherer:
    def __init__(self, chains: Chains, knowledge: SiteKnowledge) -> None:
        self.chains, self.wave_kmh = chains, knowledge.wave_speed_kmh
        self.around = Neighbourhood(chains)
        self.kriging = WaveKriging(chains, self.wave_kmh)
        self._detectors = Detectors(chains, knowledge, self.around, self.kriging.lags)
        self.probes, self.trips = ProbeMisses(chains, self.wave_kmh), TripMisses(chains)
        self._rate = -np.expm1(-chains.grid.site.settings.step_s / _DEPARTURE_MEMORY_S)

    def advance(
        self, before: Evidence | None, step: Step, field: Field, seen: Observations, read: Readings
    ) -> Evidence:
        filter_kmh, last = field.speed_kmh, None if step.restarted else before
        detectors = (
            last.detectors
            if last
            else self._detectors.start(before.detectors if before else None, filter_kmh, seen)
        )
        detectors = self._detectors.advance(detectors, filter_kmh, seen, read)
        live = detectors.live_s > 0
        around = self.around.cells(live)
        kriged = self.bounded(
            self.kriging.interpolate(detectors.recent_kmh, live), filter_kmh, around
        )
        filtered = np.array([filter_kmh, field.speed_spread_kmh], np.float32)

        now_kmh, guess_kmh = filtered[0] - kriged[0], (filtered[0] + kriged[0]) / 2
        departure_kmh = last.departure_kmh if last else 0 * self._rate * now_kmh
        probes = last.probes if last else self.probes.start(before.probes if before else None)
        trips = (
            last.trips if last else self.trips.start(before.trips if before else None, kriged[0])
        )
        return Evidence(
            detectors,
            filtered,
            kriged,
            (departure_kmh + self._rate * (now_kmh - departure_kmh)).astype(np.float32),
            self.probes.advance(probes, seen.probes, guess_kmh),
            self.trips.advance(trips, seen.travel_time_s, kriged[0], around.nearest_km),
        )

    def bounded(self, kriged: Kriged, filter_kmh: Vector, around: Neighbours) -> Singles:
        """As `Evidence.kriged`. Far from all detectors, the filter's speed takes its place."""
        factor = kriged.trust * self.limit_factor(kriged.speeds_kmh[0], around)
        return np.asarray(factor * kriged.speeds_kmh + (1 - kriged.trust) * filter_kmh, np.float32)

    def limit_factor(
        self, speed_kmh: NDArray[Any], around: Neighbours, cells: Any = slice(None)
    ) -> Singles:
        """For speeds that come from detectors, which know nothing of a limit between them."""
        grid = self.chains.grid
        between_kmh = around.between(grid.free_speed_kmh[grid.detector_cell])
        limit = np.where(around.served, grid.free_speed_kmh[cells] / between_kmh.clip(1), 1)
        return np.asarray(1 + free_share(speed_kmh) * (limit - 1), np.float32)

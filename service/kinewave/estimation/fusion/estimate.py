"""The third part of a step: the interpolator corrects the filter's speeds, with intervals."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import Controls
from kinewave.estimation.core.method import Field
from kinewave.estimation.core.observations import Observations, Readings
from kinewave.estimation.core.step import Step
from kinewave.estimation.fusion.evidence import Evidence, Gatherer
from kinewave.estimation.fusion.features import Features
from kinewave.estimation.fusion.intervals import own_reach_kmh, traffic
from kinewave.estimation.fusion.knots import Knots
from kinewave.road.chains import Chains
from kinewave.road.network import Settings
from kinewave.traffic.field import Traffic

_EVENT_REACH_GAPS = 1.5
_MEAN_MEMORY_S = 480.0


@dataclass(frozen=True)
class FusionState:
    """It also tells forecasts where they start from."""

    evidence: Evidence
    # By cell.
    share: Singles  # of the interpolator's correction, that was applied
    speed_kmh: Singles
    half_width_kmh: Singles
    mean_kmh: Singles  # of the last minutes, about which waves swing


class Fusion:
    def __init__(self, chains: Chains, knowledge: SiteKnowledge, uses_readings: bool) -> None:
        self._chains, self._grid, self._uses_readings = chains, chains.grid, uses_readings
        settings = self._grid.site.settings
        self.share = min(settings.smoothing / Settings.smoothing, 1) * uses_readings
        self._rate = 1 - math.exp(-settings.step_s / _MEAN_MEMORY_S)
        self._gatherer = Gatherer(chains, knowledge)
        self._knots = Knots(chains, knowledge, "live")
        self._features = Features(self._gatherer, self._knots.cells)
        self._clear_of = functools.lru_cache(8)(self._distance_from_events)

    def advance(
        self,
        before: FusionState | None,
        step: Step,
        field: Field,
        seen: Observations,
        readings: Readings,
        controls: Controls,
    ) -> tuple[FusionState, Traffic]:
        earlier = before.evidence if before else None
        evidence = self._gatherer.advance(earlier, step, field, seen, readings)
        learnt_kmh, learnt_reach_kmh, informed = self._knots.answer(self._features.of(evidence))

        clear = self._clear_of(controls.cells(self._grid)).copy()
        # No event overrules a working detector.
        clear[self._grid.detector_cell[evidence.detectors.live_s > 0]] = 1
        clear[controls.closed_cells()] = 0
        informed = informed * self._uses_readings
        share, correction_kmh = self.share * clear * informed, learnt_kmh - field.speed_kmh
        speed_kmh = field.speed_kmh + share * correction_kmh
        # Where the filter's own speed is published, its own doubt is added.
        reach_kmh = np.sqrt(
            informed * learnt_reach_kmh**2 + (1 - share) * own_reach_kmh(field) ** 2
        )

        mean_kmh = before.mean_kmh if before and not step.restarted else speed_kmh
        mean_kmh = mean_kmh + self._rate * (speed_kmh - mean_kmh)
        rows = share, speed_kmh, reach_kmh.mean(axis=0), mean_kmh
        after = FusionState(evidence, *np.array(rows, np.float32))
        return after, traffic(step.end_s, speed_kmh, reach_kmh, field)

    def _distance_from_events(self, cells: frozenset[int]) -> Vector:
        """0 at an announced event, of which only the filter knows, and 1 well away."""
        clear = np.ones(self._grid.cell_count)
        if cells:
            gap_km = self._chains.interpolate(self._chains.gap_km, 1.0)[list(cells)].max()
            reach_km = _EVENT_REACH_GAPS * gap_km + 0.2
            for cell, distance_km in self._grid.distances_km(cells, reach_km).items():
                clear[cell] = max(3 * distance_km / reach_km - 2, 0)
        return clear

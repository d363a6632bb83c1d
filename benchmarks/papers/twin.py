"""Twin experiments as Scholten (2015) ran them: the model makes a day, and the filter finds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kinewave.estimation.core.calibration import DAY_TYPES, SLOT_S, SLOTS_PER_DAY
from kinewave.estimation.estimator import Estimator
from kinewave.feeds.records import Event, LoopReading
from kinewave.models.diagram import Shape
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.traffic.field import Traffic
from kinewave_replay.synthetic.conditions import Conditions
from kinewave_replay.synthetic.measures import StateErrors
from kinewave_replay.synthetic.simulation import Simulation

START_S, MINUTES = 1_772_409_600, 120  # from a midnight, so that profiles begin with the run
FORECAST_MINUTES = 5, 15, 30, 60
SPEED_NOISE_KMH, FLOW_NOISE_VPH = 1.5 * 3.6, 0.04 * 3600
# Demand as a share of its peak, in the middle of each quarter of an hour.
_LEVELS = np.array([0.85, 1.0, 1.0, 1.0, 0.7, 0.5, 0.5, 0.5])
_LEVEL_TIMES_S = SLOT_S * (np.arange(len(_LEVELS)) + 0.5)

Errors = dict[str, float]


def believed(site: Site, peak_vph: Mapping[str, float]) -> Site:
    """The site with its prior knowledge: the demand, the diagrams and the detectors' noise."""
    grid = Grid(site)
    capacity_vph = grid.lanes * grid.lane_capacity_vph
    jam_vpkm = Shape().jam_density_vpkm(grid.free_speed_kmh, capacity_vph)
    detectors = {
        detector.detector_id: {
            "capacity_vph": float(capacity_vph[cell]),
            "jam_density_vpkm": float(jam_vpkm[cell]),
            "speed_noise_kmh": SPEED_NOISE_KMH,
            "flow_noise_vph": FLOW_NOISE_VPH,
        }
        for detector, cell in zip(site.detectors, grid.detector_cell, strict=True)
    }
    day = np.pad(_LEVELS, (0, SLOTS_PER_DAY - len(_LEVELS)), mode="edge")
    day[-1] = _LEVELS[0]  # the quarter of an hour before the start
    links = {
        link_id: {"inflow_vph": dict.fromkeys(DAY_TYPES, (vph * day).tolist())}
        for link_id, vph in peak_vph.items()
    }
    return replace(site, calibration={"detectors": detectors, "links": links})


@dataclass(frozen=True)
class Day:
    """What really happens. The filter sees only noisy readings of it."""

    site: Site
    peak_vph: Mapping[str, float]  # by entry link
    events: Sequence[Event] = ()
    road_variation: float = 0.0

    @cached_property
    def truth(self) -> list[Traffic]:
        conditions = Conditions(
            demand_noise=0,
            road_variation=self.road_variation,
            bottlenecks=False,
            events=tuple(self.events),
            inflow_vph={
                link_id: partial(np.interp, xp=_LEVEL_TIMES_S, fp=vph * _LEVELS)
                for link_id, vph in self.peak_vph.items()
            },
        )
        simulation = Simulation(replace(self.site, detectors=()), START_S, conditions)
        return [simulation.step().truth for _ in range(MINUTES)]

    def estimate(self, site: Site, told: Sequence[Event] = ()) -> Errors:
        estimator = Estimator(site)
        estimates = [result.estimate for _, result in self._steps(estimator, told, MINUTES)]
        return self._errors(estimator.grid, estimates)

    def forecast(self, site: Site, at_minute: int, told: Sequence[Event] = ()) -> list[Errors]:
        """Of one forecast, over its horizons up to each of FORECAST_MINUTES."""
        estimator = Estimator(site)
        for state, _ in self._steps(estimator, told, at_minute):
            last = state
        horizons = estimator.forecast(last, told).horizons
        return [self._errors(estimator.grid, horizons[: x // 5]) for x in FORECAST_MINUTES]

    def _steps(self, estimator: Estimator, told: Sequence[Event], minutes: int):
        random, state = np.random.default_rng(0), None
        blind = estimator.site.settings.method == "open-loop"
        names = [] if blind else [detector.detector_id for detector in estimator.site.detectors]
        cells = estimator.grid.detector_cell
        for true in self.truth[:minutes]:
            flow_vph = random.normal(true.flow_vph[cells], FLOW_NOISE_VPH).clip(0).tolist()
            speed_kmh = random.normal(true.speed_kmh[cells], SPEED_NOISE_KMH).clip(0).tolist()
            readings = map(partial(LoopReading, true.time_s), names, flow_vph, speed_kmh)
            state, result = estimator.advance(state, true.time_s // 60, readings, told, False)
            yield state, result

    def _errors(self, grid: Grid, estimates: Sequence[Traffic]) -> Errors:
        errors, cells = StateErrors(grid), np.arange(grid.cell_count)
        for found in estimates:
            true = self.truth[(found.time_s - START_S) // 60 - 1]
            values = (np.array([x.speed_kmh, x.flow_vph, x.density_vpkm]) for x in (true, found))
            errors.add(cells, *values)
        return errors.result()

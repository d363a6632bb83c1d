"""Turns occupancy into density and speed, learning each loop's vehicle length as it runs."""

from dataclasses import dataclass

import numpy as np

from kinewave.estimation.core.arrays import Flags, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Readings
from kinewave.estimation.sensing import fitted
from kinewave.road.grid import Grid

_EFFECTIVE_LENGTH_M = 6.5  # of a vehicle plus the loop
_FREE_OCCUPANCY_PCT = 10.0  # under this a lane flows freely
_DAYTIME_OCCUPANCY_PCT = 6.0  # under this, lorries and rounding give another length
_MEMORY_VEHICLES = 10_000.0  # lorries' share changes through the day
_PRIOR_VEHICLES = 100.0
_LENGTHS_SCATTER = 0.3  # of single vehicles, as a share
_FASTEST_KMH = 130.0


def length_scatter(readings: Readings) -> Vector:
    """How far the mean length of a reading's vehicles strays from the usual one, as a share."""
    vehicles = np.nan_to_num(readings.flow_vph * readings.period_s / 3600, nan=60).clip(1)
    scatter: Vector = np.sqrt(_LENGTHS_SCATTER**2 / vehicles + fitted.SINGLE_LOOP_ERROR**2)
    return scatter


@dataclass(frozen=True)
class OccupancyState:
    """By detector."""

    occupancy_per_vpkm: Vector
    vehicles: Vector  # that it was learnt from


class OccupancyScale:
    def __init__(self, grid: Grid, knowledge: SiteKnowledge) -> None:
        cell = grid.detector_cell
        stated = np.array([d.lanes for d in grid.site.detectors], dtype=np.float64)
        self.lanes = lanes = np.where(np.isnan(stated), grid.lanes[cell], stated)
        calibrated = knowledge.by_detector("occupancy_per_vpkm")
        self._calibrated = np.isfinite(calibrated)
        self._prior = np.where(self._calibrated, calibrated, _EFFECTIVE_LENGTH_M / 10 / lanes)
        self.free_speed_kmh = fitted.SINGLE_LOOP_SPEED_SHARE * grid.free_speed_kmh[cell]

    def start(self) -> OccupancyState:
        return OccupancyState(
            occupancy_per_vpkm=self._prior,
            vehicles=np.where(self._calibrated, _MEMORY_VEHICLES / 4, _PRIOR_VEHICLES),
        )

    def density_vpkm(self, state: OccupancyState, readings: Readings) -> Vector:
        density_vpkm: Vector = readings.occupancy_pct / state.occupancy_per_vpkm
        return density_vpkm

    def speed_kmh(self, state: OccupancyState, readings: Readings) -> Vector:
        """Flow over density; NaN on an empty road."""
        density_vpkm = self.density_vpkm(state, readings)
        moving = (density_vpkm > 0) & ((readings.flow_vph > 0) | (readings.occupancy_pct > 50))
        return readings.flow_vph / np.where(moving, density_vpkm, np.nan)

    def likely_speed(self, readings: Readings, speed_kmh: Vector) -> tuple[Vector, Vector]:
        """The best guess from `speed_kmh`, which is flow over density, and its error as a share.

        On a nearly empty road all drive at the free speed, and flow over density only shows how
        long the vehicles were (Coifman, 2001). So the two are weighed by their variances. This
        keeps no memory, and so shows a queue in its first reading.
        """
        occupancy_pct = readings.occupancy_pct
        ratio = np.minimum(speed_kmh, _FASTEST_KMH) / self.free_speed_kmh
        unexplained_pct = occupancy_pct * np.maximum(1 - ratio, 0)
        spread = 0.1 * (
            (occupancy_pct / fitted.CROWDED_PCT) ** 2
            + (unexplained_pct / fitted.UNEXPLAINED_PCT) ** 3
        )
        scatter = length_scatter(readings)
        gain = spread**2 / (spread**2 + scatter**2)
        error = np.sqrt(gain * scatter**2 + (1 - gain) * fitted.FREE_SPEED_ERROR**2)
        return self.free_speed_kmh * ratio**gain, error

    def learn(self, state: OccupancyState, readings: Readings, sound: Flags) -> OccupancyState:
        """Learn in free flow, where the speed is either measured well or close to the limit."""
        measured = np.isfinite(readings.speed_kmh)
        free = np.where(
            measured, readings.speed_kmh > 70, readings.occupancy_pct < _FREE_OCCUPANCY_PCT
        )
        usable = sound & free & (readings.flow_vph > 0) & (readings.occupancy_pct > 0)
        speed_kmh = np.where(measured, readings.speed_kmh, self.free_speed_kmh)
        scale = state.occupancy_per_vpkm
        seen = readings.occupancy_pct * speed_kmh / np.where(usable, readings.flow_vph, np.nan)
        # The length matters in queues, whose vehicles are those of the busy hours.
        weight = np.minimum(readings.occupancy_pct / _DAYTIME_OCCUPANCY_PCT, 1) ** 2
        new = np.where(usable, weight * readings.flow_vph * readings.period_s / 3600, 0)
        vehicles = state.vehicles + new
        change = np.nan_to_num(np.clip(np.log(seen / scale), -0.7, 0.7)) * new / vehicles
        return OccupancyState(
            occupancy_per_vpkm=scale * np.exp(change),
            vehicles=np.minimum(vehicles, _MEMORY_VEHICLES),
        )

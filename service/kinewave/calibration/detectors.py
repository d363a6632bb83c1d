"""The diagram at each detector, and the detector's bias and noise. NaN: history cannot tell."""

import numpy as np
from numpy.typing import NDArray

from kinewave.calibration.screened import Screened
from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.fusion.detectors import FREE_ABOVE_KMH
from kinewave.estimation.sensing.observer import excess_bias_kmh
from kinewave.estimation.simulation.bottlenecks import is_discharging
from kinewave.road.chains import Chains
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH, queue_below_kmh

_FREE_ABOVE_KMH = 75.0
_FEWEST_ROUNDS = 6
_SLOWING_AT_CAPACITY = 0.18  # the share of the free speed that traffic has lost by then
_LIGHT_LOAD = 0.5  # as a share of the highest flow


def fit_detectors(
    past: Screened, chains: Chains, wave_kmh: float, step_s: int
) -> dict[str, Vector]:
    """By the names of DetectorCalibration."""
    speed_kmh, flow_vph = past.speed_kmh, past.flow_vph
    free, queued = speed_kmh > _FREE_ABOVE_KMH, speed_kmh < FREEWAY_QUEUE_KMH
    highest_vph = _quantile(flow_vph, flow_vph > 0, 0.99)
    load = np.nan_to_num(flow_vph / highest_vph, nan=0.4).clip(0, 1)
    empty_road_kmh = speed_kmh / (1 - _SLOWING_AT_CAPACITY * load**2)

    # Only where traffic went from free flow into a queue is the highest flow known to be the limit.
    breaks_down = (free.sum(axis=0) >= _FEWEST_ROUNDS) & (queued.sum(axis=0) >= _FEWEST_ROUNDS)
    jam_vpkm = flow_vph / np.maximum(speed_kmh, 1) + flow_vph / wave_kmh

    behind_kmh = np.c_[speed_kmh, np.full(len(speed_kmh), np.nan)][:, chains.upstream]
    discharging = is_discharging(behind_kmh, speed_kmh)
    discharging &= np.roll(discharging, 1, axis=0)  # A moving jam's head is gone by the next round.

    padded_kmh = np.c_[np.where(free, speed_kmh, np.nan), np.full(len(speed_kmh), np.nan)]
    around_kmh = (padded_kmh[:, chains.upstream] + padded_kmh[:, chains.downstream]) / 2
    bias_kmh = _quantile(speed_kmh - around_kmh, free, 0.5)
    moving = speed_kmh > queue_below_kmh(chains.grid)[chains.grid.detector_cell]
    light_kmh = _quantile(speed_kmh, moving & (load < _LIGHT_LOAD), 0.5)
    # A history of rush hours may have no light traffic.
    light_kmh = np.where(np.isnan(light_kmh), _quantile(speed_kmh, free, 0.5), light_kmh)
    # Noise falls with the square root of the time that a reading covers.
    to_step, to_minute = np.sqrt(past.round_s / max(step_s, 60)), np.sqrt(past.round_s / 60)
    return {
        "free_speed_kmh": _quantile(empty_road_kmh, free, 0.5),
        "light_traffic_kmh": light_kmh - excess_bias_kmh(bias_kmh),
        "capacity_vph": np.where(breaks_down, highest_vph, np.nan),
        "jam_density_vpkm": _quantile(jam_vpkm, queued & (flow_vph > 0), 0.5),
        "highest_flow_vph": highest_vph,
        "discharge_vph": _quantile(flow_vph, discharging & (flow_vph > 0), 0.5),
        "mean_free_kmh": np.nanmean(
            np.where(speed_kmh > FREE_ABOVE_KMH, speed_kmh, np.nan), axis=0
        ),
        "speed_bias_kmh": bias_kmh,
        "speed_noise_kmh": to_step * _noise(np.where(free, speed_kmh, np.nan)),
        "flow_noise_vph": to_minute * _noise(np.where(free, flow_vph, np.nan)),
        "occupancy_per_vpkm": past.occupancy_per_vpkm,
    }


def _quantile(values: Singles, chosen: NDArray[np.bool_], share: float) -> Vector:
    values = np.where(chosen, values, np.nan)
    enough = np.isfinite(values).sum(axis=0) >= _FEWEST_ROUNDS
    return np.where(enough, np.nanquantile(values, share, axis=0), np.nan)


def _noise(values: Singles) -> Vector:
    """A standard deviation from second differences, which a smooth day hardly adds to."""
    bends = np.abs(np.diff(values, 2, axis=0))
    noise: Vector = _quantile(bends, np.isfinite(bends), 0.5) / 0.6745 / np.sqrt(6)
    return noise

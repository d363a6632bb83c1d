"""How alike the detectors' histories are. Tables are [round, detector], with NaN for holes."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from kinewave.estimation.core.arrays import Singles, Vector

_FEWEST_ROUNDS = 200  # that two detectors have in common
_MOST_DEVIATIONS = 4.0  # One incident or outage must not decide.
_MORNING_H, _EVENING_H = (6, 10), (15, 19)
_SLOW_SHARE = 0.75  # of a detector's free-flow speed
_LEAST_COHERENCE = 0.45
_WAVE_ROUNDS = 4  # the period of what is left when a mean over five rounds is taken off


def likeness(speed_kmh: Singles, flow_vph: Singles) -> Vector:
    """[detector, detector]: the correlation of their ups and downs. NaN: history cannot tell.

    Rush hours come everywhere at once, so only quicker changes count. Those of the speed are
    smoothed, since a wave takes minutes to reach the next detector.
    """
    log_kmh, root_vph = np.log(speed_kmh.clip(5)), np.sqrt(flow_vph.clip(0))
    by_speed = _correlations(_smoothed(log_kmh, 3) - _smoothed(log_kmh, 37))
    by_flow = _correlations(root_vph - _smoothed(root_vph, 13))
    return np.asarray(np.nanmean([by_speed, by_flow], axis=0), np.float64)


def tides(speed_kmh: Singles, flow_vph: Singles, hour: NDArray[np.float64]) -> Vector:
    """[by speed or by flow, detector]: how much heavier the morning is than the evening, as a
    logarithm."""
    loads = 1 / speed_kmh.clip(5), flow_vph.clip(1)
    morning, evening = (
        np.log([np.nanmean(x[(first <= hour) & (hour < end)], axis=0) for x in loads])
        for first, end in (_MORNING_H, _EVENING_H)
    )
    return np.asarray(morning - evening, np.float64)


def wave_leads(speed_kmh: Singles, first: NDArray[np.int64], second: NDArray[np.int64]) -> Vector:
    """For pairs: by how many rounds a queue's waves reach `second` before `first`.

    Over many waves, a part of a round shows in which of the two rounds around is more alike.
    """
    log_kmh = np.log(speed_kmh.clip(5))
    is_slow = speed_kmh < _SLOW_SHARE * np.nanquantile(speed_kmh, 0.85, axis=0)
    in_queue = _smoothed(is_slow.astype(np.float32), 5) > 0.5
    waves = _limited(np.where(in_queue, log_kmh - _smoothed(log_kmh, 5), np.nan))
    is_shared = np.isfinite(waves[:, first] + waves[:, second])
    one, other = (np.where(is_shared, waves[:, x], 0) for x in (first, second))
    at_once = (one * other).sum(axis=0)
    earlier = (one[1:] * other[:-1] - one[:-1] * other[1:]).sum(axis=0) / 2
    most = np.sqrt((one**2).sum(axis=0) * (other**2).sum(axis=0))
    can_tell = np.hypot(at_once, earlier) > _LEAST_COHERENCE * most
    can_tell &= is_shared.sum(axis=0) >= _FEWEST_ROUNDS / 2
    return np.where(can_tell, np.arctan2(earlier, at_once) * _WAVE_ROUNDS / (2 * np.pi), np.nan)


def _limited(changes: Singles) -> Singles:
    most = _MOST_DEVIATIONS * np.sqrt(np.nanmean(changes**2, axis=0))
    return np.asarray(changes.clip(-most, most))


def _smoothed(values: Singles, rounds: int) -> Singles:
    is_known = np.isfinite(values)
    total, count = (
        uniform_filter1d(x, rounds, axis=0)
        for x in (np.nan_to_num(values), is_known.astype(np.float32))
    )
    return np.asarray(total / np.where(is_known, count, np.nan))


def _correlations(changes: Singles) -> Singles:
    """Each pair over the rounds that both have."""
    known = np.isfinite(changes).astype(np.float32)
    changes = np.nan_to_num(_limited(changes))
    squares, shared = (changes**2).T @ known, known.T @ known
    # A detector that never varies leaves only rounding errors.
    can_tell = (shared >= _FEWEST_ROUNDS) & (np.minimum(squares, squares.T) > 1e-8 * shared)
    return np.asarray(
        changes.T @ changes / np.sqrt(np.where(can_tell, squares * squares.T, np.nan))
    )

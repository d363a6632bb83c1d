"""What the predictor remembers of the last hours and the last day, such as a holiday's calm."""

import numpy as np

from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.forecasting.predictor.features import Lasting, Usual, queued

MEMORY_PERIODS = np.array([36, 200], np.float32)  # of five minutes

_FREE_ABOVE_KMH = 70.0
_PEAK_SHARE = 0.92  # of the highest flow ever seen: about the 99th percentile
_LEAST_HIGHEST_VPH = 3000.0


def highest_vph(calibrated_vph: Singles, peak_vph: Singles, scale: Singles) -> Singles:
    """The flow that a station's load is a share of. `scale` is its speed scale."""
    seen_vph = np.fmax(_PEAK_SHARE * peak_vph, _LEAST_HIGHEST_VPH * scale**2)
    return np.where(np.isnan(calibrated_vph), seen_vph, calibrated_vph).astype(np.float32)


def to_remember(
    speed_kmh: Singles, flow_vph: Singles, usual: Usual, highest: Singles, scale: Singles
) -> Singles:
    """[value or weight, field of Lasting, ...], from the readings of a period or of several."""
    both = 0 * (speed_kmh + usual.speed_kmh)
    free_kmh = np.where(speed_kmh > _FREE_ABOVE_KMH * scale, speed_kmh, np.nan)
    seen = np.array(
        Lasting(
            both + queued(speed_kmh / scale),
            both + usual.queue_share,
            free_kmh - np.where(usual.queue_share < 0.1, usual.speed_kmh, np.nan),
            (flow_vph - usual.flow_vph) / highest,
            free_kmh,
            queued(speed_kmh / scale) * usual.queue_share,
        )
    )
    known = np.isfinite(seen)
    return np.array([np.where(known, seen, 0), known], np.float32)


def recalled(sums: Singles) -> Lasting:
    """`sums` are fading means of `to_remember`, with MEMORY_PERIODS as the last axis."""
    return Lasting(*sums[0] / np.where(sums[1] > 1e-3, sums[1], np.nan))

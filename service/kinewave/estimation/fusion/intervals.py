"""Speeds and their intervals as published traffic, for an estimate and for a forecast alike."""

import numpy as np

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.method import Field
from kinewave.traffic.field import Traffic

_STANDSTILL_KMH = 3.0
_SKEW = 0.35  # A jam is more often faster than a model has it, and free flow slower.
_SPREADS, _LEAST_KMH = 1.645, 3.0


def own_reach_kmh(field: Field) -> Vector:
    """As `skewed`, for the 90% interval of a method's own speed."""
    return skewed(
        np.sqrt(_LEAST_KMH**2 + (_SPREADS * field.speed_spread_kmh) ** 2), field.speed_kmh
    )


def skewed(half_kmh: Vector, speed_kmh: Vector) -> Vector:
    """[2, cell]: how far an interval reaches below and above the speed."""
    upwards = _SKEW * np.clip(1 - speed_kmh / 55, -1, 1)
    return np.array([half_kmh * (1 - upwards), half_kmh * (1 + upwards)])


def traffic(time_s: int, speed_kmh: Vector, reach_kmh: Vector, field: Field) -> Traffic:
    """The method's flow at the published speed, with the density that makes the three agree."""
    below_kmh, above_kmh = reach_kmh
    moving = np.minimum(speed_kmh, field.speed_kmh) > _STANDSTILL_KMH
    density_vpkm = np.where(
        moving, field.flow_vph / np.maximum(speed_kmh, _STANDSTILL_KMH), field.density_vpkm
    )
    # A queue cannot be packed tighter than this, so the flow gives way.
    density_vpkm = np.minimum(density_vpkm, np.maximum(field.capacity_vph / 12, field.density_vpkm))
    return Traffic(
        time_s=time_s,
        speed_kmh=speed_kmh.astype(np.float32),
        speed_lo_kmh=np.maximum(speed_kmh - below_kmh, 0).astype(np.float32),
        speed_hi_kmh=(speed_kmh + above_kmh).astype(np.float32),
        flow_vph=(speed_kmh * density_vpkm).astype(np.float32),
        density_vpkm=density_vpkm.astype(np.float32),
    )

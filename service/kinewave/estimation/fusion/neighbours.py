"""The working detectors around each place on the road."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.road.chains import CHAIN_PITCH_KM, Chains


class Neighbours(NamedTuple):
    """[second behind, first behind, first ahead or second ahead; place].

    At the end of a road, the nearest detector stands in for one that is missing.
    """

    detector: NDArray[np.int64]
    ahead_km: Singles  # of the place; negative behind it
    # By place.
    share: Singles  # of the way from the first behind to the first ahead
    inside: Flags  # it has a detector on each side
    served: Flags  # it has one on any side
    nearest_km: Singles  # infinite if it has none

    def of(self, places: NDArray[np.int64]) -> "Neighbours":
        chosen: list[Any] = [x.take(places, axis=-1) for x in self]
        return Neighbours(*chosen)

    def between(self, by_detector: NDArray[Any]) -> NDArray[Any]:
        if not by_detector.shape[-1]:
            return np.zeros((*by_detector.shape[:-1], len(self.share)))
        behind, ahead = (by_detector.take(x, axis=-1) for x in self.detector[1:3])
        return np.asarray(behind + self.share * (ahead - behind))


def _around_cells(chains: Chains, live: Flags) -> Neighbours:
    return _around(chains, live, chains.cell_axis_km, 0.0)


def _around_detectors(chains: Chains, live: Flags) -> Neighbours:
    """Each is left out of its own neighbours, with any other at its place."""
    return _around(chains, live, chains.detector_axis_km, 0.03)


def _around(chains: Chains, live: Flags, places_km: Vector, apart_km: float) -> Neighbours:
    order = chains.detector_order[live[chains.detector_order]]
    axis_km = np.r_[[-CHAIN_PITCH_KM] * 2, chains.detector_axis_km[order], [1e12] * 2]
    behind = np.searchsorted(axis_km, places_km - apart_km, "right") - 1
    ahead = np.searchsorted(axis_km, places_km + apart_km, "right")
    rank = np.array([behind - 1, behind, ahead, ahead + 1])
    there = np.abs(axis_km[rank] - places_km) < CHAIN_PITCH_KM / 2
    rank[1:3] = np.where(there[1:3], rank[1:3], rank[2:0:-1])
    rank[::3] = np.where(there[::3], rank[::3], rank[1:3])
    served = there[1] | there[2]
    ahead_km = np.where(served, axis_km[rank] - places_km, 0).astype(np.float32)
    inside = there[1] & there[2]
    share = inside * -ahead_km[1] / np.maximum(ahead_km[2] - ahead_km[1], 1e-6)
    nearest_km = np.where(served, np.abs(ahead_km[1:3]).min(axis=0), np.inf)
    return Neighbours(np.r_[0, 0, order, 0, 0][rank], ahead_km, share, inside, served, nearest_km)


class Neighbourhood:
    """Finds the neighbours anew only when other detectors are working."""

    def __init__(self, chains: Chains) -> None:
        self._chains = chains
        self._found = functools.lru_cache(8)(self._find)

    def cells(self, live: Flags) -> Neighbours:
        return self._found(live.tobytes(), _around_cells)

    def detectors(self, live: Flags) -> Neighbours:
        return self._found(live.tobytes(), _around_detectors)

    def _find(self, live: bytes, around: Callable[[Chains, Flags], Neighbours]) -> Neighbours:
        return around(self._chains, np.frombuffer(live, np.bool_))

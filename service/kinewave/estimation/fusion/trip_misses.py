"""How measured travel times have differed from what the detectors show, and where that may be."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.road.chains import Chains

_MEMORY_S = np.array([240.0, 1200.0, 20_000.0])  # The last is for free flow alone.
_PLACE_MEMORY_S = 20_000.0  # of queues at that place
_SLOWEST_KMH, _FREE_ROUTE_KMH = 5.0, 85.0


@dataclass(frozen=True)
class TripMemory:
    """An excess is the logarithm of a measured time over the time that the detectors show."""

    shown_s: Vector  # by route, for the vehicles that arrive now
    excess: Vector  # [sum or weight, memory, route]
    placed: Singles  # [sum or weight, cell]: its share of the excess, whenever it was slow


class TripMisses:
    def __init__(self, chains: Chains) -> None:
        grid = chains.grid
        ways = [grid.route_cells(route) for route in grid.site.routes]
        cells, km = (np.concatenate([[], *(way[x] for way in ways)]) for x in (0, 1))
        routes = np.repeat(np.arange(len(ways)), [len(x) for x, _ in ways])
        self._km = sparse.csr_array((km, (routes, cells.astype(int))), (len(ways), grid.cell_count))
        self._on_route = sparse.csr_array(self._km.T > 0).astype(np.float32)
        self._length_km: Vector = self._km.sum(axis=1)
        self._step_s = grid.site.settings.step_s
        # A short route says more of each of its cells.
        shortness = self._on_route @ (1 + self._length_km) ** -0.5
        self._shortness = shortness / np.maximum(self._on_route.sum(axis=1), 1)

    def start(self, before: TripMemory | None, speed_kmh: Singles) -> TripMemory:
        """After a gap, the memories over hours are kept."""
        if before:
            excess = before.excess * (_MEMORY_S > 3600)[:, None]
            return TripMemory(self._time_s(speed_kmh), excess, before.placed)
        excess = np.zeros((2, len(_MEMORY_S), len(self._length_km)))
        return TripMemory(self._time_s(speed_kmh), excess, np.zeros((2, len(speed_kmh)), "f4"))

    def advance(
        self, state: TripMemory, measured_s: Vector, speed_kmh: Singles, nearest_km: Singles
    ) -> TripMemory:
        """`speed_kmh` is what the detectors show, and `nearest_km` how far the nearest is."""
        heard = np.isfinite(measured_s)
        # Those who arrive now met the traffic of half their trip ago.
        rate = -np.expm1(-2 * self._step_s / (state.shown_s + 1))
        shown_s = state.shown_s + rate * (self._time_s(speed_kmh) - state.shown_s)
        counts = np.array(
            [heard, heard, heard & (3600 * self._length_km > _FREE_ROUTE_KMH * shown_s)]
        )
        excess = np.nan_to_num(np.log(measured_s / shown_s)).clip(-1.5, 1.5)
        sums = np.exp(-self._step_s / _MEMORY_S)[:, None] * state.excess + [counts * excess, counts]
        after = TripMemory(shown_s, sums, state.placed)
        if not heard.any():
            return after
        here, _, _, known, _ = self._on_cells(after, speed_kmh, nearest_km)
        rate = known * _slowness(speed_kmh) * (self._step_s / _PLACE_MEMORY_S)
        return TripMemory(shown_s, sums, (1 - rate) * state.placed + np.array([rate * here, rate]))

    def by_cell(
        self, state: TripMemory, speed_kmh: Singles, nearest_km: Singles, cells: NDArray[np.int64]
    ) -> Singles:
        """[excess or how well it is known from 0 to 1; kind; one of `cells`]

        The kinds are the excess of the last minutes, and of a longer time; the first again, if it
        all lies where the road is slow and far from a detector; and what that has usually been.
        """
        if not (state.excess[1].any() or state.placed[1].any()):
            return np.zeros((2, 4, len(cells)), np.float32)
        here, lately, longer, *known = self._on_cells(state, speed_kmh, nearest_km).take(cells, 1)
        total, weight = state.placed.take(cells, 1)
        usual = np.minimum(2 * _slowness(speed_kmh[cells]), 1) * total / (weight + 0.01)
        known += [known[1] * self._shortness[cells], weight / (weight + 0.05)]
        return np.array([[lately, longer, here, usual], known], np.float32)

    def _on_cells(self, state: TripMemory, speed_kmh: Singles, nearest_km: Singles) -> Singles:
        """[row, cell], as means over the routes there: the excess as it is placed, that of the
        first two memories, and how well those are known."""
        total, weight = state.excess
        excess, known = total / (weight + 0.2), weight / (weight + 2)
        # An excess that shows in free flow too may be the route's own.
        excess = excess[:2] - excess[2] / 2
        doubt = (np.minimum(nearest_km, 3) + 0.05) * (0.15 + _slowness(speed_kmh))
        extra_s = np.expm1(excess[0]) * state.shown_s / (self._km @ doubt + 1e-3)
        rows = np.array([extra_s, *excess, *known[:2], 1 + 0 * extra_s]) * known[1]
        sums = np.ascontiguousarray((self._on_route @ rows.T.astype(np.float32)).T)
        found: Singles = sums[:-1] / (sums[-1] + 0.02)
        found[0] = np.log(np.clip(1 + found[0] * doubt * speed_kmh / 3600, 0.6, 5))
        return found

    def _time_s(self, speed_kmh: Singles) -> Vector:
        return np.asarray(self._km @ (3600 / np.maximum(speed_kmh, _SLOWEST_KMH))).clip(1e-3)


def _slowness(speed_kmh: Singles) -> Singles:
    return np.clip(1 - speed_kmh / 100, 0, 1)

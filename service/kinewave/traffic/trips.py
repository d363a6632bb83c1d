"""The time of any trip: a drive through each scenario of the newest forecast.

A drive through the median speeds would run short, since a trip meets some of the queues that are
unlikely in any one place. Its first minutes also meet the waves that the newest estimate shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.kernels.compile import kernel
from kinewave.models.travel_time import SLOWEST_KMH
from kinewave.road.chains import Chains
from kinewave.road.network import Route
from kinewave.traffic.free_flow import free_flow_kmh
from kinewave.traffic.waves import Waves

Vector = NDArray[np.float64]
Packed = NDArray[np.uint8]  # speeds in steps of 2%

_ROW_S = 300
_PER_LOG = 52.0
_STALE_S = 900
_WAVES_LAST_S = 1500
_EXCESS_FADES_S, _PRESENT_FADES_S = 3600.0, 900.0
_NEWEST_SHARE = 0.3
# A trip's own scatter, in logarithms: at least, and per share of delay on a trip of five minutes.
_LEAST_SCATTER, _SCATTER_PER_DELAY = 0.08, 0.18
_PACES = np.float32(3600 / SLOWEST_KMH) * np.exp(
    -np.arange(256, dtype=np.float32) / _PER_LOG
)  # s/km


@dataclass(frozen=True)
class Snapshot:
    """By cell, at the end of a step."""

    time_s: int
    speed_kmh: NDArray[np.float32]  # the estimate
    mean_kmh: NDArray[np.float32]  # over five minutes
    excess: NDArray[np.float32]  # measured travel times over estimated ones, in logarithms


@dataclass(frozen=True)
class Picture:
    """All that a trip is read from."""

    scenarios: Packed  # [five minutes up to the issue or a later time, cell, scenario], or empty
    at_issue: Snapshot
    now: Snapshot

    @property
    def has_forecast(self) -> bool:
        return bool(self.scenarios.size) and 0 <= self.now.time_s - self.at_issue.time_s < _STALE_S

    def rows(self) -> Packed:
        """The scenarios, or else one in which nothing changes."""
        return self.scenarios if self.has_forecast else packed(self.now.mean_kmh)[None, :, None]


def packed(speed_kmh: NDArray[Any]) -> Packed:
    bits = np.ascontiguousarray(speed_kmh, np.float32).view(np.uint32)
    return _looked_up(bits.ravel(), _packing()).reshape(bits.shape)


@cache
def _packing() -> Packed:
    """By the first 16 bits of a speed. That is several times faster than a logarithm."""
    middles = (np.arange(2**16, dtype=np.uint32) << 16) + np.uint32(2**15)
    steps = _PER_LOG * np.log(np.fmax(middles.view(np.float32), SLOWEST_KMH) / SLOWEST_KMH)
    return np.asarray(np.fmin(steps.round(), 255).astype(np.uint8))


@kernel
def _looked_up(bits: NDArray[np.uint32], table: Packed) -> Packed:
    found = np.empty(len(bits), np.uint8)
    for place in range(len(bits)):
        found[place] = table[bits[place] >> 16]
    return found


class Trips:
    """For some routes, whose cells stand one after the other in each array."""

    def __init__(self, chains: Chains, routes: Sequence[Route], wave_kmh: float) -> None:
        self._chains, self._wave_kmh, grid = chains, wave_kmh, chains.grid
        self.ways = [grid.route_cells(route) for route in routes]
        self.ends = np.cumsum([len(cells) for cells, _ in self.ways], dtype=np.int64)
        self.cells = np.concatenate([[], *(x for x, _ in self.ways)]).astype(np.int64)
        self.route_of = np.searchsorted(self.ends, np.arange(len(self.cells)), "right")
        self._length_km = np.concatenate([[], *(x for _, x in self.ways)])
        self.free_s = self._by_route(self.crossing_s(free_flow_kmh(grid)))

    def crossing_s(self, speed_kmh: NDArray[Any]) -> Vector:
        return np.asarray(3600 * self._length_km / np.maximum(speed_kmh[self.cells], SLOWEST_KMH))

    def leaving_now_s(self, picture: Picture) -> Vector:
        """[route; departure; the time, or the low or the high end of its 90% interval]"""
        rows, now = picture.rows(), picture.now
        age_s = (now.time_s - picture.at_issue.time_s) * picture.has_forecast
        # The scenarios may be minutes old, so they are moved towards the newest five minutes.
        mean_kmh = np.maximum(now.mean_kmh, SLOWEST_KMH)
        newer = _NEWEST_SHARE * np.log(mean_kmh / _mean_kmh(rows, age_s / _ROW_S))
        middle_s = age_s - self._chains.grid.site.settings.step_s / 2
        smooth_kmh = _mean_kmh(rows, middle_s / _ROW_S + 0.5) * np.exp(newer)
        return self._times_s(rows, now, smooth_kmh, newer, age_s, (0,))

    def leaving_later_s(self, picture: Picture, waits_s: Sequence[int]) -> Vector:
        """The same for departures so long after the forecast was issued."""
        seen = picture.at_issue
        smooth_kmh = seen.mean_kmh.astype(np.float64)
        return self._times_s(picture.rows(), seen, smooth_kmh, 0 * smooth_kmh, 0, waits_s)

    def _times_s(
        self,
        rows: Packed,
        seen: Snapshot,
        smooth_kmh: Vector,
        newer: Vector,
        age_s: int,
        waits_s: Sequence[int],
    ) -> Vector:
        """`smooth_kmh` is the present without its waves. `newer` is in logarithms, by cell."""
        waves = Waves(self._chains, self._wave_kmh, seen.speed_kmh, smooth_kmh)
        crossing_s = self.crossing_s(smooth_kmh)
        reached_s = np.cumsum(crossing_s) - crossing_s / 2
        reached_s -= np.r_[0, np.cumsum(self._by_route(crossing_s))][self.route_of]
        trips_s = np.empty((len(self.ways), len(waits_s), rows.shape[2]))
        for index, wait_s in enumerate(waits_s):
            slower = seen.excess[self.cells] * np.exp(-wait_s / _EXCESS_FADES_S)
            if wait_s < _WAVES_LAST_S:
                where = wait_s + reached_s, self.cells
                slower = slower - waves.travelling(*where) - waves.standing(*where)
                slower -= newer[self.cells] * np.exp(-where[0] / _PRESENT_FADES_S)
            length_km = self._length_km * np.exp(slower, dtype=np.float64)
            trips_s[:, index] = _drive(
                rows, self.cells, length_km, self.ends, float(age_s + wait_s)
            )
        log_s, tail = np.log(np.sort(trips_s.clip(0.01))), rows.shape[2] // 20
        middle = log_s.mean(axis=2, keepdims=True)
        # The scenarios spread from the start, but the present is known.
        ahead_s = np.array(waits_s)[:, None] + np.exp(middle) / 2
        ranked_s = np.exp(
            middle + (log_s - middle) * np.sqrt(1 - np.exp(-ahead_s / _PRESENT_FADES_S))
        )
        mean_s = ranked_s.mean(axis=2)
        below, above = np.log(
            [mean_s / ranked_s[..., tail], ranked_s[..., -1 - tail] / mean_s]
        ).clip(0)
        return self._with_scatter(mean_s, below, above)

    def _with_scatter(self, trip_s: Vector, below: Vector, above: Vector) -> Vector:
        """Drivers differ, and most of all on a short trip through stop-and-go."""
        free_s = self.free_s[:, None]
        delay = (1 - free_s / trip_s).clip(0)
        scatter = np.hypot(_LEAST_SCATTER, _SCATTER_PER_DELAY * delay * (300 / trip_s) ** 0.35)
        low_s, high_s = (
            trip_s * np.exp(x * np.hypot(y, scatter)) for x, y in ((-1, below), (1, above))
        )
        low_s = np.maximum(low_s, np.minimum(0.8 * free_s, 0.93 * trip_s))
        return np.stack([trip_s, low_s, high_s], axis=-1)

    def _by_route(self, values: Vector) -> Vector:
        return np.asarray(np.bincount(self.route_of, values, len(self.ways)), np.float64)


@kernel
def _mean_kmh(rows: Packed, place: float) -> Vector:
    """By cell: the geometric mean of the scenarios, at a place between two rows."""
    place = min(max(place, 0), len(rows) - 1)
    before, share = int(place), place % 1
    after, found_kmh = min(before + 1, len(rows) - 1), np.empty(rows.shape[1])
    for cell in range(rows.shape[1]):
        steps = (1 - share) * rows[before, cell].sum() + share * rows[after, cell].sum()
        found_kmh[cell] = SLOWEST_KMH * np.exp(steps / rows.shape[2] / _PER_LOG)
    return found_kmh


@kernel
def _drive(
    rows: Packed,
    cells: NDArray[np.int64],
    length_km: Vector,
    ends: NDArray[np.int64],
    start_s: float,
) -> Vector:
    """[route, scenario]. A row holds at the middle of its five minutes, and the last for ever."""
    clocks_s, last = np.full((len(ends), rows.shape[2]), start_s), len(rows) - 1
    for route, clock_s in enumerate(clocks_s):
        for at in range(ends[route - 1] if route else 0, ends[route]):
            cell = cells[at]
            for scenario in range(len(clock_s)):
                place = min(clock_s[scenario] * (1 / _ROW_S) + 0.5, last)
                before = int(place)
                first = _PACES[rows[before, cell, scenario]]
                second = _PACES[rows[min(before + 1, last), cell, scenario]]
                clock_s[scenario] += length_km[at] * (first + (place - before) * (second - first))
    clocks_s -= start_s
    return clocks_s

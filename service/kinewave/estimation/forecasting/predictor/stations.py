"""The places that the predictor forecasts, and how they lie along the road graph.

Every detector is a station. So is a point about every kilometre where no detector is near, and
there the estimate stands in for readings.
"""

from collections.abc import Hashable, Iterator
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.road.chains import CHAIN_PITCH_KM, Chains
from kinewave.traffic.rule import speed_scale

_DETECTOR_REACH_KM, _POINTS_APART_KM = 2.5, 1.0
_OWN_PLACE_KM = 0.3
_FARTHEST_KM, _LEAST_SHARE = 18.0, 0.1

_Way = tuple[int, float, float]  # a station, its distance and its share


class Pairs(NamedTuple):
    """One entry for each way from a station to another, all upstream or all downstream."""

    station: NDArray[np.int64]
    other: NDArray[np.int64]
    km: Vector
    share: Vector  # of the station's traffic that takes this way


class Spread(NamedTuple):
    """Straight lines between stations. The cells on both sides of one take its own value."""

    to_cells: sparse.csr_array  # [cell, station]
    between: Singles  # by cell: 0 at a station, and 1 well away from any


class Stations:
    """Arrays are by station. The detectors come first, in the site's order."""

    def __init__(self, chains: Chains) -> None:
        self.chains, grid = chains, chains.grid
        points = np.array(list(_points(chains)), np.int64)
        self.cell = np.r_[grid.detector_cell, points]
        self.axis_km = np.r_[chains.detector_axis_km, chains.cell_axis_km[points]]
        self.count, self.detector_count = len(self.cell), len(grid.detector_cell)
        self.order = np.argsort(self.axis_km, kind="stable")
        self._spread = lru_cache(4)(self._spread_from)
        self.speed_scale = speed_scale(grid)[self.cell]

    def padded(self, by_detector: NDArray[np.floating]) -> Singles:
        """The last axis goes on over the other stations, with NaN."""
        found = np.full((*by_detector.shape[:-1], self.count), np.nan, np.float32)
        found[..., : self.detector_count] = by_detector
        return found

    def keys(self) -> list[Hashable]:
        """What identifies each station across an edit of the site."""
        grid, points = self.chains.grid, self.cell[self.detector_count :].tolist()
        places = [(grid.link_ids[x], round(float(grid.from_km[x]), 1)) for x in points]
        return [*(x.detector_id for x in grid.site.detectors), *places]

    @cached_property
    def upstream(self) -> Pairs:
        return self._pairs(-1)

    @cached_property
    def downstream(self) -> Pairs:
        return self._pairs(1)

    def spread(self, is_silent: Flags | None = None) -> Spread:
        """From all stations but the silent detectors that have a working one nearby.

        Such a neighbour knows its own history, and the silent one may never have had any.
        """
        used = np.ones(self.count, np.bool_)
        if is_silent is not None:
            working_km = self.axis_km[self.order[~is_silent[self.order]]]
            is_served = _nearest_km(working_km, self.axis_km) <= _DETECTOR_REACH_KM
            used[: self.detector_count] = ~(is_silent & is_served)[: self.detector_count]
        return self._spread(used.tobytes())

    def _spread_from(self, used: bytes) -> Spread:
        order = self.order[np.frombuffer(used, np.bool_)[self.order]]
        cell_km, length_km = self.chains.cell_axis_km, self.chains.grid.length_km
        axis_km = np.r_[-CHAIN_PITCH_KM, self.axis_km[order], 1e12]
        after = np.searchsorted(axis_km, cell_km)
        apart_km = np.array([cell_km - axis_km[after - 1], axis_km[after] - cell_km])
        before_km, after_km = np.maximum(apart_km - length_km, 1e-6 * apart_km + 1e-12)
        alone = apart_km > CHAIN_PITCH_KM / 2
        share = np.where(alone.any(axis=0), alone[0], before_km / (before_km + after_km))
        places = np.tile(np.arange(len(cell_km)), 2), np.r_[0, order, 0][np.r_[after - 1, after]]
        weights = np.r_[1 - share, share].astype(np.float32)
        between = np.minimum(np.minimum(before_km, after_km) / _OWN_PLACE_KM, 1).astype(np.float32)
        return Spread(sparse.csr_array((weights, places), (len(cell_km), self.count)), between)

    def _pairs(self, direction: int) -> Pairs:
        following = self._following(direction)
        rows = []
        for station in range(self.count):
            waiting = [(station, 0.0, 1.0)]
            for at, km, share in waiting:
                for other, more_km, part in following[at]:
                    is_near = km + more_km < _FARTHEST_KM or at == station
                    if is_near and share * part >= _LEAST_SHARE and other != station:
                        waiting.append((other, km + more_km, share * part))
            rows += [(station, *way) for way in waiting[1:]]
        station_of, other_of, kms, shares = np.array(rows, np.float64).reshape(-1, 4).T
        return Pairs(station_of.astype(np.int64), other_of.astype(np.int64), kms, shares)

    def _following(self, direction: int) -> list[list[_Way]]:
        """By station: the next ones.

        A ramp's traffic is unlike a freeway's, so the ways from a freeway pass over its stations.
        """
        grid, ways = self.chains.grid, self._link_ways(direction)
        links = grid.site.links
        km = self.axis_km - self.chains.cell_axis_km[self.cell]
        km += (grid.from_km + grid.length_km / 2)[self.cell]
        on_link: list[list[int]] = [[] for _ in links]
        for station in self.order[::direction].tolist():
            on_link[grid.link[self.cell[station]]].append(station)

        def beyond(link: int, gone_km: float, share: float, from_ramp: bool) -> Iterator[_Way]:
            for to, part in ways[link]:
                if share * part < _LEAST_SHARE:
                    continue
                if on_link[to] and (from_ramp or not links[to].is_ramp):
                    edge_km = links[to].start_km if direction > 0 else links[to].end_km
                    yield on_link[to][0], gone_km + abs(km[on_link[to][0]] - edge_km), share * part
                elif gone_km < _FARTHEST_KM:
                    yield from beyond(to, gone_km + links[to].length_km, share * part, from_ramp)

        found: list[list[_Way]] = [[] for _ in range(self.count)]
        for index, (link, stations) in enumerate(zip(links, on_link, strict=True)):
            for station, other in pairwise(stations):
                found[station] = [(other, abs(km[other] - km[station]), 1.0)]
            if stations:
                edge_km = link.end_km if direction > 0 else link.start_km
                left_km = abs(edge_km - km[stations[-1]])
                found[stations[-1]] = list(beyond(index, left_km, 1.0, link.is_ramp))
        return found

    def _link_ways(self, direction: int) -> list[list[tuple[int, float]]]:
        """By link: the next ones. Shares are those of the largest, so a through road keeps 1."""
        grid = self.chains.grid
        lanes = grid.lanes[grid.link_first_cell[:-1]]
        ways: list[list[tuple[int, float]]] = [[] for _ in lanes]
        for source, target, fraction in grid.turns:
            if direction > 0:
                ways[source].append((target, fraction))
            else:
                ways[target].append((source, fraction * lanes[source]))
        return [[(x, y / max(1e-9, *(z for _, z in each))) for x, y in each] for each in ways]


def _nearest_km(ordered_km: Vector, places_km: Vector) -> Vector:
    known_km = np.r_[-np.inf, ordered_km, np.inf]
    after = np.searchsorted(known_km, places_km)
    return np.asarray(np.minimum(places_km - known_km[after - 1], known_km[after] - places_km))


def _points(chains: Chains) -> Iterator[int]:
    """The cells of the stations that are no detectors."""
    for chain in chains.chains:
        far = np.flatnonzero(_nearest_km(chain.detector_km, chain.cell_km) > _DETECTOR_REACH_KM)
        for run in np.split(far, np.flatnonzero(np.diff(far) > 1) + 1) if far.size else ():
            count = max(round(np.ptp(chain.cell_km[run]) / _POINTS_APART_KM), 1)
            yield from chain.cells[run[((np.arange(count) + 0.5) / count * len(run)).astype(int)]]

"""Follows the queues from step to step, so that each keeps its id and has a steady tail.

The rule for a queue is applied to five-minute means, as in a forecast. A wave that passes then
neither splits a queue nor moves its tail.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.traffic import minutes
from kinewave.traffic.field import Traffic
from kinewave.traffic.queues import Extent, connected
from kinewave.traffic.rule import LONGEST_GAP_KM, in_queue, is_queued, queue_below_kmh

_MINUTES = 5
_SLOWEST_KMH = 1.0
_NAMED_S, _NUMBER, _SINCE_S = range(3)


@dataclass(frozen=True)
class TrackingState:
    sums: minutes.Sums  # [..., pace or density, cell]
    marks: NDArray[np.int64]  # [time or number in its queue's id, or its start; cell], or 0

    def mean_kmh(self) -> NDArray[np.float32]:
        """By cell, over the last five minutes."""
        return np.asarray(1 / minutes.means(self.sums[:, :, 0].sum(axis=1)))

    def queued(self, grid: Grid) -> NDArray[np.bool_]:
        """By cell: whether those minutes were slow and dense."""
        pace, density_vpkm = minutes.means(self.sums.sum(axis=1))
        return is_queued(grid, 1 / pace, density_vpkm)


def extents_in(grid: Grid, state: TrackingState, region: int) -> tuple[Extent, ...]:
    found = ((x, state.marks[:, x[0]].tolist()) for x in connected(grid, state.marks[_NAMED_S] > 0))
    return tuple(_extent(cells, mark, region) for cells, mark in found)


def _extent(cells: Sequence[int], mark: Sequence[int], region: int) -> Extent:
    return Extent(tuple(cells), f"queue-{mark[_NAMED_S]}-{region}-{mark[_NUMBER]}", mark[_SINCE_S])


class QueueTracker:
    def __init__(self, chains: Chains, region: int) -> None:
        self._chains, self._grid, self._region = chains, chains.grid, region

    def advance(
        self, before: TrackingState | None, traffic: Traffic
    ) -> tuple[TrackingState, tuple[Extent, ...]]:
        """`before` is from the step before, or None after a gap."""
        grid, time_s, count = self._grid, traffic.time_s, self._grid.cell_count
        before = before or TrackingState(
            np.zeros((2, _MINUTES, 2, count), np.float32), np.zeros((3, count), np.int64)
        )
        values = np.array([1 / np.maximum(traffic.speed_kmh, _SLOWEST_KMH), traffic.density_vpkm])
        sums = minutes.add_step(before.sums, time_s - grid.site.settings.step_s, time_s, values)
        queued, was_queued = (
            TrackingState(sums, before.marks).queued(grid),
            before.marks[_NAMED_S] > 0,
        )
        is_slow_now = traffic.speed_kmh < queue_below_kmh(grid)
        found = [
            list(cells)
            for cells in connected(grid, in_queue(self._chains, queued, was_queued))
            if is_slow_now[list(cells)].any()
        ]
        marks, extents = np.zeros_like(before.marks), []
        for cells, mark in zip(found, self._marks(before.marks, found, time_s), strict=True):
            marks[:, cells] = np.array(mark)[:, None]
            extents.append(_extent(cells, mark, self._region))
        return TrackingState(sums, marks), tuple(extents)

    def _marks(
        self, marks: NDArray[np.int64], found: list[list[int]], time_s: int
    ) -> list[tuple[int, ...]]:
        """Where queues have merged or split, the largest part carries on the id."""
        grid, claims = self._grid, []
        for index, cells in enumerate(found):
            known = np.compress(marks[_NAMED_S, cells] > 0, cells).tolist()
            # A moving jam may have left all its cells within one long step.
            ahead = () if known else grid.distances_km(cells[:1], LONGEST_GAP_KM, grid.next_cells)
            known = known or [x for x in ahead if marks[_NAMED_S, x]][:1]
            overlaps = Counter(map(tuple, marks[:, known].T.tolist()))
            claims += [(-count, mark, index) for mark, count in overlaps.items()]
        given: dict[int, tuple[int, ...]] = {}
        for _, mark, index in sorted(claims):
            if index not in given and mark not in given.values():
                given[index] = mark
        since_s = {index: mark[_SINCE_S] for _, mark, index in sorted(claims, reverse=True)}
        return [given.get(x, (time_s, x, since_s.get(x, time_s))) for x in range(len(found))]

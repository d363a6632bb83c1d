"""The road around an incident."""

from collections.abc import Sequence

import numpy as np

from kinewave.decisions.review.incidents import is_on_ramp
from kinewave.road.grid import Grid

_UPSTREAM_KM, _DOWNSTREAM_KM = 60.0, 6.0
_HEAD_WITHIN_KM = 3.0  # The estimate knows a queue's head only as well as the detectors lie.


class Place:
    """Distances are along the road from the blocked segments, and negative upstream."""

    def __init__(self, grid: Grid, blocked: Sequence[int]) -> None:
        self.grid, self.blocked = grid, list(blocked)
        after = grid.distances_km(blocked, _DOWNSTREAM_KM, grid.next_cells)
        before = grid.distances_km(blocked, _UPSTREAM_KM, grid.previous_cells)
        self.km = np.full(grid.cell_count, np.nan)  # by segment
        self.km[list(before)] = np.negative(list(before.values()))
        self.km[list(after)] = list(after.values())
        self.cells = np.flatnonzero(np.isfinite(self.km))
        self.behind = np.flatnonzero((self.km >= -_HEAD_WITHIN_KM) & (self.km <= 0))
        self.through = self._through_road()  # in driving order
        self.head = next(x for x in self.through[::-1] if x in self.blocked)

    def _through_road(self) -> list[int]:
        grid, cells = self.grid, self.blocked[:1]
        for ways in (grid.previous_cells, grid.next_cells):
            while onward := [x for x in ways[cells[-1]] if np.isfinite(self.km[x])]:
                cell = min(onward, key=lambda x: (x not in self.blocked, is_on_ramp(grid, x)))
                if cell in cells or (ways is grid.previous_cells and self.km[cell] > 0):
                    break  # a ring
                cells.append(cell)
            cells.reverse()
        return cells[::-1]

    def detectors(self, is_downstream: bool) -> list[int]:
        """Those on the through road, the nearest first."""
        cells = self.grid.detector_cell
        km = self.km[cells] * (1 if is_downstream else -1)
        found = np.flatnonzero(np.isin(cells, self.through) & (km > 0))
        return [int(x) for x in found[np.argsort(km[found], kind="stable")]]

    def driving_s(self, detector: int) -> float:
        """Between the incident and a detector, on a free road."""
        cell = self.grid.detector_cell[detector]
        return float(3600 * abs(self.km[cell]) / self.grid.free_speed_kmh[cell])

"""The network as through roads: each cell lies on one line, along which neighbours are plain."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kinewave.road.grid import Grid
from kinewave.road.paths import unbroken_runs

CHAIN_PITCH_KM = 100_000.0


@dataclass(frozen=True)
class Chain:
    """Cells that most traffic passes in turn. A ring is cut open at one place."""

    cells: NDArray[np.int64]
    cell_km: NDArray[np.float64]  # each centre, from the chain's start
    detectors: NDArray[np.int64]  # in driving order
    detector_km: NDArray[np.float64]


class Chains:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        on_cell: dict[int, list[int]] = {}
        for detector, cell in enumerate(grid.detector_cell.tolist()):
            on_cell.setdefault(cell, []).append(detector)
        self.chains = [_chain(grid, cells, on_cell) for cells in _through_roads(grid)]

        count = len(grid.site.detectors)
        self.upstream = np.full(count, -1)  # each detector's neighbour on its chain, or -1
        self.downstream = np.full(count, -1)
        self.gap_km = np.full(count, np.nan)  # to the farther of those two
        for chain in self.chains:
            self.upstream[chain.detectors[1:]] = chain.detectors[:-1]
            self.downstream[chain.detectors[:-1]] = chain.detectors[1:]
            if len(chain.detectors) > 1:
                gaps_km = np.diff(chain.detector_km)
                self.gap_km[chain.detectors] = np.fmax(np.r_[0, gaps_km], np.r_[gaps_km, 0])
        alone = np.isnan(self.gap_km)
        self.gap_km[alone] = 1.0 if alone.all() else np.median(self.gap_km[~alone])

        # The chains laid far apart on one axis, so that one array operation serves them all.
        self.cell_order = np.concatenate([chain.cells for chain in self.chains])
        self.detector_order = np.concatenate([chain.detectors for chain in self.chains])
        self.cell_axis_km, self.detector_axis_km = np.empty(grid.cell_count), np.empty(count)
        for number, chain in enumerate(self.chains):
            self.cell_axis_km[chain.cells] = number * CHAIN_PITCH_KM + chain.cell_km
            self.detector_axis_km[chain.detectors] = number * CHAIN_PITCH_KM + chain.detector_km
        # Searches along the axis are several times faster in its own order.
        self._ordered_km, self._rank = (
            self.cell_axis_km[self.cell_order],
            np.argsort(self.cell_order),
        )
        # The edges of all cells, and how many cells lie before each.
        firsts = np.cumsum([0, *(len(chain.cells) for chain in self.chains[:-1])])
        ends_km = (self.cell_axis_km + grid.length_km / 2)[self.cell_order]
        self._edges_km = np.insert(ends_km, firsts, np.arange(len(firsts)) * CHAIN_PITCH_KM)
        self._edge_cells = np.insert(np.arange(1, grid.cell_count + 1), firsts, firsts)

    def interpolate(
        self, by_detector: NDArray[np.floating], otherwise: NDArray[np.floating] | float
    ) -> NDArray[np.float64]:
        """Values by cell, skipping NaN. Chains with no value take theirs from `otherwise`."""
        known = self.detector_order[np.isfinite(by_detector[self.detector_order])]
        axis_km = np.r_[-CHAIN_PITCH_KM, self.detector_axis_km[known], 1e12]
        values = np.r_[0.0, by_detector[known], 0.0]
        after = np.searchsorted(axis_km, self.cell_axis_km)
        behind_km = self.cell_axis_km - axis_km[after - 1]
        ahead_km = axis_km[after] - self.cell_axis_km
        none_behind, none_ahead = behind_km > CHAIN_PITCH_KM / 2, ahead_km > CHAIN_PITCH_KM / 2
        share = np.where(none_behind | none_ahead, none_behind, behind_km / (behind_km + ahead_km))
        between = values[after - 1] + share * (values[after] - values[after - 1])
        return np.where(none_behind & none_ahead, otherwise, between)

    def from_ahead(
        self, by_cell: NDArray[np.floating], ahead_km: NDArray[np.floating] | float
    ) -> NDArray[np.float64]:
        """Each cell gets the value from so far ahead on its chain, or from the chain's end."""
        axis_km, order = self.cell_axis_km, self.cell_order
        return np.asarray(np.interp(axis_km + ahead_km, axis_km[order], by_cell[order]))

    def integral(self, by_cell: NDArray[np.floating]) -> NDArray[np.float64]:
        """Running sums of value times kilometres, for `window`."""
        sums = np.cumsum((by_cell * self.grid.length_km)[self.cell_order])
        at_edges: NDArray[np.float64] = np.r_[0.0, sums][self._edge_cells]
        return at_edges

    def window(
        self,
        integral: NDArray[np.float64],
        from_km: float,
        to_km: float,
        cells: NDArray[np.intp] | None = None,
    ) -> NDArray[np.float64]:
        """For each cell or only some: the integral over a stretch, measured from its centre."""
        axis_km = self._ordered_km if cells is None else self.cell_axis_km[cells]
        before, after = (
            np.interp(axis_km + km, self._edges_km, integral) for km in (from_km, to_km)
        )
        return np.asarray((after - before)[self._rank if cells is None else slice(None)])


def _through_roads(grid: Grid) -> list[list[int]]:
    is_ramp = [grid.site.links[link].is_ramp for link in grid.link]

    def main_way(cell: int, ways: list[list[int]]) -> int | None:
        return next((other for other in ways[cell] if is_ramp[other] == is_ramp[cell]), None)

    successor = {}
    for cell in range(grid.cell_count):
        following = main_way(cell, grid.next_cells)
        if following is not None and main_way(following, grid.previous_cells) == cell:
            successor[cell] = following
    return list(unbroken_runs(range(grid.cell_count), successor))


def _chain(grid: Grid, cells: list[int], on_cell: dict[int, list[int]]) -> Chain:
    length_km = grid.length_km[cells]
    start_km = np.cumsum(length_km) - length_km
    placed = sorted(
        (start + grid.site.detectors[detector].position_km - grid.from_km[cell], detector)
        for cell, start in zip(cells, start_km, strict=True)
        for detector in on_cell.get(cell, ())
    )
    return Chain(
        cells=np.array(cells, dtype=np.int64),
        cell_km=start_km + length_km / 2,
        detectors=np.array([detector for _, detector in placed], dtype=np.int64),
        detector_km=np.array([km for km, _ in placed], dtype=np.float64),
    )

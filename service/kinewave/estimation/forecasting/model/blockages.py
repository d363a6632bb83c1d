"""What a blockage leaves of the capacity, and how long an incident lasts, as distributions.

The Highway Capacity Manual 2010 (exhibit 10-17) leaves each open lane 70 to 77% of its capacity
beside one blocked lane, and 50% beside two. A field study of four-lane freeways in Maryland and
Virginia (2015) found 93% and 72%. The first guess lies between them, and counts then narrow it.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.core.controls import CAPACITY_BESIDE_CLOSURE, Controls
from kinewave.estimation.forecasting.model import fitted
from kinewave.feeds.records import Event
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.traffic.rule import queue_below_kmh

if TYPE_CHECKING:
    from kinewave.estimation.forecasting.model.members import Outset

_BESIDE_ONE, _BESIDE_MORE = (0.80, 0.10), (0.68, 0.16)  # the share, and its spread in logarithms
_PER_OPEN_LANE = 0.04  # beside one blocked lane, as in the manual: lanes further off lose less
_MINUTE_COUNT_SPREAD, _LASTING_SPREAD = 0.09, 0.03  # of a count, and of what more counts leave
_COUNTED_WITHIN_KM, _ALIKE_KM = 2.0, 3.0

# The rest of an incident that has caused a queue is about lognormal, however long it has lasted.
INCIDENT_LASTS_MIN, _INCIDENT_SPREAD = 25.0, 0.8
_PASSING_SPREAD = 0.08


def blocked_cell(grid: Grid, incident: Event) -> int:
    return grid.cells_between(incident.link_id, None, incident.to_km)[-1]


def packed_behind(grid: Grid, speed_kmh: Singles, incidents: Sequence[Event]) -> Singles:
    """The speeds, with each incident's queue at its slowest all the way to the blockage.

    The estimate lets them rise towards the free detector beyond, which would lose vehicles.
    """
    speed_kmh, below_kmh = speed_kmh.copy(), queue_below_kmh(grid)
    for incident in incidents:
        cells, reach_km = [blocked_cell(grid, incident)], _COUNTED_WITHIN_KM
        while (before := grid.previous_cells[cells[0]]) and (
            reach_km := reach_km - grid.length_km[cells[0]]
        ) > 0:
            cells.insert(0, before[0])
        slow = [x for x in cells if speed_kmh[x] < below_kmh[x]]
        speed_kmh[slow] = np.minimum.accumulate(speed_kmh[slow])
    return speed_kmh


class Blockages:
    def __init__(self, chains: Chains) -> None:
        self._chains, self._grid = chains, chains.grid
        self._detector_km = chains.detector_axis_km[chains.detector_order]

    def limits(
        self, outset: "Outset", controls: Controls, incidents: Sequence[Event], time_s: float
    ) -> dict[int, tuple[Singles, Singles]]:
        """By cell and member: a factor for the rate that the controls leave, and the most."""
        capacity, duration = outset.draws.blockage
        found = {}
        for cell, lanes in controls.closed_lanes.items():
            if width := controls.width_factor[cell]:
                share, spread = _BESIDE_ONE if lanes < 2 else _BESIDE_MORE
                if lanes < 2:
                    share += _PER_OPEN_LANE * np.clip(self._grid.lanes[cell] - 3, -1, 1)
                factor = share / CAPACITY_BESIDE_CLOSURE / (1 - fitted.CAPACITY_DROP)
                factor *= self._around_vph(outset, cell) / outset.discharge_vph[cell]
                factor, spread = self._narrowed(outset, cell, width, factor, spread)
                # Counts tell the flow itself, whatever the member takes the road's capacity to be.
                own = outset.draws.capacity ** (spread / _BESIDE_MORE[1] - 1)
                found[cell] = factor * own * np.exp(spread * capacity), np.inf + capacity
        lasting = time_s - outset.time_s < 60 * INCIDENT_LASTS_MIN * np.exp(
            _INCIDENT_SPREAD * duration
        )
        for incident in incidents:
            cell = blocked_cell(self._grid, incident)
            passing_vph = (incident.flow_vph or 0) * np.exp(_PASSING_SPREAD * capacity)
            factor = found[cell][0] if cell in found else 1 + 0 * capacity
            found[cell] = factor, np.where(lasting, passing_vph, np.inf)
        return found

    def _around_vph(self, outset: "Outset", cell: int) -> float:
        """The link's discharge rate nearby. Where no queue has tested it, one cell's wanders."""
        grid = self._grid
        from_km, to_km = grid.from_km[cell] - _ALIKE_KM, grid.to_km[cell] + _ALIKE_KM
        cells = grid.cells_between(grid.link_ids[cell], from_km, to_km)
        return float(np.median(outset.discharge_vph[cells.start : cells.stop]))

    def _narrowed(
        self, outset: "Outset", cell: int, width: float, factor: float, spread: float
    ) -> tuple[float, float]:
        """By the first detector beyond a closure that already holds a queue.

        The counts belong to the width that is open now. Of another width they say half as much.
        """
        state, km = outset.bottlenecks, self._chains.cell_axis_km[cell]
        first, end = np.searchsorted(self._detector_km, [km, km + _COUNTED_WITHIN_KM])
        active = [x for x in self._chains.detector_order[first:end] if state.active_min[x] > 0]
        if not active or not 0 < state.width[cell] < 1:
            return factor, spread
        usual_vph = state.width[cell] * outset.discharge_vph[cell]
        counted = max(state.present_vph[active[0]], 1) / usual_vph
        variance = _MINUTE_COUNT_SPREAD**2 / state.active_min[active[0]] + _LASTING_SPREAD**2
        weight = spread**2 / (spread**2 + variance)
        weight *= 1 if math.isclose(width, state.width[cell], rel_tol=1e-4) else 0.5
        return float(factor * (counted / factor) ** weight), float(spread * (1 - weight) ** 0.5)

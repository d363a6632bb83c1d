"""What a blockage leaves of the capacity, and how long an incident lasts, as distributions.

The Highway Capacity Manual 2010 (exhibit 10-17) leaves each open lane 70 to 77% of its capacity
beside one blocked lane, and 50% beside two. A field study of four-lane freeways in Maryland and
Virginia (2015) found 93% and 72%. The guess for a closure that is supposed lies between them. For
short roadworks, the manual of 2000 starts from 1,600 veh/h in each open lane.

A crash that is reported is far less certain, since its lanes change while it is cleared. Those
values are fitted to incident logs by training/blockages.py. What is measured then narrows them.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.controls import CAPACITY_BESIDE_CLOSURE, Controls, controls_at
from kinewave.estimation.simulation import fitted
from kinewave.estimation.simulation.outset import Chances, Outset, Standing
from kinewave.feeds.records import Event
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.traffic.rule import queue_below_kmh

# Beside one blocked lane and beside more: each open lane's share, and its spread in logarithms.
_SUPPOSED, _REPORTED = ((0.80, 0.08), (0.68, 0.14)), ((0.9, 0.28), (0.9, 0.55))
ROADWORKS_LANE_VPH, _ROADWORKS_SPREAD = 1600.0, 0.08
_KNOWN_SPREAD = 0.02  # of a capacity that a user has given
_PER_OPEN_LANE = 0.04  # beside one blocked lane, as in the manual: lanes further off lose less
_MINUTE_COUNT_SPREAD, _LASTING_SPREAD = 0.09, 0.03  # of a count, and of what more counts leave
_COUNTED_WITHIN_KM, _ALIKE_KM = 2.0, 3.0
_QUEUE_SHOWS_AFTER_S = 300
_OTHER_WIDTH_SPREAD, _MOST_SCORE = 0.1, 4.0

# The rest of an incident that has caused a queue is about lognormal, however long it has lasted.
# Its median is 28 minutes in Amsterdam's log, and 12 in Taiwan's, whose queues outlast the entry.
INCIDENT_LASTS_MIN, INCIDENT_SPREAD = 25.0, 1.0
_PASSING_SPREAD = 0.08


class Guess(NamedTuple):
    """Lognormal."""

    flow_vph: float
    spread: float

    def joined(self, other: "Guess") -> "Guess":
        weight = self.spread**2 / (self.spread**2 + other.spread**2)
        flow_vph = self.flow_vph * (other.flow_vph / self.flow_vph) ** weight
        return Guess(float(flow_vph), self.spread * (1 - weight) ** 0.5)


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


def incident_limits(
    grid: Grid, incidents: Sequence[Event], drawn: Chances
) -> list[tuple[int, Singles, Singles]]:
    """Each one's cell, and by member what gets past and for how many minutes."""
    return [
        (
            blocked_cell(grid, x),
            (x.flow_vph or 0) * np.exp(_PASSING_SPREAD * drawn.blockage),
            INCIDENT_LASTS_MIN * np.exp(INCIDENT_SPREAD * drawn.duration)
            if x.end_s is None
            else np.full_like(drawn.duration, (x.end_s - x.start_s) / 60),
        )
        for x in incidents
    ]


class Blockages:
    """For the runs from one outset."""

    def __init__(self, chains: Chains, lanes: Vector, outset: Outset) -> None:
        self._chains, self._grid, self._lanes, self._outset = chains, chains.grid, lanes, outset
        self._detector_km = chains.detector_axis_km[chains.detector_order]
        stints = outset.standing.stints if outset.standing else ()
        self._stood = controls_at(stints, self._grid, outset.time_s - _QUEUE_SHOWS_AFTER_S)
        self._guessed: dict[tuple[int, float, float, float | None], Singles] = {}

    def passing_vph(self, controls: Controls) -> dict[int, Singles]:
        """By member: what gets past each cell that has some of its lanes closed."""
        found, known = {}, np.exp(_KNOWN_SPREAD * self._outset.chances.blockage)
        for cell, closed in controls.closed_lanes.items():
            if cell in controls.passing_vph:
                found[cell] = controls.passing_vph[cell] * known
            elif width := controls.width_factor[cell]:
                if (
                    key := (cell, width, closed, controls.open_lanes.get(cell))
                ) not in self._guessed:
                    self._guessed[key] = self._guessed_vph(*key)
                found[cell] = self._guessed[key]
        return found

    def _guessed_vph(
        self, cell: int, width: float, closed: float, beside_works: float | None
    ) -> Singles:
        """`beside_works` counts the open lanes, if the closure is roadworks."""
        drawn, standing = self._outset.chances, self._outset.standing
        usual_vph = self._around_vph(cell)
        is_standing = bool(standing and 0 < standing.bottlenecks.width[cell] < 1)
        if beside_works:
            guess = Guess(ROADWORKS_LANE_VPH * beside_works, _ROADWORKS_SPREAD)
        else:
            share, spread = (_REPORTED if is_standing else _SUPPOSED)[bool(closed > 1)]
            if closed <= 1:
                share += _PER_OPEN_LANE * float(np.clip(self._lanes[cell] - 3, -1, 1))
            open_vph = width / CAPACITY_BESIDE_CLOSURE * usual_vph / (1 - fitted.CAPACITY_DROP)
            guess = Guess(share * open_vph, spread)
        scores = drawn.blockage
        if standing and is_standing:
            guess = self._narrowed(standing, cell, width, guess)
            scores = _above(scores, self._carried_vph(standing, cell, width), guess)
        # Counts tell the flow itself, whatever the member takes the road's capacity to be.
        own = fitted.CAPACITY_SPREAD * min(guess.spread / _SUPPOSED[1][1], 1) * drawn.capacity
        passing_vph = guess.flow_vph * np.exp(own + guess.spread * scores)
        return np.asarray(passing_vph.clip(max=usual_vph * max(width, 1)), np.float32)

    def _around_vph(self, cell: int) -> float:
        """The link's discharge rate nearby. Where no queue has tested it, one cell's wanders."""
        grid = self._grid
        from_km, to_km = grid.from_km[cell] - _ALIKE_KM, grid.to_km[cell] + _ALIKE_KM
        cells = grid.cells_between(grid.link_ids[cell], from_km, to_km)
        return float(np.median(self._outset.road.capacity_vph[cells.start : cells.stop]))

    def _narrowed(self, standing: Standing, cell: int, width: float, guess: Guess) -> Guess:
        """By the first detector beyond a closure that already holds a queue.

        The counts belong to the width that is open now. Of another width they say less.
        """
        state, km = standing.bottlenecks, self._chains.cell_axis_km[cell]
        wider = width / state.width[cell]
        doubt = 0 if math.isclose(wider, 1, rel_tol=1e-4) else _OTHER_WIDTH_SPREAD
        first, end = np.searchsorted(self._detector_km, [km, km + _COUNTED_WITHIN_KM])
        active = [x for x in self._chains.detector_order[first:end] if state.active_min[x] > 0]
        if active:
            spread = _MINUTE_COUNT_SPREAD / state.active_min[active[0]] ** 0.5
            counted_vph = wider * max(state.present_vph[active[0]], 1)
            guess = guess.joined(Guess(counted_vph, math.hypot(spread, _LASTING_SPREAD, doubt)))
        return guess

    def _carried_vph(self, standing: Standing, cell: int, width: float) -> float:
        """What a closure has let through with no queue at a detector just behind it, or 0."""
        grid = self._grid
        behind = list(grid.distances_km([cell], _COUNTED_WITHIN_KM, grid.previous_cells))
        is_watched = not set(behind).isdisjoint(grid.detector_cell.tolist())
        if (
            not (cell in self._stood.closed_lanes and is_watched)
            or standing.explained[behind].any()
        ):
            return 0
        return float(self._outset.flow_vph[cell] * min(width / standing.bottlenecks.width[cell], 1))


def _above(scores: Singles, least_vph: float, guess: Guess) -> Singles:
    """The members' normal scores, within the part of the guess that lies above a flow."""
    if not least_vph:
        return scores
    least = min(math.log(least_vph / guess.flow_vph) / guess.spread, _MOST_SCORE)
    normal = NormalDist()  # SciPy's would take 6 MB of the service's memory.
    above = [-normal.inv_cdf(normal.cdf(-x) * normal.cdf(-least)) for x in scores.tolist()]
    return np.maximum(above, math.log(least_vph / guess.flow_vph) / guess.spread, dtype=np.float32)

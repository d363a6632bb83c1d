"""The road and the traffic that a run from the present starts with.

A filter holds a queue in place by correcting it at every step, and its road need not explain that
queue. Run on alone, it would melt it. So each standing queue gets a bottleneck at its head, and
the demand under which its tail moves as it has lately. Speeds alone are enough for that.

The road is the one without the events in force, since the run adds those again.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.controlled_road import with_changed_capacity
from kinewave.estimation.core.controls import Controls, controls_at
from kinewave.estimation.simulation import bottlenecks, fitted
from kinewave.estimation.simulation.blockages import blocked_cell
from kinewave.estimation.simulation.bottlenecks import BottleneckState
from kinewave.feeds.records import Event
from kinewave.models.ctm import CellTransmission, Road
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.traffic.rule import queue_below_kmh

Cells = NDArray[np.int64]

_HOLE_KM = 0.7  # Two queues with less free road between them are one.
_SHORTEST_KM = 0.25
_CAUSE_WITHIN_KM, CAUSE_WITHIN_S = 1.5, 900  # of a queue's head, and of now
_BESIDE_KM = 0.7  # The flow is read this far outside a queue, clear of its blurred ends.
_TAIL_REACH_KM = 3.0
_SMOOTHED_KM, _ALIKE_KM = 0.5, 4.0
_FASTEST_TAIL_KMH = 12.0
_CLEAR_OF_QUEUES = 0.15  # as a share of the recent time
_LEAST_VPH = 100.0
_BRANCH_KM = 3.0  # over which a fork's flows are read
_SETTLES_S, _CARRIES_KM = 1500, 40.0  # a change of the demand, in the mean flows
_BLURRED_KM, _LEAST_TELLING_FACTOR = 1.0, 0.3


class Start(NamedTuple):
    """By cell."""

    road: Road  # of one member; its gains only take traffic away
    density_vpkm: Vector
    flow_vph: Vector
    ramp_vph: Vector
    head_vph: Vector  # what gets past the head of a standing queue; infinite elsewhere
    growth_vph: Vector  # at a tail: how much more arrives than the queue lets through
    widened: Vector  # the factor by which the events in force have changed the capacity
    explained: Flags  # in a queue that an event has caused
    blocked: Flags  # in the queue of an unconfirmed incident


def _plain_forks(grid: Grid) -> Iterator[tuple[list[int], list[range]]]:
    """The turns of each fork whose branches carry only its traffic, and their first cells."""
    for turns in grid.turns_from:
        links = [grid.site.links[grid.turns[x][1]] for x in turns]
        branches = [grid.cells_between(x.link_id, None, x.start_km + _BRANCH_KM) for x in links]
        if len(turns) > 1 and all(len(grid.previous_cells[x[0]]) == 1 for x in branches):
            yield turns, branches


class Starts:
    def __init__(self, chains: Chains, model: CellTransmission, lanes: Vector) -> None:
        self._lanes = lanes
        self._chains, self._grid, self._model = chains, chains.grid, model
        self._source_cells = self._grid.link_first_cell[model.source_links]
        self._below_kmh = queue_below_kmh(self._grid)
        self._length_sums = chains.integral(np.ones(self._grid.cell_count))
        self._forks = list(_plain_forks(self._grid))

    def of(
        self,
        road: Road | None,
        speed_kmh: Singles,
        recent_kmh: Singles,
        state: BottleneckState,
        stints: Sequence[Event],
        incidents: Sequence[Event],
        time_s: int,
    ) -> Start:
        """`speed_kmh` is the estimate, and `recent_kmh` its mean over the last minutes."""
        flow_vph = state.flow_vph.astype(np.float64)
        road = self._with_headroom(road or self._stated_road(flow_vph))
        for incident in incidents:
            self._widen(road, blocked_cell(self._grid, incident))
        in_force = controls_at(stints, self._grid, time_s, self._lanes)
        present = with_changed_capacity(road, in_force, self._model)
        # A closure is shorter than its cell, and the queue fills all lanes up to it.
        free_kmh = present.free_speed_kmh[:, 0]
        jam_vpkm = np.maximum(present.jam_vpkm, road.jam_vpkm)[:, 0]
        slow_vpkm = self._model.shape.density_vpkm(speed_kmh, free_kmh, jam_vpkm)
        flowing_vpkm = np.minimum(self._flowing_vpkm(flow_vph, free_kmh, jam_vpkm), slow_vpkm + 50)
        slow = np.clip((self._below_kmh + 10 - speed_kmh) / 12, 0, 1) * (speed_kmh < 0.8 * free_kmh)
        slow = slow * (speed_kmh > 0)  # A closed road shows no speed, and is empty.
        gain = self._balanced_gain(road, state, in_force, self._unsettled(stints, time_s))
        start = Start(
            road,
            flowing_vpkm + slow * (slow_vpkm - flowing_vpkm),
            flow_vph,
            np.zeros_like(gain),
            np.full_like(gain, np.inf),
            np.zeros_like(gain),
            (present.capacity_vph / np.maximum(road.capacity_vph, 1))[:, 0].astype(np.float64),
            np.zeros(len(gain), bool),
            np.zeros(len(gain), bool),
        )
        recent = state.restricted_s > time_s - CAUSE_WITHIN_S
        causes_km = np.sort(self._chains.cell_axis_km[recent])
        blocked_km = np.sort(
            self._chains.cell_axis_km[[blocked_cell(self._grid, x) for x in incidents]]
        )
        mean_kmh = np.maximum(self._smoothed(recent_kmh), 3)
        for cells, tail, head in self._queues(
            state.queued.mean(axis=0), speed_kmh < self._below_kmh
        ):
            queue, axis_km = cells[tail:head], self._chains.cell_axis_km[cells[[tail, head - 1]]]
            span_km = axis_km + np.array([0, _CAUSE_WITHIN_KM])
            if np.ptp(np.searchsorted(causes_km, span_km)):
                start.explained[queue] = True
            elif np.ptp(np.searchsorted(blocked_km, span_km)):
                start.blocked[queue] = True
            elif (standing := queue[state.queued[:, queue].min(axis=0) > fitted.STANDING]).size:
                head = tail + int(np.flatnonzero(queue == standing[-1])[0]) + 1
                self._hold(start, gain, mean_kmh, state, cells, tail, head)
        # Those who join from a ramp do so whatever the flow on the road.
        start.ramp_vph[:] = np.maximum(gain, 0) * flow_vph / (1 + np.maximum(gain, 0))
        road.ramp_gain[:, 0] = np.minimum(gain, 0)
        return start

    def _widen(self, road: Road, blocked: int) -> None:
        """In place. Until an incident was found, the filter narrowed the road to explain it."""
        near = self._grid.distances_km([blocked], _ALIKE_KM)
        alike = [x for x in near if self._grid.lanes[x] == self._grid.lanes[blocked]]
        cells = [x for x in alike if near[x] < _CAUSE_WITHIN_KM]
        factor = np.maximum(np.median(road.jam_vpkm[alike]) / road.jam_vpkm[cells], 1)
        road.jam_vpkm[cells] *= factor
        road.capacity_vph[cells] *= factor

    def _unsettled(self, stints: Sequence[Event], time_s: int) -> Flags:
        """Where the mean flows show what an event adds or takes away, and not the road's ramps."""
        grid, found = self._grid, np.zeros(self._grid.cell_count, bool)
        for event in stints:
            cells = controls_at([event], grid, event.start_s).flow_changes(grid)
            if (event.end_s or event.start_s) > time_s - _SETTLES_S:
                found[list(grid.distances_km(cells, _CARRIES_KM, grid.next_cells))] = True
            found[list(grid.distances_km(cells - {*self._source_cells.tolist()}, _BLURRED_KM))] = (
                True
            )
        return found

    def _balanced_gain(
        self, road: Road, state: BottleneckState, in_force: Controls, unsettled: Flags
    ) -> Vector:
        """Ramps under which the flows stay as they have been. It also sets inflows and turns.

        Around a queue the flows differ because vehicles pile up, so there the filter's ramps stay.
        """
        gain, flow_vph, link = (
            road.ramp_gain[:, 0].astype(np.float64),
            state.flow_vph,
            self._grid.link,
        )
        free = self._smoothed(state.queued.max(axis=0)) < _CLEAR_OF_QUEUES
        free &= ~unsettled
        for source, cell in enumerate(self._source_cells.tolist()):
            factor, added_vph = in_force.demand_factor.get(cell, 1), in_force.added_vph.get(cell, 0)
            if free[cell] and factor > _LEAST_TELLING_FACTOR and state.width[cell] > 0:
                road.inflow_vph[source] = max(flow_vph[cell] - added_vph, 0) / factor
        if self._grid.site.settings.unmapped_ramps:
            steady = free[1:] & (link[1:] == link[:-1]) & (flow_vph[:-1] > _LEAST_VPH)
            gain[1:][steady] = flow_vph[1:][steady] / flow_vph[:-1][steady] - 1
        else:
            # Diverted vehicles take no exit, so they change every split on their ways.
            free[[x for y in in_force.diversions for x in (*y.bypassed, *y.detour)]] = False
            for turns, branches in self._forks:
                branch_vph = np.array([flow_vph[x].mean() for x in branches])
                if all(free[x].all() for x in branches) and branch_vph.sum() > _LEAST_VPH:
                    road.turn_fraction[turns, 0] = branch_vph / branch_vph.sum()
        return gain

    def _hold(
        self,
        start: Start,
        gain: Vector,
        mean_kmh: Vector,
        state: BottleneckState,
        cells: Cells,
        tail: int,
        head: int,
    ) -> None:
        """Change `start` and `gain` so that cells[tail:head] stay in their queue."""
        grid, road, flow_vph, queue = self._grid, start.road, start.flow_vph, cells[tail:head]
        # Its blurred ends must not pass for lighter congestion.
        speed_kmh = np.minimum(
            mean_kmh[queue].clip(max=mean_kmh[queue].mean()), 0.88 * self._below_kmh[queue]
        )
        free_kmh, jam_vpkm = road.free_speed_kmh[queue, 0], road.jam_vpkm[queue, 0]
        density_vpkm = self._model.shape.density_vpkm(speed_kmh, free_kmh, jam_vpkm)
        held_vph = np.maximum(speed_kmh * density_vpkm, 50)
        start.head_vph[cells[min(head, len(cells) - 1)]] = held_vph[-1]
        if not grid.site.settings.unmapped_ramps:
            return

        axis_km = self._chains.cell_axis_km[cells]
        reach, before, after = np.searchsorted(
            axis_km, axis_km[[tail, tail, head - 1]] + [-_TAIL_REACH_KM, -_BESIDE_KM, _BESIDE_KM]
        ).clip(max=len(cells) - 1)
        around = cells[reach : (tail + head + 1) // 2]
        short, long = state.queued[:, around]
        grown_km = ((short - long) * grid.length_km[around]).sum()
        growth_kmh = 60 * grown_km / (bottlenecks.LONG_MIN - bottlenecks.SHORT_MIN)
        growth_kmh = np.clip(fitted.GROWTH_KEPT * growth_kmh, -_FASTEST_TAIL_KMH, _FASTEST_TAIL_KMH)
        start.growth_vph[queue[0]] = growth_kmh * 0.6 * density_vpkm[0]

        # The flow from before the tail to beyond the head, and the ramps that would give it.
        span = cells[before : after + 1]
        wanted_vph = np.r_[
            np.full(tail - before, flow_vph[cells[before]]),
            held_vph,
            np.full(after + 1 - head, flow_vph[cells[after]]),
        ].clip(50)
        wanted_vph[head - before : head - before + 1] = held_vph[-1]
        same_link = grid.link[span[1:]] == grid.link[span[:-1]]
        gain[span[1:]] = same_link * (wanted_vph[1:] / wanted_vph[:-1] - 1)
        flow_vph[span] = wanted_vph
        road.inflow_vph[self._source_cells == span[0]] = wanted_vph[0]

    def _queues(self, share: Singles, slow: Flags) -> Iterator[tuple[Cells, int, int]]:
        """A chain's cells, and the places among them of a queue's tail and beyond its head."""
        queued = slow | (share > 0.6)
        for chain in self._chains.chains:
            places = np.flatnonzero(queued[chain.cells])
            holes = np.flatnonzero(np.diff(chain.cell_km[places]) > _HOLE_KM)
            for run in np.split(places, holes + 1) if places.size else ():
                if self._grid.length_km[chain.cells[run]].sum() >= _SHORTEST_KM:
                    yield chain.cells, int(run[0]), int(run[-1]) + 1

    def _smoothed(self, values: Singles) -> Vector:
        chains, span = self._chains, (-_SMOOTHED_KM, _SMOOTHED_KM)
        return chains.window(chains.integral(values), *span) / chains.window(
            self._length_sums, *span
        )

    def _flowing_vpkm(self, flow_vph: Vector, free_kmh: Singles, jam_vpkm: Singles) -> Vector:
        """On the diagram's free branch."""
        lost = 4 * self._model.shape.slowing * flow_vph / (free_kmh * jam_vpkm)
        return np.asarray(2 * flow_vph / free_kmh / (1 + np.sqrt(np.maximum(1 - lost, 0))))

    def _stated_road(self, flow_vph: Vector) -> Road:
        road = self._model.nominal_road()
        width = np.maximum(flow_vph[:, None] / road.capacity_vph, 1).astype(np.float32)
        return road._replace(
            capacity_vph=width * road.capacity_vph,
            jam_vpkm=width * road.jam_vpkm,
            inflow_vph=flow_vph[self._source_cells, None].astype(np.float32),
        )

    def _with_headroom(self, road: Road) -> Road:
        """A copy. A filter widens its road only just as far as the flows that it has seen."""
        return Road(*(values.copy() for values in road))._replace(
            capacity_vph=np.float32(fitted.HEADROOM) * road.capacity_vph,
            jam_vpkm=np.float32(fitted.HEADROOM) * road.jam_vpkm,
            exit_capacity_vph=self._model.nominal_road().exit_capacity_vph,
        )

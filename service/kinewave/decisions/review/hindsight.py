"""The simulator set up with what is known afterwards: the road and the demand that were counted."""

import math
from collections.abc import Sequence
from dataclasses import replace as changed

import numpy as np

from kinewave.decisions.review.blockage import Blockage
from kinewave.decisions.review.pricing import run_of
from kinewave.decisions.review.record import Record
from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.controls import controls_at
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.simulation import fitted
from kinewave.estimation.simulation.outset import (
    HOUR,
    INTERVAL_S,
    Demand,
    chances,
    middles_s,
)
from kinewave.estimation.state import State
from kinewave.feeds.records import Event

_HOURS_BEYOND = 8  # the record, for queues that would have lasted longer
_COUNTED_SPREAD, _GUESSED_SPREAD = 0.02, 0.05  # of the demand, in logarithms
_CLEAR_OF_QUEUE_KM = 1.0
_LEAST_VPH = 50.0
_GUESSED_WEIGHT, _MOST_CORRECTION = 5.0, 0.4
_BEYOND_COUNTING_ERROR = 0.08
_MOST_BALANCED = 8  # detectors, since each takes a run
_LASTING_QUEUE_S = 900
_SETTLING_S, _LEAST_DISCHARGE_S = 120, 300


class Hindsight:
    """`course` has the day's road and demand. Rows are its intervals, as far as the record goes."""

    def __init__(
        self,
        estimator: Estimator,
        state: State,
        record: Record,
        others: Sequence[Event],
        blockage: Blockage | None = None,
    ) -> None:
        """`others` are all events but the blockage, as they acted."""
        self._simulator, self._record = estimator.simulator, record
        self._place, self._others = record.place, others
        self._cell_of = cell_of = self._simulator.coarse.cell_of
        self._detector_cell = cell_of[estimator.grid.detector_cell]
        self._head = cell_of[record.place.head]
        start_s = state.step * estimator.site.settings.step_s
        self._rows = math.ceil((record.until_s - start_s) / INTERVAL_S)
        intervals = self._rows + _HOURS_BEYOND * HOUR
        self._outset = estimator.course(state, (), intervals).phases.outset
        self._middles_s = middles_s(start_s, self._rows)
        self._counted_vph, self._is_free = self._by_interval()

        self._is_demand_counted = np.zeros(self._rows, bool)
        self._make_room()
        self._follow_the_level()
        if (gate := self._gate()) is not None:
            self._follow_the_gate(gate)
        if gate is not None and blockage:
            self._balance_the_queue(gate, blockage)
        self._free_vph = self._flows_vph()
        if blockage:
            self._set_discharge(blockage)
        self._spread_demand()
        self.course = self._simulator.course(self._outset)

    def is_demand_counted(self, from_s: float, to_s: float) -> bool:
        return bool(self._is_demand_counted[self._share(from_s, to_s) > 0.5].all())

    def highest_demand_vph(self, from_s: float, to_s: float) -> float:
        """At the incident's place."""
        return float(self._free_vph[self._share(from_s, to_s) > 0, self._head].max(initial=0))

    def _share(self, from_s: float, to_s: float) -> Vector:
        """Of each interval, in a range."""
        edges_s = self._outset.time_s + INTERVAL_S * np.arange(self._rows + 1)
        return np.diff(edges_s.clip(from_s, max(from_s, to_s))) / INTERVAL_S

    def _by_interval(self) -> tuple[Vector, Flags]:
        """[interval, detector]: the counts, and whether no queue was seen there."""
        counts = self._record.counts
        starts_s = self._middles_s[:, None] - INTERVAL_S / 2
        overlap_s = np.minimum(counts.ends_s, starts_s + INTERVAL_S)
        overlap_s = (overlap_s - np.maximum(counts.ends_s - counts.step_s, starts_s)).clip(0)
        known_s = overlap_s @ np.isfinite(counts.flow_vph)
        sums = overlap_s @ np.nan_to_num(counts.flow_vph)
        is_free = overlap_s @ self._record.is_queued == 0
        return sums / np.where(known_s >= INTERVAL_S / 2, known_s, np.nan), is_free

    def _flows_vph(self) -> Singles:
        """[interval, cell]: what would have flowed with the measures but without the incident."""
        middle = np.ones_like(self._outset.demand.factor)
        outset = changed(self._outset, demand=self._outset.demand._replace(factor=middle))
        return run_of(self._simulator.course(outset), self._others).advance(self._rows).flow_vph

    def _set_demand(self, joining_vph: Vector | Singles, leaving_share: Singles) -> None:
        parts = joining_vph.astype(np.float32), leaving_share.astype(np.float32)
        demand = Demand(*parts, *self._outset.demand[2:])
        self._outset = changed(self._outset, demand=demand)

    def _bridged(self, ratio: Vector) -> Vector:
        """For every interval of the course. After the last count, it stays as it then was."""
        if not len(known := np.flatnonzero(np.isfinite(ratio))):
            return np.ones(self._outset.intervals)
        after = float(ratio[known[-3:]].mean())
        return np.interp(np.arange(self._outset.intervals), known, ratio[known], right=after)

    def _make_room(self) -> None:
        """The road can carry what it was counted to carry for ten minutes, shoulders apart.

        It has room to spare, unless it is a bottleneck that held a queue of its own that day.
        """
        road, grid = self._outset.road, self._simulator.grid
        counted_vph = np.nan_to_num(self._counted_vph)
        if shoulders := self._simulator.coarse.placed(
            [x for x in self._others if x.kind == "shoulder_open"]
        ):
            for row, time_s in zip(counted_vph, self._middles_s, strict=True):
                widths = controls_at(shoulders, grid, time_s, self._simulator.lanes).width_factor
                row /= [widths.get(x, 1) for x in self._detector_cell.tolist()]
        highest_vph = ((counted_vph[1:] + counted_vph[:-1]) / 2).max(axis=0, initial=0)
        highest_vph *= np.where(self._is_bottleneck(), 1, fitted.ROOM_ABOVE_USUAL)
        needed = highest_vph / road.capacity_vph[self._detector_cell, 0]
        needed = self._simulator.coarse.chains.interpolate(np.where(needed > 0, needed, np.nan), 1)
        wider = needed.clip(1)[:, None].astype(np.float32)
        road = road._replace(capacity_vph=road.capacity_vph * wider, jam_vpkm=road.jam_vpkm * wider)
        self._outset = changed(self._outset, road=road)

    def _is_bottleneck(self) -> Flags:
        """By detector: whether it, or the one behind it, saw a queue other than the incident's."""
        record, cells = self._record, self._place.grid.detector_cell
        in_queue = np.zeros((len(record.in_queue), self._place.grid.cell_count), bool)
        in_queue[:, self._place.cells] = record.in_queue
        other_s = (record.is_queued & ~in_queue[:, cells]).sum(axis=0) * record.counts.step_s
        has_queue = np.append(other_s >= _LASTING_QUEUE_S, False)
        return np.asarray(has_queue[:-1] | has_queue[self._simulator.coarse.chains.upstream])

    def _follow_the_level(self) -> None:
        """All demand rises and falls as the free detectors upstream of the incident did."""
        km = self._place.km[self._place.grid.detector_cell]
        is_upstream = km < -self._record.reach_km
        is_upstream = is_upstream if (km < 0).any() else np.isnan(km)  # Other roads stand in.
        simulated_vph = self._flows_vph()[:, self._detector_cell]
        is_used = is_upstream & self._is_free & np.isfinite(self._counted_vph)
        counted_vph = np.where(is_used, self._counted_vph, 0).sum(axis=1)
        simulated_vph = (simulated_vph * is_used).sum(axis=1)
        level = self._bridged(counted_vph / np.where(simulated_vph > 0, simulated_vph, np.nan))
        demand = self._outset.demand
        self._set_demand(demand.joining_vph * level[:, None], demand.leaving_share)

    def _gate(self) -> int | None:
        """The nearest detector that the queue never reached, or else the furthest."""
        place, counts = self._place, self._record.counts
        upstream, beyond_km = place.detectors(False), -self._record.reach_km - _CLEAR_OF_QUEUE_KM
        clear = [x for x in upstream if place.km[place.grid.detector_cell[x]] < beyond_km]
        return counts.first_working([*clear, *upstream[::-1]])

    def _follow_the_gate(self, gate: int) -> None:
        """What comes past one detector is what it counted, unless it stood in a queue."""
        counted_vph = np.where(self._is_free[:, gate], self._counted_vph[:, gate], np.nan)
        self._is_demand_counted = np.isfinite(counted_vph)
        simulated_vph = self._flows_vph()[:, self._detector_cell[gate]].clip(_LEAST_VPH)
        self._scale_at(gate, self._bridged(counted_vph / simulated_vph), simulated_vph)

    def _balance_the_queue(self, gate: int, blockage: Blockage) -> None:
        """By the time the queue has gone, each detector has counted all who came its way.

        That corrects for a queue that reached beyond the first detector. Where ramps are not on
        the map, it also finds the drivers who left the queue by them.
        """
        if blockage.detector is None or not self._record.has_gone:
            return
        if self._place.grid.site.settings.unmapped_ramps:
            upstream = self._place.detectors(False)
            inside = upstream[: upstream.index(gate)]
            for detector in inside[:: math.ceil(len(inside) / _MOST_BALANCED) or 1][::-1]:
                if self._balance(detector, detector, blockage, _BEYOND_COUNTING_ERROR):
                    gate = detector
        for _ in range(2):  # Some of what the first round adds leaves by the exits.
            self._balance(gate, blockage.detector, blockage, 0)

    def _balance(self, gate: int, detector: int, blockage: Blockage, least_share: float) -> bool:
        """Change the flow at one detector, if the total at another is off by more than a share."""
        record, counted_vph = self._record, self._counted_vph[:, detector]
        if not record.last_queued_s:
            return False
        to_s = max(record.last_queued_s, blockage.end_s) + 2 * INTERVAL_S
        rows = (self._share(blockage.start_s, to_s) > 0) & (self._share(0, record.until_s) == 1)
        flows_vph = self._flows_vph()
        missing_vph = (counted_vph - flows_vph[:, self._detector_cell[detector]])[rows].sum()
        if not abs(missing_vph) > least_share * counted_vph[rows].sum():  # or a count is unknown
            return False
        lag_s = self._place.driving_s(gate)
        weight = self._share(blockage.start_s - lag_s, record.last_queued_s - lag_s)
        weight *= np.where(self._is_demand_counted, 1, _GUESSED_WEIGHT)
        gate_vph = flows_vph[:, self._detector_cell[gate]].clip(_LEAST_VPH)
        more = weight * missing_vph / max(weight @ gate_vph, 1)
        ratio = np.ones(self._outset.intervals)
        ratio[: self._rows] += more.clip(-_MOST_CORRECTION, _MOST_CORRECTION)
        self._scale_at(gate, ratio, gate_vph)
        return True

    def _scale_at(self, gate: int, ratio: Vector, flow_vph: Singles) -> None:
        """Where the road begins, if that is near. Elsewhere it acts as a ramp would."""
        joining_vph, leaving_share = (x.copy() for x in self._outset.demand[:2])
        place, first = self._place, self._cell_of[self._place.through[0]]
        if gate == place.detectors(False)[-1] and first in self._simulator.source_cells:
            joining_vph[:, first] *= ratio
        else:
            cell, beyond = self._detector_cell[gate], len(ratio) - len(flow_vph)
            joining_vph[:, cell] += (ratio - 1).clip(0) * np.pad(flow_vph, (0, beyond), "edge")
            joining_vph[:, cell] *= ratio.clip(max=1)
            leaving_share[:, cell] = 1 - (1 - leaving_share[:, cell]) * ratio.clip(max=1)
        self._set_demand(joining_vph, leaving_share)

    def _spread_demand(self) -> None:
        spread = np.full(self._outset.intervals, _GUESSED_SPREAD)
        spread[: self._rows][self._is_demand_counted] = _COUNTED_SPREAD
        factor = np.exp(spread[:, None] * chances().demand).astype(np.float32)
        self._outset = changed(self._outset, demand=self._outset.demand._replace(factor=factor))

    def passing_vph(self, detector: int | None, from_s: float, to_s: float) -> float | None:
        """What was counted past the incident, without the ramps before the detector."""
        if detector is None:
            return None
        lag_s = self._place.driving_s(detector)
        counted_vph = self._record.counts.mean_vph(detector, from_s + lag_s, to_s + lag_s)
        if counted_vph is None or not (share := self._share(from_s, to_s)).any():
            return None
        cells = [self._head, self._detector_cell[detector]]
        here_vph, there_vph = (share @ self._free_vph[:, cells] / share.sum()).clip(_LEAST_VPH)
        if there_vph > here_vph:  # Those who join do so whatever the flow on the road.
            return max(float(counted_vph - (there_vph - here_vph)), _LEAST_VPH)
        return max(float(counted_vph * here_vph / there_vph), _LEAST_VPH)

    def _set_discharge(self, blockage: Blockage) -> None:
        """After the reopening, the queue leaves at the rate that was counted."""
        record, from_s = self._record, blockage.end_s + _SETTLING_S
        # A queue further on would hold the count down, as would the end of this one.
        is_held_up = record.is_queued[:, self._place.detectors(True)].any(axis=1)
        later_s = record.counts.ends_s[is_held_up & (record.counts.ends_s > from_s)]
        to_s = later_s.min(initial=record.last_queued_s or 0) - _SETTLING_S
        if to_s - from_s < _LEAST_DISCHARGE_S or not blockage.is_end_counted:
            return
        if (passing_vph := self.passing_vph(blockage.detector, from_s, to_s)) is None:
            return
        controls = controls_at(
            self._simulator.coarse.placed(self._others), self._simulator.grid, from_s
        )
        passing_vph /= controls.width_factor.get(self._head, 1) or 1
        passing_vph /= controls.capacity_factor.get(self._head, 1)
        # The road must still carry the day's own traffic.
        capacity_vph = self._outset.road.capacity_vph.copy()
        least_vph = max(passing_vph, float(self._free_vph[:, self._head].max()))
        capacity_vph[self._head] = np.minimum(capacity_vph[self._head], least_vph)
        road = self._outset.road._replace(capacity_vph=capacity_vph)
        self._outset = changed(self._outset, road=road)

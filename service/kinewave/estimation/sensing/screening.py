"""Decides how far each detector's reading can be believed, and which detectors are at fault."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Readings
from kinewave.estimation.core.results import FAULTS
from kinewave.models.diagram import WAVE_SPEED_KMH
from kinewave.road.chains import Chains

OK, SILENT, STUCK, CONTRADICTORY, SPEED_BIASED, UNDERCOUNTING, LANE_FAULTY, MISPLACED = range(
    len(FAULTS)
)

_SILENT_S = 900
_STUCK_READINGS = 10
_MEMORY_S = 900  # evidence of a fault fades by this time constant
_RAISE_AT, _CLEAR_AT = 0.65, 0.3  # shares of the recent readings that show the fault
_MOST_PATIENCE = 48.0  # in memories
_FORGIVING = 700.0  # in memories: a week
_JUDGED = (CONTRADICTORY, SPEED_BIASED, UNDERCOUNTING)
_FREE_KMH, _QUEUE_KMH = 80.0, 60.0
_MOST_JAM_VPKM = 160.0  # in a lane
_BUSY_LANE_VPH = 600.0  # below this, counts are too small to compare


@dataclass(frozen=True)
class ScreeningState:
    """By detector."""

    heard_s: Vector
    last_values: Vector  # [flow, speed or occupancy; detector]
    repeats: Vector
    evidence: Vector  # [judged fault, detector]
    judged: Flags  # the same shape
    patience: Vector  # the same shape
    usual_flow_share: Vector
    shares_seen: Vector
    listening_since_s: int


class Screening:
    def __init__(self, chains: Chains, knowledge: SiteKnowledge) -> None:
        grid = chains.grid
        self._upstream, self._downstream = chains.upstream, chains.downstream
        stated = np.array([d.lanes for d in grid.site.detectors], dtype=np.float64)
        self._lanes = np.where(np.isnan(stated), grid.lanes[grid.detector_cell], stated)
        link_has_lanes = [grid.site.links[grid.link[c]].lanes for c in grid.detector_cell]
        self._lanes_known = np.isfinite(np.fmax(stated, np.array(link_has_lanes, dtype=float)))
        names = [fault.name for fault in FAULTS]
        self._misplaced = knowledge.is_left_out
        self._known_fault = np.array(
            [names.index(d.fault) if d.fault in names else OK for d in knowledge.detectors], int
        )
        # Between junctions every vehicle passes all three detectors, so counts must agree closely.
        link = grid.link[grid.detector_cell]
        same_link = (link == link[self._upstream]) & (link == link[self._downstream])
        closed = same_link & (not grid.site.settings.unmapped_ramps)
        self._lowest_flow_share = np.where(closed, 0.85, 0.55)

    def start(self, time_s: int) -> ScreeningState:
        count = len(self._lanes)
        evidence = np.array([self._known_fault == fault for fault in _JUDGED], dtype=np.float64)
        return ScreeningState(
            heard_s=np.full(count, np.nan),
            last_values=np.full((3, count), -1.0),
            repeats=np.zeros(count),
            evidence=evidence,
            judged=evidence > 0,
            patience=np.where(evidence > 0, _MOST_PATIENCE, 2.0),
            usual_flow_share=np.full(count, 0.6),
            shares_seen=np.zeros(count),
            listening_since_s=time_s,
        )

    def advance(
        self, state: ScreeningState, time_s: int, readings: Readings, occupancy_speed_kmh: Vector
    ) -> tuple[ScreeningState, NDArray[np.uint8], Flags, Flags]:
        """Return each detector's fault, and whether to use its speed and its flow in this step."""
        heard = np.isfinite(readings.time_s)
        heard_s = np.fmax(state.heard_s, readings.time_s)
        values = np.array([readings.flow_vph, readings.speed_kmh, readings.occupancy_pct])
        values = np.nan_to_num(values, nan=-1.0)
        repeated = heard & (values == state.last_values).all(axis=0)
        # Steady or empty roads repeat themselves too, so count only while the neighbours vary.
        varying = self._all_neighbours(heard & ~repeated) & (values.max(axis=0) > 0)
        repeats = np.where(heard & ~repeated, 0, state.repeats + (repeated & varying))
        stuck = repeats >= _STUCK_READINGS

        speed_kmh = np.where(np.isnan(readings.speed_kmh), occupancy_speed_kmh, readings.speed_kmh)
        contradicts = self._contradicts_itself(readings, occupancy_speed_kmh)
        flow_share, undercounts = self._undercounts(readings, speed_kmh, state.usual_flow_share)
        stands_out, phantom = self._speed_stands_out(speed_kmh, readings)
        symptoms = np.array([contradicts, stands_out, undercounts])
        rate = 1 - np.exp(-np.minimum(readings.period_s, 300) / _MEMORY_S)
        # A fault that keeps coming back must stay away longer each time before it counts as over.
        patience = np.where(state.judged & (symptoms == 0), state.patience, 1)
        change = rate / patience * (symptoms - state.evidence)
        evidence = state.evidence + np.nan_to_num(change)
        judged = evidence > np.where(state.judged, _CLEAR_AT, _RAISE_AT)
        patience = 1 + (state.patience - 1) * (1 - np.nan_to_num(rate) / _FORGIVING)
        patience = np.minimum(np.where(state.judged & ~judged, 8, 1) * patience, _MOST_PATIENCE)

        # Ramps shift the share slowly, and it follows them. A lane that dies does so at once.
        usual_share, sound = state.usual_flow_share, undercounts == 0
        shares_seen = state.shares_seen + sound
        learning = np.maximum(rate / 3, 1 / (shares_seen + 2))
        learnt = usual_share + learning * (np.minimum(flow_share, 1) - usual_share)
        usual_share = np.where(sound, learnt, usual_share)

        silent = time_s - np.fmax(heard_s, state.listening_since_s) > _SILENT_S
        fault = np.select(
            [self._misplaced, silent, stuck, *judged], [MISPLACED, SILENT, STUCK, *_JUDGED], OK
        ).astype(np.uint8)
        usable = ~self._misplaced & ~stuck & ~judged[0] & (contradicts != 1)
        after = replace(
            state,
            heard_s=heard_s,
            last_values=np.where(heard, values, state.last_values),
            repeats=repeats,
            evidence=evidence,
            judged=judged,
            patience=patience,
            usual_flow_share=usual_share,
            shares_seen=shares_seen,
        )
        dead = (undercounts == 1) & (readings.flow_vph == 0)
        return after, fault, usable & ~judged[1] & ~dead & ~phantom, usable & ~judged[2] & ~dead

    def _neighbours(self, values: Vector) -> Vector:
        """[2, detector]: the value upstream and downstream, NaN at the end of a road."""
        values = np.where(self._misplaced, np.nan, values)
        return np.append(values, np.nan)[[self._upstream, self._downstream]]

    def _all_neighbours(self, flags: Flags) -> Flags:
        around = self._neighbours(flags.astype(np.float64))
        return np.fmin(around[0], around[1]) == 1  # type: ignore[no-any-return]

    # Each test gives 1 for a symptom, 0 for none, and NaN where this step cannot tell.

    def _contradicts_itself(self, readings: Readings, occupancy_speed_kmh: Vector) -> Vector:
        lanes = np.where(self._lanes_known, self._lanes, 6)
        lane_flow_vph, speed_kmh = readings.flow_vph / lanes, readings.speed_kmh
        # Counts over a few seconds are too coarse to judge by.
        vehicles = readings.flow_vph * readings.period_s / 3600
        impossible = (lane_flow_vph > 4000) | (lane_flow_vph > 250 * speed_kmh)
        # A standstill within the period adds occupancy but no speed, so only this way round
        # is a disagreement certain: slow vehicles that hardly cover the loop.
        uncovered = (occupancy_speed_kmh > 3 * speed_kmh) & (occupancy_speed_kmh > _FREE_KMH)
        covered = (readings.occupancy_pct > 50) & (speed_kmh > _FREE_KMH)
        return np.where(vehicles >= 10, impossible | uncovered | covered, np.nan)

    def _speed_stands_out(self, speed_kmh: Vector, readings: Readings) -> tuple[Vector, Flags]:
        """Slow or fast between free-flowing neighbours, with traffic that fits no queue.

        Also flag the jams that are so plainly false that no more evidence is waited for.
        """
        around_kmh = self._neighbours(speed_kmh)
        slowest_kmh, fastest_kmh = around_kmh.min(axis=0), around_kmh.max(axis=0)
        flow_vph = np.fmax(readings.flow_vph, self._neighbours(readings.flow_vph)[1])
        # A queue needs a cause: heavy traffic, or a blockage that starves the road beyond it.
        light = flow_vph / self._lanes < 1000
        passing = ~(readings.flow_vph < 0.75 * self._neighbours(readings.flow_vph)[0])
        lane_vpkm = readings.flow_vph / np.maximum(speed_kmh, 1) / self._lanes
        thin = lane_vpkm < 15
        at_a_stop_vpkm = lane_vpkm + readings.flow_vph / self._lanes / WAVE_SPEED_KMH
        overfull = self._lanes_known & (at_a_stop_vpkm > _MOST_JAM_VPKM)
        slow = speed_kmh < 0.75 * slowest_kmh
        stands_out = slow | (speed_kmh > 1.3 * fastest_kmh)
        explained = slow & ~(thin | ((light | overfull) & passing))
        can_tell = (slowest_kmh > _FREE_KMH) & np.isfinite(speed_kmh) & ~explained
        phantom = (
            can_tell & passing & np.isfinite(readings.flow_vph) & (speed_kmh < slowest_kmh / 2)
        )
        return np.where(can_tell, stands_out, np.nan), phantom

    def _undercounts(
        self, readings: Readings, speed_kmh: Vector, usual_share: Vector
    ) -> tuple[Vector, Vector]:
        """The count as a share of the lower neighbour's, and whether that is too little."""
        around_vph = self._neighbours(readings.flow_vph).min(axis=0)
        busy = around_vph > _BUSY_LANE_VPH * self._lanes
        # A queue stores vehicles between detectors, so there only an empty count is a symptom.
        queued = np.fmin.reduce([speed_kmh, *self._neighbours(speed_kmh)]) < _QUEUE_KMH
        can_tell = busy & (~queued | ((readings.flow_vph == 0) & np.isnan(speed_kmh)))
        share = readings.flow_vph / np.where(can_tell, around_vph, np.nan)
        lowest = np.fmax(self._lowest_flow_share, 0.78 * usual_share)
        return share, np.where(np.isnan(share), np.nan, share < lowest)

"""Finds a loop that is stuck on inside a detector's total, and takes it out.

Such a loop adds a constant to the occupancy, which looks like a queue. So this follows the excess:
the occupancy beyond what the counted vehicles would cover at the speed of the traffic around. It
needs neither the number of lanes nor a clean past. In a real queue the excess swings, traffic is
held back, and the queue reaches the detectors behind. With a stuck loop none of that happens.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags, Vector
from kinewave.estimation.core.observations import Readings
from kinewave.estimation.sensing.occupancy import length_scatter
from kinewave.road.chains import CHAIN_PITCH_KM, Chains

_JUDGED_AFTER_S, _CERTAIN_AFTER_S, _LONGEST_LOOK_S = 600.0, 1800.0, 200.0
_REFUTED = -1.0  # in place of the evidence, for as long as a queue that has grown lasts
_FASTER, _ALIKE = 1.6, 1.3  # factors between two speeds
_ALIVE_S = 600.0
_FREE_KMH, _FREE_PCT = 75.0, 12.0
_LEAST_EXCESS_PCT, _MOST_EXCESS_PCT = 9.0, 85.0
_SLACK_PCT, _DEVIATIONS = 0.5, 2.0
_MENDED_SHARE = 0.75  # of the excess
_LEAST_PASSING_SHARE = 0.7  # of the flow behind, that reaches the detectors ahead
_LEAST_KEPT_SHARE = 0.8  # of the flow ahead before the excess came
_RECENT_S, _LASTING_S = 300.0, 3600.0
_BUSY_PCT = 9.0  # about 1,450 veh/h in a lane
_UNCLEAR_PACE, _GRADUAL_PACE = 0.25, 0.5


@dataclass(frozen=True)
class HiddenLaneState:
    """By detector."""

    excess_pct: Vector  # its mean while it has been steady
    evidence_s: Vector
    sudden: Flags  # the excess came at once, and has not fallen since
    # For the neighbours, which may report at other moments. A stuck loop is taken out of these.
    heard_s: Vector
    speed_kmh: Vector
    flow_vph: Vector
    ahead_vph: Vector  # the usual flow at the detectors ahead; NaN without a clean reading

    @property
    def stuck(self) -> Flags:
        return self.evidence_s >= _JUDGED_AFTER_S


class _Around(NamedTuple):
    """By detector: the traffic at its neighbours."""

    upstream: NDArray[np.int64]  # the nearest working detector, or -1
    free: Flags
    free_ahead: Flags
    occupancy_per_vpkm: Vector
    behind_vph: Vector
    ahead_vph: Vector


class HiddenLanes:
    def __init__(self, chains: Chains, free_speed_kmh: Vector, lanes: Vector) -> None:
        self._lane_pct = 100 / lanes
        self._order, self._free_kmh = chains.detector_order, free_speed_kmh
        self._road = np.round(chains.detector_axis_km / CHAIN_PITCH_KM)

    def start(self) -> HiddenLaneState:
        count = len(self._order)
        unknown = np.full((4, count), np.nan)
        return HiddenLaneState(np.zeros(count), np.zeros(count), np.zeros(count, bool), *unknown)

    def advance(
        self, state: HiddenLaneState, readings: Readings, occupancy_per_vpkm: Vector
    ) -> tuple[HiddenLaneState, Readings, Flags]:
        """Also flag the detectors whose speed is in doubt until they are judged."""
        before_kmh = np.where(state.stuck, np.nan, state.speed_kmh)
        state = _remember(state, _without_stuck(state, readings), occupancy_per_vpkm)
        around, period_s = self._around(state, occupancy_per_vpkm), np.nan_to_num(readings.period_s)
        free_kmh = np.where(readings.speed_kmh > _FREE_KMH, readings.speed_kmh, self._free_kmh)
        moving_pct = readings.flow_vph * occupancy_per_vpkm / free_kmh
        excess_pct = np.where(readings.lanes > 0, 0, readings.occupancy_pct - moving_pct)
        heard = np.isfinite(excess_pct) & (period_s > 0)
        high = (excess_pct > _LEAST_EXCESS_PCT) & (excess_pct < _MOST_EXCESS_PCT)
        slack_pct = _SLACK_PCT + _DEVIATIONS * moving_pct * length_scatter(readings)
        # A slow speed may have been worked out from the occupancy, but is more likely measured. So
        # it is doubted only if the excess is just what whole loops would add.
        loops = np.maximum(np.round(excess_pct / self._lane_pct), 1)
        is_whole = np.abs(excess_pct - loops * self._lane_pct) < slack_pct
        far_lower = excess_pct < _MENDED_SHARE * state.excess_pct - slack_pct
        steady = np.abs(excess_pct - state.excess_pct) < slack_pct
        jumps = state.excess_pct < excess_pct / 2
        sudden = high & (jumps | state.sudden & ~far_lower)

        # Counts scatter as Poisson's do, which matters at night.
        passing_vph = around.ahead_vph + np.sqrt(around.ahead_vph * 3600 / period_s.clip(60))
        is_queue = _has_grown(state, before_kmh, _speed_kmh(readings, occupancy_per_vpkm), around)
        is_queue |= (state.evidence_s == _REFUTED) & (high | ~heard)
        fits = high & ~is_queue & around.free & (is_whole | ~(readings.speed_kmh < _FREE_KMH))
        fits &= ~(passing_vph < _LEAST_KEPT_SHARE * state.ahead_vph)
        # These take longer. Near capacity a real queue can stand still for a while, and traffic
        # that does not arrive ahead may have left by an exit or be filling a long gap.
        per_vpkm = np.fmin(occupancy_per_vpkm, around.occupancy_per_vpkm)  # `lanes` may be wrong
        unclear = (readings.flow_vph * per_vpkm / free_kmh > _BUSY_PCT) | (
            passing_vph < _LEAST_PASSING_SHARE * around.behind_vph
        )
        look_s = np.minimum(period_s, _LONGEST_LOOK_S) * heard
        gain_s = look_s * np.select([unclear, ~sudden], [_UNCLEAR_PACE, _GRADUAL_PACE], 1)
        sought_s = state.evidence_s + np.where(steady, np.where(fits, gain_s, -look_s), -2 * look_s)
        fresh = heard & (sought_s <= 0)
        sought_s = np.where(fresh, fits * gain_s, sought_s)
        # A real queue may pass over a stuck loop. But if one grows from it, it was a queue's head.
        grows = around.free_ahead & ~around.free & (state.evidence_s < _CERTAIN_AFTER_S)
        kept_s = state.evidence_s + look_s * np.where(fits & steady, 1, -1 * grows)
        # The occupancy can never fall below what the stuck loop adds.
        mended = heard & far_lower
        evidence_s = np.where(state.stuck, kept_s * ~mended, sought_s).clip(0, _CERTAIN_AFTER_S)

        share = np.where(fits & steady, gain_s / np.maximum(evidence_s, gain_s).clip(1), 0)
        mean_pct = state.excess_pct + share * np.nan_to_num(excess_pct - state.excess_pct)
        rate = np.minimum(period_s / np.where(high, _LASTING_S, _RECENT_S), 1)
        ahead_vph = state.ahead_vph + rate * np.nan_to_num(around.ahead_vph - state.ahead_vph)
        after = replace(
            state,
            excess_pct=np.where(np.where(state.stuck, mended, fresh), excess_pct, mean_pct),
            evidence_s=np.where(is_queue, _REFUTED, evidence_s),
            sudden=np.where(heard, sudden, state.sudden),
            ahead_vph=np.where(np.isnan(ahead_vph) & heard & ~high, around.ahead_vph, ahead_vph),
        )
        # Until the verdict, a deep queue that came from nowhere must not raise an incident.
        likely = jumps | steady & (sudden | (state.evidence_s >= _JUDGED_AFTER_S / 2))
        doubted = fits & likely & ~unclear & (excess_pct > moving_pct) & ~after.stuck
        return after, _without_stuck(after, readings), doubted & np.isnan(readings.speed_kmh)

    def _around(self, state: HiddenLaneState, occupancy_per_vpkm: Vector) -> _Around:
        """From the two nearest working detectors on each side. One of them may be faulty too."""
        order = self._order
        newest_s = np.fmax.reduce(state.heard_s, initial=-np.inf)
        alive = (state.heard_s >= newest_s - _ALIVE_S)[order]
        before, rank = np.cumsum(alive) - alive, np.empty((4, len(order)), np.int64)
        rank[:, order] = before - 1, before - 2, before + alive, before + alive + 1
        other = np.append(order[alive], [-1, -1])[rank]
        other[self._road[other] != self._road] = -1
        speed_kmh = np.append(state.speed_kmh, np.nan)[other]
        flow_vph = np.append(state.flow_vph, np.nan)[other]
        slow, free = speed_kmh <= _FREE_KMH, speed_kmh > _FREE_KMH
        one_slow = (slow[0] & ~slow[1] & ~slow[2]) | (slow[2] & free[3] & ~slow[0])
        return _Around(
            upstream=other[0],
            free=(~slow[0] & ~slow[2] | one_slow) & free.any(axis=0),
            free_ahead=free[2],
            occupancy_per_vpkm=np.fmax.reduce(np.append(occupancy_per_vpkm, np.nan)[other[::2]]),
            behind_vph=np.fmin(flow_vph[0], flow_vph[1]),
            ahead_vph=np.fmax(flow_vph[2], flow_vph[3]),
        )


def _has_grown(
    state: HiddenLaneState, before_kmh: Vector, now_kmh: Vector, around: _Around
) -> Flags:
    """A suspect whose neighbour upstream has just slowed to its speed, and that neighbour."""
    was_kmh, is_kmh = (np.append(x, np.nan)[around.upstream] for x in (before_kmh, now_kmh))
    grown = (was_kmh > _FASTER * now_kmh) & (is_kmh < _ALIKE * now_kmh)
    grown &= (state.evidence_s != 0) & (state.evidence_s < _CERTAIN_AFTER_S)
    grown[around.upstream[grown]] = True
    return grown


def _speed_kmh(readings: Readings, occupancy_per_vpkm: Vector) -> Vector:
    occupancy_pct = readings.occupancy_pct
    speed_kmh = readings.flow_vph * occupancy_per_vpkm / np.maximum(occupancy_pct, 0.01)
    speed_kmh = np.where(occupancy_pct < _FREE_PCT, np.inf, speed_kmh)
    return np.where(np.isnan(readings.speed_kmh), speed_kmh, readings.speed_kmh)


def _remember(
    state: HiddenLaneState, readings: Readings, occupancy_per_vpkm: Vector
) -> HiddenLaneState:
    speed_kmh = _speed_kmh(readings, occupancy_per_vpkm)
    heard = ~np.isnan(speed_kmh)
    # Counts over less than a minute scatter too much to compare.
    rate = np.minimum(readings.period_s / 60, 1)
    flow_vph = state.flow_vph + rate * (readings.flow_vph - state.flow_vph)
    flow_vph = np.where(np.isnan(flow_vph), readings.flow_vph, flow_vph)
    return replace(
        state,
        heard_s=np.where(heard, readings.time_s, state.heard_s),
        speed_kmh=np.where(heard, speed_kmh, state.speed_kmh),
        flow_vph=np.where(heard, flow_vph, state.flow_vph),
    )


def _without_stuck(state: HiddenLaneState, readings: Readings) -> Readings:
    if not state.stuck.any():
        return readings
    stuck_pct = np.where(state.stuck, state.excess_pct, 0)
    scale = 100 / (100 - stuck_pct)  # A loop counts nothing while it is covered.
    # A slow speed beside such an occupancy was most likely worked out from it.
    tainted = state.stuck & (readings.speed_kmh < _FREE_KMH)
    return replace(
        readings,
        flow_vph=scale * readings.flow_vph,
        speed_kmh=np.where(tainted, np.nan, readings.speed_kmh),
        occupancy_pct=scale * np.maximum(readings.occupancy_pct - stuck_pct, 0),
    )

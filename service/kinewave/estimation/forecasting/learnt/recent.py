"""What each detector has read lately: the last hour by round, and the last hours and day in sum."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.results import FORECAST_INTERVAL_S
from kinewave.estimation.core.step import Step
from kinewave.estimation.forecasting.learnt.usual_day import (
    USUAL_QUEUE_KMH,
    Usual,
    UsualDay,
    UsualDayState,
)
from kinewave.road.grid import Grid

LAGS = 12
FREE_ABOVE_KMH = 70.0
# What the memory holds the means of, over the last few hours and over about a day.
QUEUED, USUALLY_QUEUED, UNUSUAL_FREE_KMH, UNUSUAL_LOAD, FREE_KMH = REMEMBERED = range(5)
_MEMORY_ROUNDS = np.array([36, 200])
_LEAST_HIGHEST_VPH, _LEAST_LANE_HIGHEST_VPH = 3000.0, 1500.0
_PEAK_SHARE = 0.92  # of the highest flow ever seen: about the 99th percentile
_EMPTY_ROAD_FACTOR = 1.05  # the free speed over the mean speed in free flow


def round_s(step_s: int) -> int:
    """Readings are averaged over rounds of this length."""
    return max(step_s, FORECAST_INTERVAL_S)


class Moment(NamedTuple):
    """The end of a round. Arrays end in [..., detector]; lags lead them, the newest first."""

    speed_kmh: Vector  # [lag, ...]
    flow_vph: Vector  # [lag, ...]
    usual: Usual  # [lag, ...]
    memory: Vector  # [hours or day, one of REMEMBERED, ...]
    free_kmh: Vector
    highest_vph: Vector
    clock: Vector  # the local hour, plus 24 at the weekend


class Memory(NamedTuple):
    sums: Singles  # [sum or weight, hours or day, one of REMEMBERED, detector]
    peak_vph: Singles


class Road:
    """The free speed and the highest flow at each detector: as calibrated, or else as seen."""

    def __init__(self, grid: Grid, knowledge: SiteKnowledge) -> None:
        self._free_kmh = knowledge.by_detector("free_speed_kmh")
        self._highest_vph = knowledge.by_detector("highest_flow_vph")
        self._stated_kmh = grid.free_speed_kmh[grid.detector_cell]
        lanes = grid.lanes[grid.detector_cell]
        self._least_vph = np.minimum(_LEAST_LANE_HIGHEST_VPH * lanes, _LEAST_HIGHEST_VPH)

    def start(self) -> Memory:
        count = len(self._free_kmh)
        shape = (2, len(_MEMORY_ROUNDS), len(REMEMBERED), count)
        return Memory(np.zeros(shape, np.float32), np.zeros(count, np.float32))

    def remember(self, memory: Memory, speed_kmh: Vector, flow_vph: Vector, usual: Usual) -> Memory:
        """Take in one round. Only rounds with a reading make the older ones fade."""
        peak_vph = np.fmax(memory.peak_vph, flow_vph).astype(np.float32)
        both = 0 * (speed_kmh + usual.speed_kmh)
        free_kmh = np.where(speed_kmh > FREE_ABOVE_KMH, speed_kmh, np.nan)
        seen = np.array(
            [
                both + 1 / (1 + np.exp((speed_kmh - USUAL_QUEUE_KMH) / 4)),
                both + usual.queue_share,
                free_kmh - np.where(usual.queue_share < 0.1, usual.speed_kmh, np.nan),
                (flow_vph - usual.flow_vph) / self._highest(peak_vph),
                free_kmh,
            ]
        )
        known = np.isfinite(seen)
        change = np.array([np.where(known, seen, 0), known])[:, None] - memory.sums
        sums = memory.sums + known / _MEMORY_ROUNDS[:, None, None] * change
        return Memory(sums.astype(np.float32), peak_vph)

    def recall(self, memory: Memory) -> tuple[Vector, Vector, Vector]:
        """`Moment.memory`, `free_kmh` and `highest_vph`."""
        total, weight = memory.sums.astype(np.float64)
        means = total / np.where(weight > 0, weight, np.nan)
        seen_kmh = _EMPTY_ROAD_FACTOR * means[-1, FREE_KMH]
        seen_kmh = np.where(np.isnan(seen_kmh), self._stated_kmh, seen_kmh)
        free_kmh = np.where(np.isnan(self._free_kmh), seen_kmh, self._free_kmh)
        return means, free_kmh, self._highest(memory.peak_vph)

    def _highest(self, peak_vph: Singles) -> Vector:
        seen_vph = np.maximum(_PEAK_SHARE * peak_vph, self._least_vph)
        return np.where(np.isnan(self._highest_vph), seen_vph, self._highest_vph)


@dataclass(frozen=True, eq=False)
class RecentState:
    end_s: int  # of the newest round
    rounds: Singles  # [speed or flow, lag, detector]
    sums: Singles  # [sum or count, pace or flow, detector] of the round that is not over
    memory: Singles
    peak_vph: Singles
    usual_day: UsualDayState


class Recent:
    def __init__(self, grid: Grid, knowledge: SiteKnowledge) -> None:
        self._knowledge, self._count = knowledge, len(grid.detector_cell)
        self.round_s = round_s(grid.site.settings.step_s)
        self._road, self.usual_day = Road(grid, knowledge), UsualDay(knowledge, self.round_s)

    def advance(self, before: RecentState | None, step: Step, seen: Observations) -> RecentState:
        state = before if before and step.follows else self._start(before, step)
        values = np.array([1 / np.maximum(seen.speed_kmh, 1), seen.flow_vph], np.float32)
        sums = state.sums + np.array([np.nan_to_num(values), np.isfinite(values)])
        if step.end_s % self.round_s:
            return replace(state, sums=sums)
        means = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
        means[0] = 1 / means[0]
        usual = self.usual_day.at(state.usual_day, [step.end_s - self.round_s / 2])
        memory = self._road.remember(
            Memory(state.memory, state.peak_vph), means[0], means[1], Usual(*(x[0] for x in usual))
        )
        rounds = np.concatenate([means[:, None], state.rounds[:, :-1]], axis=1)
        # A round joins the usual day only when it leaves the last hour, which is held against it.
        return RecentState(step.end_s, rounds, 0 * sums, *memory, self._learn(state, LAGS - 1))

    def moment(self, state: RecentState) -> Moment:
        middle_s = state.end_s - self.round_s / 2
        usual = self.usual_day.at(
            state.usual_day, [middle_s - self.round_s * lag for lag in range(LAGS)]
        )
        usual = Usual(*np.where(np.isnan(usual.speed_kmh[0]), np.nan, usual))
        speed_kmh, flow_vph = state.rounds.astype(np.float64)
        recalled = self._road.recall(Memory(state.memory, state.peak_vph))
        clock = np.array(self._knowledge.clock(middle_s))
        return Moment(speed_kmh, flow_vph, usual, *recalled, clock)

    def _start(self, before: RecentState | None, step: Step) -> RecentState:
        rounds = np.full((2, LAGS, self._count), np.nan, np.float32)
        fresh = step.start_s // self.round_s * self.round_s, rounds, np.zeros_like(rounds[:, :2])
        if before is None:
            return RecentState(*fresh, *self._road.start(), self.usual_day.start())
        return RecentState(*fresh, before.memory, before.peak_vph, self._learn(before, 0))

    def _learn(self, state: RecentState, first_lag: int) -> UsualDayState:
        usual_day = state.usual_day
        for lag in range(first_lag, LAGS):
            middle_s = state.end_s - (lag + 0.5) * self.round_s
            usual_day = self.usual_day.learn(usual_day, middle_s, state.rounds[:, lag])
        return usual_day

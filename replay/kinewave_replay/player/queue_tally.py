"""Holds a run's forecasts of queues against the five-minute speeds that detectors then read."""

from collections import deque
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, HORIZONS_S, StepResult
from kinewave.road.grid import Grid
from kinewave.traffic.rule import queue_below_kmh

LEADS_S = (900, 1800, 3600)
CLASSES = 5  # of the chance, equally wide
_HALF_HOUR = 1800 // FORECAST_INTERVAL_S


class QueueMeasures(NamedTuple):
    """A Brier score is 100 times the mean squared error of the chance of a queue."""

    lead_s: int
    samples: int
    brier: float
    no_change_brier: float
    half_hour_brier: float  # of the share of the last half hour that had a queue
    expected_pct: float  # the summed chances, as a percentage of the queue that came
    drawn_pct: float  # the same for forecast speeds that are those of a queue


class QueueTally:
    """Its memory does not grow with the run."""

    def __init__(self, grid: Grid) -> None:
        self._cells, self.below_kmh = grid.detector_cell, grid.site.settings.queue_below_kmh
        self._below_kmh = queue_below_kmh(grid)[self._cells]
        self._paces: list[Vector] = []
        self._queued: deque[Vector] = deque(maxlen=_HALF_HOUR)
        self._last_s = 0
        # By the time that they are for: the lead, and [ours, two rivals' or drawn; detector].
        self._waiting: dict[int, list[tuple[int, Vector]]] = {}
        self._sums = np.zeros((len(LEADS_S), 7))
        self.by_class = np.zeros((3, CLASSES))  # [cases, their chances or their queues; class]

    def add(self, result: StepResult) -> None:
        time_s, health = result.estimate.time_s, result.detectors
        if time_s - self._last_s > HORIZONS_S[-1]:
            self._paces, self._waiting = [], {}
            self._queued.clear()
        self._last_s = time_s
        self._paces.append(np.where(health.fault == 0, 1 / np.maximum(health.speed_kmh, 1), np.nan))
        if time_s % FORECAST_INTERVAL_S:
            return
        pace, self._paces = _mean(np.array(self._paces)), []
        queued = np.where(np.isnan(pace), np.nan, pace > 1 / self._below_kmh)
        self._queued.append(queued)
        for lead, said in self._waiting.pop(time_s, ()):
            self._count(lead, said, queued)
        if forecast := result.forecast:
            rivals = queued, _mean(np.array(self._queued))
            for lead, lead_s in enumerate(LEADS_S):
                horizon = forecast.horizons[HORIZONS_S.index(lead_s)].quantities()
                chance, speed_kmh = (
                    horizon[x][self._cells] for x in ("queue_probability", "speed_kmh")
                )
                said = np.array([chance, *rivals, speed_kmh < self._below_kmh])
                self._waiting.setdefault(time_s + lead_s, []).append((lead, said))

    def extend(self, other: "QueueTally") -> None:
        """Count in another run's forecasts."""
        self._sums += other._sums
        self.by_class += other.by_class

    def _count(self, lead: int, said: Vector, queued: Vector) -> None:
        known = np.isfinite(said.sum(axis=0) + queued)
        said, came = said[:, known], queued[known]
        errors = ((said[:3] - came) ** 2).sum(axis=1)
        self._sums[lead] += [len(came), *errors, said[0].sum(), said[3].sum(), came.sum()]
        classes = np.minimum(said[0] * CLASSES, CLASSES - 1).astype(int)
        self.by_class += [np.bincount(classes, x, CLASSES) for x in (None, said[0], came)]

    def measures(self) -> list[QueueMeasures]:
        """For the leads at which a queue came."""
        return [
            QueueMeasures(
                lead_s,
                int(count),
                100 * ours / count,
                100 * same / count,
                100 * lately / count,
                100 * expected / came,
                100 * drawn / came,
            )
            for lead_s, (count, ours, same, lately, expected, drawn, came) in zip(
                LEADS_S, self._sums.tolist(), strict=True
            )
            if came
        ]


def _mean(rows: Vector) -> Vector:
    count = np.isfinite(rows).sum(axis=0)
    return np.asarray(np.nansum(rows, axis=0) / np.where(count > 0, count, np.nan))

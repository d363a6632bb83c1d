"""Forecast verification: holds past forecasts against what the detectors then measured.

It gives the published skill, and corrects the predictor: in its spread until the intervals hold,
and in its odds until as much queue is expected as comes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.results import (
    FORECAST_INTERVAL_S,
    HORIZONS_S,
    Forecast,
    QueueScores,
    Skill,
)

LEADS_S = (300, 900, 1800, 3600)

_SLOTS = LEADS_S[-1] // FORECAST_INTERVAL_S
# What is kept of a forecast, at each detector.
_SPEED, _LOW, _HIGH, _QUEUE, _LAST, _LAST_PERIOD = _ROWS = range(6)
_SKILL_MEMORY = 288  # in forecasts: a day
_TAIL = 0.05
_WIDENING_RATE, _MOST_LOG_WIDTH = 0.08, 0.7
_ODDS_MEMORY, _ODDS_FIRMNESS, _MOST_LOG_ODDS = 300, 10.0, 2.0


@dataclass(frozen=True)
class VerificationState:
    issued_s: NDArray[np.int64]  # by slot
    waiting: NDArray[np.float16]  # [slot, lead, row, detector]
    scores: Vector  # [lead; count, error, error of persistence, or count inside the interval]
    queue_scores: Vector  # [lead, field of QueueScores]
    log_widths: Vector  # [lead, below or above]
    odds: Vector  # [lead, the shift of the log odds or the evidence for it]


class Corrections(NamedTuple):
    """[..., horizon]"""

    widening: Vector  # [below or above, ...]: factors for the spread
    log_odds: Vector  # to add to those of a queue


def start_verification(detectors: int) -> VerificationState:
    return VerificationState(
        issued_s=np.full(_SLOTS, -1, np.int64),
        waiting=np.full((_SLOTS, len(LEADS_S), len(_ROWS), detectors), np.nan, np.float16),
        scores=np.zeros((len(LEADS_S), 4)),
        queue_scores=np.zeros((len(LEADS_S), 6)),
        log_widths=np.zeros((len(LEADS_S), 2)),
        odds=np.zeros((len(LEADS_S), 2)),
    )


def remember(
    state: VerificationState, forecast: Forecast, cells: NDArray[np.int64], last_kmh: Vector
) -> VerificationState:
    """`cells` are the detectors', and `last_kmh` is [over a step or five minutes, detector]."""
    slot = forecast.issued_s // FORECAST_INTERVAL_S % _SLOTS
    issued, waiting = state.issued_s.copy(), state.waiting.copy()
    issued[slot] = forecast.issued_s
    for rows, lead_s in zip(waiting[slot], LEADS_S, strict=True):
        x = forecast.horizons[HORIZONS_S.index(lead_s)]
        published = x.speed_kmh, x.speed_lo_kmh, x.speed_hi_kmh, x.queue_probability
        rows[:] = *np.array(published)[:, cells], *last_kmh
    return replace(state, issued_s=issued, waiting=waiting)


def verify(
    state: VerificationState, time_s: int, measured_kmh: Vector, below_kmh: Vector
) -> VerificationState:
    """Score the forecasts for this moment. `measured_kmh` has the shape of `last_kmh`."""
    sums = ("scores", "queue_scores", "log_widths", "odds")
    state = replace(state, **{name: getattr(state, name).copy() for name in sums})
    for lead, lead_s in enumerate(LEADS_S):
        slot = (time_s - lead_s) // FORECAST_INTERVAL_S % _SLOTS
        if state.issued_s[slot] != time_s - lead_s:
            continue
        kept = state.waiting[slot, lead].astype(np.float64)
        if (known := np.isfinite(measured_kmh[0] + kept[_LAST])).any():
            _verify_speeds(state, lead, kept[:, known], measured_kmh[0, known])
        if (known := np.isfinite(measured_kmh[1] + kept[_LAST_PERIOD])).any():
            _verify_queues(state, lead, kept[:, known], measured_kmh[1, known], below_kmh[known])
    return state


def _verify_speeds(state: VerificationState, lead: int, kept: Vector, truth_kmh: Vector) -> None:
    count = len(truth_kmh)
    errors_kmh = np.abs(kept[[_SPEED, _LAST]] - truth_kmh)
    missed = np.array([truth_kmh < kept[_LOW], truth_kmh > kept[_HIGH]])
    state.scores[lead] *= 1 - 1 / _SKILL_MEMORY
    state.scores[lead] += [count, *errors_kmh.sum(axis=1), count - missed.sum()]
    log_widths = state.log_widths[lead] + _WIDENING_RATE * (missed.mean(axis=1) - _TAIL)
    state.log_widths[lead] = log_widths.clip(-_MOST_LOG_WIDTH, _MOST_LOG_WIDTH)


def _verify_queues(
    state: VerificationState, lead: int, kept: Vector, truth_kmh: Vector, below_kmh: Vector
) -> None:
    came = truth_kmh < below_kmh
    said = np.array([kept[_QUEUE], kept[_LAST_PERIOD] < below_kmh])
    errors, drawn = ((said - came) ** 2).sum(axis=1), kept[_SPEED] < below_kmh
    state.queue_scores[lead] *= 1 - 1 / _SKILL_MEMORY
    state.queue_scores[lead] += [len(came), *errors, said[0].sum(), drawn.sum(), came.sum()]

    # One Newton step of a logistic regression. Detectors err together, so they count as one sample.
    (shift, evidence), chance = state.odds[lead], kept[_QUEUE]
    evidence = (1 - 1 / _ODDS_MEMORY) * evidence + np.mean(chance * (1 - chance))
    shift += np.mean(came - chance) / (evidence + _ODDS_FIRMNESS)
    state.odds[lead] = np.clip(shift, -_MOST_LOG_ODDS, _MOST_LOG_ODDS), evidence


def corrections(state: VerificationState) -> Corrections:
    by_lead = *state.log_widths.T, state.odds[:, 0]
    *log_widths, log_odds = (np.interp(HORIZONS_S, LEADS_S, x) for x in by_lead)
    return Corrections(np.exp(log_widths), log_odds)


def skill(state: VerificationState) -> tuple[Skill, ...]:
    by_lead = zip(LEADS_S, state.scores.tolist(), state.queue_scores.tolist(), strict=True)
    return tuple(
        Skill(
            lead_s,
            count,
            error_kmh / count,
            last_kmh / count,
            100 * inside / count,
            QueueScores(*queues) if queues[0] else None,
        )
        for lead_s, (count, error_kmh, last_kmh, inside), queues in by_lead
        if count
    )

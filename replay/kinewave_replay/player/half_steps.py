"""Steps that are estimated at once, and look ahead only when that is needed.

A revised step is never written, so it needs no route times. Its forecast serves only to teach
the next one. So that is made once, for the last revision, and not again for every late record.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, StepResult
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.forecasting.verification import VerificationState
from kinewave.estimation.state import State
from kinewave.feeds.records import Event, Measurement


class _Finished(NamedTuple):
    verification: VerificationState
    result: StepResult


class _Once:
    """Work for one thread, which lets go of its inputs when it is done."""

    def __init__(self, work: Callable[[], _Finished]) -> None:
        self._work: Callable[[], _Finished] | _Finished = work

    def __call__(self) -> _Finished:
        if not isinstance(self._work, _Finished):
            self._work = self._work()
        return self._work


@dataclass(frozen=True)
class HalfStep:
    state: State  # Its verification is never brought up to date.
    seen: Observations
    _second_half: _Once
    _newest_forecast: _Once | None

    def finish(self) -> StepResult:
        """As `Estimator.advance` gives it, but with the skill only beside a forecast."""
        return self._second_half().result


def advance_half(
    estimator: Estimator,
    before: HalfStep | None,
    step: int,
    measurements: Sequence[Measurement],
    events: Sequence[Event],
    with_forecast: bool,
) -> tuple[HalfStep, StepResult]:
    old, earlier = (before.state, before._newest_forecast) if before else (None, None)
    state, result, seen = estimator.estimate(old, step, measurements, events)
    is_due = with_forecast and result.estimate.time_s % FORECAST_INTERVAL_S == 0

    def look_ahead() -> _Finished:
        taught = (
            replace(state, verification=earlier().verification) if is_due and earlier else state
        )
        after, whole = estimator.look_ahead(taught, result, seen, events, is_due)
        return _Finished(after.verification, whole)

    second_half = _Once(look_ahead)
    return HalfStep(state, seen, second_half, second_half if is_due else earlier), result

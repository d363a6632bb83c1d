"""One region of a replay, in the two halves of a step.

Late records revise earlier steps, but only the step that ends now is written. So a revised step
needs no route times, and its forecast serves only to teach the next one. That forecast is made
once, when the next is due, and not again for every late record.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, Alert, StepResult
from kinewave.estimation.core.step import step_of
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.forecasting.ahead import AheadState
from kinewave.estimation.forecasting.forecaster import Origin
from kinewave.estimation.state import State
from kinewave.feeds.records import Event, Measurement
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Batch
from kinewave.stream.regions.scheduler import Scheduler


class HalfStep(NamedTuple):
    origin: Origin
    result: StepResult  # without route times and forecast
    seen: Observations
    with_forecast: bool
    first_s: int  # of the steps that led to it


class Estimated(NamedTuple):
    now: HalfStep
    revised: list[HalfStep]  # those whose forecasts it learns from, the oldest first
    alerts: list[Alert]


@dataclass(frozen=True)
class _Kept:
    state: State  # Its `ahead` is never brought up to date.
    half: HalfStep


class FirstHalves:
    def __init__(
        self, regions: Regions, index: int, estimator: Estimator, max_late_s: float, forecasts: bool
    ) -> None:
        self._estimator, self._with_forecasts = estimator, forecasts
        self._scheduler = Scheduler[_Kept](regions, index, self._advance, max_late_s)
        self._revised: dict[int, HalfStep] = {}

    def play(self, batch: Batch) -> Estimated:
        scheduler, ledger = self._scheduler, self._scheduler.ledger
        now, alerts = step_of(batch.clock_s or 0, scheduler.step_s), []
        ledger.take(batch)
        for computed in scheduler.run(self._with_forecasts):
            alerts += computed.alerts
            half = scheduler.states[computed.step].half
            if half.origin.state and computed.step != now:
                self._revised[computed.step] = half
        half = scheduler.states[now].half
        revised = [self._revised.pop(x) for x in sorted(self._revised) if half.origin.state]
        deque(scheduler.settle(), maxlen=0)
        ledger.unsaved.clear()
        scheduler.alerts.forget(now * scheduler.step_s - 86_400)
        return Estimated(half, revised, alerts)

    def _advance(
        self,
        state: _Kept | None,
        step: int,
        measurements: Sequence[Measurement],
        events: Sequence[Event],
        with_forecast: bool,
    ) -> tuple[_Kept, StepResult]:
        before = state.state if state else None
        after, result, seen = self._estimator.estimate(before, step, measurements, events)
        time_s = result.estimate.time_s
        origin = self._estimator.origin(after, result, events, with_forecast)
        first_s = state.half.first_s if state else time_s
        return _Kept(after, HalfStep(origin, result, seen, with_forecast, first_s)), result


class SecondHalves:
    def __init__(self, estimator: Estimator, max_late_s: float) -> None:
        self._estimator, self._most_kept = estimator, int(max_late_s) // FORECAST_INTERVAL_S + 3
        self._ahead: dict[int, AheadState] = {}  # after the forecast of each time

    def finish(self, step: Estimated) -> StepResult:
        """As `Estimator.advance` gives it, except between two forecasts.

        There, late records reach the skill and the scenarios only with the next forecast.
        """
        for half in step.revised:
            self._look_ahead(half)
        return self._look_ahead(step.now)

    def _look_ahead(self, half: HalfStep) -> StepResult:
        time_s, kept = half.result.estimate.time_s, self._ahead
        earlier = [kept[x] for x in sorted(kept) if half.first_s <= x < time_s]
        ahead, result = self._estimator.look_ahead(
            half.origin,
            earlier[-1] if earlier else None,
            half.result,
            half.seen,
            half.with_forecast,
        )
        if half.origin.state:
            kept[time_s] = ahead
            self._ahead = {x: kept[x] for x in sorted(kept)[-self._most_kept :]}
        return result

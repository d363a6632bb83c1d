"""One region of a replay: its scheduler, batch by batch."""

from collections import deque
from concurrent.futures import Executor, Future
from typing import NamedTuple

from kinewave.estimation.core.results import Alert, StepResult
from kinewave.estimation.core.step import step_of
from kinewave.stream.formats.batches import Batch
from kinewave.stream.regions.scheduler import Scheduler
from kinewave_replay.player.half_steps import HalfStep


class Played(NamedTuple):
    step: HalfStep
    result: Future[StepResult]
    alerts: list[Alert]


class RegionPlayer:
    """Late records revise earlier steps, but only the step that ends now is written.

    With a thread to look `ahead`, that step is finished there while the next ones are estimated.
    """

    def __init__(
        self, scheduler: Scheduler[HalfStep], with_forecasts: bool, ahead: Executor | None
    ) -> None:
        self._scheduler, self._with_forecasts, self._ahead = scheduler, with_forecasts, ahead

    def play(self, batch: Batch) -> Played:
        scheduler, ledger = self._scheduler, self._scheduler.ledger
        now = step_of(batch.clock_s or 0, scheduler.step_s)
        ledger.take(batch)
        alerts = [x for computed in scheduler.run(self._with_forecasts) for x in computed.alerts]
        step = scheduler.states[now]
        deque(scheduler.settle(), maxlen=0)
        ledger.unsaved.clear()
        scheduler.alerts.forget(now * scheduler.step_s - 86_400)
        if self._ahead:
            return Played(step, self._ahead.submit(step.finish), alerts)
        result = Future[StepResult]()
        result.set_result(step.finish())
        return Played(step, result, alerts)

"""Looks for incidents in the steps that still wait, so that a long wait delays no alert."""

import logging
from collections.abc import Set
from itertools import islice
from typing import Generic

from kinewave.estimation.core.results import Alert
from kinewave.estimation.incidents.detection import EarlyStep
from kinewave.feeds.records import LoopReading
from kinewave.stream.regions.ledger import Ledger
from kinewave.stream.regions.stepping import State, Stepping

log = logging.getLogger("kinewave.scheduler")

_LONGEST_WAIT_S = 60  # for an alert


class Lookout(Generic[State]):
    """It looks once when a step is overdue, and again for each reading of a suspect detector."""

    def __init__(self, stepping: Stepping[State], ledger: Ledger, step_s: int) -> None:
        self._stepping, self._ledger, self._step_s = stepping, ledger, step_s
        self._seen: dict[int, int] = {}  # how many records each step had at the last tick
        self._suspect_ids: Set[str] = frozenset()

    def look(self, head: int, state: State) -> list[Alert]:
        """The incidents that the steps after the head would raise with what has come so far."""
        stepping, inputs = self._stepping, self._ledger.inputs
        last = int(((self._ledger.clock_s or 0) - _LONGEST_WAIT_S) // self._step_s)
        era = stepping.era_at(head)
        overdue = [x for x in range(head + 1, last + 1) if stepping.era_at(x) is era]
        has_news = any(map(self._has_news, overdue))
        self._seen = {x: len(inputs.all(x)) for x in overdue}
        if not has_news:
            return []
        steps = [EarlyStep(x, inputs.used(x), stepping.events(x)) for x in overdue]
        try:
            alerts, self._suspect_ids = era.estimator.watch(state, steps)
        except Exception:  # The step itself will meet it, and restart the region.
            log.exception("Looking for incidents in the steps that wait has failed")
            return []
        return alerts

    def _has_news(self, step: int) -> bool:
        records = self._ledger.inputs.all(step)
        if not self._seen.get(step):
            return bool(records)
        return any(
            isinstance(x, LoopReading) and x.detector_id in self._suspect_ids
            for x in islice(records, self._seen[step], None)
        )

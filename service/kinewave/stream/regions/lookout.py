"""Looks for incidents in the steps that still wait, so that a long wait delays no alert."""

import logging
import math
from typing import Generic

from kinewave.estimation.core.results import Alert
from kinewave.estimation.incidents.detection import EarlyStep
from kinewave.stream.regions.ledger import Ledger
from kinewave.stream.regions.stepping import State, Stepping

log = logging.getLogger("kinewave.scheduler")

_LONGEST_WAIT_S = 60  # for an alert
_RECORDS_PER_S = 15  # A large region is looked at less often, since each look takes longer.


class Lookout(Generic[State]):
    """It looks when a step is overdue, and again as more of its records come."""

    def __init__(self, stepping: Stepping[State], ledger: Ledger, step_s: int) -> None:
        self._stepping, self._ledger, self._step_s = stepping, ledger, step_s
        self._seen: dict[int, int] = {}  # how many records each step had at the last look
        self._rests_until_s = -math.inf

    def look(self, head: int, state: State) -> list[Alert]:
        """The incidents that the steps after the head would raise with what has come so far."""
        stepping, inputs, clock_s = self._stepping, self._ledger.inputs, self._ledger.clock_s or 0
        last, era = int((clock_s - _LONGEST_WAIT_S) // self._step_s), stepping.era_at(head)
        overdue = [x for x in range(head + 1, last + 1) if stepping.era_at(x) is era]
        counts = {x: len(inputs.all(x)) for x in overdue if inputs.all(x)}
        is_resting = clock_s < self._rests_until_s and counts.keys() <= self._seen.keys()
        if is_resting or counts.items() <= self._seen.items():
            return []
        self._seen, self._rests_until_s = counts, clock_s + sum(counts.values()) / _RECORDS_PER_S
        steps = [EarlyStep(x, inputs.used(x), stepping.events(x)) for x in overdue]
        try:
            return era.estimator.watch(state, steps)
        except Exception:  # The step itself will meet it, and restart the region.
            log.exception("Looking for incidents in the steps that wait has failed")
            return []

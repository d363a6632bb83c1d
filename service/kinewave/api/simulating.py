"""The thread and the slots that all simulated questions share, so that steps stay on time."""

import asyncio
import os
import sys
import threading

from kinewave.api import limits
from kinewave.api.backend import Backend
from kinewave.api.timeline import not_yet
from kinewave.api.work import Slots, Threads
from kinewave.estimation.state import State
from kinewave.feeds.events.regions import events_in_region
from kinewave.feeds.records import Event

NOT_REVISED = "a closure has not reached the estimate yet: ask again shortly"

_NICENESS = 10
_REVISION_POLLS, _REVISION_POLL_S = 25, 0.2


class Simulating:
    def __init__(self) -> None:
        self.slots = Slots("what-if requests", limits.SCENARIOS_AT_ONCE)
        self.thread = Threads("what-if", 1, _yield_to_live_work)

    async def state(self, backend: Backend, index: int, events: list[Event]) -> tuple[State, bool]:
        """A region's newest, and whether it has been revised with the closures among the events.

        Until a step is revised with a closure that was entered late, it misreads the queue.
        """
        own = events_in_region(backend.service.regions, index, events)
        estimator = await self.thread.run(backend.service.estimator, index)
        for _ in range(_REVISION_POLLS):
            if not (state := await backend.reader.state(index)):
                raise not_yet("estimate")
            if estimator.has_seen(state, own):
                return state, True
            await asyncio.sleep(_REVISION_POLL_S)
        assert state
        return state, False


def _yield_to_live_work() -> None:
    if sys.platform == "linux":  # Only there does a thread have a priority of its own.
        thread = threading.get_native_id()
        niceness = max(os.getpriority(os.PRIO_PROCESS, thread), _NICENESS)
        os.setpriority(os.PRIO_PROCESS, thread, niceness)

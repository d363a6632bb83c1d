"""What is wrong with the service, in words for whoever is on call."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Generic, TypeVar

from kinewave.stream.backends.protocols import Fault
from kinewave.stream.claim import Context
from kinewave.stream.errors import Unavailable
from kinewave.stream.formats.stored import STALLED_AFTER_S
from kinewave.stream.views.reader import Reader
from kinewave.stream.views.rebuilds import LOST_STEPS
from kinewave.stream.views.status import Status
from kinewave.stream.worker import Worker

Value = TypeVar("Value")
log = logging.getLogger("kinewave.health")

_CHECK_TIMEOUT_S = 4
_FAULTS_EVERY_S = {"log": 30.0, "store": 2.0}


class _Shared(Generic[Value]):
    """Probes and dashboards ask often, so they share one check in a while."""

    def __init__(self, check: Callable[[], Awaitable[Value]], lifetime_s: float) -> None:
        self._check, self._lifetime_s = check, lifetime_s
        self._started_s = -math.inf
        self.task: asyncio.Future[Value] | None = None

    def get(self) -> asyncio.Future[Value]:
        is_old = time.monotonic() - self._started_s > self._lifetime_s
        if self.task is None or (self.task.done() and is_old):
            self._started_s, self.task = time.monotonic(), asyncio.ensure_future(self._check())
        return asyncio.shield(self.task)


class Health:
    def __init__(self, context: Context, reader: Reader, worker: Worker | None) -> None:
        self._context, self._settings = context, context.settings
        self._reader, self._worker = reader, worker
        self._log_check = _Shared(self._log_problem, 1)
        self._faults: dict[str, list[Fault]] = {"log": [], "store": []}

    async def watch(self) -> None:
        """Look at the servers' settings from the start, and for as long as the process runs."""
        finders = {"log": self._log_faults, "store": self._context.store.faults}
        await asyncio.gather(*(self._watch(name, find) for name, find in finders.items()))

    async def _log_faults(self) -> list[Fault]:
        await self._log_check.get()  # It makes a deleted topic again, even if no probe asks.
        return await self._context.log.faults()

    async def _watch(self, name: str, find: Callable[[], Awaitable[list[Fault]]]) -> None:
        while True:
            with suppress(Unavailable):  # That is a problem of its own.
                known, self._faults[name] = self._faults[name], await find()
                for fault in self._faults[name]:
                    if fault not in known:
                        log.error("%s", fault.reason)
            await asyncio.sleep(_FAULTS_EVERY_S[name])

    def close(self) -> None:
        if self._log_check.task:
            self._log_check.task.cancel()

    @property
    def faults(self) -> list[Fault]:
        return [fault for faults in self._faults.values() for fault in faults]

    async def problems(self) -> list[str]:
        """Why this process is not ready.

        An API replica answers only for itself: readings that it takes in may be the cure.
        """
        log_problem, role = self._log_check.get(), self._settings.role
        found: list[str] = []
        try:
            status = await asyncio.wait_for(self._reader.status(), _CHECK_TIMEOUT_S)
            found += self._serious(status) if role != "api" else []
            found += self._lack_of_progress(status) if role == "all" and not found else []
        except Unavailable as error:
            found.append(str(error))
        except TimeoutError:
            found.append(f"{'The store' if self._settings.embedded else 'Redis'} does not answer.")
        own = self._worker.problems() if self._worker else ()
        return list(dict.fromkeys(filter(None, [await log_problem, *own, *found])))

    def warnings(self, status: Status) -> list[str]:
        """All else that is wrong with the service as a whole."""
        found = [*self._serious(status), *(fault.reason for fault in self.faults)]
        for index, region in enumerate(status.regions):
            if region and region.backlog:
                found.append(
                    f"Region {index} cannot write the archive ({region.archive_error}). "
                    f"Steps that wait for it: {len(region.backlog)}."
                )
        return found

    def _serious(self, status: Status) -> list[str]:
        found = [fault.reason for fault in self.faults if fault.has_lost_data]
        if status.router and status.router.clock_problem:
            found.append(status.router.clock_problem)
        if status.is_rebuilding:
            found.append(LOST_STEPS)
        return found

    async def _log_problem(self) -> str:
        try:
            await self._context.log.check()
        except Unavailable as error:
            return str(error)
        return ""

    def _lack_of_progress(self, status: Status) -> list[str]:
        found, now_s = [], time.time()
        parts = {"The router": status.router} | {
            f"Region {index}": region for index, region in enumerate(status.regions)
        }
        for name, part in parts.items():
            if part is None:
                found.append(f"{name} has not started yet.")
            elif abs(now_s - part.committed_s) > STALLED_AFTER_S:
                found.append(f"{name} has committed nothing for over {STALLED_AFTER_S} s.")
        if self._settings.clock == "wall" and not found:
            step_s = self._context.editions.own.step_s
            wait_s = (status.router and status.router.wait_s) or 0
            if status.time_s is None:
                found.append("The first step is being computed.")
            elif now_s - status.time_s > wait_s + 2 * step_s + STALLED_AFTER_S:
                found.append("The estimates are behind the clock, and catching up.")
        return found

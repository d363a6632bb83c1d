"""Work on a stream of items in a second process, while this one makes the next items.

Two threads would take turns at Python's global lock. A forked process has its own, and starts at
once. But a fork is safe only on Linux and with no other thread, so elsewhere it is a thread.
"""

import multiprocessing
import multiprocessing.dummy
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from queue import Empty, Full
from typing import Any, Generic, Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_ITEMS_AHEAD = 12  # more than the steps between two forecasts
_PATIENCE_S = 0.2  # then each side checks that the other still lives


class _GivenUpError(Exception):
    pass


class Beside(Generic[Item, Result]):
    """`consume` starts with the `with` block. If that ends early, its items end in an error."""

    def __init__(self, consume: Callable[[Iterator[Item]], Result]) -> None:
        self._consume = consume
        self._forks = sys.platform == "linux" and threading.active_count() == 1
        self._forks &= not multiprocessing.current_process().daemon  # It may have no children.
        kit: Any = multiprocessing.get_context("fork") if self._forks else multiprocessing.dummy
        self._items, self._outcome = kit.Queue(_ITEMS_AHEAD), kit.Queue()
        self._given_up, self._worker = kit.Event(), kit.Process(target=self._work)

    def __enter__(self) -> Self:
        self._worker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._given_up.set()
        while self._worker.is_alive():
            with suppress(Empty):  # It cannot end until it has been heard out.
                self._outcome.get(timeout=0.01)
        if self._forks:
            self._items.cancel_join_thread()
            self._items.close()

    def run(self, items: Iterable[Item]) -> Result:
        """What `consume` returns, or raises."""
        if all(self._send((item,)) for item in items):
            self._send(())
        while True:
            was_alive = self._worker.is_alive()
            with suppress(Empty):
                outcome: Result | BaseException = self._outcome.get(timeout=_PATIENCE_S)
                if isinstance(outcome, BaseException):
                    raise outcome
                return outcome
            if not was_alive:
                raise RuntimeError(
                    f"the replay's second process ended with status {self._worker.exitcode}; "
                    "it may have run out of memory"
                )

    def _send(self, message: tuple[Item, ...]) -> bool:
        while self._worker.is_alive():
            with suppress(Full):
                self._items.put(message, timeout=_PATIENCE_S)
                return True
        return False

    def _work(self) -> None:
        if self._forks:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent gives up, and says so.
            self._items._writer.close()  # so that a parent that is killed ends the pipe
        try:
            self._outcome.put(self._consume(self._received()))
        except Exception as error:
            if self._forks:
                error.add_note("".join(traceback.format_tb(error.__traceback__)))
            self._outcome.put(error)

    def _received(self) -> Iterator[Item]:
        while not self._given_up.is_set():
            try:
                message = self._items.get(timeout=_PATIENCE_S)
            except Empty:
                continue
            if not message:
                return
            yield message[0]
        raise _GivenUpError

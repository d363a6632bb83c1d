"""Spare cores help with large kernels. No number depends on whether they do."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import NamedTuple

from kinewave.kernels.lanes import WIDTH

_LEAST_WORK = 500_000  # numbers to update; for fewer, waking a thread costs more than it saves


class _Helpers(NamedTuple):
    pool: ThreadPoolExecutor
    threads: int


_helpers: ContextVar[_Helpers | None] = ContextVar("helpers", default=None)


def use_cores(cores: int) -> None:
    """Let the calling thread's kernels spread over this many cores, its own among them."""
    pool = ThreadPoolExecutor(max(cores - 1, 1), "kinewave-kernel")
    _helpers.set(_Helpers(pool, cores - 1) if cores > 1 else None)


def share_out(run: Callable[[int, int], object], count: int, work: int) -> None:
    """Call `run(begin, end)` on parts of range(count) that start at multiples of WIDTH.

    Each thread takes the next part when it is free, so a helper whose core is busy holds up little.
    """
    helpers, blocks = _helpers.get(), -(-count // WIDTH)
    parts = min(blocks, work // _LEAST_WORK) if helpers else 1
    if not helpers or parts < 2:
        run(0, count)
        return
    edges = [min(blocks * part // parts * WIDTH, count) for part in range(parts + 1)]
    spans = iter(list(itertools.pairwise(edges)))

    def take_parts() -> None:
        for span in spans:
            run(*span)

    futures = [helpers.pool.submit(take_parts) for _ in range(min(helpers.threads, parts - 1))]
    take_parts()
    for future in futures:
        if not future.cancel():
            future.result()

"""Tells glibc's allocator whether to keep the process small or fast. Elsewhere these do nothing."""

import ctypes
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_LARGE_BYTES, _REUSED_BYTES = 2**19, 2**25


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def share_one_heap() -> None:
    """What one thread frees, the others can then use."""
    _call("mallopt", _M_ARENA_MAX, 1)


def return_large_blocks_at_once() -> None:
    """They leave no holes then. But each step must then fetch fresh pages, which takes time."""
    _call("mallopt", _M_MMAP_THRESHOLD, _LARGE_BYTES)


def reuse_large_blocks() -> None:
    """Fresh pages for each step's arrays would take a twentieth of a replay's time."""
    _call("mallopt", _M_MMAP_THRESHOLD, _REUSED_BYTES)
    _call("mallopt", _M_TRIM_THRESHOLD, 2 * _REUSED_BYTES)


def return_free_memory() -> None:
    _call("malloc_trim", 0)

"""Timing, and the rows that the results are printed in."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

KINEWAVE = (sys.executable, "-m", "kinewave")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

# A child's peak memory starts at its parent's, so a small parent has to stand between.
_WATCH = """
import os, resource, subprocess, sys, time
if cores := int(sys.argv[1]):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
began = time.perf_counter()
status = subprocess.run(sys.argv[2:], stdout=subprocess.DEVNULL).returncode
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


class Failed(Exception):
    """A line could not be measured, or its two sides gave different answers."""


class Row(NamedTuple):
    work: str
    ours: str
    beside: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "met", False: "missed", None: ""}[self.met]
        return f"| {' | '.join((*self[:-1], verdict))} |"


class Usage(NamedTuple):
    seconds: float
    peak_mb: float


def duration(seconds: float) -> str:
    return f"{seconds:,.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def faster(work: str, ours_s: float, peer: str, peer_s: float, target: float | None) -> Row:
    ratio = peer_s / ours_s
    row = Row(work, duration(ours_s), f"{peer}: {duration(peer_s)}", f"{ratio:,.1f} times faster")
    return row._replace(target=f"{target:,g}", met=ratio >= target) if target else row


def memory(work: str, peak_mb: float) -> Row:
    return Row(work, f"{peak_mb:,.0f} MB", "", "", "under 500 MB", peak_mb < 500)


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def median_s(work: Callable[[], object], repeats: int, reset: Callable[[], object] = list) -> float:
    """After one run that warms the caches. `reset` runs before each, off the clock."""
    times_s = []
    for _ in range(repeats + 1):
        reset()
        times_s.append(seconds_of(work))
    return statistics.median(times_s[1:])


def in_turns_s(*works: Callable[[], object]) -> list[float]:
    """Medians of short bursts, so that a shared machine's changes of pace hit all alike."""
    rounds = [[median_s(work, 3) for work in works] for _ in range(25)]
    return [statistics.median(own) for own in zip(*rounds, strict=True)]


def require_same(what: str, difference: float, tolerance: float) -> None:
    if not difference <= tolerance:
        raise Failed(f"{what} differ by {difference:.3g}, and {tolerance:g} is allowed")


def output_of(*command: object, **environment: str) -> str:
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=os.environ | environment
    )
    if done.returncode:
        last_lines = (done.stderr.strip() or done.stdout.strip()).splitlines()[-3:]
        raise Failed(f"status {done.returncode}: {' '.join(last_lines)}")
    return done.stdout


def figures_of(*command: object, **environment: str) -> dict[str, float]:
    """The JSON object on the last line that a script prints."""
    return json.loads(output_of(*command, **environment).splitlines()[-1])


def usage_of(*command: object, cores: int = 0, **environment: str) -> Usage:
    """From the start of a process to its end, on all cores unless a number is given."""
    seconds, peak = output_of(sys.executable, "-Sc", _WATCH, cores, *command, **environment).split()
    return Usage(float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6)

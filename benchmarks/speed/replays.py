"""Whole runs of `kinewave replay` and of the command's start, each in a process of its own."""

import os
import shutil
import statistics
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
from measure import (
    KINEWAVE,
    Failed,
    Row,
    Usage,
    duration,
    faster,
    memory,
    output_of,
    require_same,
    usage_of,
)
from region import region, write_recording

_DAY = 1440  # minutes
_RELEASE = "602d3ee"
_FILES = ("estimates.parquet", "forecasts.parquet", "travel_times.parquet")


@cache
def _release(scratch: Path) -> dict[str, str]:
    """The environment in which `kinewave` is the released version."""
    folder, archive = scratch / "release", scratch / "release.zip"
    output_of("git", "-C", Path(__file__).parents[2], "archive", _RELEASE, "--output", archive)
    shutil.unpack_archive(archive, folder)
    return {"PYTHONPATH": os.pathsep.join(str(folder / x) for x in ("service", "replay"))}


@cache
def _inputs(scratch: Path, minutes: int, times: int = 1, late: bool = False, days: int = 1) -> list:
    folder = scratch / f"region-{times}-{minutes}-{late}-{days}"
    return write_recording(folder, region(times), minutes, late, days)


@cache
def _compile(scratch: Path, **environment: str) -> None:
    """So that nothing is compiled on the clock."""
    options = "--out", scratch / "compiling", "--no-report"
    usage_of(*KINEWAVE, "replay", *_inputs(scratch, 5), *options, **environment)


def _replay(inputs: list, *flags: str, cores: int = 0, **environment: str) -> tuple[Usage, Path]:
    folder = inputs[0].parent
    _compile(folder.parent, **environment)
    out = folder / f"run{''.join(flags)}-{cores}-{len(environment)}"
    command = *KINEWAVE, "replay", *inputs, "--out", out, "--no-report", *flags
    return usage_of(*command, cores=cores, **environment), out


@cache
def _bare(scratch: Path, minutes: int, times: int = 1) -> tuple[Usage, Path]:
    return _replay(_inputs(scratch, minutes, times), "--no-forecasts")


def _in_turns(*runs: Callable[[], tuple[Usage, Path]]) -> list[tuple[float, Path]]:
    """The median of three rounds, since a shared machine's pace changes by the minute."""
    rounds = [[run() for run in runs] for _ in range(3)]
    return [
        (statistics.median(usage.seconds for usage, _ in own), own[0][1])
        for own in zip(*rounds, strict=True)
    ]


def _require_same_file(name: str, *runs: Path) -> None:
    batches = [pq.ParquetFile(run / name).iter_batches() for run in runs]
    if not all(first.equals(second) for first, second in zip(*batches, strict=True)):
        raise Failed(f"{name} differs between {runs[0].name} and {runs[1].name}")


def day(scratch: Path) -> Iterator[Row]:
    (full, first), (bare, second) = _replay(_inputs(scratch, _DAY)), _bare(scratch, _DAY)
    _require_same_file("estimates.parquet", first, second)
    for what, usage in (("with", full), ("without", bare)):
        work, speed = f"Replay of a day, {what} forecasts", 60 * _DAY / usage.seconds
        yield Row(work, duration(usage.seconds), "real time", f"{speed:,.0f} times faster")
    yield memory("Peak memory of those", max(full.peak_mb, bare.peak_mb))


def beside_release(scratch: Path) -> Iterator[Row]:
    for cores, where in ((0, "all cores"), (1, "one core"))[: 1 + _can_pick_cores()]:
        run = partial(_replay, _inputs(scratch, _DAY // 4), cores=cores)
        (ours_s, _), (theirs_s, _) = _in_turns(run, partial(run, **_release(scratch)))
        work = f"Six hours with forecasts, on {where}"
        yield faster(work, ours_s, _RELEASE, theirs_s, None if cores else 1.6)


def late_feed(scratch: Path) -> Iterator[Row]:
    late, punctual = (_inputs(scratch, _DAY // 4, late=x) for x in (True, False))
    (late_s, first), (punctual_s, second) = _in_turns(
        *(partial(_replay, x) for x in (late, punctual))
    )
    speeds = (pq.read_table(run / _FILES[0])["speed_kmh"] for run in (first, second))
    apart_kmh = pc.mean(pc.abs(pc.subtract(*speeds))).as_py()
    require_same("the speeds of the late and the punctual feed", apart_kmh, 0.3)
    ratio = late_s / punctual_s
    cells = duration(late_s), f"punctual: {duration(punctual_s)}", f"{ratio:.2f} times the cost"
    yield Row("Six hours of a late feed, in replay", *cells, "at most 1.5", ratio <= 1.5)


def scale(scratch: Path) -> Iterator[Row]:
    small, _ = _bare(scratch, _DAY // 10)
    for what, (large, _), most_memory in (
        ("Ten times the network", _bare(scratch, _DAY // 10, times=10), 10),
        ("Ten times the period", _bare(scratch, _DAY), 1.2),
    ):
        for quantity, ours, beside, most, written in (
            ("time", large.seconds, small.seconds, 12, duration),
            ("memory", large.peak_mb, small.peak_mb, most_memory, "{:,.0f} MB".format),
        ):
            ratio = ours / beside
            cells = written(ours), f"2.4 hours of the region: {written(beside)}"
            yield Row(
                f"{what}: {quantity}",
                *cells,
                f"{ratio:.1f} times",
                f"at most {most}",
                ratio <= most,
            )


def _can_pick_cores() -> bool:
    return hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1


def two_cores(scratch: Path) -> Iterator[Row]:
    if not _can_pick_cores():
        raise Failed("this needs Linux and two cores")
    for work, inputs, flags in (
        ("Six hours with forecasts", _inputs(scratch, _DAY // 4), ()),
        ("Four mornings, `--separate-days`", _inputs(scratch, 180, days=4), ("--separate-days",)),
    ):
        runs = (partial(_replay, inputs, *flags, cores=cores) for cores in (1, 2))
        (one_s, first), (two_s, second) = _in_turns(*runs)
        for name in _FILES:
            _require_same_file(name, first, second)
        yield faster(f"{work}, on two cores", two_s, "one", one_s, 1.7)


def start(scratch: Path) -> Iterator[Row]:
    inputs = write_recording(scratch / "first-minute", region(), 1)
    replay = ("replay", *inputs, "--out", scratch / "first-minute" / "run", "--no-report")
    for work, arguments, most_s in (
        ("`kinewave --help`", ["--help"], 0.3),
        ("Start, load the region, write its first step", replay, 3),
    ):
        times_s = [usage_of(*KINEWAVE, *arguments).seconds for _ in range(6)]
        median = statistics.median(times_s[1:])
        yield Row(work, duration(median), "", "", f"under {most_s} s", median < most_s)
    cold = usage_of(*KINEWAVE, *replay, NUMBA_CACHE_DIR=str(scratch / "empty-cache"))
    yield Row("The same with no compiled kernels yet", duration(cold.seconds))

"""`kinewave_replay.replay`, which the command calls too, and the run that it returns."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from kinewave.errors import InputError, wrong_paths_as_input_errors
from kinewave.feeds.account import Account
from kinewave.feeds.files import read_files, read_memory_table
from kinewave.feeds.reading import Deliveries
from kinewave.road.folder import load_site
from kinewave.road.network import Site
from kinewave.stream.archive.day import is_archived_day
from kinewave.stream.settings import load_settings
from kinewave.tables.memory import MemoryTable, as_arrow
from kinewave.tables.times import format_time
from kinewave_replay.player.playing import Summary
from kinewave_replay.player.run_files import FILE_NAMES
from kinewave_replay.player.to_files import replay_records

PathLike = str | os.PathLike[str]


class Run:
    """A replay's `estimates`, `forecasts`, `travel_times` and `alerts`. `str` sums it up.

    They are Arrow tables, equal to the command's files. Each is read when it is first used.
    """

    _files: dict[str, Any]
    _summary: Summary
    _account: Account
    _out: Path | None

    @classmethod
    def _of(cls, folder: Path, summary: Summary, account: Account, out: Path | None) -> "Run":
        run = cls()
        # A mapped file costs no memory until it is read, and outlives its folder or a later run.
        run._files = {name: pa.memory_map(str(folder / name)) for name in FILE_NAMES}
        run._summary, run._account, run._out = summary, account, out
        return run

    @cached_property
    def estimates(self) -> pa.Table:
        return pq.read_table(self._files["estimates.parquet"])

    @cached_property
    def forecasts(self) -> pa.Table:
        return pq.read_table(self._files["forecasts.parquet"])

    @cached_property
    def travel_times(self) -> pa.Table:
        return pq.read_table(self._files["travel_times.parquet"])

    @cached_property
    def alerts(self) -> pa.Table:
        return pq.read_table(self._files["alerts.parquet"])

    def __repr__(self) -> str:
        summary, into = self._summary, f" into {self._out}" if self._out else ""
        lines = [
            f"Replayed {summary.records:,} records{into}: {summary.steps:,} steps from "
            f"{format_time(summary.first_s)} to {format_time(summary.last_s)}, "
            f"{summary.alerts:,} alert{'' if summary.alerts == 1 else 's'}.",
            str(self._account),
        ]
        if summary.wait_s:
            lines.append(f"The last steps waited {summary.wait_s:g} s for their records.")
        lines += [f"Left out as {x.replace('_', ' ')}: {n:,}." for x, n in summary.refused.items()]
        return "\n".join(lines)


def replay(
    site: Site | PathLike,
    *inputs: Any,
    out: PathLike | None = None,
    method: str | None = None,
    forecasts: bool = True,
    threads: int | None = None,
    config: PathLike | None = None,
    progress: bool = True,
    hindsight: bool = False,
    separate_days: bool = False,
) -> Run:
    """Run recorded input as the service would have.

    Each input is a path, or a table of Arrow, pandas or Polars with the columns of a record.
    A named pandas index counts as a column. A bad row is a warning on the logger `kinewave`.
    With `out`, the run's files are kept in that folder. `config` names the service's settings.
    With `hindsight`, each estimate also uses the data after it, and there are no forecasts.
    With `separate_days`, each day starts afresh, and days run side by side in processes; a script
    must then call this under `if __name__ == "__main__":`.
    Bad input raises `kinewave.InputError`.
    """
    with ExitStack() as stack:
        stack.enter_context(wrong_paths_as_input_errors())
        road = with_method(site if isinstance(site, Site) else load_site(Path(site)), method)
        config = config or os.environ.get("KINEWAVE_CONFIG")
        settings = load_settings(Path(config) if config else None, threads=threads)
        account = Account()
        records = read_inputs(inputs, road, account)
        kept = None if out is None else Path(out)
        folder = kept or Path(stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))
        stack.enter_context(threadpool_limits(1, "blas"))  # Its threads could reorder sums.
        summary = replay_records(
            road,
            records,
            folder,
            with_forecasts=forecasts,
            max_late_s=settings.max_late_s,
            region_segments=settings.region_segments,
            threads=settings.threads,
            with_progress=progress,
            hindsight=hindsight,
            separate_days=separate_days,
            wait_s=settings.wait_s,
        )
        return Run._of(folder, summary, account, kept)


def with_method(site: Site, method: str | None) -> Site:
    return site if method is None else replace(site, settings=replace(site.settings, method=method))


def read_inputs(inputs: tuple[Any, ...], site: Site, account: Account) -> Deliveries:
    paths, tables = [], []
    for number, given in enumerate(inputs, 1):
        if not isinstance(given, str | os.PathLike):
            name = f"input {number}"
            tables.append(MemoryTable(Path(name), as_arrow(given, name)))
        elif is_archived_day(path := Path(given)):
            raise InputError(f"{path} is an archived day: run `kinewave rerun {path} --out RUN`")
        else:
            paths.append(path)
    return chain(
        read_files(paths, site, account),
        *(read_memory_table(table, site, account) for table in tables),
    )

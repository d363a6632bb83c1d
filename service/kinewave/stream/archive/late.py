"""Records that came too late for the service, in `late/DAY/TABLE-DIGEST.parquet`.

No file is ever changed, so a router that has been fenced can do no harm. After a crash a record may
lie in two files, and then counts once, with its first receipt.
"""

import hashlib
import logging
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from kinewave.feeds.records import Measurement
from kinewave.stream.archive import folders
from kinewave.stream.archive.lock import RedoRuns, lock_path, without_redo
from kinewave.stream.archive.tables import (
    INPUT_TABLES,
    encode_tables,
    measurement_tables,
    read_structs,
    read_table,
    seconds,
)

_log = logging.getLogger("kinewave.archive")

_DAYS = "????-??-??"
_INSTANT_S = 5e-7  # less than the tables can tell apart
_SMALL_BYTES = 500_000
_MOST_SMALL_FILES = 8  # of one table and day
_MAX_LATE = b"max_late_s"  # A redo needs it to know how far back an event acts.


def list_days(archive: Path) -> list[Path]:
    """Those with records, the oldest first."""
    return sorted(x for x in (archive / folders.LATE).glob(_DAYS) if list_files(x))


def list_files(day: Path) -> list[Path]:
    return sorted(x for x in day.glob("*-*.parquet") if _table_of(x) in INPUT_TABLES)


def days_to_redo(archive: Path) -> list[Path]:
    """Before the archive's first day there is no state to start from."""
    first = folders.list_days(archive)[:1]
    return [day for day in list_days(archive) if first and day.name >= first[0].name]


def keep(
    archive: Path, day: str, received_s: Mapping[Measurement, float], max_late_s: float
) -> None:
    folder = archive / folders.LATE / day
    if not lock_path(archive).exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        lock_path(archive).touch()
    for name, table in measurement_tables(received_s).items():
        if len(table):
            _write(folder, name, table, max_late_s)
            with suppress(RedoRuns, FileNotFoundError), without_redo(archive):
                _join_small_files(folder, name, max_late_s)


def read_records(
    files: Iterable[Path], from_s: float = -math.inf, to_s: float = math.inf
) -> dict[Measurement, float]:
    """Each with the time at which it was first received."""
    found: dict[Measurement, float] = {}
    for path in files:
        table = _read(path, from_s, to_s)
        records = read_structs(INPUT_TABLES[_table_of(path)], table)
        for record, received_s in zip(records, seconds(table["received"]).to_pylist(), strict=True):
            found[record] = min(received_s, found.get(record, received_s))
    return found


def read_times_s(path: Path) -> list[float]:
    times_s: list[float] = seconds(_read(path)["time"]).unique().to_pylist()
    return times_s


def read_max_late_s(path: Path) -> float:
    try:
        return float(pq.read_schema(path).metadata[_MAX_LATE])
    except (pa.ArrowException, TypeError, KeyError, ValueError):
        raise folders.ArchiveError(f"{path}: this is not a sound file of late records") from None


def forget(files: Iterable[Path], until_s: float) -> None:
    """Remove the records up to a time from some files."""
    for path in files:
        if not len(_read(path, to_s=until_s)):
            continue
        if len(rest := _read(path, until_s + _INSTANT_S)):
            _write(path.parent, _table_of(path), rest, read_max_late_s(path))
        path.unlink()
        with suppress(OSError):
            path.parent.rmdir()


def count_after(files: Iterable[Path], time_s: float) -> int:
    return len(read_records(files, time_s + _INSTANT_S))


def expire(archive: Path, last_day: str) -> None:
    for day in (archive / folders.LATE).glob(_DAYS):
        if day.name <= last_day:
            if list_files(day):
                _log.warning("The late records of %s have expired without a redo", day.name)
            folders.remove_whole(day)


def _table_of(path: Path) -> str:
    return path.stem.partition("-")[0]


def _read(path: Path, from_s: float = -math.inf, to_s: float = math.inf) -> pa.Table:
    if (table := read_table(path.parent, path.stem, from_s, to_s)) is None:
        raise FileNotFoundError(path)
    return table


def _write(folder: Path, name: str, table: pa.Table, max_late_s: float) -> Path:
    table = table.replace_schema_metadata({_MAX_LATE: str(max_late_s)})
    content = encode_tables({name: table})[name]
    path = folder / f"{name}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"
    with folders.written_whole(path) as draft:
        draft.write_bytes(content)
    return path


def _join_small_files(folder: Path, name: str, max_late_s: float) -> None:
    """The joined file is in place before any of the others is removed."""
    paths = [x for x in folder.glob(f"{name}-*.parquet") if x.stat().st_size < _SMALL_BYTES]
    if len(paths) <= _MOST_SMALL_FILES:
        return
    tables = {}
    for path in paths:
        try:
            tables[path] = _read(path)
        except folders.ArchiveError as error:
            _log.error("%s; it is set aside", error)
            path.rename(path.with_suffix(".damaged"))
    if tables:
        table = pa.concat_tables(tables.values(), promote_options="default")
        fields = [x for x in table.column_names if x != "received"]
        table = table.group_by(fields, use_threads=False).aggregate([("received", "min")])
        table = table.select([*fields, "received_min"]).rename_columns([*fields, "received"])
        joined = _write(folder, name, table.sort_by("time"), max_late_s)
        for path in tables.keys() - {joined}:
            path.unlink(missing_ok=True)

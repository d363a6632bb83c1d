"""An archived day, read back as the calls that the estimator was given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from kinewave.errors import InputError
from kinewave.feeds.records import Event, Measurement
from kinewave.stream.archive import folders
from kinewave.stream.archive.starts import Start, list_starts, load_start, start_path
from kinewave.stream.archive.tables import INPUT_TABLES, read_structs, read_table, seconds


@dataclass(frozen=True)
class ArchivedStep:
    time_s: int
    start: Start | None  # None: it goes on from the step before
    measurements: list[Measurement]
    events: list[Event]
    has_forecast: bool
    estimates: pa.Table  # as published
    revision: int
    outlooks: str | None  # of its forecast, as JSON


def is_archived_day(path: Path) -> bool:
    return (path / folders.FORMAT_FILE).is_file() and any(path.glob("region-*"))


class ArchivedDay:
    def __init__(self, folder: Path) -> None:
        if not is_archived_day(folder):
            days = folders.list_days(folder)
            hint = f"; name one such as {days[-1]}" if days else ""
            raise InputError(f"{folder}: this is not a day of an archive{hint}")
        self.regions = [x for x in folders.list_regions(folder) if folders.list_parts(x)]
        if not self.regions:
            raise InputError(f"{folder}: no step of this day has been archived")

    def steps(self, region: Path) -> Iterator[ArchivedStep]:
        return read_steps(region)


def read_steps(region: Path, from_s: int = 0, to_s: float = math.inf) -> Iterator[ArchivedStep]:
    """One region's steps of a day, in order. The first always has a start.

    With `from_s`, that is the last start before it, which may be hours old.
    """
    before_s = None
    for part in _stable_parts(region, from_s, to_s):
        starts = list_starts(region)
        times_s = map(int, seconds(part["steps"]["time"]).to_pylist())
        rows = part["steps"].drop_columns(["time", "newest_data_time"]).to_pylist()
        for time_s, row in zip(times_s, rows, strict=True):
            # A redo leaves a start for the service's next step, whose time it cannot know.
            paths = [path for start_s, path in starts if (before_s or 0) < start_s <= time_s]
            if before_s is None and not paths:
                path = start_path(region, time_s)
                raise folders.ArchiveError(f"{path}: the state at the day's start is missing")
            before_s = time_s
            records = [
                record
                for name, kind in INPUT_TABLES.items()
                if name in part
                for record in read_structs(kind, _at(part[name], time_s))
            ]
            yield ArchivedStep(
                time_s=time_s,
                start=load_start(paths[-1]) if paths else None,
                measurements=[x for x in records if not isinstance(x, Event)],
                events=[x for x in records if isinstance(x, Event)],
                has_forecast=row["has_forecast"],
                estimates=_at(part["estimates"], time_s),
                revision=row["revision"],
                outlooks=row.get("outlooks"),
            )


def _stable_parts(region: Path, from_s: int, to_s: float) -> Iterator[dict[str, pa.Table]]:
    """Each part's tables, also while the service is closing an hour of the same day."""
    done_s, names = from_s - 1, ("steps", "estimates", *INPUT_TABLES)
    while remaining := [part for part in folders.list_parts(region) if part.last_s > done_s]:
        if (part := remaining[0]).first_s > to_s:
            return
        try:
            tables = {
                x: read_table(part.folder, x, done_s + 1, min(part.last_s, to_s)) for x in names
            }
        except FileNotFoundError:
            continue
        for name in ("steps", "estimates"):
            if tables[name] is None:
                raise folders.ArchiveError(f"{part.folder / name}.parquet: the table is missing")
        done_s = part.last_s
        if tables["steps"]:
            yield {name: table for name, table in tables.items() if table}


def _at(table: pa.Table, time_s: int) -> pa.Table:
    return table.filter(pc.equal(seconds(table.column(0)), time_s))

"""What leaves the archive: days that have expired, and steps that a wrong clock made."""

import logging
import time
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

from kinewave.stream.archive import folders, late
from kinewave.stream.archive.starts import end_path, list_starts
from kinewave.stream.archive.tables import encode_tables, read_table, seconds, write_tables
from kinewave.summaries.day import summary_path

_log = logging.getLogger("kinewave.archive")

SET_ASIDE = "set-aside"
_CONVINCING_SPAN_S = 6 * 3600


def prune(archive: Path, retention_days: int, today: str | None = None) -> None:
    """A day goes only when enough later days are there, so no date by itself removes any.

    The first day after a gap may be the work of a wrong clock, and counts once it has lasted.
    """
    if not retention_days:
        return
    days = {date.fromisoformat(x.name) for x in folders.list_days(archive)}
    if today:
        days = {day for day in days if day.isoformat() < today} | {date.fromisoformat(today)}
    later_days = 0
    for day in sorted(days, reverse=True):
        folder = archive / day.isoformat()
        if later_days > retention_days:
            folders.remove_whole(folder)
            _log.info("Removed an expired day from the archive", extra={"day": folder.name})
            late.expire(archive, folder.name)
        elif day - timedelta(1) in days or _span_s(folder) >= _CONVINCING_SPAN_S:
            later_days += 1


def _span_s(day: Path) -> int:
    parts = folders.list_parts(day / "region-0")
    return parts[-1].last_s - parts[0].first_s if parts else 0


def set_aside_after(archive: Path, region_name: str, time_s: int) -> None:
    """Move a region's later steps out of the way of those that will take their place."""
    kept = archive / SET_ASIDE / str(time.time_ns())
    for day in folders.list_days(archive):
        region = day / region_name
        parts = [*folders.parts_in(region), *folders.parts_in(region / "open")]
        parts = [part for part in parts if part.last_s > time_s]
        for part in parts:
            if part.first_s <= time_s:
                _keep_the_start_of(part, time_s)
        paths = [part.folder for part in parts]
        paths += [path for start_s, path in list_starts(region) if start_s > time_s]
        if not paths:
            continue
        folders.start_day(kept / day.name)
        for path in paths:
            target = kept / path.relative_to(archive)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
        end_path(region).unlink(missing_ok=True)
        summary = summary_path(archive / folders.SUMMARIES, date.fromisoformat(day.name))
        summary.unlink(missing_ok=True)
        _log.warning("Set later steps of %s aside in %s", day.name, kept)
        if not folders.list_parts(region):
            folders.remove_whole(region)
        if not any(day.glob("region-*")):
            with suppress(FileNotFoundError):  # Another region was first.
                folders.remove_whole(day)


def _keep_the_start_of(part: folders.Part, time_s: int) -> None:
    names = [path.stem for path in part.folder.glob("*.parquet")]
    tables = {x: table for x in names if (table := read_table(part.folder, x, 0, time_s))}
    last_s = int(max(seconds(tables["steps"]["time"]).to_pylist()))
    name = folders.part_name(part.first_s, last_s)
    with folders.written_whole(part.folder.with_name(name)) as draft:
        write_tables(draft, encode_tables(tables))

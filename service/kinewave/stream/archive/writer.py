"""Adds each step to the archive once it can no longer be revised."""

import logging
from collections import defaultdict
from contextlib import suppress
from datetime import date
from itertools import groupby
from pathlib import Path

import pyarrow as pa

from kinewave.memory import return_free_memory
from kinewave.stream.archive import folders
from kinewave.stream.archive.encoder import EncodedStep
from kinewave.stream.archive.lock import RedoRuns, without_redo
from kinewave.stream.archive.removal import prune, set_aside_after
from kinewave.stream.archive.replacing import move_region_in
from kinewave.stream.archive.starts import start_path
from kinewave.stream.archive.tables import encode_tables, read_table, write_tables
from kinewave.writing.drafts import remove_abandoned

_log = logging.getLogger("kinewave.archive")


class ArchiveWriter:
    """Writes one region's steps. It replaces nothing, so a step may be offered many times."""

    def __init__(self, folder: Path, index: int, retention_days: int) -> None:
        self._folder, self._retention_days = folder, retention_days
        self._region_name = f"region-{index}"
        self._hour: tuple[date, int] | None = None
        for newest_day in folders.list_days(folder)[-1:]:
            folders.check_format(newest_day)

    def has(self, day: str, time_s: int) -> bool:
        """Whether the archive has come as far as a step."""
        try:
            parts = folders.list_parts(self._folder / day / self._region_name)
        except OSError:
            return False
        return any(part.last_s >= time_s for part in parts)

    def write(self, step: EncodedStep) -> None:
        time_s, region = step.time_s, self._folder / step.day / self._region_name
        if self.has(step.day, time_s):
            return
        if self._hour != (hour := (date.fromisoformat(step.day), time_s // 3600)):
            prune(self._folder, self._retention_days, step.day)  # first, since the disk may be full
            folders.start_day(region.parent)
            with suppress(RedoRuns), without_redo(self._folder):  # The next hour makes up for it.
                self._tidy(hour)
        if step.start:
            with folders.written_whole(start_path(region, time_s)) as draft:
                draft.write_bytes(step.start)
        with folders.written_whole(region / "open" / folders.part_name(time_s, time_s)) as draft:
            write_tables(draft, step.tables)
        self._hour = hour
        return_free_memory()  # The tables, and the step before them, leave holes in the heap.

    def set_aside_after(self, time_s: int) -> None:
        with without_redo(self._folder):
            move_region_in(self._folder, self._region_name)
            set_aside_after(self._folder, self._region_name, time_s)

    def _tidy(self, current_hour: tuple[date, int]) -> None:
        today, hour_number = current_hour
        for day in folders.list_days(self._folder):
            age_days = (today - date.fromisoformat(day.name)).days
            # Every region's, since a site that is cut anew may leave one without a writer.
            is_over = age_days > 1
            for region in day.glob("region-*" if is_over else self._region_name):
                steps = folders.parts_in(region / "open")
                for number, group in groupby(steps, lambda step: step.first_s // 3600):
                    if (age_days, number) != (0, hour_number):
                        _close_hour(region, list(group))
                for folder in (region, region / "open", region / "starts"):
                    remove_abandoned(folder)
            remove_abandoned(day)
        late_days = self._folder.glob(f"{folders.LATE}/*")
        for folder in (self._folder, self._folder / folders.SUMMARIES, *late_days):
            remove_abandoned(folder)


def _close_hour(region: Path, steps: list[folders.Part]) -> None:
    """Join single steps into one part, which is in place before any of them is removed."""
    hours = folders.list_hours(region)
    pieces: dict[str, list[pa.Table]] = defaultdict(list)
    joined = []
    for step in steps:
        if folders.is_covered(step, hours):
            continue
        try:
            names = [path.stem for path in step.folder.glob("*.parquet")]
            tables = {x: read_table(step.folder, x, step.first_s, step.last_s) for x in names}
        except FileNotFoundError:
            return  # another worker has closed this hour
        except folders.ArchiveError as error:
            _log.error("%s; the step is set aside", error)
            step.folder.rename(step.folder.with_suffix(".damaged"))
            continue
        if not tables:
            return
        joined.append(step)
        for name, table in tables.items():
            pieces[name].append(table)
    if joined:
        name = folders.part_name(joined[0].first_s, joined[-1].last_s)
        # An upgrade within the hour may have added columns.
        tables = {x: pa.concat_tables(y, promote_options="default") for x, y in pieces.items()}
        with folders.written_whole(region / name) as draft:
            write_tables(draft, encode_tables(tables))
    for step in steps:
        folders.remove_whole(step.folder)

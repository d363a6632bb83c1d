"""A region's redone steps as whole hours, with all that stays as it was issued."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from kinewave.estimation.core.results import StepResult
from kinewave.feeds.records import Event, Measurement
from kinewave.stream.archive import folders
from kinewave.stream.archive.day import ArchivedStep
from kinewave.stream.archive.tables import (
    ResultTables,
    encode_tables,
    input_tables,
    read_table,
    seconds,
    write_tables,
)

_RESULTS = ("steps", "estimates", "detectors")
_REPLACED = (*_RESULTS, "events")  # The other tables keep their rows, and inputs gain some.


class RedoneHours:
    """It takes every step from the first that changes, in order."""

    def __init__(self, parts: list[folders.Part], draft: Path) -> None:
        self._parts, self._draft = parts, draft
        self._pieces: dict[str, list[pa.Table]] = defaultdict(list)
        self.times_s: list[int] = []

    def add(
        self,
        encoder: ResultTables,
        result: StepResult,
        archived: ArchivedStep | None,
        late: Mapping[Measurement, float],
        events: Sequence[Event],
    ) -> None:
        time_s = result.estimate.time_s
        if self.times_s and self.times_s[-1] // 3600 != time_s // 3600:
            self.close_hour()
        self.times_s.append(time_s)
        tables = encoder.of(
            replace(result, forecast=None), archived.revision + 1 if archived else 1
        )
        if archived:
            row = _with(tables["steps"], "has_forecast", archived.has_forecast)
            tables["steps"] = _with(row, "outlooks", archived.outlooks)
        tables = {name: tables[name] for name in _RESULTS} | input_tables(time_s, late, events)
        for name, table in tables.items():
            self._pieces[name].append(table)

    def close_hour(self) -> None:
        pieces, self._pieces = self._pieces, defaultdict(list)
        hour, kept = self.times_s[-1] // 3600, defaultdict(list)
        for part in (x for x in self._parts if x.first_s // 3600 == hour):
            names = [path.stem for path in part.folder.glob("*.parquet")]
            if not names:
                raise folders.ArchiveError(f"{part.folder}: it went away during the redo")
            for name in names:
                until_s = self.times_s[0] - 1 if name in _REPLACED else part.last_s
                if table := read_table(part.folder, name, part.first_s, until_s):
                    kept[name].append(table)
        tables = {}
        for name in {*kept, *pieces}:
            # An earlier release may have written fewer columns.
            table = pa.concat_tables([*kept[name], *pieces[name]], promote_options="default")
            tables[name] = table.sort_by(table.column_names[0])
        first_s = int(seconds(tables["steps"]["time"])[0].as_py())
        name = folders.part_name(first_s, self.times_s[-1])
        with folders.written_whole(self._draft / name) as draft:
            write_tables(draft, encode_tables(tables))


def _with(row: pa.Table, name: str, value: object) -> pa.Table:
    return row.set_column(row.column_names.index(name), name, pa.array([value], row[name].type))

"""Reads results back from the archive, joined over its regions."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import json
from numpy.typing import NDArray

from kinewave.estimation.core.results import (
    FAULTS,
    HORIZONS_S,
    Alert,
    DetectorHealth,
    Forecast,
    Outlook,
    RouteTime,
    StepResult,
)
from kinewave.feeds.records import Event
from kinewave.road.grid import Grid
from kinewave.stream.archive import folders
from kinewave.stream.archive.tables import (
    DETECTOR_QUANTITIES,
    layout_of,
    read_structs,
    read_table,
    seconds,
)
from kinewave.traffic.field import FORECAST_QUANTITIES, QUANTITIES, Traffic
from kinewave.traffic.queues import Extent, rejoined

_MOST_TRIES = 50  # A redo moves all of a day's hours, one after the other.


@dataclass
class _Step:
    """What the regions say of one step, taken together."""

    revision: int = 0
    segments: int = 0
    has_forecast: bool = False
    newest_data_s: float | None = None
    # Each region's list as JSON, or None from an earlier release.
    queues: list[str | None] = field(default_factory=list)
    outlooks: list[str | None] = field(default_factory=list)


class ArchiveReader:
    """Every call blocks. It shows the steps that cover one grid's segments, each once."""

    def __init__(self, folder: Path, grid: Grid) -> None:
        self._folder = folder
        self.grid = grid
        self._layout = layout_of(grid)
        self._detector_ids = pa.array([x.detector_id for x in grid.site.detectors], pa.string())

    def oldest_s(self) -> int | None:
        for day in folders.list_days(self._folder):
            regions = folders.list_regions(day)
            if firsts_s := [x.first_s for region in regions for x in folders.list_parts(region)]:
                return min(firsts_s)
        return None

    def times_s(self, from_s: float, to_s: float, with_forecast: bool = False) -> list[int]:
        steps = self._steps(from_s, to_s)
        return sorted(x for x, step in steps.items() if step.has_forecast or not with_forecast)

    def results(self, wanted_s: list[int]) -> list[tuple[int, StepResult]]:
        """The revision and result of those steps that it has."""
        if not wanted_s:
            return []
        span = min(wanted_s), max(wanted_s)
        steps = self._steps(*span)
        if not (times_s := sorted(steps.keys() & wanted_s)):
            return []
        estimates = self._traffic(self._tables("estimates", *span), times_s)
        health = self._health(self._tables("detectors", *span), times_s)
        leaving_now: dict[int, list[RouteTime]] = {time_s: [] for time_s in times_s}
        for table in self._tables("travel_times", *span):
            now = table.filter(pc.equal(table["issued"], table["departure"]))
            for route_time in read_structs(RouteTime, now):
                leaving_now.get(route_time.departure_s, []).append(route_time)
        return [
            (
                steps[time_s].revision,
                StepResult(
                    estimate=estimate,
                    newest_data_s=steps[time_s].newest_data_s,
                    route_times=tuple(leaving_now[time_s]),
                    forecast=None,
                    detectors=detectors,
                    alerts=(),
                    skill=(),
                    queues=self._queues(steps[time_s].queues),
                ),
            )
            for time_s, estimate, detectors in zip(times_s, estimates, health, strict=True)
        ]

    def forecast(self, issued_s: int) -> tuple[Forecast, int, float | None]:
        """The forecast of one of `times_s`, its revision, and the time of its newest data."""
        horizons_s = [issued_s + horizon_s for horizon_s in HORIZONS_S]
        horizons = self._traffic(self._tables("forecasts", issued_s, issued_s), horizons_s)
        route_times = [
            route_time
            for table in self._tables("travel_times", issued_s, issued_s)
            for route_time in read_structs(RouteTime, table)
            if route_time.departure_s > issued_s
        ]
        step = self._steps(issued_s, issued_s)[issued_s]
        outlooks = (x for y in step.outlooks for x in json.decode(y or "[]", type=list[Outlook]))
        forecast = Forecast(issued_s, tuple(horizons), tuple(route_times), tuple(outlooks))
        return forecast, step.revision, step.newest_data_s

    def alerts(self, since_s: float, until_s: float = math.inf) -> list[Alert]:
        """Those raised or cleared since a time, each as it was last reported."""
        tables = self._tables("alerts", since_s, until_s)
        reports = [alert for table in tables for alert in read_structs(Alert, table)]
        reports.sort(key=lambda alert: alert.cleared_s is not None)
        return list({alert.alert_id: alert for alert in reports}.values())

    def events(self, from_s: float, to_s: float) -> list[Event]:
        """Each version of an event that held at some step in a range."""
        tables = (x.drop_columns("step") for x in self._tables("events", from_s, to_s))
        distinct = (x.group_by(x.column_names, use_threads=False).aggregate([]) for x in tables)
        return list({event for table in distinct for event in read_structs(Event, table)})

    def event_spans_s(self, from_s: float, to_s: float) -> dict[Event, tuple[float, float]]:
        """The first and the last step of a range in which each version of an event held."""
        spans_s: dict[Event, tuple[float, float]] = {}
        for table in self._tables("events", from_s, to_s):
            fields = [name for name in table.column_names if name != "step"]
            ends = [("step", "min"), ("step", "max")]
            table = table.group_by(fields, use_threads=False).aggregate(ends)
            steps_s = (seconds(table[name]).to_pylist() for name in ("step_min", "step_max"))
            for event, first_s, last_s in zip(read_structs(Event, table), *steps_s, strict=True):
                known_s = spans_s.get(event, (first_s, last_s))
                spans_s[event] = min(first_s, known_s[0]), max(last_s, known_s[1])
        return spans_s

    def _steps(self, from_s: float, to_s: float) -> dict[int, _Step]:
        steps: dict[int, _Step] = defaultdict(_Step)
        for table in self._tables("steps", from_s, to_s):
            table = table.filter(pc.equal(table["layout"], self._layout))
            columns = [seconds(table[x]) for x in ("time", "newest_data_time")]
            columns += [table[x] for x in ("revision", "segments", "has_forecast")]
            columns += [
                table[x] if x in table.column_names else pa.nulls(len(table))
                for x in ("queues", "outlooks")
            ]
            for time_s, data_s, revision, segments, has_forecast, queues, outlooks in zip(
                *(column.to_pylist() for column in columns), strict=True
            ):
                step = steps[int(time_s)]
                step.revision += revision  # as in the store
                step.segments += segments
                step.has_forecast = has_forecast
                step.queues.append(queues)
                step.outlooks.append(outlooks)
                if data_s is not None:
                    step.newest_data_s = max(step.newest_data_s or 0, data_s)
        return {x: step for x, step in steps.items() if step.segments == self.grid.cell_count}

    def _queues(self, parts: list[str | None]) -> tuple[Extent, ...] | None:
        if None in parts:
            return None
        return rejoined(
            self.grid, (x for y in parts if y for x in json.decode(y, type=list[Extent]))
        )

    def _traffic(self, tables: list[pa.Table], times_s: list[int]) -> list[Traffic]:
        shape = (len(FORECAST_QUANTITIES), len(times_s), self.grid.cell_count)
        values = np.full(shape, np.nan, dtype=np.float32)
        for table, rows in _rows_at(tables, times_s):
            for quantity, name in enumerate(FORECAST_QUANTITIES):
                if name in table.column_names:
                    values[quantity, rows, table["segment"].to_numpy()] = table[name].to_numpy()
        if np.isnan(values[: len(QUANTITIES)]).any():
            raise folders.ArchiveError(
                f"{self._folder}: a table of results from {folders.stamp(times_s[0])} on is missing"
            )
        # Estimates have no chance of a queue, nor do the forecasts of release 0.1.0.
        count = len(QUANTITIES) if np.isnan(values).any() else len(values)
        return [Traffic(time_s, *values[:count, row]) for row, time_s in enumerate(times_s)]

    def _health(self, tables: list[pa.Table], times_s: list[int]) -> list[DetectorHealth]:
        shape = (len(times_s), len(self._detector_ids))
        fault, newest_s = np.zeros(shape, dtype=np.uint8), np.full(shape, np.nan)
        values = {name: np.full(shape, np.nan, dtype=np.float32) for name in DETECTOR_QUANTITIES}
        known = [x.filter(pc.is_in(x["detector_id"], self._detector_ids)) for x in tables]
        fault_names = pa.array([x.name for x in FAULTS])
        for table, rows in _rows_at(known, times_s):
            where = rows, pc.index_in(table["detector_id"], self._detector_ids).to_numpy()
            fault[where] = pc.index_in(table["status"], fault_names).fill_null(0).to_numpy()
            newest_s[where] = seconds(table["newest_reading_time"]).to_numpy()
            for name, array in values.items():
                array[where] = table[name].to_numpy()
        return [
            DetectorHealth(fault[row], newest_s[row], **{x: values[x][row] for x in values})
            for row in range(len(times_s))
        ]

    def _tables(self, name: str, from_s: float, to_s: float) -> list[pa.Table]:
        for _ in range(_MOST_TRIES - 1):
            # An hour may be closed or replaced, or a day may expire, while it is being read.
            with suppress(FileNotFoundError):
                return list(self._read(name, from_s, to_s))
        return list(self._read(name, from_s, to_s))

    def _read(self, name: str, from_s: float, to_s: float) -> Iterator[pa.Table]:
        for day in folders.days_around(self._folder, from_s, to_s):
            for region in folders.list_regions(day):
                for part in folders.list_parts(region):
                    in_range = part.first_s <= to_s and from_s <= part.last_s
                    if in_range and (table := read_table(part.folder, name, from_s, to_s)):
                        yield table


def _rows_at(
    tables: list[pa.Table], times_s: list[int]
) -> Iterator[tuple[pa.Table, NDArray[np.int64]]]:
    """Each table's rows at some times, with the place of each row's time among them."""
    wanted = pa.array(times_s, pa.float64())
    for table in tables:
        places = pc.index_in(seconds(table["time"]), wanted)
        yield table.filter(places.is_valid()), places.drop_null().to_numpy()

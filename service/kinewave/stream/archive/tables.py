"""The archive's tables: one step's inputs and results as rows, and the rows back again."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import ArrayLike

from kinewave.estimation.core.results import FAULTS, Alert, RouteTime, StepResult
from kinewave.feeds.records import Event, LoopReading, Measurement, ProbeSpeed, Record, TravelTime
from kinewave.road.grid import Grid
from kinewave.road.regions import Regions
from kinewave.stream.archive.folders import ArchiveError
from kinewave.stream.formats.messages import rounded
from kinewave.stream.views.joining import alert_owner, owned_queues
from kinewave.tables.id_lists import join_ids, parse_ids
from kinewave.traffic.field import Traffic

DETECTOR_QUANTITIES = ("speed_kmh", "flow_vph", "occupancy_pct", "speed_bias_kmh")
INPUT_TABLES: dict[str, type[Record]] = {
    "loop_readings": LoopReading,
    "travel_time_readings": TravelTime,
    "probe_speeds": ProbeSpeed,
    "events": Event,
}

_TIME = pa.timestamp("us", "UTC")
_TIME_COLUMNS = {f"{name}_s": name for name in ("time", "start", "end", "departure", "cleared")}
_ID_LISTS = ("via_link_ids",)  # These are kept as text, since Arrow cannot group rows by a list.
_ROWS_PER_GROUP = 100_000


def layout_of(grid: Grid) -> str:
    """Equal for two sites when a segment's index means the same on both."""
    segments = (grid.link_ids, grid.from_km.tolist(), grid.to_km.tolist())
    return hashlib.sha256(msgspec.json.encode(segments)).hexdigest()[:16]


def times(seconds: ArrayLike) -> pa.Array:
    """None and NaN become null."""
    values = np.asarray(seconds, dtype=np.float64)
    microseconds = np.round(np.nan_to_num(values) * 1e6).astype(np.int64)
    return pa.array(microseconds, _TIME, mask=np.isnan(values))


def seconds(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.divide(column.cast(pa.int64()).cast(pa.float64()), 1e6)


def _arrow_type(kind: msgspec.inspect.Type) -> pa.DataType:
    if isinstance(kind, msgspec.inspect.UnionType):
        kind = kind.types[0]
    numeric = {
        msgspec.inspect.FloatType: pa.float64(),
        msgspec.inspect.IntType: pa.int64(),
        msgspec.inspect.BoolType: pa.bool_(),
    }
    return numeric.get(type(kind), pa.string())


def _columns_of(struct: type) -> dict[str, pa.DataType]:
    info = msgspec.inspect.type_info(struct)
    assert isinstance(info, msgspec.inspect.StructType)
    return {field.name: _arrow_type(field.type) for field in info.fields}


_COLUMNS = {struct: _columns_of(struct) for struct in (*INPUT_TABLES.values(), RouteTime, Alert)}


def struct_table(struct: type, items: Sequence[Any]) -> pa.Table:
    """A column for each field, under its public name."""
    columns = {}
    for field, arrow_type in _COLUMNS[struct].items():
        values = [getattr(item, field) for item in items]
        if field in _TIME_COLUMNS:
            columns[_TIME_COLUMNS[field]] = times(values)
        elif field in _ID_LISTS:
            columns[field] = pa.array([x and join_ids(x) for x in values], arrow_type)
        else:
            columns[field] = pa.array(values, arrow_type)
    return pa.table(columns)


def read_structs(struct: type, table: pa.Table) -> list[Any]:
    """A field that came after the table was written takes its default."""
    columns = {}
    for field, arrow_type in _COLUMNS[struct].items():
        if (name := _TIME_COLUMNS.get(field, field)) in table.column_names:
            column = table[name] if name == field else seconds(table[name]).cast(arrow_type)
            columns[field] = column.to_pylist()
            if field in _ID_LISTS:
                columns[field] = [x and parse_ids(x, field) for x in columns[field]]
    rows = zip(*columns.values(), strict=True)
    given = ({x: y for x, y in zip(columns, row, strict=True) if y is not None} for row in rows)
    return [struct(**fields) for fields in given]


def _led_by(name: str, time_s: int, table: pa.Table) -> pa.Table:
    """Every table's first column is the time of the step that its row belongs to."""
    return table.add_column(0, name, times(np.full(len(table), time_s)))


def measurement_tables(received_s: Mapping[Measurement, float]) -> dict[str, pa.Table]:
    tables = {}
    for name, kind in INPUT_TABLES.items():
        if kind is not Event:
            records = [record for record in received_s if type(record) is kind]
            received = times([received_s[record] for record in records])
            tables[name] = struct_table(kind, records).append_column("received", received)
    return tables


def input_tables(
    time_s: int, received_s: Mapping[Measurement, float], events: Sequence[Event]
) -> dict[str, pa.Table]:
    tables = {"events": struct_table(Event, events), **measurement_tables(received_s)}
    return {name: _led_by("step", time_s, table) for name, table in tables.items()}


class ResultTables:
    """Turns a region's results into rows for the part of the road that it owns."""

    def __init__(self, regions: Regions, index: int) -> None:
        self._regions, self._index = regions, index
        self._region = region = regions.regions[index]
        self._layout = layout_of(regions.grid)
        self._owned = region.owned
        self._segments = region.cells[region.owned].astype(np.int32)
        self._places = {
            "link_id": pa.array(regions.grid.link_ids).take(self._segments),
            "from_km": regions.grid.from_km[self._segments],
            "to_km": regions.grid.to_km[self._segments],
        }
        ids = [detector.detector_id for detector in region.site.detectors]
        self._detector_ids = pa.array(ids, pa.string()).filter(region.owned_detectors)

    def of(self, result: StepResult, revision: int) -> dict[str, pa.Table]:
        time_s, forecast = result.estimate.time_s, result.forecast
        route_times = [
            _rounded_route_time(route_time)
            for route_time in (*result.route_times, *(forecast.route_times if forecast else ()))
            if route_time.route_id in self._region.owned_route_ids
        ]
        alerts = [x for x in result.alerts if alert_owner(self._regions, x) == self._index]
        step = {
            "time": times([time_s]),
            "revision": [revision],
            "newest_data_time": times([np.nan if (x := result.newest_data_s) is None else x]),
            "has_forecast": [forecast is not None],
            "layout": [self._layout],
            "segments": [len(self._segments)],
            "queues": _json(result.queues and owned_queues(self._region, result.queues)),
            "outlooks": _json(forecast and forecast.outlooks),
        }
        tables = {
            "steps": pa.table(step),
            "estimates": self._traffic(result.estimate),
            "travel_times": _led_by("issued", time_s, struct_table(RouteTime, route_times)),
            "detectors": _led_by("time", time_s, self._health(result)),
            "alerts": _led_by("step", time_s, struct_table(Alert, alerts)),
        }
        if forecast:
            horizons = pa.concat_tables(map(self._traffic, forecast.horizons))
            tables["forecasts"] = _led_by("issued", time_s, horizons)
        return tables

    def _traffic(self, traffic: Traffic) -> pa.Table:
        values = {name: rounded(x[self._owned]) for name, x in traffic.quantities().items()}
        table = pa.table({**self._places, **values, "segment": self._segments})
        return _led_by("time", traffic.time_s, table)

    def _health(self, result: StepResult) -> pa.Table:
        health, mine = result.detectors, self._region.owned_detectors
        columns = {
            "detector_id": self._detector_ids,
            "status": pa.array([fault.name for fault in FAULTS]).take(health.fault[mine]),
            "newest_reading_time": times(health.newest_reading_s[mine]),
        }
        for name in DETECTOR_QUANTITIES:
            values = rounded(getattr(health, name)[mine])
            columns[name] = pa.array(values, mask=np.isnan(values))
        return pa.table(columns)


def _json(value: object) -> pa.Array:
    return pa.array([None if value is None else msgspec.json.encode(value)], pa.string())


def _rounded_route_time(route_time: RouteTime) -> RouteTime:
    durations = {
        name: float(rounded(np.asarray(value)))
        for name, value in msgspec.structs.asdict(route_time).items()
        if "travel_time" in name and value is not None
    }
    return msgspec.structs.replace(route_time, **durations)


def encode_tables(tables: dict[str, pa.Table]) -> dict[str, bytes]:
    """A table without rows gets no file."""
    files = {}
    for name, table in tables.items():
        if len(table):
            file = pa.BufferOutputStream()
            pq.write_table(
                table,
                file,
                row_group_size=_ROWS_PER_GROUP,
                compression="zstd",
                write_page_checksum=True,
            )
            files[name] = file.getvalue().to_pybytes()
    return files


def write_tables(folder: Path, files: dict[str, bytes]) -> None:
    folder.mkdir()
    for name, content in files.items():
        (folder / f"{name}.parquet").write_bytes(content)


def read_table(folder: Path, name: str, from_s: float, to_s: float) -> pa.Table | None:
    """A part's rows for the steps in a range. FileNotFoundError if the part has moved."""
    path = folder / f"{name}.parquet"
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            groups = range(file.num_row_groups)
            spans = (file.metadata.row_group(group).column(0).statistics for group in groups)
            wanted = [
                group
                for group, span in enumerate(spans)
                if span.min_raw <= to_s * 1e6 and from_s * 1e6 <= span.max_raw
            ]
            table = file.read_row_groups(wanted, use_threads=False)
    except FileNotFoundError:
        if folder.exists() and not path.exists():  # A redone part may have taken the name.
            return None
        raise
    except (pa.ArrowException, OSError) as error:
        raise ArchiveError(f"{path}: the archived table cannot be read ({error})") from None
    step_s = seconds(table.column(0))
    return table.filter(pc.and_(pc.greater_equal(step_s, from_s), pc.less_equal(step_s, to_s)))

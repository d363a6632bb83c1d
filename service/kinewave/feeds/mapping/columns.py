"""A column mapping: a small TOML file that names data files and says how to read them."""

import glob
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from datetime import date as Date
from pathlib import Path
from typing import Literal, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec

from kinewave.errors import InputError
from kinewave.feeds.conventions import KM_PER_MILE, Conventions, SharedRows
from kinewave.feeds.mapping.wide import PLACEHOLDER
from kinewave.feeds.missing import VALUE_FIELDS
from kinewave.tables.source import read_text
from kinewave.tables.times import DateOrder, in_iso_form
from kinewave.tables.values import quoted

VERSION = 1
FROM_FILE_NAME = "file name"

_FILES_KEY = re.compile(r"^[^\S\n]*files\s*=\s*[\"'\[]", re.M)
START_NAME = re.compile("start|begin|depart", re.I)
_ANY_HOUR = datetime(2025, 4, 13, 17, tzinfo=UTC)
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "ms": 0.001}
_KILOMETRES = {"km": 1.0, "m": 0.001, "mi": KM_PER_MILE}
# The fields that a column may fill, with the factor from each unit to the field's own.
_UNITS: dict[str, Mapping[str, float]] = {
    "flow_vph": {"veh/h": 1, "veh/min": 60, "veh/s": 3600, "count": 1},
    "speed_kmh": {"km/h": 1, "mph": KM_PER_MILE, "m/s": 3.6},
    "occupancy_pct": {"%": 1, "fraction": 100},
    "period_s": _SECONDS,
    "travel_time_s": _SECONDS,
    **dict.fromkeys(("position_km", "from_km", "to_km"), _KILOMETRES),
    **{name: {} for name in ("time", "received", "detector_id", "route_id", "lane", "samples")},
    **{name: {} for name in ("revision", "vehicle_class", "link_id", "heading_deg")},
    **{name: {} for name in ("lanes", "lat", "lon", "road", "direction")},
}

Scalar = str | int | float
TimeMarks = Literal["start", "end"]


class Column(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Where a field comes from: a column, a date and a time column, or one value for all rows."""

    column: str | tuple[str, str] | None = None
    value: Scalar | None = None
    unit: str | None = None
    factor: float = 1.0
    missing: list[Scalar] = []
    format: str | None = None  # of a time, as for strptime

    @property
    def names(self) -> tuple[str, ...]:
        return (self.column,) if isinstance(self.column, str) else self.column or ()

    @property
    def placeholders(self) -> list[str]:
        return PLACEHOLDER.findall(self.column) if isinstance(self.column, str) else []

    @property
    def is_pattern(self) -> bool:
        """It stands for a column for each detector, lane, route or class."""
        return bool(self.placeholders)

    def describe(self) -> str:
        source = " and ".join(quoted(x) if x else "1" for x in self.names)
        parts = [f"column {source}" if self.names else f"always {self.value}"]
        if self.format:
            parts.append(f"written as {self.format}")
        if self.unit:
            parts.append("a count for the period" if self.unit == "count" else f"in {self.unit}")
        return ", ".join(parts + ([f"times {self.factor:g}"] if self.factor != 1 else []))


class Lookup(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A second table, whose columns are added to the rows that share its key."""

    file: str
    key: str


class ColumnMapping(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The defaults describe a file that needs no mapping."""

    files: str | list[str] = ""
    version: int = VERSION
    timezone: str | None = None
    time_marks: TimeMarks | None = None
    date_order: DateOrder | None = None
    skip_repeated_hour: bool = False
    decimal_mark: Literal[".", ","] | None = None
    encoding: str | None = None
    simulation_start: datetime | None = None
    columns: dict[str, str | Column] = {}
    lookup: Lookup | None = None
    keep: dict[str, list[Scalar]] = {}
    skip: dict[str, list[Scalar]] = {}
    missing: list[Scalar] = []
    shared_rows: SharedRows | None = None
    date: str | None = None  # year-month-day, or FROM_FILE_NAME

    @property
    def fields(self) -> set[str]:
        """Those that it fills."""
        return {*self.columns, *(name for x in self.sources.values() for name in x.placeholders)}

    @property
    def sources(self) -> dict[str, Column]:
        return {
            name: Column(source) if isinstance(source, str) else source
            for name, source in self.columns.items()
        }

    @property
    def conventions(self) -> Conventions:
        sources = self.sources
        return Conventions(
            zone=ZoneInfo(self.timezone) if self.timezone else None,
            date_order=self.date_order,
            skip_repeated_hour=self.skip_repeated_hour,
            time_marks_start=self.time_marks == "start",
            scales={
                name: source.factor * (_UNITS[name][source.unit] if source.unit else 1)
                for name, source in sources.items()
            },
            flow_is_count=sources.get("flow_vph", Column()).unit == "count",
            missing=dict.fromkeys(VALUE_FIELDS, self.missing)
            | {
                name: source.missing + (self.missing if name in VALUE_FIELDS else [])
                for name, source in sources.items()
            },
            shared_rows=self.shared_rows,
        )


def is_mapping(head: str) -> bool:
    return bool(_FILES_KEY.search(head))


def read_mapping(path: Path) -> ColumnMapping:
    try:
        document = tomllib.loads(read_text(path))
        if (version := document.get("version", VERSION)) != VERSION:
            raise ValueError(f"is version {quoted(version)}, and Kinewave reads version {VERSION}")
        _check_choices(document)
        mapping = msgspec.convert(document | _date(document.get("date")), ColumnMapping)
        _check(mapping)
    except (ValueError, RecursionError) as error:  # as are the errors of tomllib and msgspec
        raise InputError(f"{path}: {error}") from None
    if mapping.lookup:
        lookup = Lookup(str(path.parent / mapping.lookup.file), mapping.lookup.key)
        return msgspec.structs.replace(mapping, lookup=lookup)
    return mapping


def _date(stated: object) -> dict[str, object]:
    if stated is None or stated == FROM_FILE_NAME:
        return {}
    try:
        return {"date": Date.fromisoformat(str(stated)).isoformat()}
    except ValueError:
        raise ValueError(
            f'date is {quoted(str(stated))}, not a date such as 2025-04-01, nor "{FROM_FILE_NAME}"'
        ) from None


def _check_choices(document: Mapping[str, object]) -> None:
    for key, kind in (
        ("time_marks", TimeMarks),
        ("date_order", DateOrder),
        ("shared_rows", SharedRows),
    ):
        choices = get_args(kind)
        if key in document and document[key] not in choices:
            raise ValueError(f"{key} is {quoted(document[key])}, not {' or '.join(choices)}")


def _check(mapping: ColumnMapping) -> None:
    try:
        ZoneInfo(mapping.timezone or "UTC")
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone {quoted(mapping.timezone)} is not known") from None
    try:
        "".encode(mapping.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding {quoted(mapping.encoding)} is not known") from None
    sources = mapping.sources
    for name, source in sources.items():
        if name not in _UNITS:
            raise ValueError(f"columns: {quoted(name)} is not one of {', '.join(_UNITS)}")
        if (source.column is None) == (source.value is None):
            raise ValueError(f"columns.{name} needs either a column or a value")
        if source.unit and source.unit not in _UNITS[name]:
            units = ", ".join(_UNITS[name]) or "none"
            raise ValueError(f"columns.{name}: unit {quoted(source.unit)} is not one of: {units}")
        if source.format is not None:
            _check_format(name, source)
    _check_patterns(sources)
    if mapping.shared_rows == "lanes" and mapping.fields & {"lane", "vehicle_class"}:
        raise ValueError('shared_rows = "lanes" is for a table without lane and vehicle_class')
    if mapping.date and sources.get("time", Column()).format:
        raise ValueError("date is for rows with only a time of day, not for a time with a format")
    time_column = " ".join(sources.get("time", Column()).names)
    if mapping.time_marks is None and START_NAME.search(time_column):
        raise ValueError(
            f'{quoted(time_column)} may start a period; set time_marks to "start" or "end"'
        )
    needs_period = mapping.conventions.flow_is_count or mapping.time_marks == "start"
    if needs_period and "detector_id" in mapping.fields and "period_s" not in sources:
        raise ValueError("counts and start times need period_s, as in period_s = { value = 60 }")
    if not sources and (mapping.keep or mapping.skip or mapping.lookup):
        raise ValueError("keep, skip and lookup need [columns]")


def _check_format(name: str, source: Column) -> None:
    if name not in ("time", "received") or not source.names:
        raise ValueError(f"columns.{name}: only a column of time or received has a format")
    with suppress(ValueError, re.error):
        written = _ANY_HOUR.strftime(source.format or "")
        if in_iso_form(source.format or "", written).startswith(f"{_ANY_HOUR:%Y-%m-%dT%H}:00:00"):
            return
    raise ValueError(
        f"columns.{name}: format {quoted(source.format)} must give the year, month, day and hour,"
        ' as "%y%m%d %H" does'
    )


def _check_patterns(sources: Mapping[str, Column]) -> None:
    patterns = {name: sorted(x.placeholders) for name, x in sources.items() if x.is_pattern}
    for name, placeholders in patterns.items():
        if placeholders != sorted(set(next(iter(patterns.values())))):
            raise ValueError(f"columns.{name}: all patterns need the same placeholders, once each")
        if twice := sources.keys() & placeholders:
            raise ValueError(f"columns.{twice.pop()} is not needed: the pattern of {name} gives it")


def mapped_files(path: Path, mapping: ColumnMapping) -> list[Path]:
    """The files that the mapping at `path` names, by patterns that start from its folder."""
    patterns = [mapping.files] if isinstance(mapping.files, str) else mapping.files
    found = []
    for pattern in patterns:
        if (path.parent / pattern).is_file():  # a name with brackets is no pattern
            found.append(path.parent / pattern)
        else:
            # Path.glob refuses absolute patterns.
            names = glob.glob(pattern, root_dir=path.parent, recursive=True)  # noqa: PTH207
            found += [path.parent / name for name in sorted(names)]
    return [each for each in dict.fromkeys(found) if each.is_file() and each != path]

"""Guess a column mapping from a table's headings and first rows, for a user to correct."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from kinewave.errors import InputError
from kinewave.feeds.mapping.columns import FROM_FILE_NAME, START_NAME
from kinewave.feeds.mapping.dates import date_in_name
from kinewave.tables.json_table import JsonFile, full_name, innermost_list
from kinewave.tables.json_text import is_json
from kinewave.tables.table import Table, column_name, open_table, text_head
from kinewave.tables.times import (
    DateOrder,
    date_orders,
    is_time_of_day,
    join_date_and_time,
    parse_time,
)
from kinewave.tables.values import BadValueError, clean_text, parse_number

_ROWS = 5000
_UTC = ZoneInfo("UTC")
# What headings are called, in the order in which the fields choose among them.
_MEASURED = {
    "travel_time_s": r"travel_?time|journey_?time|measured_?time|duration|reistijd|(^|_)tt($|_)",
    "occupancy_pct": r"occup|(^|_)occ($|_|\d)|ocupa|beleg|bezetting|taux",
    "speed_kmh": r"speed|(^|_)spd|veloc|vitesse|snelheid|geschw|mph|km_?p?h|^v(_?kfz|med)?$",
    "flow_vph": r"flow|volume|(^|_)vol($|_|\d)|count(?!y|ry)|intensi|debit|anzahl|(^|_)q($|_|kfz)",
}
_NOT_MEASURED = re.compile(
    r"limit|free_?flow|quality|status|valid|flag|std|(^|_)(min|max)_|\d_mph|(row|record)s?_?count"
)
_METRIC = re.compile("km_?p?h|kph|vitesse|snelheid|geschw|velocid|^v(_?kfz|med)$")
_IDS = (
    r"(detector|station|sensor|site|route|link|segment|loop|vds|counter)_?(id|no|nr|code|number)?$",
    r"(^|_)id($|_)|id$|detector|station|sensor|site|route|link|location|point(?!s)",
    r"name|code|^id(?!le)",
)
_OTHERS = {
    "lane": r"(^|_)lane_?(id|no|nr|num|number)?$|rijstrook|fahrstreifen|^voie$|^carril$",
    "vehicle_class": r"(^|_)(veh(icle)?_?)?class(_?id)?$|veh(icle)?_?(type|category)",
    "revision": r"^rev(ision)?(_?(no|nr|number))?$",
}
_PROBE_POINT = {
    "lat": r"(^|_)lat(itude)?$",
    "lon": r"(^|_)(lon|lng|long|longitude)$",
    "heading_deg": r"heading|bearing|course",
}
_PROBE_STRETCH = {
    "from_km": r"^(from|start|begin)_?(km|mp|mi|mile)",
    "to_km": r"^(to|end)_?(km|mp|mi|mile)",
}
_PLACES = {
    "position_km": r"mile_?post|post_?mile|position|chainage|(^|_)(km|mp|pm)$",
    "lat": _PROBE_POINT["lat"],
    "lon": _PROBE_POINT["lon"],
    "lanes": r"lanes$",
    "direction": r"^dir(ection)?$|bearing",
}


def draft_mapping(path: Path, files: str) -> str:
    """`files` is how the mapping will name the file."""
    return "\n".join(_Drafter(_any_table(path)).lines(files)) + "\n"


def _any_table(path: Path) -> Table:
    if not is_json(text_head(path)):
        return open_table(path)
    file = JsonFile(path)
    lists = [innermost_list(field) for field in file.fields]

    def rows_have(way: tuple[object, ...]) -> list[str]:
        pairs = zip(file.fields, lists, strict=True)
        return [full_name(field) for field, own in pairs if own == way[: len(own)]]

    def worth(way: tuple[object, ...]) -> tuple[int, int]:
        names = column_name(" ".join(rows_have(way)))
        return sum(bool(re.search(x, names)) for x in _MEASURED.values()), len(rows_have(way))

    return file.table(rows_have(max(dict.fromkeys(lists), key=worth, default=())))


def _text(value: str) -> str:
    """As a TOML string, which also keeps a heading inside a comment."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _time_s(text: str, order: DateOrder = "day-first") -> float | None:
    with suppress(BadValueError):
        return parse_time(text, _UTC, settle_order=lambda _: order)
    return None


def _number(text: str) -> float | None:
    with suppress(BadValueError):
        return parse_number(text, "_pct", lambda _: ".")
    return None


class _Drafter:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._rows = [cells for _, cells in islice(table.cells(), _ROWS)]
        self._cells = {
            place: [cells[place].strip() for cells in self._rows if clean_text(cells[place])]
            for place, heading in enumerate(table.headings)
            if (heading or not place) and table.columns.count(table.columns[place]) == 1
        }
        self._free = [place for place, cells in self._cells.items() if cells]
        self._keys: list[str] = []

    def lines(self, files: str) -> Iterator[str]:
        if not self._rows or len(self._table.columns) < 2:
            raise InputError(f"{self._table.path}: is in no known format, and is not a table")
        time = self._find_time()
        columns = list(self._readings(time) if time else self._detectors())
        yield "# A draft: every line is a guess. Correct it, then run `kinewave inspect` on it."
        yield f"files = {_text(files)}"
        yield from (*self._keys, "", "[columns]", *columns)
        if unused := [self._heading(place) for place in self._free]:
            yield from ("", f"# Not used: {', '.join(unused[:40])}")

    def _heading(self, place: int) -> str:
        return _text(self._table.headings[place])

    def _name(self, place: int) -> str:
        """With a break where camelCase has one."""
        return column_name(re.sub("(?<=[a-z])(?=[A-Z])", "_", self._table.headings[place]))

    def _named(self, pattern: str) -> list[int]:
        return [place for place in self._free if re.search(pattern, self._name(place))]

    def _take(self, places: list[int]) -> int | None:
        if places:
            self._free.remove(places[0])
        return places[0] if places else None

    def _is_numeric(self, place: int) -> bool:
        cells = self._cells[place][:200]
        return sum(_number(cell) is not None for cell in cells) > len(cells) / 2

    def _high(self, places: list[int]) -> float:
        cells = (cell for place in places[:20] for cell in self._cells[place])
        numbers = sorted(x for x in map(_number, cells) if x and x > 0)
        return numbers[int(0.95 * (len(numbers) - 1))] if numbers else 0

    def _find_time(self) -> list[int]:
        """One column, or a date and a time of day."""
        clocks = [x for x in self._free if is_time_of_day(self._cells[x][0])]
        dates = [x for x in self._free if _time_s(self._cells[x][0])]
        if any(_time_s(self._table.headings[place]) for place in dates):
            raise InputError(f"{self._table.path}: has no header; add a line of column names")

        def merit(place: int) -> tuple[bool, bool, bool]:
            name, varies = self._name(place), len(set(self._cells[place])) > 1
            is_named = bool(re.search("time|date|stamp|tijd|zeit|fecha", name))
            return is_named or not self._is_numeric(place), varies, not START_NAME.search(name)

        found = [max(places, key=merit) for places in (dates, clocks) if places]
        if dates and any((_time_s(x) or 0) % 86_400 for x in self._cells[found[0]][:200]):
            del found[1:]
        self._free = [place for place in self._free if place not in found]
        return found

    def _time_lines(self, time: list[int]) -> Iterator[str]:
        names = [self._heading(place) for place in time]
        is_start = START_NAME.search(" ".join(names))
        self._keys += [
            '# timezone = "Europe/Berlin"  # for times that name none; otherwise the site\'s',
            f'time_marks = "{"start" if is_start else "end"}"  # of the period: "start" or "end"',
        ]
        first = self._cells[time[0]]
        if is_time_of_day(first[0]):
            named = date_in_name(self._table.path)
            self._keys += [
                f'date = "{FROM_FILE_NAME}"' if named else "# date = 2025-04-01  # needed"
            ]
        elif _time_s(first[0]) != _time_s(first[0], "month-first") and not date_orders(first):
            self._keys += ['# date_order = "day-first"  # or "month-first"; one is needed']
        yield f"time = {{ column = [{', '.join(names)}] }}" if time[1:] else f"time = {names[0]}"

    def _period_s(self, time: list[int], series: list[int]) -> int | None:
        order: DateOrder = next(iter(date_orders(self._cells[time[0]])), "day-first")
        times_s = defaultdict(set)
        for cells in self._rows:
            date = cells[time[0]] if time[1:] else "2000-01-01"
            if time_s := _time_s(join_date_and_time(date, cells[time[-1]]), order):
                times_s[tuple(cells[place] for place in series)].add(time_s)
        gaps = Counter(round(b - a) for x in times_s.values() for a, b in pairwise(sorted(x)))
        return gaps.most_common(1)[0][0] if gaps else None

    def _measured(self) -> dict[str, tuple[str, list[int]]]:
        """For each field: its column or a pattern of columns, and their places."""
        found = {}
        for field, pattern in _MEASURED.items():
            named = [x for x in self._named(pattern) if not _NOT_MEASURED.search(self._name(x))]
            if not (places := list(filter(self._is_numeric, named))):
                continue
            shapes = [re.sub(r"\d+", "{lane}", self._table.headings[x]) for x in places]
            if shapes.count(shapes[0]) > 1 and shapes[0].count("{lane}") == 1:
                places = [x for x, shape in zip(places, shapes, strict=True) if shape == shapes[0]]
                found[field] = shapes[0], places
            else:
                found[field] = self._table.headings[places[0]], places[:1]
            self._free = [place for place in self._free if place not in found[field][1]]
        return found

    def _id_place(self) -> int | None:
        return self._take([place for pattern in _IDS for place in self._named(pattern)])

    def _named_after_file(self, id_field: str) -> str:
        return f"{id_field} = {{ value = {_text(self._table.path.name.partition('.')[0])} }}"

    def _readings(self, time: list[int]) -> Iterator[str]:
        yield from self._time_lines(time)
        measured = self._measured()
        if "speed_kmh" in measured and not measured.keys() & {"flow_vph", "occupancy_pct"}:
            for place_patterns in (_PROBE_POINT, _PROBE_STRETCH):
                if all(map(self._named, place_patterns.values())):
                    yield from self._probe_place(place_patterns)
                    yield self._value_line("speed_kmh", *measured["speed_kmh"], None)
                    return
        others = {name: self._take(self._named(pattern)) for name, pattern in _OTHERS.items()}
        is_matrix = not measured and self._free and all(map(self._is_numeric, self._free))
        is_route = "travel_time_s" in measured and "occupancy_pct" not in measured
        id_field = "route_id" if is_route else "detector_id"
        if is_matrix and not self._named(_IDS[0]):
            stem = column_name(self._table.path.name)
            field = next((x for x, y in _MEASURED.items() if re.search(y, stem)), "speed_kmh")
            is_route = field == "travel_time_s"
            id_field, places, self._free = "route_id" if is_route else "detector_id", self._free, []
            yield f"# No heading says what the values are. They are taken for {field}."
            if places[1:]:
                measured[field] = f"{{{id_field}}}", places
            else:
                measured[field] = self._table.headings[places[0]], places
                yield self._named_after_file(id_field)
        elif (place := self._id_place()) is not None:
            others = {id_field: place} | others
        else:
            yield self._named_after_file(id_field)
        series = {name: place for name, place in others.items() if place is not None}
        yield from (f"{name} = {self._heading(place)}" for name, place in series.items())
        period_s = self._period_s(time, list(series.values()))
        if is_route:
            yield self._value_line("travel_time_s", *measured["travel_time_s"], period_s)
            if "flow_vph" in measured:
                yield f"samples = {_text(measured['flow_vph'][0])}"
            return
        if period_s:
            yield f"period_s = {{ value = {period_s} }}  # the time between the rows"
        else:
            yield "# period_s = { value = 60 }  # needed for counts and start times"
        for field in ("flow_vph", "speed_kmh", "occupancy_pct"):
            if field in measured:
                yield self._value_line(field, *measured[field], period_s)
            else:
                yield f'# {field} = ""'

    def _probe_place(self, patterns: dict[str, str]) -> Iterator[str]:
        """No id is taken: it may be a vehicle's."""
        for field, pattern in patterns.items():
            if (place := self._take(self._named(pattern))) is None:
                continue
            if field.endswith("_km"):
                unit = "km" if "km" in self._name(place) else "mi"
                yield f'{field} = {{ column = {self._heading(place)}, unit = "{unit}" }}'
            else:
                yield f"{field} = {self._heading(place)}"

    def _value_line(self, field: str, column: str, places: list[int], period_s: int | None) -> str:
        name, high = column_name(column), self._high(places)
        if field == "speed_kmh":
            is_mph = "mph" in name or (high < 82 and not _METRIC.search(name))
            unit, others = ("mph", "km/h") if is_mph else ("km/h", "mph")
        elif field == "flow_vph":
            is_rate = re.search("vph|veh_h|hour|rate", name) or high * 3600 > 12_000 * (
                period_s or 60
            )
            unit, others = ("veh/h", "count") if is_rate else ("count", "veh/h")
        elif field == "occupancy_pct":
            unit, others = ("fraction", "%") if high <= 1 else ("%", "fraction")
        else:
            unit, others = ("min", "s") if "min" in name else ("s", "min")
        source = f'{{ column = {_text(column)}, unit = "{unit}" }}'
        return f'{field} = {source}  # or "{others}"; most are up to {high:g}'

    def _detectors(self) -> Iterator[str]:
        place = self._id_place()
        found = {name: self._take(self._named(pattern)) for name, pattern in _PLACES.items()}
        if found["position_km"] is None and found["lat"] is None:
            yield "# No column of times was found. Name it, and say how it is written, such as:"
            yield '# time = { column = ["day", "hour"], format = "%y%m%d %H" }'
        for name, at in {"detector_id": place, **found}.items():
            if name == "position_km" and at is not None:
                unit = "mi" if re.search("mile|mp$|pm$", self._name(at)) else "km"
                yield f'{name} = {{ column = {self._heading(at)}, unit = "{unit}" }}'
            elif at is not None:
                yield f"{name} = {self._heading(at)}"

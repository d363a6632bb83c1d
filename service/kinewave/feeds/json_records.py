"""Records from JSON Lines, or from one JSON array as it would be posted."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

from kinewave.feeds.account import MISSING
from kinewave.feeds.conventions import Conventions
from kinewave.feeds.decode import ProbeReport, decode_record, optional_time
from kinewave.feeds.missing import VALUE_FIELDS, Codes
from kinewave.feeds.reading import Deliveries, Reading
from kinewave.feeds.records import Event, count_of_values
from kinewave.tables.repeated_hour import RepeatedHour, TimedRow
from kinewave.tables.table import Reject, ignore
from kinewave.tables.times import time_candidates_s
from kinewave.tables.values import BadValueError

Items = Callable[[Reject], Iterable[tuple[int, object]]]  # gives them anew, with their numbers

_SERIES = ("detector_id", "route_id", "lane", "revision")
_ID_FIELD = re.compile(r'"(detector|route|event)_id"')


def has_record_ids(head: str) -> bool:
    """Or the fields of a probe speed, or no field at all, as an empty list has."""
    is_probe = '"speed_kmh"' in head and ('"from_km"' in head or '"heading_deg"' in head)
    return is_probe or bool(_ID_FIELD.search(head)) or '":' not in head.replace(" ", "")


def _timed_items(items: Items, name: str, reading: Reading) -> Iterator[TimedRow]:
    for number, fields in items(ignore):
        if isinstance(fields, dict):
            with suppress(BadValueError):
                series = tuple(str(fields.get(x)) for x in _SERIES)
                yield number, series, time_candidates_s(fields.get(name), reading.zone)


def json_records(items: Items, conventions: Conventions, reading: Reading) -> Deliveries:
    reading.zone = conventions.zone or reading.zone
    codes = {name: Codes(name, conventions, reading) for name in VALUE_FIELDS}
    times, receipts = (
        RepeatedHour(partial(_timed_items, items, name, reading), reading.zone, reading.arrived_s)
        for name in ("time", "received")
    )

    def receipt_s(number: int, fields: object) -> float | None:
        assert isinstance(fields, Mapping)
        return optional_time(fields, "received", reading.zone, partial(receipts.settle, number))

    def settle(number: int, fields: object, candidates_s: Sequence[float]) -> float | None:
        if conventions.skip_repeated_hour:
            return None
        return times.settle(number, candidates_s, receipt_s(number, fields))

    for number, fields in items(reading.leave_out_line):
        values = 1
        try:
            if isinstance(fields, dict):
                given = [name for name in VALUE_FIELDS if fields.get(name) not in (None, "")]
                values = 1 if fields.get("event_id") else len(given)
                fields |= {x: None for x in given if codes[x].is_code_in_json(fields[x])}
            record = decode_record(fields, reading.zone, settle=partial(settle, number, fields))
            if not isinstance(record, ProbeReport):
                record = reading.check.adopt(record)
            received_s = receipt_s(number, fields)
            if isinstance(record, ProbeReport):
                yield from ((part, received_s) for part in reading.take_probe(record))
                continue
        except BadValueError as error:
            reading.leave_out(number, error, values)
        else:
            reading.good += 1
            if isinstance(record, Event):
                reading.account.used += 1
            else:
                reading.drop(MISSING, values - count_of_values(record))
            yield record, received_s

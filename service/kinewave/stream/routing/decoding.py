"""A message's bytes as records that fit the site, or as the reason why they are none."""

from collections.abc import Sequence
from functools import partial
from zoneinfo import ZoneInfo

import msgspec

from kinewave.feeds.decode import ProbeReport, decode_record, encode_record
from kinewave.feeds.probes.placing import OffRoadError
from kinewave.feeds.probes.privacy import WITHHELD, anonymous, may_be_probe
from kinewave.feeds.records import Event, ProbeSpeed, Record, Source, source_of
from kinewave.feeds.site_check import SiteCheck, UnknownIdError
from kinewave.road.network import Site
from kinewave.stream.backends.protocols import EVENTS, PROBES, Entry
from kinewave.stream.formats.actions import read_commit, read_mark
from kinewave.stream.formats.logbook import read_entry
from kinewave.stream.routing.clock import Refusal
from kinewave.tables.json_text import parse_json
from kinewave.tables.times import HOUR_S, nearest_pass
from kinewave.tables.values import BadValueError


def check_fit(check: SiteCheck, record: Record | ProbeReport) -> Sequence[Record]:
    """The record as the site knows it. Only a probe speed over several links gives several."""
    if isinstance(record, ProbeReport):
        return check.place(record)
    if isinstance(record, Event) and record.withdrawn:
        return [record]  # It can be withdrawn even after an edit has taken its place away.
    return [check.adopt(record)]


def placed_probe(records: Sequence[Record]) -> bytes | None:
    """A message that gives these parts of a probe speed again, and holds nothing else."""
    first, last = records[0], records[-1]
    if isinstance(first, ProbeSpeed) and isinstance(last, ProbeSpeed):
        return msgspec.json.encode(encode_record(first) | {"to_km": last.to_km})
    return None


def is_by_an_operator(entry: Entry) -> bool:
    """Whether it is a logbook entry, or belongs to an action."""
    readers = read_mark, read_commit, read_entry
    return entry.place.topic == EVENTS and any(read(entry.value) for read in readers)


class MessageDecoder:
    def __init__(self, site: Site, on_data_clock: bool = False) -> None:
        self._zone, self._check = ZoneInfo(site.settings.timezone), SiteCheck(site)
        self._on_data_clock = on_data_clock
        # The data's clock has yet to hear of the measurements that were decoded last.
        self._last_s = 0.0
        self._last_of_s: dict[Source, float] = {}

    def records(self, fields: object, now_s: float) -> Sequence[Record]:
        """They came at `now_s`, by the service's clock. BadValueError if they are no record."""
        if not self._on_data_clock:
            return check_fit(self._check, decode_record(fields, self._zone, now_s))
        settle = partial(self._pass_on_data_clock, fields, now_s)
        records = check_fit(self._check, decode_record(fields, self._zone, now_s, settle))
        if not isinstance(record := records[0], Event):
            self._last_s = self._last_of_s[source_of(record)] = record.time_s
        return records

    def _pass_on_data_clock(
        self, fields: object, now_s: float, candidates_s: Sequence[float]
    ) -> float | None:
        """Each source goes by its own last time, so one with a wrong clock misleads no other."""
        record = check_fit(self._check, decode_record(fields, self._zone, settle=min))[0]
        last_s = self._last_s
        if not isinstance(record, Event):
            last_s = self._last_of_s.get(source_of(record), last_s)
        # On this clock every new reading is in the future, so simply the nearer pass is meant.
        return nearest_pass(candidates_s, max(now_s, last_s), ahead_s=HOUR_S / 2)

    def decode(self, value: bytes, now_s: float) -> Sequence[Record] | Refusal:
        """An event with no `time` is entered at `now_s`."""
        try:
            return self.records(parse_json(value), now_s)
        except UnknownIdError as error:
            return Refusal("unknown", str(error))
        except OffRoadError as error:
            return Refusal("off_road", str(error))
        except BadValueError as error:
            return Refusal("malformed", str(error))

    def read(self, entry: Entry, now_s: float) -> tuple[Entry, Sequence[Record | Refusal]]:
        """Also the entry as it may be stored or shown: with nothing that names a vehicle."""
        found = self.decode(entry.value, now_s)
        if not isinstance(found, Refusal):
            placed = placed_probe(found)
            return entry._replace(value=placed) if placed else entry, found
        if is_by_an_operator(entry):  # A note may well speak of a vehicle.
            return entry, [found]
        if entry.place.topic == PROBES or may_be_probe(entry.value):
            entry = entry._replace(value=anonymous(entry.value))
            if entry.value == WITHHELD:  # The reason may quote it.
                found = Refusal("malformed", "a record is one JSON object with named fields")
        return entry, [found]

    def misfit(self, event: Event) -> str | None:
        try:
            check_fit(self._check, event)
        except BadValueError as error:
            return str(error)
        return None

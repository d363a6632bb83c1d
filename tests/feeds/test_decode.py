import json
from contextlib import suppress
from dataclasses import replace
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinewave.feeds.decode import decode_record, encode_record
from kinewave.feeds.records import Event, LoopReading, TravelTime
from kinewave.feeds.site_check import SiteCheck, UnknownIdError
from kinewave.road.network import Link
from kinewave.tables.json_text import parse_json
from kinewave.tables.values import BadValueError
from support.feed_files import MAIN, site_of, utc

ZONE = ZoneInfo("Europe/Amsterdam")
NOON = utc("2024-07-09T12:00")
LOOP = {"time": "2024-07-09T12:00:00Z", "detector_id": "d", "speed_kmh": 80}
TRIP = {"time": "2024-07-09T12:00:00Z", "route_id": "r", "travel_time_s": 80}
EVENT = {"time": NOON, "event_id": "e", "kind": "lane_closure", "link_id": "main", "lanes": 1}


def test_the_fields_say_which_kind_a_record_is():
    assert decode_record(LOOP, ZONE) == LoopReading(NOON, "d", speed_kmh=80)
    assert decode_record(TRIP, ZONE) == TravelTime(NOON, "r", 80, 1)
    assert decode_record(EVENT, ZONE) == Event(NOON, "e", "lane_closure", "main", NOON, lanes=1)


def test_numbers_become_identifiers_and_text_becomes_numbers():
    fields = {"time": "2024-07-09 14:00", "detector_id": 7, "lane": 2, "flow_vph": "1200.5"}
    assert decode_record(fields | {"speed_kmh": -1}, ZONE) == LoopReading(
        NOON, "7", 1200.5, lane="2"
    )


def test_only_an_event_may_leave_its_time_to_the_receiver():
    assert decode_record(EVENT | {"time": None}, ZONE, now_s=NOON + 5).start_s == NOON + 5
    with pytest.raises(BadValueError, match="time is missing"):
        decode_record(LOOP | {"time": None}, ZONE, now_s=NOON)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ([LOOP], "an object with named fields, not a list"),
        ({"time": NOON}, "needs detector_id, route_id or event_id"),
        (LOOP | TRIP, "either detector_id or route_id"),
        (LOOP | {"speed_kmh": None}, "needs flow_vph, speed_kmh or occupancy_pct"),
        (LOOP | {"speed_kmh": 400}, "speed_kmh is 400, outside the possible 0 to 250"),
        (LOOP | {"speed_kmh": True}, "speed_kmh is True, not a number"),
        (LOOP | {"speed_kmh": float("nan")}, "outside the possible"),
        (LOOP | {"flow_vph": 10**400}, "outside the possible"),
        (LOOP | {"flow_vph": "1,200"}, "decimal or a thousands comma"),
        (LOOP | {"occupancy_pct": 101}, "occupancy_pct is 101"),
        (LOOP | {"period_s": 0}, "period_s is 0"),
        (LOOP | {"detector_id": "a\nb"}, "control characters"),
        (LOOP | {"detector_id": "x" * 201}, "longer than 200"),
        (LOOP | {"time": "noon"}, "time is 'noon', not a time"),
        (LOOP | {"time": "2024-10-27T02:30:00"}, "occurs twice"),
        (LOOP | {"time": "2024-03-31T02:30:00"}, "does not exist"),
        (LOOP | {"time": "03/04/2024 10:00"}, "day first or month first"),
        (LOOP | {"time": "9999-01-01T00:00:00Z"}, "outside the years"),
        (TRIP | {"travel_time_s": 0}, "travel_time_s is 0"),
        (TRIP | {"samples": 1.5}, "not a whole number"),
        (EVENT | {"kind": "parade"}, "use one of lane_closure"),
        (EVENT | {"lanes": None}, "lane_closure event needs lanes"),
        (EVENT | {"factor": 2}, "factor does not apply"),
        (EVENT | {"end": NOON}, "end is not after start"),
        (EVENT | {"from_km": 2, "to_km": 1}, "to_km is before from_km"),
        (EVENT | {"withdrawn": "perhaps"}, "not true or false"),
    ],
)
def test_a_refusal_gives_its_reason(fields, reason):
    with pytest.raises(BadValueError, match=reason):
        decode_record(fields, ZONE)


@pytest.mark.parametrize("data", [b"", b"{", b'{"a": "\xff"}', b"[" * 100_000, b'{"a": NaN}'])
def test_broken_json_is_refused(data):
    with pytest.raises(BadValueError, match="JSON"):
        decode_record(parse_json(data), ZONE)


@pytest.mark.parametrize(
    ("fields", "error", "reason"),
    [
        (LOOP | {"detector_id": "x"}, UnknownIdError, "no detector 'x'"),
        (TRIP | {"route_id": "x"}, UnknownIdError, "no route 'x'"),
        (EVENT | {"link_id": "x"}, UnknownIdError, "no link 'x'"),
        (EVENT | {"to_km": 3.5}, BadValueError, "runs from km 0.000 to 3.000"),
        (EVENT | {"lanes": 4}, BadValueError, "has 3"),
        (
            EVENT | {"kind": "turn_fraction", "lanes": None, "to_link_id": "far", "fraction": 0.2},
            BadValueError,
            "does not lead to 'far'",
        ),
    ],
)
def test_a_record_must_fit_the_site(fields, error, reason):
    check = SiteCheck(replace(site_of("d"), links=(MAIN, Link("far", "x", "y", 1))))
    for fitting in (LOOP, TRIP, EVENT):
        check.check(decode_record(fitting, ZONE))
    with pytest.raises(error, match=reason):
        check.check(decode_record(fields, ZONE))


ANY_VALUE = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.floats(0, 100),
    st.text(max_size=12),
    st.datetimes().map(str),
    st.lists(st.none(), max_size=1),
)
NAMES = st.sampled_from(
    [*LOOP, *TRIP, *EVENT, "lane", "period_s", "samples", "start", "end", "to_km", "description"]
)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.sampled_from([LOOP, TRIP, EVENT]), st.dictionaries(NAMES, ANY_VALUE, max_size=2))
def test_whatever_is_accepted_survives_being_sent_on(fields, changes):
    with suppress(BadValueError):
        fields = encode_record(decode_record(fields | changes, ZONE))
    sent = encode_record(
        decode_record(parse_json(json.dumps(fields, allow_nan=False).encode()), ZONE)
    )
    assert sent == fields or fields in (LOOP, TRIP, EVENT)

"""A higher `revision` replaces a record, by every way in."""

import hashlib
import itertools
import json
import sqlite3
from contextlib import closing
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec
import pyarrow as pa
import pytest

from kinewave.feeds.decode import decode_record, encode_record
from kinewave.feeds.files import read_memory_table
from kinewave.feeds.live.outbox import Outbox
from kinewave.feeds.records import LoopReading, ProbeSpeed, Record, TravelTime, current
from kinewave.tables.memory import MemoryTable
from kinewave.tables.values import BadValueError
from support.api import DETECTOR, minute, running, small_site, traffic
from support.commands import run
from support.feed_files import records_of, site_of, utc, write
from support.servers import wait_until

SITE, ZONE, NOON = site_of("a"), ZoneInfo("UTC"), utc("2024-07-09T12:00")
WRONG, RIGHT = LoopReading(NOON, "a", 900, 15), LoopReading(NOON, "a", 900, 115.6, revision=1)
TRIP = TravelTime(NOON, "r", 80, revision=2)
RECORDS = [WRONG, RIGHT, TRIP]
COLUMNS = ("time", "detector_id", "route_id", "flow_vph", "speed_kmh", "travel_time_s", "revision")


def test_only_the_highest_revision_of_a_source_lane_and_time_is_current():
    replaced = [WRONG, TravelTime(NOON, "r", 70), TravelTime(NOON, "r", 75, revision=1)]
    for records in itertools.permutations([*replaced, RIGHT, TRIP]):
        assert set(current(records)) == {RIGHT, TRIP}
    others = [
        LoopReading(NOON, "a", 900, lane="1"),
        LoopReading(NOON + 60, "a", 900),
        LoopReading(NOON, "r", 900),
        TravelTime(NOON, "r", 81, revision=2),
        ProbeSpeed(NOON, "a", 0, 1, 50),
    ]
    assert current(iter([*others, RIGHT, TRIP])) == [*others, RIGHT, TRIP]


def test_an_original_is_encoded_without_a_revision():
    for record in RECORDS:
        assert decode_record(encode_record(record), ZONE) == record
        packed = msgspec.msgpack.encode(record)
        assert msgspec.msgpack.decode(packed, type=Record) == record
        assert (b"revision" in packed) == ("revision" in encode_record(record)) == (record != WRONG)


@pytest.mark.parametrize("record", [RIGHT, TRIP])
def test_a_revision_is_a_whole_number_from_zero(record):
    def decoded(revision):
        return decode_record(encode_record(record) | {"revision": revision}, ZONE).revision

    assert [decoded(x) for x in (None, "", "3", 3.0, 1720526400123)] == [0, 0, 3, 3, 1720526400123]
    for bad in (-1, "-1", 1.5, True, "new", [1], float("nan"), 10**400):
        with pytest.raises(BadValueError, match="revision is "):
            decoded(bad)


def test_files_and_tables_keep_a_correction_without_a_warning(tmp_path, caplog):
    rows = [{name: encode_record(x).get(name) for name in COLUMNS} for x in RECORDS]
    lines = [",".join("" if x is None else str(x) for x in row.values()) for row in rows]
    table = write(tmp_path, "\n".join([",".join(COLUMNS), *lines]))
    assert records_of(SITE, table) == RECORDS
    assert records_of(SITE, write(tmp_path, "\n".join(map(json.dumps, rows)))) == RECORDS
    in_memory = MemoryTable(Path("table"), pa.Table.from_pylist(rows))
    assert [x for x, _ in read_memory_table(in_memory, SITE)] == RECORDS
    assert not caplog.records


def corrected_minutes(count):
    return "time,detector_id,speed_kmh,revision\n" + "".join(
        f"{NOON + 60 * x},a,15,\n{NOON + 60 * x},a,115.6,1\n" for x in range(count)
    )


def test_a_long_table_may_correct_every_row_and_names_a_bad_revision(tmp_path, caplog):
    records = records_of(SITE, write(tmp_path, corrected_minutes(300)))
    assert [(x.speed_kmh, x.revision) for x in records] == [(15, 0), (115.6, 1)] * 300
    assert not caplog.records
    assert records_of(SITE, write(tmp_path, corrected_minutes(300) + f"{NOON},a,1,-1")) == records
    assert "line 602: revision is -1, outside the possible 0 to" in caplog.text


@pytest.mark.parametrize(
    ("shared_rows", "expected"),
    [
        ("classes", [(None, 30, 0), (None, 70, 1)]),
        ("lanes", [("1", 10, 0), ("2", 20, 0), ("1", 30, 1), ("2", 40, 1)]),
    ],
)
def test_each_revision_has_its_own_classes_and_lanes(shared_rows, expected, tmp_path):
    rows = [f"{NOON},a,{flow},{int(flow > 20)}" for flow in (10, 20, 30, 40)]
    write(tmp_path, "\n".join(["t,id,q,version", *rows]))
    columns = 'time = "t"\ndetector_id = "id"\nflow_vph = "q"\nrevision = "version"'
    mapping = f'files = "data"\nshared_rows = "{shared_rows}"\n[columns]\n{columns}'
    records = records_of(SITE, write(tmp_path, mapping, "mapping"))
    assert [(x.lane, x.flow_vph, x.revision) for x in records] == expected


def test_inspection_judges_the_corrected_values(tmp_path, capsys):
    run("inspect", write(tmp_path, corrected_minutes(9).replace(",15,", ",200,")))
    report = " ".join(capsys.readouterr().out.split())
    assert "Corrections 9 records" in report
    assert "free speed: 116 km/h" in report


def test_a_feed_sends_a_correction_and_knows_what_an_earlier_release_sent(tmp_path):
    fields = {"type": "loop", "time_s": NOON, "detector_id": "a", "flow_vph": 900, "speed_kmh": 15}
    fields |= {"occupancy_pct": None, "period_s": None, "lane": None}
    digest = hashlib.blake2b(msgspec.msgpack.encode(fields), digest_size=8).digest()
    with closing(Outbox(tmp_path / "state", "feed")) as outbox:
        outbox.add("file", "1", [])
        with closing(sqlite3.connect(tmp_path / "state")) as database, database:
            database.execute("UPDATE origins SET digests = ?", [digest])
        restored = msgspec.structs.replace(WRONG, revision=2)
        outbox.add("file", "2", [WRONG, RIGHT, restored])
        assert list(outbox.waiting()) == [[RIGHT, restored]]


@pytest.mark.usefixtures("brisk")
def test_a_posted_correction_revises_what_the_service_shows(tmp_path):
    site = small_site()
    records = [x for x in traffic(site, 1, 4) if x.get("detector_id") not in (None, DETECTOR)]
    wrong = {"time": minute(4), "detector_id": DETECTOR, "flow_vph": 3000, "speed_kmh": 15}
    with running(site, tmp_path) as api:

        def shown_kmh():
            detectors = api.json("/v1/detectors")["detectors"]
            return next(x["speed_kmh"] for x in detectors if x["detector_id"] == DETECTOR)

        api.feed([*records, wrong])
        wait_until(lambda: shown_kmh() == 15)
        right = wrong | {"speed_kmh": 115.6, "revision": 1}
        response = api.post("/v1/readings", json=[right, right | {"revision": -1}])
        assert "revision is -1" in response.json()["rejected"][0]["reason"]
        wait_until(lambda: shown_kmh() != 15)
        assert shown_kmh() == 115.6

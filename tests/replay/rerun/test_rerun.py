"""A day that the real service archived, with late records, events and a restart, run again."""

import json
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from kinewave.cli import build_app
from kinewave.errors import InputError
from kinewave.feeds.decode import encode_record
from kinewave.feeds.files import read_files
from kinewave.tables.times import format_time
from kinewave.traffic.field import QUANTITIES
from kinewave_replay.synthetic.conditions import Conditions
from support.api import closure, minute, running, small_site, traffic

DAY = "2026-03-03"
SETTINGS = {"max_late_s": 180, "history_hours": 0.05}
LAST = 16  # the last minute that is final, and so archived, when the clock stands at 20
FLOWING = Conditions("busy", demand=0.7)


def rows_of(answer, **more):
    return [{"time": step["time"], **row, **more} for step in answer for row in step["segments"]]


def published(api, last):
    """What the service shows of the day up to a minute, as the rows of a run's files."""
    history = api.json("/v1/history", **{"from": minute(0), "to": minute(last)})
    forecasts = [api.json("/v1/forecasts", time=minute(n)) for n in range(0, last + 1, 5)]
    return {
        "estimates": rows_of(history["steps"]),
        "forecasts": [x for y in forecasts for x in rows_of(y["horizons"], issued=y["issued"])],
    }


def written(run):
    def as_text(row):
        return {
            x: format_time(y.timestamp()) if hasattr(y, "tzinfo") else y for x, y in row.items()
        }

    return {
        name: [as_text(row) for row in pq.read_table(run / f"{name}.parquet").to_pylist()]
        for name in ("estimates", "forecasts")
    }


def rerun(*words):
    result = CliRunner().invoke(build_app(), ["rerun", *map(str, words)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    site, data = small_site(), tmp_path_factory.mktemp("data")
    records = traffic(site, -3, 20, FLOWING)
    late = [x for x in records if x.get("detector_id") == "km0.25" and x["time"] == minute(6)]

    def between(first, last):
        return [x for x in records if minute(first) < x["time"] <= minute(last) and x not in late]

    with running(site, data, **SETTINGS) as api:
        api.feed(between(-10, 8))
        api.feed(late)
        api.put("/v1/events/crane", json=closure(start=minute(7)))
        api.put("/v1/events/next week", json=closure(start=minute(10_000)))
        api.feed(between(8, 12))
        api.delete("/v1/events/crane")
    with running(site, data, **SETTINGS) as api:
        api.feed(between(12, 20))
        yield SimpleNamespace(
            api=api,
            site=site,
            folder=data / "archive" / DAY,
            published=published(api, LAST),
            records=between(-1, LAST) + late,
        )


def test_a_day_runs_again_to_the_numbers_that_were_published(day, tmp_path):
    assert day.api.json("/v1/estimates", time=minute(7))["revision"] > 0
    said = rerun(day.folder, "--out", tmp_path)
    assert f"Ran 17 steps from {minute(0)} to {minute(LAST)}" in said
    assert "every estimate equals the published one" in said
    again = written(tmp_path)
    assert again["estimates"] == day.published["estimates"]
    # Later forecasts were issued from provisional estimates.
    early = [[x for x in y["forecasts"] if x["issued"] < minute(5)] for y in (again, day.published)]
    assert early[0] == early[1] != []
    assert (tmp_path / "report.html").exists()


def change_in_delay(said):
    verb, amount = re.search(r"The changes (add|save) ([\d,.]+) vehicle-hours", said).groups()
    return float(amount.replace(",", "")) * (1 if verb == "add" else -1)


def test_a_closure_that_held_nobody_up_cost_nothing_and_a_worse_one_adds_delay(day, tmp_path):
    assert change_in_delay(rerun(day.folder, "--out", tmp_path, "--without", "crane")) == 0
    for again, then in zip(written(tmp_path)["estimates"], day.published["estimates"], strict=True):
        assert again == then or then["time"] > minute(7)
    assert written(tmp_path) != day.published

    longer = closure(event_id="crane", time=minute(0), start=minute(7), end=minute(40))
    (events := tmp_path / "events.json").write_text(json.dumps([longer | {"capacity_vph": 1700}]))
    assert change_in_delay(rerun(day.folder, "--out", tmp_path, "--events", events)) > 200


def test_numbers_that_no_longer_come_out_the_same_are_reported(day, tmp_path):
    copy = shutil.copytree(day.folder, tmp_path / DAY)
    path = sorted(copy.rglob("estimates.parquet"))[3]
    table = pq.read_table(path)
    place = table.column_names.index(QUANTITIES[0])
    pq.write_table(table.set_column(place, QUANTITIES[0], [[0.0] * len(table)]), path)
    assert "1 of them differ" in rerun(copy, "--out", tmp_path / "run")


def test_mistakes_are_named_and_nothing_is_written(day, tmp_path):
    out = ["--out", tmp_path / "run"]
    for words, cause in (
        ([day.folder.parent, *out], f"not a day of an archive; name one such as .*{DAY}"),
        ([day.folder, *out, "--without", "crame"], "no event 'crame'; it has 'crane'"),
        ([day.folder, "--out", day.folder / "run"], "inside the archive"),
        ([day.folder, *out, "--events", next(day.folder.rglob("loop_*"))], "has measurements"),
    ):
        with pytest.raises(InputError, match=cause):
            rerun(*words)
    assert not list(tmp_path.iterdir())


def test_the_archived_inputs_are_files_that_replay_and_calibrate_can_read(day):
    found = read_files(sorted(day.folder.rglob("*_readings.parquet")), day.site)
    as_sent = (json.dumps(encode_record(record)) for record, _ in found)
    assert sorted(as_sent) == sorted(map(json.dumps, day.records))


def test_a_range_lists_the_events_that_acted_in_it(day):
    def acting(first, last):
        answer = day.api.json("/v1/events", **{"from": minute(first), "to": minute(last)})
        return [(event["event_id"], event["withdrawn"]) for event in answer["events"]]

    assert acting(0, 6) == acting(13, 20) == []
    assert acting(9, 9) == [("crane", False)]
    assert acting(0, 20) == [("crane", True)]


def test_a_damaged_archive_leaves_the_live_answers_alone(day, caplog):
    marker = day.folder.with_name("2026-03-02") / "format.json"
    sound = marker.read_bytes()
    marker.write_text("?")
    try:
        with running(day.site, day.folder.parents[2] / "other", archive=marker.parents[1]) as api:
            assert api.get("/v1/status").status_code == 200
            assert api.get("/v1/estimates", params={"time": minute(1)}).status_code == 503
    finally:
        marker.write_bytes(sound)
    assert str(marker) in caplog.text


def test_two_regions_and_a_new_calibration_run_again_exactly(tmp_path):
    site, settings = small_site(length_km=30), SETTINGS | {"region_segments": 150}
    records = traffic(site, 0, 10, FLOWING)
    with running(site, tmp_path, **settings) as api:
        api.feed([record for record in records if record["time"] <= minute(4)])
    calibrated = replace(site, calibration={"detectors": {"km0.25": {"free_speed_kmh": 95.0}}})
    with running(calibrated, tmp_path, **settings) as api:
        api.feed([record for record in records if record["time"] > minute(4)])
        shown = published(api, 6)
    assert len(list((tmp_path / "archive" / DAY).glob("region-*"))) == 2
    said = rerun(tmp_path / "archive" / DAY, "--out", tmp_path / "run")
    assert "every estimate equals the published one" in said
    assert written(tmp_path / "run") == shown

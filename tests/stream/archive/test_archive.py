"""The archive by itself, filled by the stand-in estimator."""

import shutil
from dataclasses import replace

import pyarrow.parquet as pq
import pytest

from kinewave.feeds.records import Event
from kinewave.road.grid import Grid
from kinewave.road.regions import Regions
from kinewave.stream.archive import folders
from kinewave.stream.archive.day import ArchivedDay
from kinewave.stream.archive.encoder import StepEncoder
from kinewave.stream.archive.folders import ArchiveError
from kinewave.stream.archive.reader import ArchiveReader
from kinewave.stream.archive.summarising import SummaryKeeper
from kinewave.stream.archive.tables import read_structs, struct_table
from kinewave.stream.archive.writer import ArchiveWriter
from kinewave.summaries.day import read_summary
from support.streaming import START, START_S, Digest, corridor, readings

SITE = corridor()
DAY = "2024-07-09"
DAY_MINUTES = 24 * 60


def write(folder, minutes, site=SITE, days=30, regions=1, index=0):
    """Archive the steps at these minutes after START, as a worker that has just started does."""
    cut = Regions(site, count=regions)
    writer, estimator = ArchiveWriter(folder, index, days), Digest(cut.regions[index].site)
    encoder = StepEncoder(cut, index)
    state, speeds = None, {}
    for minute in minutes:
        received = {record: record.time_s + 7 for record in readings([minute])}
        after, result = estimator.advance(state, START + minute, list(received))
        start = encoder.start(result.estimate.time_s, lambda before=state: before)
        step = encoder.encode(start, received, [], result, revision=2)
        if writer.has(step.day, step.time_s):
            encoder.skip()
        writer.write(step)
        state, speeds[minute] = after, result.estimate.speed_kmh.tolist()
    return speeds


def read(folder, site=SITE):
    reader = ArchiveReader(folder, Grid(site))
    results = [result for _, result in reader.results(reader.times_s(0, 2**32))]
    return {(x.estimate.time_s - START_S) // 60: x.estimate.speed_kmh.tolist() for x in results}


def parts(folder):
    region = folder / DAY / "region-0"
    return [str(part.folder.relative_to(region)) for part in folders.list_parts(region)]


def test_an_hour_that_is_over_becomes_one_set_of_tables_that_any_tool_reads(tmp_path):
    speeds = write(tmp_path, [58, 59, 60])
    assert read(tmp_path) == speeds
    hour = "20240709T115800Z-20240709T115900Z"
    assert parts(tmp_path) == [hour, "open/20240709T120000Z-20240709T120000Z"]
    loops = pq.read_table(tmp_path / DAY / "region-0" / hour / "loop_readings.parquet").to_pylist()
    assert [(x["time"].timestamp(), x["detector_id"], x["speed_kmh"]) for x in loops] == [
        (x.time_s, x.detector_id, x.speed_kmh) for x in readings([58, 59])
    ]
    assert {(x["received"] - x["time"]).total_seconds() for x in loops} == {7}


def test_steps_that_are_offered_again_after_a_crash_are_kept_once(tmp_path):
    first = write(tmp_path, [58, 59, 60])
    again = write(tmp_path, [59, 60, 61])
    assert again[60] != first[60]
    assert read(tmp_path) == first | {61: again[61]}
    day = ArchivedDay(tmp_path / DAY)
    assert [bool(step.start) for step in day.steps(day.regions[0])] == [True, False, False, True]


def test_a_crash_while_an_hour_is_being_closed_loses_and_doubles_nothing(tmp_path, monkeypatch):
    speeds = write(tmp_path, [58, 59])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(folders, "remove_whole", lambda folder: 1 / 0)
        write(tmp_path, [60])
    assert len(list(tmp_path.rglob("estimates.parquet"))) == 3
    assert read(tmp_path) == speeds
    speeds |= write(tmp_path, [60])
    assert len(list(tmp_path.rglob("estimates.parquet"))) == 2
    assert read(tmp_path) == speeds


def test_old_days_are_removed_and_nothing_else_in_the_folder(tmp_path):
    (tmp_path / "2020-01-01").mkdir()
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, [day * DAY_MINUTES for day in range(4)], days=2)
    kept = ["2020-01-01", "2024-07-10", "2024-07-11", "2024-07-12", "notes.txt"]
    assert sorted(path.name for path in tmp_path.iterdir()) == kept
    write(tmp_path, [400 * DAY_MINUTES], days=0)
    assert len(read(tmp_path)) == 4


def test_no_date_by_itself_removes_a_day_and_days_after_a_real_gap_do(tmp_path):
    write(tmp_path, [day * DAY_MINUTES for day in range(3)], days=2)
    write(tmp_path, [40 * DAY_MINUTES + x for x in (0, 1, 70)], days=2)
    assert len(folders.list_days(tmp_path)) == 4
    write(tmp_path, [day * DAY_MINUTES for day in range(41, 44)], days=2)
    assert [x.name for x in folders.list_days(tmp_path)] == [f"2024-08-{x}" for x in (19, 20, 21)]


def test_a_table_from_before_a_field_was_added_is_read_with_its_default():
    event = Event(START_S, "e", "road_closure", "main", START_S)
    table = struct_table(Event, [event]).drop_columns(["description", "end"])
    assert read_structs(Event, table) == [event]


def test_a_detours_links_are_archived_whole(tmp_path):
    way = "007", 'the "ring" road'
    event = Event(START_S, "e", "diversion", "main", START_S, share=0.3, via_link_ids=way)
    _, result = Digest(SITE).advance(None, START, [])
    encoder = StepEncoder(Regions(SITE), 0)
    step = encoder.encode(
        encoder.start(result.estimate.time_s, lambda: None), {}, [event], result, revision=0
    )
    ArchiveWriter(tmp_path, 0, 30).write(step)
    reader, day = ArchiveReader(tmp_path, Grid(SITE)), ArchivedDay(tmp_path / step.day)
    assert reader.events(0, 2**32) == list(reader.event_spans_s(0, 2**32)) == [event]
    assert [x.events for x in day.steps(day.regions[0])] == [[event]]


def test_days_are_local_and_the_hour_that_repeats_in_autumn_is_kept_twice(tmp_path):
    site = replace(SITE, settings=replace(SITE.settings, timezone="Europe/Amsterdam"))
    midnight = (1_729_980_000 - START_S) // 60  # 2024-10-27 00:00, which has 25 hours
    speeds = write(tmp_path, [midnight + x for x in (-1, 0, 150, 210, 1499, 1500)], site)
    assert read(tmp_path, site) == speeds
    steps = {x.name: len(list(x.rglob("steps.parquet"))) for x in folders.list_days(tmp_path)}
    assert steps == {"2024-10-26": 1, "2024-10-27": 4, "2024-10-28": 1}


def test_a_step_shows_once_every_region_has_it_and_only_on_the_same_segments(tmp_path):
    site = corridor(length_km=40)
    first = write(tmp_path, [1, 2], site, regions=2, index=0)
    second = write(tmp_path, [1], site, regions=2, index=1)
    [(minute, joined)] = read(tmp_path, site).items()
    for region, speeds in zip(Regions(site, count=2).regions, (first, second), strict=True):
        for cell, owned, speed in zip(region.cells, region.owned, speeds[minute], strict=True):
            assert not owned or joined[cell] == speed
    assert read(tmp_path, corridor(length_km=40.05)) == {}


def test_an_unknown_format_is_refused_by_readers_and_writers(tmp_path):
    write(tmp_path, [1])
    (tmp_path / DAY / "format.json").write_text('{"format": 99}')
    for use in (read, lambda x: write(x, [2]), lambda x: ArchivedDay(x / DAY)):
        with pytest.raises(ArchiveError, match=r"format\.json: archive format 99 is unknown"):
            use(tmp_path)


def test_a_damaged_step_is_named_and_set_aside_when_its_hour_is_closed(tmp_path):
    speeds = write(tmp_path, [58, 59])
    damaged = sorted(tmp_path.rglob("estimates.parquet"))[0]
    damaged.write_bytes(damaged.read_bytes()[:100])
    with pytest.raises(ArchiveError, match=r"115800Z/estimates\.parquet"):
        read(tmp_path)
    speeds |= write(tmp_path, [60])
    assert read(tmp_path) == {minute: speeds[minute] for minute in (59, 60)}
    assert len(list(tmp_path.rglob("*.damaged/estimates.parquet"))) == 1


def test_a_missing_table_or_first_state_is_named(tmp_path):
    write(tmp_path, [1])
    shutil.rmtree(tmp_path / DAY / "region-0" / "starts")
    day = ArchivedDay(tmp_path / DAY)
    with pytest.raises(ArchiveError, match="the state at the day's start is missing"):
        next(day.steps(day.regions[0]))
    next(tmp_path.rglob("estimates.parquet")).unlink()
    with pytest.raises(ArchiveError, match="is missing"):
        read(tmp_path)


def test_a_summary_waits_for_every_region_and_spans_an_edit(tmp_path):
    long = corridor(length_km=30)

    def summarised():
        SummaryKeeper(tmp_path).catch_up()
        summary = read_summary(tmp_path / "summaries" / f"{DAY}.npz")
        return summary.covered_s.sum() / 60, summary.to_km[-1]

    write(tmp_path, range(1, 7), long, regions=2, index=0)
    write(tmp_path, range(1, 4), long, regions=2, index=1)
    assert summarised() == (3, 30)
    write(tmp_path, range(4, 7), long, regions=2, index=1)
    assert summarised() == (6, 30)
    write(tmp_path, range(7, 10), corridor(length_km=32))
    assert summarised() == (9, 32)


def test_a_damaged_day_costs_no_other_day_its_summary(tmp_path, caplog):
    write(tmp_path, [1, 2, 3 * DAY_MINUTES])
    next((tmp_path / DAY).rglob("estimates.parquet")).write_bytes(b"torn")
    SummaryKeeper(tmp_path).catch_up()
    assert [path.stem for path in (tmp_path / "summaries").iterdir()] == ["2024-07-12"]
    assert f"{DAY} has no summary" in caplog.text

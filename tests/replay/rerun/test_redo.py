"""Late records, brought into the archive: its steps become those of a punctual feed."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from kinewave.cli import build_app
from kinewave.errors import InputError
from kinewave.feeds.records import LoopReading
from kinewave.road.folder import load_site, save_site
from kinewave.road.grid import Grid
from kinewave.stream.archive import folders, late, lock
from kinewave.stream.archive.reader import ArchiveReader
from kinewave.stream.archive.starts import newest_regions
from kinewave.summaries.day import read_summary
from kinewave.traffic.field import QUANTITIES
from kinewave.writing.drafts import UNFINISHED
from kinewave_replay.synthetic.conditions import Conditions
from support.api import DETECTOR, LINK, MIDNIGHT_S, closure, minute, running, small_site, traffic
from support.released import RELEASES, unpacked
from support.servers import wait_until

pytestmark = pytest.mark.usefixtures("brisk")

EVE, DAY = "2026-03-02", "2026-03-03"
BUSY = Conditions("busy", demand=0.7)
SHORT = {"max_late_s": 180}


def kinewave(*words):
    result = CliRunner().invoke(build_app(), [*map(str, words)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def between(records, first, last):
    return [x for x in records if minute(first - 1) < x["time"] <= minute(last)]


def send_late(api, records):
    name = 'kinewave_records_rejected_total{cause="too_late"}'
    total = api.metric(name) + len(records)
    assert len(api.post("/v1/readings", json=records).json()["rejected"]) == len(records)
    wait_until(lambda: api.metric(name) == total, "the late records")


def archived(archive, site):
    """Each step's revision and numbers, by its minute."""
    reader = ArchiveReader(archive, Grid(site))
    return {
        (x.estimate.time_s - MIDNIGHT_S) // 60: (
            revision,
            [getattr(x.estimate, name).tolist() for name in QUANTITIES],
        )
        for revision, x in reader.results(reader.times_s(0, 2**32))
    }


def numbers(archive, site):
    return {step: values for step, (_, values) in archived(archive, site).items()}


def replayed(site, records, folder, last):
    """What `kinewave replay` makes of all the records, up to a minute."""
    save_site(site, folder / "site")
    (folder / "all.jsonl").write_text("\n".join(map(json.dumps, records)))
    words = folder / "site", folder / "all.jsonl", "--out", folder / "run"
    kinewave("replay", *words, "--no-report", "--no-forecasts")
    table, count = pq.read_table(folder / "run/estimates.parquet"), Grid(site).cell_count
    steps = [(int(x.timestamp()) - MIDNIGHT_S) // 60 for x in table["time"].to_pylist()[::count]]
    values = [table[x].to_numpy().astype(np.float32).reshape(-1, count) for x in QUANTITIES]
    return {x: [y[row].tolist() for y in values] for row, x in enumerate(steps) if x <= last}


def rows(archive, name):
    paths = archive.glob(f"????-??-??/region-*/**/{name}.parquet")
    return sorted(map(repr, pa.concat_tables(map(pq.read_table, paths)).to_pylist()))


def files(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def assert_verifies(archive, out):
    for day in folders.list_days(archive):
        assert "every estimate equals the published one" in kinewave("rerun", day, "--out", out)


@pytest.fixture(scope="module")
def outage(tmp_path_factory):
    """All feeds are away from 23:56 to 00:04, and deliver at 00:12."""
    site, data = small_site(), tmp_path_factory.mktemp("outage")
    records = traffic(site, -8, 12, BUSY)
    with running(site, data, **SHORT) as api:
        api.feed(between(records, -8, -5))
        api.feed(between(records, 5, 12))
        send_late(api, between(records, -4, 4))
    return SimpleNamespace(site=site, data=data, punctual=replayed(site, records, data, 8))


@pytest.fixture
def archive(outage, tmp_path):
    return shutil.copytree(outage.data / "archive", tmp_path / "archive")


def test_an_outage_over_midnight_is_redone_and_what_was_issued_stays(outage, archive, tmp_path):
    before = archived(archive, outage.site)
    issued = {name: rows(archive, name) for name in ("forecasts", "travel_times")}
    said = kinewave("redo", archive)
    assert f"{EVE}: redid 4 steps from {minute(-4)} to {minute(-1)} with " in said
    assert f"{DAY}: redid 9 steps from {minute(0)} to {minute(8)} with " in said
    assert numbers(archive, outage.site) == outage.punctual
    for step, (revision, _) in archived(archive, outage.site).items():
        assert revision == before[step][0] + (step >= -4)
    assert {name: rows(archive, name) for name in issued} == issued
    assert_verifies(archive, tmp_path / "again")

    kinewave("summarise", archive, "--out", tmp_path / "fresh")
    for day in (EVE, DAY):
        own, fresh = (
            read_summary(x / f"{day}.npz") for x in (archive / "summaries", tmp_path / "fresh")
        )
        assert own.driven_veh_km.tolist() == fresh.driven_veh_km.tolist()
    done = files(archive)
    assert kinewave("redo", archive) == "No late records are waiting.\n"
    assert files(archive) == done


def test_one_day_after_the_other_gives_the_same(outage, archive):
    assert f"Late records of {DAY} still wait." in kinewave("redo", archive, "--day", EVE)
    assert numbers(archive, outage.site) != outage.punctual
    kinewave("redo", archive, "--day", DAY)
    assert numbers(archive, outage.site) == outage.punctual


def test_wherever_it_is_killed_each_day_is_whole_and_the_next_run_ends_the_job(
    outage, archive, tmp_path, monkeypatch
):
    old, states = numbers(archive, outage.site), []

    def looking_first(change):
        def look_and_change(path, *arguments, **options):
            is_seen = any(UNFINISHED not in str(x.parent) for x in (path, *arguments))
            if path.is_relative_to(archive) and is_seen and path.exists():
                states.append(shutil.copytree(archive, tmp_path / f"killed-{len(states)}"))
            return change(path, *arguments, **options)

        return look_and_change

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink"):
            patch.setattr(Path, name, looking_first(getattr(Path, name)))
        kinewave("redo", archive)
    new, eve_only = outage.punctual, old | {x: y for x, y in outage.punctual.items() if x < 0}
    found = [[old, eve_only, new].index(numbers(state, outage.site)) for state in states]
    assert found == sorted(found) and set(found) == {0, 1, 2}
    half_moved = states[found.index(2) + 6]
    assert (half_moved / "redoing").exists()
    assert_verifies(half_moved, tmp_path / "again")
    for state in (states[0], states[found.index(1) + 1], half_moved, states[-1]):
        kinewave("redo", state)
        assert archived(state, outage.site) == archived(archive, outage.site)
        assert rows(state, "loop_readings") == rows(archive, "loop_readings")
        assert files(state).keys() == files(archive).keys()


def test_mistakes_are_named(archive, monkeypatch):
    with pytest.raises(InputError, match=f"not an archive.*did you mean {archive}"):
        kinewave("redo", archive / DAY)
    with pytest.raises(InputError, match="--day is 'monday'"):
        kinewave("redo", archive, "--day", "monday")
    assert "2026-01-01: no late records are" in kinewave("redo", archive, "--day", "2026-01-01")
    monkeypatch.setattr(lock, "_TIDYING_WAIT_S", 0)
    for holding in (lock.redoing_alone, lock.without_redo):
        with holding(archive), pytest.raises(InputError, match="another redo or a backup"):
            kinewave("redo", archive)
    (damaged, *_) = late.list_files(archive / "late" / DAY)
    damaged.write_text("?")
    with pytest.raises(InputError, match=f"{damaged}: .* cannot be read"):
        kinewave("redo", archive)


def test_records_with_no_step_to_go_to_are_left_alone(outage, archive):
    shutil.rmtree(archive / "late")
    early, recent = (LoopReading(MIDNIGHT_S + x, DETECTOR, 900.0) for x in (-5 * 86_400, 530))
    late.keep(archive, "2026-02-26", {early: MIDNIGHT_S}, 180)
    late.keep(archive, DAY, {recent: MIDNIGHT_S + 720}, 180)
    before, said = files(archive), kinewave("redo", archive)
    assert "2026-02-26: the archive has no day as early" in said
    assert "Late records that still wait: 1." in said
    assert files(archive) == before


def test_the_running_service_shows_the_redone_steps_and_goes_on_writing(tmp_path):
    site, archive = small_site(), tmp_path / "archive"
    records = traffic(site, 50, 72, BUSY)
    wrong = next(x for x in between(records, 52, 52) if x.get("detector_id") == DETECTOR)
    place = {"link_id": LINK, "from_km": 1.0, "to_km": 1.0}
    records += [
        wrong | {"speed_kmh": 30, "revision": 1},
        {"time": minute(57), "speed_kmh": 20} | place,
    ]
    punctual = replayed(site, records, tmp_path, 68)
    *records, correction, probe = records

    def shown(step):
        answer = api.json("/v1/estimates", time=minute(step))
        (in_history,) = (x for x in api.json("/v1/history")["steps"] if x["time"] == minute(step))
        assert in_history["segments"] == answer["segments"]
        speeds_kmh = np.float32([x["speed_kmh"] for x in answer["segments"]])
        return answer["revision"], speeds_kmh.tolist()

    with running(site, tmp_path, **SHORT) as api:
        api.feed(between(records, 50, 53))
        api.feed(between(records, 56, 62))
        send_late(api, between(records, 54, 55))
        revision, speeds_kmh = shown(55)
        with lock.redoing_alone(archive):  # The hour ends while a redo runs.
            api.feed(between(records, 63, 65))
        assert not folders.parts_in(archive / DAY / "region-0")
        assert shown(55) == (revision, speeds_kmh)
        kinewave("redo", archive)
        assert (
            shown(55) == (revision + 1, numbers(archive, site)[55][0]) != (revision + 1, speeds_kmh)
        )

        api.feed(between(records, 66, 68))
        assert_verifies(archive, tmp_path / "again")
        api.feed(between(records, 69, 72))
        send_late(api, [correction, probe, *between(records, 54, 54)])
        assert "The archive already had" in kinewave("redo", archive)
        assert numbers(archive, site) == punctual
        assert shown(68)[1] == punctual[68][0]
        assert len(api.json("/v1/history")["steps"]) == 23
        assert api.json("/v1/forecasts", time=minute(55))["issued"] == minute(55)
        kinewave("backup", tmp_path / "site", "--data", tmp_path, "--out", tmp_path / "backup")
    kinewave("restore", tmp_path / "backup", "--data", tmp_path / "new")
    with running(site, tmp_path / "new", **SHORT) as api:
        assert shown(55)[1] == punctual[55][0]


def test_a_gap_without_steps_is_filled_in_every_region_with_its_events(tmp_path, monkeypatch):
    site, archive = small_site(length_km=30), tmp_path / "archive"
    site = replace(site, settings=replace(site.settings, step_s=300))
    monkeypatch.setenv("KINEWAVE_REGION_SEGMENTS", "150")
    records = traffic(site, -69, -69 + 55, BUSY)  # 56 steps
    records = between(records, -69, -10) + between(records, 16, 210)  # A silence is bridged.
    crane = closure(event_id="crane", time=minute(-70), start=minute(-65))
    van = closure(event_id="van", time=minute(33), start=minute(25), from_km=25.0, to_km=25.2)
    brief = closure(event_id="brief", time=minute(45), start=minute(45), from_km=9.0, to_km=9.2)
    events = [crane, van, brief]
    events += [x | {"time": minute(y), "withdrawn": True} for x, y in ((crane, -30), (brief, 58))]
    with running(site, tmp_path) as api:
        api.post("/v1/readings", json=events[:1])
        api.feed(between(records, -70, -60))
        api.post("/v1/readings", json=events[1:])
        api.feed(between(records, 80, 210))  # Until then, a backlog would take the clock back.
        send_late(api, between(records, -59, 79))
    assert len(folders.list_regions(archive / DAY)) == 2
    assert not set(numbers(archive, site)) & set(range(-55, 75))
    assert "Steps that had been missing" in kinewave("redo", archive)
    found = numbers(archive, site)
    punctual = replayed(site, records + events, tmp_path, max(found))
    # A replay shows these as they were before the van was entered.
    assert [x for x in punctual if found[x] != punctual[x]] == [30]
    assert found.keys() == punctual.keys()
    assert "every estimate equals" in kinewave("rerun", archive / EVE, "--out", tmp_path / "again")


def test_a_day_that_the_outage_took_whole_is_made_with_its_summary(tmp_path):
    site = small_site(length_km=1)
    site = replace(site, routes=(), settings=replace(site.settings, step_s=900))
    records = [
        {"time": minute(x), "detector_id": y.detector_id, "flow_vph": 3000, "speed_kmh": 90 + x % 7}
        for x in range(-60, 1621, 15)
        for y in site.detectors
    ]
    with running(site, tmp_path) as api:
        api.feed(between(records, -60, -15))
        api.feed(between(records, 1455, 1620))
        send_late(api, between(records, 0, 1440))
    assert not (tmp_path / "archive" / DAY).exists()
    kinewave("redo", tmp_path / "archive")
    assert numbers(tmp_path / "archive", site) == replayed(site, records, tmp_path, 1590)
    assert read_summary(tmp_path / f"archive/summaries/{DAY}.npz").covered_s.sum() == 86_400


def test_the_redone_state_is_carried_through_an_edit_of_the_site(tmp_path):
    site = small_site()
    records, edited = traffic(site, 1, 14, BUSY), replace(site, detectors=site.detectors[:-1])
    gone = site.detectors[-1].detector_id
    later = [x for x in between(records, 8, 14) if x.get("detector_id") != gone]
    missed = [x for x in between(records, 3, 4) if x.get("detector_id") == DETECTOR]
    for name, held_back in (("punctual", []), ("late", missed)):
        with running(site, tmp_path / name, **SHORT) as api:
            api.feed([x for x in between(records, 1, 7) if x not in held_back])
        with running(edited, tmp_path / name, **SHORT) as api:
            api.feed(later)
            send_late(api, held_back)
    kinewave("redo", tmp_path / "late/archive")
    assert numbers(tmp_path / "late/archive", site) == numbers(tmp_path / "punctual/archive", site)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_archive_of_an_earlier_release_is_redone(release, tmp_path):
    archive = unpacked(release, "embedded-denkf", tmp_path) / "data/archive"
    site, forecasts = load_site(tmp_path / "site"), rows(archive, "forecasts")
    before = archived(archive, site)
    time_s = MIDNIGHT_S + 60 * (min(before) + 20)
    record = LoopReading(time_s, site.detectors[0].detector_id, 900.0, 20.0, revision=1)
    late.keep(archive, EVE, {record: time_s + 7200}, 900)
    assert "with 1 late record." in kinewave("redo", archive)
    assert archived(archive, site).keys() == before.keys()
    assert rows(archive, "forecasts") == forecasts
    assert newest_regions(archive)
    assert_verifies(archive, tmp_path / "again")

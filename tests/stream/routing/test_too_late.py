"""Records that come too late are still rejected, and wait in the archive for a redo."""

import asyncio
import logging

import pyarrow.parquet as pq
import pytest
from msgspec.structs import replace

from kinewave.feeds.records import LoopReading, ProbeSpeed, TravelTime
from kinewave.road.folder import save_site
from kinewave.stream.archive import folders, late
from kinewave.stream.archive.removal import prune
from kinewave.stream.claim import Claim
from kinewave.stream.errors import Unavailable
from kinewave.stream.routing import late_keeper
from kinewave.stream.routing.intake import message_of
from support.commands import run
from support.streaming import START_S, corridor, eventually, readings, running

pytestmark = pytest.mark.usefixtures("brisk")

SITE, DAY = corridor(), "2024-07-09"
TRIP = TravelTime(START_S - 3000.25, "r", 80.0)
PROBE = ProbeSpeed(START_S - 3000.5, "main", 0.5, 0.5, 70.0)


def waiting(archive):
    return late.read_records(x for day in late.list_days(archive) for x in late.list_files(day))


async def start(service):
    await service.intake.submit_records(readings(range(20)))
    await service.comes_to(START_S + 19 * 60)


def test_each_kind_is_kept_under_its_day_and_wrong_dates_are_not(backends, tmp_path, caplog):
    archive, yesterday = tmp_path / "archive", LoopReading(START_S - 86_400, "a", 900.0)
    expired, absurd = (replace(yesterday, time_s=x) for x in (START_S - 31 * 86_400, 1e9))
    probe = {"time": "2024-07-09T10:09:59.5Z", "link_id": "main", "from_km": 0.5, "to_km": 0.5}

    async def check():
        async with running(SITE, archive=archive, **backends) as service:
            await start(service)
            receipt = await service.intake.submit_records([yesterday, expired, absurd])
            reasons = [x.reason for x in receipt.rejected]
            assert [x.startswith("too late") for x in reasons] == [True] * 3
            assert ["`kinewave redo`" in x for x in reasons] == [True, False, False]
            await service.intake.submit([probe | {"speed_kmh": 70, "vehicle": "WVW1"}])
            await service.context.log.send([message_of(TRIP), message_of(TRIP)])  # as a producer
            await service.counts(accepted=60, rejected_too_late=6)
            await service.is_ready()

    asyncio.run(check())
    assert waiting(archive) == dict.fromkeys([yesterday, TRIP, PROBE], START_S + 19 * 60)
    assert [x.name for x in late.list_days(archive)] == ["2024-07-08", DAY]
    assert [x.name for x in folders.list_days(archive)] == [DAY]
    assert f"Late records of {DAY} wait in the archive. `kinewave redo {archive}`" in caplog.text


def test_on_the_wall_clock_the_time_of_receipt_is_the_machines(tmp_path):
    async def check():
        async with running(SITE, data=tmp_path, clock="wall") as service:
            now_s = await service.intake.now_s()
            record = LoopReading(round(now_s) - 7200, "a", 900.0)
            assert (
                "kinewave redo"
                in (await service.intake.submit_records([record])).rejected[0].reason
            )
            await service.counts(rejected_too_late=1)
            assert waiting(tmp_path / "archive") == {record: pytest.approx(now_s, abs=60)}

    asyncio.run(check())


def test_without_an_archive_nothing_is_promised(kafka_address, redis_url, prefix):
    async def check():
        async with running(SITE, kafka=kafka_address, redis=redis_url, prefix=prefix) as service:
            await start(service)
            assert "kept" not in (await service.intake.submit_records([TRIP])).rejected[0].reason
            await service.counts(rejected_too_late=1)

    asyncio.run(check())


def test_a_router_that_fails_before_its_commit_keeps_each_record_once(tmp_path, monkeypatch):
    commit, failures = Claim.commit, []

    async def fail_once(claim, changes):
        if claim._group == "router" and waiting(tmp_path / "archive") and not failures:
            failures.append(1)
            raise Unavailable("The store is away")
        await commit(claim, changes)

    async def check():
        async with running(SITE, data=tmp_path) as service:
            await start(service)
            await service.intake.submit_records([TRIP])
            await service.counts(rejected_too_late=1)

    monkeypatch.setattr(Claim, "commit", fail_once)
    asyncio.run(check())
    (path,) = late.list_files(tmp_path / "archive" / "late" / DAY)
    assert failures and pq.read_metadata(path).num_rows == 1


def test_while_the_disk_fails_they_wait_in_the_store_and_its_backup(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(late_keeper, "_RETRY_S", 0.1)
    monkeypatch.setattr(late_keeper, "_PAGE_RECORDS", 4)
    monkeypatch.setattr(late_keeper, "_MOST_PAGES", 2)
    records, data, new = readings(range(-60, -56)), tmp_path / "data", tmp_path / "new"
    folder = data / "archive" / "late" / DAY
    save_site(SITE, tmp_path / "site")

    async def check():
        async with running(SITE, data=data) as service:
            await start(service)
            await service.intake.submit_records([TRIP])
            await service.counts(rejected_too_late=1)
            folder.rename(tmp_path / "aside")
            folder.touch()  # Nothing can be written there.
            for first, end in ((0, 3), (3, 6), (6, 12)):
                await service.intake.submit_records(records[first:end])
                await service.counts(rejected_too_late=1 + end)
            await service.counts(late_records_lost=4)
            await service.is_ready()
        folder.unlink()
        (tmp_path / "aside").rename(folder)
        backup = "backup", tmp_path / "site", "--data", data, "--out", tmp_path / "backup"
        await asyncio.to_thread(run, *backup)
        await asyncio.to_thread(run, "restore", tmp_path / "backup", "--data", new)
        async with running(SITE, data=new) as service:

            async def has_caught_up():
                return not [x for x in await service.context.store.names("router") if "late" in x]

            await eventually(has_caught_up)

    asyncio.run(check())
    assert waiting(new / "archive").keys() == {TRIP, *records[:8]}
    errors = [x.getMessage() for x in caplog.records if x.levelno == logging.ERROR]
    assert [x.partition(":")[0] for x in errors] == [
        "Late records cannot be archived, and wait in the store",
        "Late records are lost, since no more fit the store",
    ]


def test_a_trickle_makes_few_files_and_a_repeat_keeps_its_first_receipt(tmp_path):
    records = readings(range(10))
    for number, record in enumerate([*records, *records[:6]]):
        late.keep(tmp_path, DAY, {record: START_S + number}, 900)
    files = late.list_files(tmp_path / "late" / DAY)
    assert len(files) <= 8
    assert waiting(tmp_path) == {x: START_S + number for number, x in enumerate(records)}


def test_late_records_expire_with_their_day_and_the_log_says_so(tmp_path, caplog):
    for day in range(1, 5):
        folders.start_day(tmp_path / f"2024-07-0{day}")
        late.keep(tmp_path, f"2024-07-0{day}", {TRIP: START_S}, 900)
    prune(tmp_path, 1)
    assert [x.name for x in late.list_days(tmp_path)] == ["2024-07-03", "2024-07-04"]
    assert "The late records of 2024-07-01 have expired without a redo" in caplog.text

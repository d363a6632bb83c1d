"""The whole service through a wrong date and back: embedded, and on real Kafka and Redis."""

import asyncio
import time

import pytest

from kinewave.feeds.records import Event, LoopReading
from kinewave.stream.archive import folders
from kinewave.stream.archive.reader import ArchiveReader
from support.commands import run
from support.streaming import START, START_S, corridor, eventually, flags, readings, running

pytestmark = pytest.mark.usefixtures("brisk")

SITE = corridor()
WRONG_S = 40 * 86_400
WORKS = Event(START_S, "works", "road_closure", "main", START_S + 86_400, START_S + 2 * 86_400)


async def feed(service, minutes, ahead_s=0):
    records = readings(minutes, START_S + ahead_s)
    assert (await service.intake.submit_records(records)).accepted == len(records)
    await service.comes_to(records[-1].time_s)


def test_it_comes_back_from_a_wrong_date_with_its_events_and_its_archive(backends, tmp_path):
    archive = tmp_path / "archive"

    async def check():
        async with running(SITE, archive=archive, archive_days=1, **backends) as service:
            await service.intake.submit_records([WORKS])
            await feed(service, range(20))
            before = await service.speeds()
            await feed(service, range(20, 40), WRONG_S)
            assert [x.name for x in folders.list_days(archive)] == ["2024-07-09", "2024-08-18"]
            entered_s = START_S + WRONG_S + 2340
            crash = Event(entered_s, "crash", "road_closure", "main", entered_s)
            await service.intake.submit_records([crash])

            await feed(service, range(40, 60))
            await service.counts(accepted=180, rewinds=1, rejected_too_late=0)
            speeds = await service.speeds()
            assert list(speeds) == list(range(START, START + 60))
            assert speeds.items() >= before.items()
            works, crash = await service.reader.events()
            assert (works, crash.start_s) == (WORKS, START_S + 19 * 60)
            await service.is_ready()
            return service.reader.grid

    grid = asyncio.run(check())
    assert ArchiveReader(archive, grid).times_s(0, 2**32) == [START_S + 60 * x for x in range(44)]
    (kept,) = archive.glob("set-aside/*")
    assert len(ArchiveReader(kept, grid).times_s(0, 2**32)) == 20


def test_an_operator_resets_the_clock_of_a_running_service(backends, tmp_path, capsys):
    archive = tmp_path / "archive"

    async def check():
        async with running(SITE, archive=archive, **backends) as service:
            await service.intake.submit_records([WORKS])
            await feed(service, range(70))
            before = await service.speeds()
            await asyncio.to_thread(
                run, "reset-clock", "--to", "2024-07-09T11:30", *flags(backends)
            )
            await service.comes_to(START_S + 1800)
            await feed(service, range(31, 50))
            speeds = await service.speeds()
            assert [x - START for x in speeds if speeds[x] == before[x]] == list(range(31))
            assert (await service.reader.step()).revision >= 1000  # Subscribers had these steps.
            assert await service.reader.events() == [WORKS]
            return service.reader.grid

    grid = asyncio.run(check())
    assert ArchiveReader(archive, grid).times_s(0, 2**32) == [START_S + 60 * x for x in range(34)]
    assert "given up: 39.\nDone." in capsys.readouterr().out


def test_while_the_wall_clock_is_ahead_it_is_not_ready_and_loses_nothing(
    backends, monkeypatch, caplog
):
    true_time = time.time

    async def post(service):
        records = [LoopReading(round(true_time(), 3), name, 3000.0) for name in "abc"]
        assert (await service.intake.submit_records(records)).accepted == 3

    async def check():
        async with running(corridor(step_s=1), clock="wall", wait_s=0, **backends) as service:
            await service.is_ready()
            monkeypatch.setattr(time, "time", lambda: true_time() + WRONG_S)
            await service.says("and the machine's at")
            await post(service)
            await service.counts(accepted=3)
            monkeypatch.setattr(time, "time", true_time)
            await post(service)
            await service.counts(accepted=6, rewinds=0)
            await service.is_ready()
            steps = list(await eventually(service.speeds))
            assert steps == list(range(steps[0], steps[-1] + 1))

    asyncio.run(check())
    assert caplog.text.count("and the machine's at") == 1
    assert caplog.text.count("no longer in doubt") == 1

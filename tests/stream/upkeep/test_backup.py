"""A backup of a running service, restored in either mode, carries on with equal numbers."""

import asyncio
from datetime import date

import pytest

from kinewave.errors import InputError
from kinewave.feeds.records import Event
from kinewave.road.folder import load_site, save_site
from kinewave.stream.archive.reader import ArchiveReader
from kinewave.stream.backends.protocols import EVENTS, REGIONS, Place
from kinewave.stream.settings import ServiceSettings
from kinewave.stream.upkeep import backup as backups
from kinewave.stream.upkeep.visiting import visiting
from support.commands import run
from support.months import write_day
from support.streaming import START_S, DigestService, corridor, flags, readings, running

pytestmark = pytest.mark.usefixtures("brisk")

SITE = corridor(length_km=30)
WORKS = Event(START_S + 60, "works", "road_closure", "main", START_S + 60)


class Killed(BaseException):
    pass


def then_killed(step):
    async def run_and_die(*arguments):
        await step(*arguments)
        raise Killed

    def call_and_die(*arguments):
        step(*arguments)
        raise Killed

    return run_and_die if asyncio.iscoroutinefunction(step) else call_and_die


async def logged(settings):
    """The events and the first region's batches."""
    async with visiting(ServiceSettings(**settings), 2) as (log, _):
        async with log.cursor() as cursor:
            await cursor.ends()
            entries = await backups._all_entries(cursor, Place(EVENTS, 0))
        async with log.cursor(0) as cursor:
            entries += await backups._all_entries(cursor, Place(REGIONS, 0))
    return [entry.value for entry in entries]


def test_a_service_that_is_restored_goes_on_like_the_one_that_was_backed_up(
    backends, tmp_path, monkeypatch
):
    backup, settings = tmp_path / "backup", {"region_segments": 200, "history_hours": 0.5}
    save_site(SITE, tmp_path / "site")
    elsewhere = {"data": tmp_path / "new"}
    if "kafka" in backends:
        elsewhere = backends | {"prefix": f"{backends['prefix']}-new"}
    old_summary = write_day(tmp_path / "first" / "summaries", date(2020, 1, 6))
    *newest, late = readings(range(40, 60))

    async def go_on(service):
        await service.intake.submit_records([late, *readings(range(60, 70))])
        await service.comes_to(START_S + 69 * 60)
        await service.counts(accepted=210, set_aside=0)
        archived = ArchiveReader(service.settings.archive, service.reader.grid)
        results = archived.results(archived.times_s(0, 2**32))
        past = [result.estimate.speed_kmh.tolist() for _, result in results]
        return await service.speeds(), past, await service.reader.event_changes()

    async def check():
        monkeypatch.setenv("KINEWAVE_ARCHIVE", str(tmp_path / "first"))
        async with running(SITE, **backends, **settings) as service:
            await service.intake.submit_records([WORKS, *readings(range(40))], "ada")
            await service.comes_to(START_S + 39 * 60)
            await service.intake.submit_records(newest)  # These are still on their way.
            command = "backup", tmp_path / "site", "--out", backup, *flags(backends)
            await asyncio.to_thread(run, *command)
            undisturbed = await go_on(service)
            await asyncio.to_thread(run, *command[:3], tmp_path / "later", *flags(backends))
        monkeypatch.setenv("KINEWAVE_ARCHIVE", str(tmp_path / "second"))
        for last_step in ("_copy_archive", "_copy_inputs", "_copy_batches", "_copy"):
            with monkeypatch.context() as patch, pytest.raises(Killed):
                patch.setattr(backups, last_step, then_killed(getattr(backups, last_step)))
                await asyncio.to_thread(run, "restore", backup, *flags(elsewhere))
            service = DigestService(SITE, ServiceSettings(clock="data", **elsewhere, **settings))
            with pytest.raises(InputError, match=f"not finished.*`kinewave restore {backup}`"):
                await asyncio.wait_for(service.run(asyncio.Event()), 60)
            await service.close()
        with pytest.raises(InputError, match=f"holds a part of another backup, {backup}"):
            await asyncio.to_thread(run, "restore", tmp_path / "later", *flags(elsewhere))
        with pytest.raises(InputError, match="has not finished"):
            command = "backup", tmp_path / "site", "--out", tmp_path / "half", *flags(elsewhere)
            await asyncio.to_thread(run, *command)
        await asyncio.to_thread(run, "restore", backup, *flags(elsewhere))
        assert await logged(elsewhere) == await logged({"data": backup})
        async with running(load_site(backup / "site"), **elsewhere, **settings) as service:
            assert await go_on(service) == undisturbed
        assert [len(x) for x in undisturbed] == [30, 54, 1]

    asyncio.run(check())
    assert (tmp_path / "second/summaries/2020-01-06.npz").read_bytes() == old_summary.read_bytes()
    with pytest.raises(InputError, match="a restore replaces nothing"):
        run("restore", backup, *flags(backends))
    (backup / "backup.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="format version 2, and this release reads up to"):
        run("restore", backup, *flags(elsewhere))


def test_a_wrong_folder_is_named_and_nothing_is_made(tmp_path):
    save_site(SITE, tmp_path / "site")
    with pytest.raises(InputError, match="typo: no service has used this folder"):
        run("backup", tmp_path / "site", "--out", tmp_path / "out", "--data", tmp_path / "typo")
    with pytest.raises(InputError, match="site is not a backup"):
        run("restore", tmp_path / "site", "--data", tmp_path / "new")
    assert [path.name for path in tmp_path.iterdir()] == ["site"]

"""The router, the worker and the store together: embedded, and on real Kafka and Redis."""

import asyncio
import time
from dataclasses import replace

import msgspec
import pytest

from kinewave.errors import InputError
from kinewave.feeds.decode import encode_record
from kinewave.feeds.records import Event, LoopReading
from kinewave.road.corridor import build_corridor
from kinewave.stream.backends.protocols import EVENTS, Message
from kinewave.stream.errors import Fenced
from kinewave.stream.formats import packing, state
from kinewave.stream.settings import ServiceSettings
from support.streaming import (
    START,
    START_S,
    DigestService,
    corridor,
    eventually,
    in_order,
    readings,
    running,
)

SITE = corridor()


def expected(minutes):
    return in_order(SITE, readings(range(minutes)), range(START, START + minutes))


async def feed(service, minutes):
    await service.intake.submit_records(readings(minutes))
    await service.reaches(expected(minutes.stop))


def test_bad_records_are_counted_and_neither_stop_the_stream_nor_move_the_clock(backends):
    async def check():
        async with running(SITE, **backends) as service:
            await feed(service, range(20))
            sound = encode_record(readings([20])[0])
            receipt = await service.intake.submit(
                [
                    sound | {"speed_kmh": "fast"},
                    sound | {"detector_id": "z"},
                    sound | {"time": "2024-07-09T11:01:00Z"},
                    sound | {"time": "2099-01-01T00:00:00Z"},
                    [],
                    *map(encode_record, readings([19, 20])),
                ]
            )
            assert receipt.accepted == 6
            assert [rejection.index for rejection in receipt.rejected] == [0, 1, 2, 3, 4]
            await service.reaches(expected(21))
            await service.counts(
                accepted=63,
                repeated=3,
                rejected_malformed=2,
                rejected_unknown=1,
                rejected_too_late=1,
                rejected_far_future=1,
            )
            assert (await service.reader.status()).clock_s == START_S + 1200

    asyncio.run(check())


def test_an_event_is_stored_revises_the_past_and_can_be_withdrawn(backends):
    event = Event(START_S + 540, "works", "road_closure", "main", START_S + 180)
    withdrawn = msgspec.structs.replace(event, time_s=START_S + 541, withdrawn=True)

    async def check():
        async with running(SITE, **backends) as service:
            await feed(service, range(10))
            await service.intake.submit_records([event])
            await service.counts(revisions=7)
            speeds, before = await service.speeds(), expected(10)
            assert [x - START for x in speeds if speeds[x] != before[x]] == list(range(3, 10))
            assert (await service.reader.step()).revision == 1
            assert (await service.reader.forecast()).revision == 1
            assert await service.reader.events() == [event]
        async with running(SITE, **backends) as service:
            assert await service.reader.events() == [event]
            await service.intake.submit_records([withdrawn])

            async def is_withdrawn():
                return await service.reader.events() == [withdrawn]

            await eventually(is_withdrawn)

            async def has_reached_the_forecast():
                return (await service.reader.forecast()).revision == 2

            await eventually(has_reached_the_forecast)
            # The stand-in's speeds are a digest of the events, which now have their end.
            after = await service.speeds()
            assert [x - START for x in speeds if speeds[x] != after[x]] == list(range(5, 10))

    asyncio.run(check())


def test_of_versions_that_give_no_time_the_last_one_sent_holds(backends):
    event = {"event_id": "e", "kind": "speed_limit", "link_id": "main"}
    versions = [msgspec.json.encode(event | {"speed_limit_kmh": x}) for x in (60, 90, 80, 70)]

    async def check():
        async with running(SITE, **backends) as service:
            await feed(service, range(5))
            await service.context.log.send([Message(EVENTS, value) for value in versions])
            await service.intake.submit_records(readings(range(5, 7)))
            await service.counts(steps=7)
            assert [x.speed_limit_kmh for x in await service.reader.events()] == [70]

    asyncio.run(check())


def test_a_new_calibration_goes_on_from_the_stored_state(backends):
    async def check():
        async with running(SITE, **backends) as service:
            await feed(service, range(25))
        async with running(replace(SITE, calibration={"version": 1}), **backends) as service:
            await feed(service, range(25, 45))
            await service.counts(steps=45, set_aside=0, accepted=135)

    asyncio.run(check())


async def overwrite(service, group, name, change):
    store = service.context.store
    ((value,),) = await store.read({group: [name]})
    await store.commit(group, await store.claim(group), {name: change(value)})


@pytest.mark.parametrize(("group", "name"), [("region-0", "head-state"), ("router", "checkpoint")])
def test_corrupt_state_is_named_set_aside_and_rebuilt(backends, caplog, group, name):
    async def check():
        async with running(SITE, **backends) as service:
            await feed(service, range(25))
            await overwrite(service, group, name, lambda value: value[:-1] + b"?")
            await service.counts(set_aside=1)
            await feed(service, range(25, 30))
            await service.counts(accepted=90)
            kept = caplog.text.split("set-aside:")[1].split()[0].rstrip(",")
            ((value,),) = await service.context.store.read({f"set-aside:{kept}": [name]})
            assert value.endswith(b"?")

    asyncio.run(check())
    assert f"The stored {name} of {group} is corrupt" in caplog.text


def test_state_of_another_site_is_set_aside(tmp_path, caplog):
    site = build_corridor([("x", 0.0), ("y", 1.0), ("z", 3.0)], [], SITE.settings)

    async def check():
        async with running(SITE, data=tmp_path) as service:
            await feed(service, range(25))
        async with running(site, data=tmp_path) as service:
            await service.is_ready()
            await service.counts(set_aside=2)
            later = readings(range(25, 28), detectors="xyz")
            await service.intake.submit_records(later)

            async def has_started_afresh():
                speeds = await service.speeds()
                steps = range(min(speeds, default=0), START + 28)
                return speeds and steps[0] > START + 20 and speeds == in_order(site, later, steps)

            await eventually(has_started_afresh)

    asyncio.run(check())
    assert "another site" in caplog.text


@pytest.mark.parametrize(("module", "name"), [(packing, "FORMAT_VERSION"), (state, "VERSION")])
def test_what_a_later_release_stored_is_refused_and_kept(backends, monkeypatch, module, name):
    known = getattr(module, name)

    async def check():
        monkeypatch.setattr(module, name, known + 1)
        async with running(SITE, **backends) as service:
            await feed(service, range(25))

        monkeypatch.setattr(module, name, known)
        service = DigestService(SITE, ServiceSettings(clock="data", **backends))
        refusal = f"has format version {known + 1}, and this release reads up to version {known}"
        with pytest.raises(InputError, match=refusal):
            await service.run(asyncio.Event())
        await service.close()

        monkeypatch.setattr(module, name, known + 1)
        async with running(SITE, **backends) as service:
            await service.intake.submit_records(readings(range(25, 28)))
            await service.reaches(expected(28))
            await service.counts(set_aside=0)

    asyncio.run(check())


def test_a_writer_that_was_replaced_can_overwrite_nothing(backends):
    async def check():
        async with running(SITE, **backends) as service:
            store = service.context.store
            old = await store.commit("g", await store.claim("g"), {"x": b"1", "y": b"1"})
            await store.commit("g", await store.claim("g"), {"x": b"2"})
            with pytest.raises(Fenced):
                await store.commit("g", old, {"x": b"3", "y": None})
            assert await store.read({"g": ["x", "y", "z"]}) == [[b"2", b"1", None]]

    asyncio.run(check())


def test_on_the_wall_clock_it_steps_without_data_and_a_nowcast_bridges_the_wait(backends):
    site = corridor(step_s=1)

    async def check():
        async with running(site, clock="wall", wait_s=5, max_late_s=12, **backends) as service:
            await eventually(service.reader.step)
            first_s = (await service.reader.status()).time_s

            async def has_moved_on():
                status = await service.reader.status()
                return status.time_s > first_s + 1 and status.nowcast_s == status.time_s + 5

            await eventually(has_moved_on)
            assert (await service.reader.nowcast()).result.estimate.time_s > first_s + 6

            now_s = int(time.time())
            late = LoopReading(now_s - 8.0, "a", 1000.0)
            strays = [LoopReading(now_s + seconds, "a", 1.0) for seconds in (-1000, 1000)]
            assert (await service.intake.submit_records([late, *strays])).accepted == 1
            await service.counts(accepted=1, rejected_too_late=1, rejected_far_future=1)
            assert not (await service.reader.step()).is_final

            async def is_final():
                step = await service.reader.step(late.time_s)
                return step and step.is_final

            await eventually(is_final)
            speeds = await service.speeds()
            final = range(min(speeds), now_s - 7)
            assert {x: speeds[x] for x in final} == in_order(site, [late], final)

    asyncio.run(check())


def test_a_failing_archive_is_counted_and_stops_nothing(tmp_path, caplog):
    (tmp_path / "archive").write_text("a file where the folder should be")

    async def check():
        async with running(SITE, data=tmp_path) as service:
            await feed(service, range(20))
            await service.counts(unarchived=4)

    asyncio.run(check())
    assert caplog.text.count("cannot be archived") == 1

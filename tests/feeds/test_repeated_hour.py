"""Local times in the hour that the clock repeats, when something tells which pass is meant."""

import asyncio
import json
import os
import time
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pytest

from kinewave.client.client import Client
from kinewave.feeds.decode import decode_record
from kinewave.feeds.live.sources import FileReader
from kinewave.feeds.sources import NO_MAPPING
from kinewave.road.corridor import build_corridor
from kinewave.road.network import Settings
from kinewave.stream.backends.protocols import LOOPS, Message
from kinewave.stream.routing.decoding import MessageDecoder
from kinewave.tables.values import BadValueError
from support import feed_files as files
from support.streaming import eventually, running


class Night(NamedTuple):
    """Minutes count from the change of clocks: the first pass is -60 to -1, the second 0 to 59."""

    zone: str
    change_s: float

    @property
    def site(self):
        return build_corridor([("a", 0.0), ("b", 1.0)], [], Settings(timezone=self.zone))

    def at(self, minute):
        return self.change_s + 60 * minute

    def local(self, minute):
        return f"{datetime.fromtimestamp(self.at(minute), ZoneInfo(self.zone)):%FT%T}"

    def loop(self, minute, detector_id="a"):
        return {"time": self.local(minute), "detector_id": detector_id, "flow_vph": 1000 + minute}

    def assert_dated(self, records, count):
        """The flow tells which instant was meant."""
        assert [x.time_s for x in records] == [self.at(x.flow_vph - 1000) for x in records]
        assert len(records) == count


@pytest.fixture(
    params=[("Europe/Amsterdam", "2024-10-27T01:00"), ("America/Chicago", "2024-11-03T07:00")],
    ids=["Amsterdam", "Chicago"],
)
def night(request):
    zone, change = request.param
    return Night(zone, files.utc(change))


def as_csv(rows):
    return "".join(",".join(map(str, x)) + "\n" for x in [rows[0], *(x.values() for x in rows)])


def as_json_lines(rows):
    return "\n".join(map(json.dumps, rows))


in_each_format = pytest.mark.parametrize("text_of", [as_csv, as_json_lines, json.dumps])


@pytest.mark.parametrize("delay_min", [-5, 0, 1, 40, 54])
def test_a_record_means_the_last_pass_before_it_came(night, delay_min):
    zone = ZoneInfo(night.zone)
    records = [decode_record(night.loop(x), zone, night.at(x + delay_min)) for x in range(-61, 61)]
    night.assert_dated(records, 122)


def test_the_clock_does_not_tell_of_an_events_period_or_hours_later(night):
    zone, time = ZoneInfo(night.zone), night.local(10)
    event = {"time": time, "event_id": "e", "kind": "road_closure", "link_id": "main"}
    assert decode_record(event, zone, night.at(11)).time_s == night.at(10)
    for fields, minute in (
        (event | {"start": time}, 11),
        (event | {"end": night.local(20)}, 11),
        (night.loop(10), 71),
    ):
        with pytest.raises(BadValueError, match="occurs twice"):
            decode_record(fields, zone, night.at(minute))


@in_each_format
def test_received_tells_the_pass_when_the_order_of_rows_would_mislead(night, text_of, tmp_path):
    for minutes in ([-50, -48, -49, -47], [10, 12, 11, 13], [20, -40, 5, -70, 70, -1]):
        rows = [night.loop(x) | {"received": night.at(x + 2)} for x in minutes]
        path = files.write(tmp_path, text_of(rows))
        night.assert_dated(files.records_of(night.site, path), len(rows))


@in_each_format
def test_the_order_tells_it_in_a_night_that_was_received_at_once(night, text_of, tmp_path):
    rows = [night.loop(x) | {"received": night.at(600)} for x in range(-70, 70, 10)]
    night.assert_dated(files.records_of(night.site, files.write(tmp_path, text_of(rows))), 14)


def fed(night, folder, text, minute, mapping=NO_MAPPING):
    """What `kinewave feed` reads from a file that came at this minute."""
    path = files.write(folder, text)
    os.utime(path, (night.at(minute), night.at(minute)))
    return FileReader(night.site, None, folder).read(path, [mapping])[0]


@in_each_format
def test_a_feed_dates_the_newest_readings_and_a_growing_log(night, text_of, tmp_path):
    for now in range(-65, 70, 5):
        newest = [night.loop(now), night.loop(now - 3, "b")]
        night.assert_dated(fed(night, tmp_path, text_of(newest), now + 1), 2)
        log = [night.loop(x, name) for x in range(-70, now + 1, 5) for name in "ab"]
        night.assert_dated(fed(night, tmp_path, text_of(log), now + 1), len(log))


def test_a_feed_dates_a_datex_publication(night, tmp_path):
    table = files.site_table(files.site_record("a", ("trafficFlow", None, True)))
    table = files.write(tmp_path, table, "table.xml")
    for minute in (-30, 30):
        site = files.site_measurements("a", files.flow(600), time=night.local(minute))
        path = files.write(tmp_path, files.measured_data(site))
        os.utime(path, (night.at(minute + 2), night.at(minute + 2)))
        (record,), _ = FileReader(night.site, str(table), tmp_path).read(path, [NO_MAPPING])
        assert record.time_s == night.at(minute + 1)  # Dutch times start their period.


@pytest.mark.parametrize("period_min", [1, 15, 30])
@pytest.mark.parametrize("by_detector", [False, True])
def test_on_the_datas_clock_a_backlog_tells_its_own_passes(night, period_min, by_detector):
    rows = [night.loop(x, name) for x in range(-90, 90, period_min) for name in "ab"]
    rows.sort(key=lambda row: by_detector and row["detector_id"])
    decoder = MessageDecoder(night.site, on_data_clock=True)
    night.assert_dated([decoder.records(x, now_s=0)[0] for x in rows], len(rows))


def test_on_the_datas_clock_a_detector_with_a_wrong_date_misleads_no_other(night):
    decoder, records = MessageDecoder(night.site, on_data_clock=True), []
    for minute in range(-70, 70):
        records += decoder.records(night.loop(minute), now_s=0)
        decoder.records(night.loop(minute + 9000, "b"), now_s=0)
    night.assert_dated(records, 140)


def test_the_client_keeps_the_repeated_hour_in_its_order_and_place(night, monkeypatch):
    sent = []
    monkeypatch.setattr(Client, "_site", {"timezone": night.zone})
    monkeypatch.setattr(
        Client, "_post", lambda _, __, rows: sent.extend(rows) or {"accepted": 0, "rejected": []}
    )
    Client("http://127.0.0.1:21000").post_readings([night.loop(x) for x in (70, -10, 10, -70)])
    assert sent == [night.loop(x) for x in (-70, -10, 10, 70)]


async def post(service, rows):
    assert (await service.intake.submit(rows)).rejected == []


async def produce(service, rows):
    await service.context.log.send([Message(LOOPS, json.dumps(x).encode()) for x in rows])


@pytest.mark.usefixtures("brisk")
@pytest.mark.parametrize("send", [post, produce])
def test_a_service_on_the_wall_clock_takes_both_passes(night, send, tmp_path, monkeypatch):
    real_time = time.time
    shift_s = night.at(2) - real_time()
    monkeypatch.setattr(time, "time", lambda: real_time() + shift_s)

    async def check():
        async with running(night.site, data=tmp_path, clock="wall") as service:
            await send(service, [night.loop(x, name) for x in range(-3, 2) for name in "ab"])
            await service.counts(accepted=10, rejected_malformed=0, rejected_too_late=0)

            async def has_each_step():
                steps = await service.reader.steps(night.at(-3), night.at(1))
                return [x.result.newest_data_s for x in steps] == [*map(night.at, range(-3, 2))]

            await eventually(has_each_step, 20)

    asyncio.run(check())


@pytest.mark.usefixtures("brisk")
@pytest.mark.parametrize("send", [post, produce])
def test_a_service_on_the_datas_clock_takes_a_whole_night_at_once(night, send, tmp_path):
    minutes = range(-75, 76, 15)

    async def check():
        async with running(night.site, data=tmp_path) as service:
            await send(service, [night.loop(x, name) for x in minutes for name in "ab"])
            await service.comes_to(night.at(75))
            await service.counts(accepted=2 * len(minutes))
            steps = await service.reader.steps(0, 2**32)
            assert {x.result.newest_data_s for x in steps} == {None, *map(night.at, minutes)}

    asyncio.run(check())


@pytest.mark.usefixtures("brisk")
def test_the_router_refuses_what_the_intake_could_not_date(night, tmp_path):
    async def check():
        async with running(night.site, data=tmp_path) as service:
            rows = [night.loop(x, name) for x in range(58, 64) for name in "ab"]
            assert len((await service.intake.submit(rows)).rejected) == 4
            await service.counts(accepted=8, rejected_malformed=4)

    asyncio.run(check())

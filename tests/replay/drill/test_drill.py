"""`kinewave drill`: its traffic, its incident, and a whole drill in a browser."""

import os
import re
import signal
import subprocess
import sys
from dataclasses import replace

import httpx
import numpy as np
import pytest
from msgspec import structs
from playwright.sync_api import expect

from kinewave.errors import InputError
from kinewave.feeds.records import Event, LoopReading
from kinewave.road.folder import save_site
from kinewave.road.network import Device
from kinewave_replay.drill.incident import Wishes, reports_of
from kinewave_replay.drill.run import draw_world
from kinewave_replay.drill.traffic import Traffic
from kinewave_replay.synthetic.networks import build_road
from support.browser import chromium, watched_page
from support.commands import run
from support.twins import START_S, with_settings

SHOULDER = Device("s", "shoulder_open", "main", "<Mill Lane>", 4.0, 8.0)
ROAD = replace(with_settings(build_road(10, 1.0), members=16), devices=(SHOULDER,))
USUAL = {"flow_vph": dict.fromkeys(("weekday", "saturday", "sunday"), [4500.0] * 96)}
CALIBRATED = replace(
    ROAD, calibration={"detectors": {x.detector_id: USUAL for x in ROAD.detectors}}
)
WISHES = Wishes("main, km 7", 2, 20)


def recorded(flow_vph_at):
    return [
        LoopReading(
            START_S + 300 * n, x.detector_id, flow_vph_at(n) + n % 3, 100 + n % 2, None, 300
        )
        for n in range(1, 73)
        for x in ROAD.detectors
    ]


def played(world, minutes, events=()):
    traffic = Traffic(world)
    while traffic.time_s < world.stage.start_s:
        traffic.step(())
    return traffic, [x for _ in range(minutes) for x in traffic.step(events)]


@pytest.fixture(scope="module")
def world():
    return draw_world(CALIBRATED, None, START_S, WISHES, 0)[0]


def test_the_incident_costs_what_its_counted_capacity_says(world):
    incident, (_, records) = world.incident, played(world, 60)
    assert (incident.lanes, incident.end_s - incident.start_s) == (2, 1200)

    def counted_vph(name, from_s, to_s):
        own = (x for x in records if getattr(x, "detector_id", "") == name)
        return np.mean([x.flow_vph for x in own if from_s < x.time_s <= to_s])

    demand_vph = counted_vph("km0.5", START_S, incident.start_s + 600)
    passing_vph = counted_vph("km8.5", incident.start_s + 180, incident.end_s)
    discharge_vph = counted_vph("km8.5", incident.end_s + 180, incident.end_s + 900)
    stored_veh = (demand_vph - passing_vph) / 3
    lasts_h = 1 / 3 + stored_veh / (discharge_vph - demand_vph)
    assert world.delay_veh_h(()) == pytest.approx(stored_veh * lasts_h / 2, rel=0.2)


def test_a_measure_changes_the_traffic_but_a_report_of_the_incident_does_not(world):
    report = structs.replace(world.incident, event_id="x", end_s=None, from_km=6.0, to_km=6.0)
    shoulder = Event(0, "s", "shoulder_open", "main", 0, START_S + 2400, 4.0, 8.0)
    (_, plain), (reported, same) = played(world, 45), played(world, 45, [report])
    assert (reported.measures, same) == ([], plain)
    traffic, other = played(world, 45, [report, shoulder])
    assert other != plain
    assert [(x.start_s, x.end_s) for x in traffic.measures] == [(START_S, START_S + 2400)]
    assert world.delay_veh_h(traffic.measures) < 0.6 * world.delay_veh_h(())


def test_a_recorded_day_gives_its_own_demand_and_starts_at_its_busiest_hour():
    records = recorded(lambda number: 4800 if 48 < number <= 60 else 2000)
    world, _ = draw_world(ROAD, records, None, WISHES, 0)
    assert world.stage.start_s == START_S + 48 * 300
    flow_vph = world.calm.flow_vph[:, 10]
    assert (flow_vph[30], flow_vph[42]) == pytest.approx((2000, 4800), rel=0.02)
    with pytest.raises(InputError, match=r"recorded day has no counts .* another --start"):
        draw_world(ROAD, records, START_S + 7 * 3600, WISHES, 0)


def test_a_random_incident_causes_a_queue_where_a_device_can_help_and_repeats_with_its_seed():
    worlds = [draw_world(CALIBRATED, None, START_S, Wishes(), x)[0] for x in (0, 1, 2, 3, 0)]
    assert worlds[0].incident == worlds[-1].incident
    assert len({x.incident for x in worlds}) == 4
    assert all(3 <= x.incident.to_km <= 8 and x.delay_veh_h(()) > 100 for x in worlds)


def test_the_police_guess_the_end_and_correct_a_guess_that_has_passed(world):
    incident = structs.replace(world.incident, end_s=world.incident.start_s + 3000)
    every = [reports_of(incident, np.random.default_rng(x)) for x in range(20)]
    assert {len(x) for x in every} == {2, 3}
    for *guesses, last in every:
        assert (last.time_s, last.is_over) == (incident.end_s, True)
        assert guesses[-1].closure.end_s >= incident.end_s


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (("--incident", "main, km 70"), "--incident: .* off the site"),
        (("--incident", "main, km 7", "--lanes", "4"), "--lanes is 4, but the road has 3"),
        (("--start", "soon"), "--start is 'soon'"),
    ],
)
def test_bad_wishes_are_refused_with_their_cause(tmp_path, flags, reason):
    save_site(CALIBRATED, tmp_path)
    with pytest.raises(InputError, match=reason):
        run("drill", tmp_path, *flags)


def test_a_whole_drill_is_marked_can_be_paused_and_ends_with_the_review(tmp_path):
    save_site(CALIBRATED, site := tmp_path / "site")
    before = {x: x.read_bytes() for x in site.iterdir()}
    flags = (
        "--port",
        "0",
        "--seed",
        "0",
        "--incident",
        WISHES.place,
        "--lanes",
        "2",
        "--lasts",
        "20",
    )
    # Settings that are meant for the real service must not reach a drill.
    real = {"KINEWAVE_DATA": str(tmp_path / "real"), "KINEWAVE_KAFKA": "127.0.0.1:1"}
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | real | {"TMPDIR": str(scratch)}
    command = [sys.executable, "-m", "kinewave", "drill", site, *flags]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = next(x[1] for y in process.stdout if (x := re.search(r"Open (\S+)", y)))
            api = httpx.Client(base_url=url, timeout=60, trust_env=False)
            with chromium() as browser, watched_page(browser, url) as page, api:
                page.goto(url)
                expect(page).to_have_title(re.compile("^DRILL"))
                assert api.get("/v1/estimates").headers["Kinewave-Drill"] == "true"
                page.select_option("#drill-speed", "60")
                page.get_by_role("button", name="Start", exact=True).click()
                expect(page.locator("#drill-messages")).to_contain_text(
                    "2 lanes blocked at Main road"
                )
                page.get_by_role("button", name="Pause", exact=True).click()
                expect(page.locator("#drill-about")).to_contain_text("Paused")
                page.wait_for_timeout(1000)
                paused_at = api.get("/v1/status").json()["time"]
                page.wait_for_timeout(2000)
                assert api.get("/v1/status").json()["time"] == paused_at

                shoulder = {"kind": "shoulder_open", "link_id": "main", "from_km": 4, "to_km": 8}
                api.post("/v1/events", json=shoulder).raise_for_status()
                page.on("dialog", lambda dialog: dialog.accept())
                page.click("#drill-end")
                expect(page.locator("#drill-result")).to_contain_text(
                    "open the shoulder at <Mill Lane>"
                )
                expect(page.locator("#timeline")).to_contain_text("houlder")
                result = api.get("/v1/drill").json()["result"]
        finally:
            process.send_signal(signal.SIGINT)
    assert max(result["trainee_veh_h"], result["advice_veh_h"]) < 0.8 * result["nothing_veh_h"]
    assert (process.returncode, [*scratch.iterdir()]) == (0, [])
    assert {x: x.read_bytes() for x in site.iterdir()} == before
    assert not (tmp_path / "real").exists()

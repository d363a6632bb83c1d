"""`kinewave demo`, and the story that it tells."""

import os
import re
import signal
import subprocess
import sys

import httpx
import numpy as np
from playwright.sync_api import expect

from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.feeds.records import Event
from kinewave.road.folder import load_site, save_site
from kinewave_replay.demo import Story
from kinewave_replay.demo_site import build_demo_site
from support.browser import watched_page

NOW_S = 1_772_434_807


def test_the_first_route_jams_within_two_minutes_and_is_then_slower_than_usual():
    story = Story(NOW_S)
    simulation, route = story.simulation, story.site.routes[0]
    cells, _ = simulation.grid.route_cells(route)
    assert NOW_S - 60 < max(record.time_s for record, _ in story.past) <= NOW_S
    story.step()
    ticks = [simulation.step() for _ in range(24)]
    assert ticks[1].truth.time_s < NOW_S + 120
    assert ticks[1].truth.speed_kmh[cells].min() < 40

    usual_s = SiteKnowledge(story.site).usual_travel_time_s.at(NOW_S)
    assert np.isfinite(usual_s).all()
    trips = [trip for tick in ticks for trip in tick.trips if trip.route_id == route.route_id]
    assert trips[-1].travel_time_s > 1.3 * usual_s[0]


def test_the_site_has_every_kind_of_device_and_its_diversion_eases_the_incident(tmp_path):
    save_site(site := build_demo_site(), tmp_path)
    assert load_site(tmp_path).devices == site.devices
    assert len({x.kind for x in site.devices}) == 4

    def time_spent_veh_h(share):
        story, sign = Story(NOW_S), site.devices[0]
        times = NOW_S + 180, NOW_S + 1100
        way = {"share": share, "via_link_ids": sign.via_link_ids}
        story.simulation.set_events([Event(NOW_S, "x", "diversion", sign.link_id, *times, **way)])
        story.step()
        length_km = story.simulation.grid.length_km
        return sum(story.simulation.step().truth.density_vpkm @ length_km for _ in range(120)) / 120

    assert time_spent_veh_h(0) - time_spent_veh_h(0.4) > 20


def test_when_the_command_says_ready_the_dashboard_is_full(browser, tmp_path):
    command = [sys.executable, "-m", "kinewave", "demo", "--port", "0"]
    # A setting meant for a real service must not reach the demo.
    environment = os.environ | {"KINEWAVE_READ_KEYS": "a-key-for-another-service"}
    environment |= {"TMPDIR": str(tmp_path)}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=environment, **output) as demo:
        try:
            for ready in demo.stdout:
                assert "clock" not in ready  # Catching up is no reason to doubt it.
                if ready.startswith("Ready"):
                    break
            url = re.search(r"http://\S+", ready)[0]
            assert len(httpx.get(f"{url}/v1/forecasts", trust_env=False).json()["horizons"]) == 12
            with watched_page(browser, url) as page:
                page.goto(url)
                expect(page.locator("#liveness")).to_have_text("Live")
                expect(page.locator("#subject-summary")).to_contain_text("usually")
                expect(page.locator("#detectors")).to_contain_text("stuck")
                expect(page.locator("#events")).to_contain_text("Barrier repair")
                expect(page.locator("#skill")).to_contain_text("30 min")
            demo.send_signal(signal.SIGINT)
            assert demo.wait(60) == 0
        finally:
            demo.kill()
    assert list(tmp_path.glob("kinewave-demo-*")) == []

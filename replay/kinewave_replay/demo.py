"""The embedded service, fed through its own API by a simulation that keeps to the wall clock."""

import logging
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx
import msgspec
import numpy as np

from kinewave.api.server import serve
from kinewave.estimation.core.calibration import (
    DAY_TYPES,
    SLOT_S,
    SLOTS_PER_DAY,
    Calibration,
    RouteCalibration,
)
from kinewave.feeds.decode import decode_record, encode_record
from kinewave.feeds.records import Event
from kinewave.road.network import Site
from kinewave.stream.settings import DEFAULT_MAX_LATE_S, ServiceSettings
from kinewave_replay.demo_site import INCIDENT_KM, INCIDENT_LINK, INCIDENT_ROUTE, build_demo_site
from kinewave_replay.synthetic.conditions import BUSY_CYCLE_S, Conditions, Incident
from kinewave_replay.synthetic.sensors import Delivery, DetectorFault, Sensing
from kinewave_replay.synthetic.simulation import Simulation

log = logging.getLogger("kinewave.demo")

_STEP_S = 30
_PAST_S = 3600
_INCIDENT_LASTS_S = 900
_ROADWORKS_LINK, _STUCK_LINK = "A2-south-3", "A1-west-3"
_UTC = ZoneInfo("UTC")  # the site's zone


class Story:
    """What happens on the demo's road, from an hour before `now_s` and without end."""

    def __init__(self, now_s: float) -> None:
        start_s = now_s // _STEP_S * _STEP_S - _PAST_S
        site = build_demo_site()
        site = replace(site, settings=replace(site.settings, step_s=_STEP_S))
        self.site = replace(site, calibration=msgspec.to_builtins(_usual_times(site, start_s)))
        stuck_id = next(x.detector_id for x in site.detectors if x.link_id == _STUCK_LINK)
        sensing = Sensing(
            latency_s=0,
            late_share=0.005,
            longest_delay_s=90,
            faults=(DetectorFault(stuck_id, "stuck", start_s + 1200),),
        )
        self.simulation = Simulation(site, start_s, Conditions("busy"), sensing)
        self._next_incident_s = start_s + _PAST_S
        works_s = (now_s // 300 + 6) * 300
        self.roadworks = Event(
            start_s + _PAST_S - _STEP_S,
            "roadworks",
            "lane_closure",
            _ROADWORKS_LINK,
            works_s,
            works_s + 1200,
            lanes=1,
            description="Barrier repair",
        )
        self.past = [record for _ in range(_PAST_S // _STEP_S) for record in self.step()]

    def step(self) -> list[Delivery]:
        if (now_s := self.simulation.time_s) >= self._next_incident_s:
            incident = Incident(INCIDENT_LINK, INCIDENT_KM, now_s, now_s + _INCIDENT_LASTS_S)
            self.simulation.add_incident(incident)
            self._next_incident_s += BUSY_CYCLE_S
        return self.simulation.step().records


def _usual_times(site: Site, start_s: float) -> Calibration:
    """The routes' travel times on another day, with no incident. Its cycles fill a day exactly."""
    other_day = Simulation(site, start_s, Conditions("busy"), seed=1)
    trips = [trip for _ in range(BUSY_CYCLE_S // _STEP_S) for trip in other_day.step().trips]
    slots_s = (np.arange(SLOTS_PER_DAY) + 0.5) * SLOT_S
    routes = {}
    for route in site.routes:
        departure_s, taken_s = np.array([x[1:] for x in trips if x.route_id == route.route_id]).T
        usual_s = np.interp(slots_s, departure_s, taken_s, period=BUSY_CYCLE_S).tolist()
        routes[route.route_id] = RouteCalibration(dict.fromkeys(DAY_TYPES, usual_s))
    return Calibration(routes=routes)


def run_demo(port: int) -> None:
    story, stopped = Story(time.time()), threading.Event()

    def on_ready(url: str) -> None:
        print(f"Serving at {url}, and catching up with the past hour.", flush=True)
        threading.Thread(target=_feed, args=(story, url, stopped), daemon=True).start()
        threading.Thread(target=_announce, args=(url, stopped), daemon=True).start()

    with tempfile.TemporaryDirectory(prefix="kinewave-demo-") as folder:
        # Built without the environment, whose KINEWAVE_* settings may name real servers.
        settings = ServiceSettings.model_construct(
            data=Path(folder), port=port, wait_s=2.0, log_level="warning"
        )
        past = [*story.past, (story.roadworks, story.roadworks.time_s)]
        try:
            serve(story.site, settings, past=past, on_ready=on_ready)
        finally:
            stopped.set()


def _client(url: str) -> httpx.Client:
    return httpx.Client(base_url=url, timeout=30, trust_env=False)


def _announce(url: str, stopped: threading.Event) -> None:
    with _client(url) as client:
        while not stopped.wait(0.5):
            with suppress(httpx.HTTPError):
                if client.get("/readyz").is_success:
                    print(
                        f"Ready. Open {url} in a browser, and watch {INCIDENT_ROUTE}, where an"
                        " incident has just begun. Ctrl-C stops the demo.",
                        flush=True,
                    )
                    return


def _feed(story: Story, url: str, stopped: threading.Event) -> None:
    simulation = story.simulation
    with _client(url) as client:
        while not stopped.wait(max(simulation.time_s + _STEP_S - time.time(), 0)):
            records = [encode_record(record) for record, _ in story.step()]
            if time.time() - simulation.time_s > DEFAULT_MAX_LATE_S:
                continue  # The computer has slept, and the service would refuse these.
            try:
                client.post("/v1/readings", json=records).raise_for_status()
                # Whatever the user puts in force really happens to the simulated traffic.
                listed = client.get("/v1/events").raise_for_status().json()["events"]
                events = (decode_record(fields, _UTC) for fields in listed)
                simulation.set_events([event for event in events if isinstance(event, Event)])
            except httpx.HTTPError as error:
                if not stopped.is_set():
                    log.warning("The demo could not reach its own service: %s", error)

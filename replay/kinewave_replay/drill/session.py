"""A drill as it runs: its clock, the police's reports, and the result."""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

import httpx

from kinewave.decisions.advice.words import DeviceWords
from kinewave.estimation.estimator import Estimator
from kinewave.feeds.decode import decode_record, encode_record
from kinewave.feeds.records import Event, Measurement
from kinewave.road.network import Site
from kinewave.road.places import Places
from kinewave.tables.times import parse_time
from kinewave_replay.drill.advised import advised_measures
from kinewave_replay.drill.incident import Report
from kinewave_replay.drill.traffic import Traffic, World

log = logging.getLogger("kinewave.drill")

MOST_SPEED = 60.0
_AFTERMATH_S = 900  # of readings after the queue has gone, so that the review sees that
_POLL_S = 0.05

Phase = Literal["preparing", "running", "ending", "ended", "failed"]


@dataclass
class Result:
    """The delay that the incident really cost in the simulated traffic, detours included."""

    incident: str
    incident_id: str | None  # of its review; None if it was neither detected nor entered
    nothing_veh_h: float
    trainee_veh_h: float
    advice_veh_h: float
    advice: list[str]  # the measures that it took


@dataclass
class Progress:
    phase: Phase
    paused: bool
    speed: float
    day: str
    messages: list[str]
    result: Result | None = None


class Session:
    def __init__(self, site: Site, world: World, reports: Sequence[Report], speed: float) -> None:
        self._site, self._world, self._reports = site, world, reports
        self._zone, self._places = ZoneInfo(site.settings.timezone), Places(site)
        self._traffic, self._stopped = Traffic(world), threading.Event()
        self.progress = Progress("preparing", True, speed, world.stage.words, [])
        self.past: list[Measurement] = []
        while self._traffic.time_s < world.stage.start_s:
            self.past += self._traffic.step(())

    def stop(self) -> None:
        self._stopped.set()

    def run(self, url: str) -> None:
        """Until the drill has ended or is stopped. It calls its service as any feed does."""
        try:
            with httpx.Client(base_url=url, timeout=120, trust_env=False) as client:
                self._wait_for_estimate(client)
                self.progress.phase = "running"
                print(
                    f"Ready. Open {url} in a browser, and press Start. Ctrl-C ends it.", flush=True
                )
                self._play(client)
                self.progress.phase = "ending"
                self.progress.result = self._result(client)
                self.progress.phase = "ended"
        except Exception:
            if not self._stopped.is_set():
                self.progress.phase = "failed"
                log.exception("The drill has failed")

    def _play(self, client: httpx.Client) -> None:
        traffic, world = self._traffic, self._world
        last_s = world.last_s - _AFTERMATH_S - self._site.settings.step_s
        while traffic.time_s < last_s and (
            traffic.has_queue or traffic.time_s < self._reports[-1].time_s
        ):
            self._wait_a_step()
            listed = client.get("/v1/events").raise_for_status().json()["events"]
            records = (decode_record(fields, self._zone) for fields in listed)
            self._step(client, [x for x in records if isinstance(x, Event)])

    def _step(self, client: httpx.Client, events: Sequence[Event]) -> None:
        records = [encode_record(x) for x in self._traffic.step(events)]
        client.post("/v1/readings", json=records).raise_for_status()
        self._wait_for_estimate(client)
        known = [x for x in self._reports if x.time_s <= self._traffic.time_s]
        self.progress.messages = [self._message(x) for x in known]

    def _wait_a_step(self) -> None:
        """A drill that is ended early runs on at once, with the measures as they are entered."""
        progress, left_s, since_s = (
            self.progress,
            float(self._site.settings.step_s),
            time.monotonic(),
        )
        while progress.phase == "running" and left_s > 0:
            self._pause()
            now_s = time.monotonic()
            left_s, since_s = (
                left_s - (now_s - since_s) * progress.speed * (not progress.paused),
                now_s,
            )

    def _wait_for_estimate(self, client: httpx.Client) -> None:
        while True:
            newest = client.get("/v1/status").raise_for_status().json()["time"]
            if newest and parse_time(newest, self._zone) >= self._traffic.time_s:
                return
            self._pause()

    def _pause(self) -> None:
        if self._stopped.wait(_POLL_S):
            raise InterruptedError

    def _result(self, client: httpx.Client) -> Result:
        world, own, until_s = (
            self._world,
            self._traffic.measures,
            self._traffic.time_s + _AFTERMATH_S,
        )
        while self._traffic.time_s < until_s:
            self._step(client, ())
        advised = advised_measures(Estimator(self._site), world, self._reports)
        words, incident = DeviceWords(self._site, self._places), world.incident
        times = f"from {self._clock(incident.start_s)} to {self._clock(incident.end_s or 0)}"
        return Result(
            incident=f"{self._blocked(incident)}, {times}.",
            incident_id=self._reviewed_id(client),
            nothing_veh_h=round(world.delay_veh_h(()), 1),
            trainee_veh_h=round(world.delay_veh_h(own), 1),
            advice_veh_h=round(world.delay_veh_h(advised), 1),
            advice=[words.timed(x) for x in advised],
        )

    def _reviewed_id(self, client: httpx.Client) -> str | None:
        """A confirmed incident comes before one that was only detected, and then the first."""
        listed = client.get("/v1/reviews").raise_for_status().json()["incidents"][::-1]
        near = [x for x in listed if self._traffic.is_near(x["link_id"], x["from_km"], x["to_km"])]
        return next(
            (x["incident_id"] for x in sorted(near, key=lambda x: not x["confirmed"])), None
        )

    def _message(self, report: Report) -> str:
        closure, source = report.closure, f"{self._clock(report.time_s)} Police:"
        if report.is_over:
            return f"{source} all lanes are open again at {self._place(closure)}."
        end = self._clock(closure.end_s or 0)
        if report is not self._reports[0]:
            return f"{source} it takes longer, until about {end}."
        return f"{source} a crash. {self._blocked(closure)}, until about {end}."

    def _blocked(self, closure: Event) -> str:
        lanes = "1 lane" if closure.lanes == 1 else f"{closure.lanes} lanes"
        return f"{lanes} blocked at {self._place(closure)}"

    def _place(self, closure: Event) -> str:
        return self._places.between(closure.link_id, closure.from_km, closure.to_km)

    def _clock(self, time_s: float) -> str:
        return f"{datetime.fromtimestamp(time_s, self._zone):%H:%M}"

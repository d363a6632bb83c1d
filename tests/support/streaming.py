"""A small road, and a stand-in for the estimator whose numbers show all that it was given."""

import asyncio
import hashlib
import zlib
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

import numpy as np

from kinewave.estimation.core.results import HORIZONS_S, Alert, DetectorHealth, Forecast, StepResult
from kinewave.estimation.core.step import Step
from kinewave.feeds.records import LoopReading, TravelTime
from kinewave.road.corridor import build_corridor
from kinewave.road.grid import Grid
from kinewave.road.network import Settings
from kinewave.stream.service import Service
from kinewave.stream.settings import ServiceSettings
from kinewave.traffic.field import Traffic

START_S = 1_720_522_800  # 2024-07-09T11:00:00Z
START = START_S // 60


def corridor(step_s=60, length_km=2.0):
    detectors = [("a", 0.0), ("b", length_km / 2), ("c", length_km)]
    return build_corridor(detectors, [("r", 0.0, length_km)], Settings(step_s=step_s))


def readings(minutes, start_s=START_S, detectors="abc"):
    return [
        LoopReading(start_s + 60.0 * minute, name, 3000.0, 60.0 + minute % 40)
        for minute in minutes
        for name in detectors
    ]


@dataclass(frozen=True)
class DigestAhead:
    learnt: np.ndarray
    issued_s: int = 0


@dataclass(frozen=True)
class DigestState:
    step: int
    digest: np.ndarray
    ahead: DigestAhead
    alerting_since: int = 0


@dataclass(frozen=True)
class DigestOrigin:
    step: Step
    state: DigestState | None  # only when a forecast is due
    events: list


class Digest:
    """Its speed is a digest of every step and record so far, so any slip in scheduling shows.

    Like the real ones, its forecasts also depend on the forecasts before them.
    """

    state_type = DigestState

    def __init__(self, site, region=0):
        self.site, self.grid, self.calls = site, Grid(site), 0

    def warm_up(self):
        pass

    def advance(self, state, step, measurements, events=(), with_forecast=True, events_ahead=None):
        state, result, seen = self.estimate(state, step, measurements, events)
        known = events if events_ahead is None else events_ahead
        origin = self.origin(state, result, known, with_forecast)
        ahead, result = self.look_ahead(origin, state.ahead, result, seen, with_forecast)
        return replace(state, ahead=ahead), result

    def watch(self, state, steps):
        return []

    def estimate(self, state, step, measurements, events):
        self.calls += 1
        before = None if state is None else state.digest.tobytes()
        seen = before, step, sorted(map(repr, measurements)), sorted(map(repr, events))
        digest = np.frombuffer(hashlib.sha256(repr(seen).encode()).digest(), np.uint16)
        values = np.resize(digest, self.grid.cell_count).astype(np.float32)
        zeros = np.zeros(len(self.site.detectors), np.float32)
        result = StepResult(
            estimate=Traffic(step * self.site.settings.step_s, *[values] * 5),
            newest_data_s=max((record.time_s for record in measurements), default=None),
            detectors=DetectorHealth(zeros.astype(np.uint8), zeros.astype(float), *[zeros] * 4),
            restarted="start" if state is None else "gap" if state.step != step - 1 else None,
        )
        ahead = DigestAhead(np.zeros_like(digest)) if state is None else state.ahead
        return DigestState(step, digest, ahead), result, None

    def origin(self, state, result, events, with_forecast):
        is_due = with_forecast and result.estimate.time_s % 300 == 0
        return DigestOrigin(Step(state.step, 60, (0, 0)), state if is_due else None, events)

    def look_ahead(self, origin, ahead, result, seen, with_forecast):
        time_s = result.estimate.time_s
        if origin.state is None:
            return ahead, result
        told = np.uint16(zlib.crc32(repr(sorted(map(repr, origin.events))).encode()) % 2**16)
        learnt = origin.state.digest + told + (0 if ahead is None else ahead.learnt)
        later = np.resize(learnt, self.grid.cell_count).astype(np.float32)
        horizons = tuple(Traffic(time_s + x, *[later] * 6) for x in HORIZONS_S)
        forecast = Forecast(time_s, horizons, ())
        return DigestAhead(learnt, time_s), replace(result, forecast=forecast)


class Alerting(Digest):
    """An incident is raised by a slow travel time, and cleared by a quick one."""

    def estimate(self, state, step, measurements, events):
        after, result, seen = super().estimate(state, step, measurements, events)
        since = 0 if state is None else state.alerting_since
        trips_s = [x.travel_time_s for x in measurements if isinstance(x, TravelTime)]
        alerts = ()
        if trips_s and not since and min(trips_s) > 200:
            since = step
            alerts = (Alert(f"i{since}", "incident", step * 60, "main", 1.0, "slow"),)
        elif trips_s and since and min(trips_s) <= 200:
            alerts = (Alert(f"i{since}", "incident", since * 60, "main", 1.0, "", step * 60),)
            since = 0
        return replace(after, alerting_since=since), replace(result, alerts=alerts), seen


def results_in_order(site, records, steps):
    """With no scheduler at all: each step once, with all its records."""
    estimator, state, results = Digest(site), None, {}
    step_s = site.settings.step_s
    for step in steps:
        own = {x for x in records if (step - 1) * step_s < x.time_s <= step * step_s}
        state, results[step] = estimator.advance(state, step, own)
    return results


def in_order(site, records, steps):
    results = results_in_order(site, records, steps)
    return {step: result.estimate.speed_kmh.tolist() for step, result in results.items()}


def flags(settings):
    return [word for name, value in settings.items() for word in (f"--{name}", value)]


async def eventually(condition, timeout_s=180):
    async with asyncio.timeout(timeout_s):
        while not (value := await condition()):  # noqa: ASYNC110 (it polls a server)
            await asyncio.sleep(0.05)
    return value


class DigestService(Service):
    def estimator(self, region, regions=None):
        return Digest((regions or self.regions).regions[region].site)

    async def speeds(self):
        steps = await self.reader.steps(0, 2**32)
        step_s = self.reader.grid.site.settings.step_s
        return {
            x.result.estimate.time_s // step_s: x.result.estimate.speed_kmh.tolist() for x in steps
        }

    async def reaches(self, speeds):
        async def is_there():
            return await self.speeds() == speeds

        await eventually(is_there)

    async def comes_to(self, time_s):
        async def is_there():
            return (await self.reader.status()).time_s == time_s

        await eventually(is_there)

    async def says(self, words):
        async def is_said():
            return words in " ".join(await self.problems())

        await eventually(is_said)

    async def is_ready(self):
        async def has_no_problem():
            return not await self.problems()

        await eventually(has_no_problem)

    async def counts(self, **counters):
        """Wait for stored totals; `rejected_unknown` stands for "rejected:unknown"."""
        wanted = {name.replace("rejected_", "rejected:"): x for name, x in counters.items()}

        async def are_there():
            found = (await self.reader.status()).counters
            return all(found.get(name, 0) >= count for name, count in wanted.items()) and found

        found = await eventually(are_there)
        assert {name: found.get(name, 0) for name in wanted} == wanted


@asynccontextmanager
async def running(site, **settings):
    service = DigestService(site, ServiceSettings(**{"clock": "data"} | settings))
    stop = asyncio.Event()
    task = asyncio.create_task(service.run(stop))
    try:
        yield service
    finally:
        stop.set()
        await task
        await service.close()

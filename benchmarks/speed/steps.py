"""A step, a rewind and a forecast of the region, with the settings that users get."""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np
from measure import Row, duration, median_s, require_same, seconds_of
from region import START_S, minutes_of, region

from kinewave.estimation.core.results import FORECAST_INTERVAL_S
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.forecasting.forecaster import Forecaster
from kinewave.filters import local
from kinewave.models import ctm
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Arrival, Batch
from kinewave.stream.formats.messages import RegionMessages
from kinewave.stream.regions.final_track import Settled
from kinewave.stream.regions.scheduler import Computed, Scheduler
from kinewave.stream.routing.decoding import MessageDecoder

_MINUTES = 90
_REWIND_MINUTES = 15


class Pipeline:
    """What a worker does between a step's messages coming in and its messages going out."""

    def __init__(self) -> None:
        site = region()
        regions, self.estimator = Regions(site), Estimator(site)
        self.minutes = [list(map(msgspec.json.encode, x)) for x in minutes_of(site, _MINUTES)]
        self.scheduler = Scheduler(regions, 0, self.estimator, 60 * _REWIND_MINUTES)
        self._decoder, self.messages = MessageDecoder(site), RegionMessages(regions, 0)

    def take(self, values: list[bytes], minute: int) -> int:
        """Return the number of steps that were computed and encoded."""
        now_s = START_S + 60 * (minute + 1)
        arrivals = [
            Arrival(x, now_s) for value in values for x in self._decoder.decode(value, now_s)
        ]
        batch = Batch(arrivals, clock_s=now_s, due_s=now_s, cut="standstill")
        encoded = [
            list(self.messages.estimates(x.result, x.revision, isinstance(x, Settled)))
            for x in self.scheduler.take(batch)
            if isinstance(x, Computed | Settled)
        ]
        return len(encoded)


@contextmanager
def _timed(module: object, name: str, times_s: list[float]) -> Iterator[None]:
    kernel = getattr(module, name)

    def timed_kernel(*arguments: object) -> object:
        began = time.perf_counter()
        found = kernel(*arguments)
        times_s.append(time.perf_counter() - began)
        return found

    setattr(module, name, timed_kernel)
    yield
    setattr(module, name, kernel)


def whole_step(_: Path) -> Iterator[Row]:
    pipeline, steps_s, kernels_s, calls_s = Pipeline(), [], [], []
    with _timed(ctm, "advance_members", calls_s), _timed(local, "_analyse", calls_s):
        for minute, values in enumerate(pipeline.minutes):
            began = time.perf_counter()
            pipeline.take(values, minute)
            steps_s.append(time.perf_counter() - began)
            kernels_s.append(sum(calls_s))
            calls_s.clear()
    step_s, kernel_s = statistics.median(steps_s), statistics.median(kernels_s)
    yield Row(
        "A whole step, from decoding to encoded results",
        duration(step_s),
        f"its model and analysis: {duration(kernel_s)}",
        f"{step_s / kernel_s:.1f} times their sum",
        "at most 1.8",
        step_s <= 1.8 * kernel_s,
    )
    state = pipeline.scheduler.states[pipeline.scheduler.head]
    yield Row(
        "A 60-minute forecast", duration(median_s(lambda: pipeline.estimator.forecast(state), 9))
    )


def forecasts_share(_: Path) -> Iterator[Row]:
    """All that a step spends on looking ahead: the history, forecasts, outlooks and trips."""
    site, calls_s, shares_s, state = region(), [], [], None
    estimator, decoder = Estimator(site), MessageDecoder(site)
    with (
        _timed(Forecaster, "follow", calls_s),
        _timed(Estimator, "origin", calls_s),
        _timed(Estimator, "look_ahead", calls_s),
    ):
        for minute, fields in enumerate(minutes_of(site, _MINUTES), 1):
            now_s = START_S + 60 * minute
            records = [y for x in fields for y in decoder.decode(msgspec.json.encode(x), now_s)]
            state, _ = estimator.advance(state, now_s // 60, records)
            if now_s % FORECAST_INTERVAL_S == 0:
                shares_s.append(sum(calls_s) / (FORECAST_INTERVAL_S / 60))
                calls_s.clear()
    share_s = statistics.median(shares_s)
    yield Row(
        "Forecasts' share of a step", duration(share_s), "", "", "at most 12 ms", share_s <= 0.012
    )


def rewind(_: Path) -> Iterator[Row]:
    """Five readings are held back, and come one by one when they are 15 steps old."""
    punctual, delayed, rewinds_s = Pipeline(), Pipeline(), []
    held = {
        20 + 10 * n + _REWIND_MINUTES - 1: delayed.minutes[20 + 10 * n].pop(0) for n in range(5)
    }
    for minute in range(_MINUTES):
        for pipeline in (punctual, delayed):
            pipeline.take(pipeline.minutes[minute], minute)
        if minute in held:
            rewinds_s.append(seconds_of(lambda at=minute: delayed.take([held[at]], at)))
    revised = delayed.scheduler.ledger.counters["revisions"]
    require_same("the revised steps and those expected", abs(revised - 5 * _REWIND_MINUTES), 0)
    speeds = [x.scheduler.results[x.scheduler.head].estimate.speed_kmh for x in (punctual, delayed)]
    require_same("estimates from punctual and late data", abs(np.subtract(*speeds)).max(), 0)
    yield Row("A 15-minute rewind, encoded again", duration(statistics.median(rewinds_s)))

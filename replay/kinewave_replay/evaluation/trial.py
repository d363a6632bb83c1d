"""Runs the estimator with all detectors and once for each fold, and keeps what is to be scored."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from operator import methodcaller

import numpy as np
from numpy.typing import NDArray

from kinewave.calibration.folds import without_detectors
from kinewave.errors import InputError
from kinewave.estimation.core.results import HORIZONS_S, StepResult
from kinewave.estimation.core.step import step_of
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.state import State
from kinewave.feeds.records import Event, LoopReading, Measurement, Record, TravelTime, current
from kinewave.road.chains import Chains
from kinewave.road.network import Site
from kinewave.traffic.field import Traffic
from kinewave_replay.player.queue_tally import QueueTally

Values = NDArray[np.floating]

SCORED_HORIZONS_S = (300, 900, 1800, 3600)
_LONGEST_BRIDGED_GAP_S = 900


@dataclass(frozen=True)
class Trial:
    """Arrays are [step, detector] unless said. An interval's last axis is value, low, high."""

    chains: Chains
    folds: list[list[int]]
    times_s: NDArray[np.int64]
    period_s: float  # of most readings
    speed_kmh: Values  # the readings; NaN where missing, or where the detector was faulty
    flow_vph: Values
    fault: NDArray[np.uint8]
    readings_left_out: int
    hidden_speed_kmh: Values  # an interval, from the fold that hid the detector
    hidden_flow_vph: Values
    issued_s: NDArray[np.int64]
    forecast_kmh: Values  # [issue, horizon, detector, interval]
    route_time_s: Values  # [step, route, interval]
    matches: dict[str, Values]  # by route: [match, (arrival, travel time)]
    field_kmh: Values  # [step, plotted cell], with all detectors
    queues: QueueTally

    @property
    def site(self) -> Site:
        return self.chains.grid.site

    def rows_at(self, times_s: NDArray[np.int64]) -> NDArray[np.int64]:
        """The steps that end at these times; -1 where none does."""
        rows = np.searchsorted(self.times_s, times_s).clip(max=len(self.times_s) - 1)
        return np.where(self.times_s[rows] == times_s, rows, -1)


class _Run:
    """An estimator that never hears of some detectors."""

    def __init__(self, chains: Chains, hidden: Sequence[int]) -> None:
        self._hidden_ids = {chains.grid.site.detectors[index].detector_id for index in hidden}
        self._estimator = Estimator(without_detectors(chains, hidden))
        self._state: State | None = None

    def advance(self, step: int, heard: list[Measurement], events: list[Event]) -> StepResult:
        hidden = self._hidden_ids
        seen = [m for m in heard if not isinstance(m, LoopReading) or m.detector_id not in hidden]
        self._state, result = self._estimator.advance(
            self._state, step, seen, events, with_forecast=not hidden
        )
        return result


def _steps(
    records: Iterable[Record], step_s: int
) -> Iterator[tuple[int, list[Measurement], list[Event]]]:
    """Records in order of time as steps, with the empty steps of short gaps among them."""
    events: list[Event] = []
    last = None
    for step, group in groupby(records, lambda record: step_of(record.time_s, step_s)):
        arrived = list(group)
        heard = current(record for record in arrived if not isinstance(record, Event))
        if heard and last is not None and (step - last) * step_s <= _LONGEST_BRIDGED_GAP_S:
            for empty in range(last + 1, step):
                yield empty, [], [event for event in events if event.time_s <= empty * step_s]
        events = events + [record for record in arrived if isinstance(record, Event)]
        if heard:
            yield step, heard, events
            last = step


def _interval(traffic: Traffic, cells: NDArray[np.int64]) -> Values:
    parts = traffic.speed_kmh, traffic.speed_lo_kmh, traffic.speed_hi_kmh
    return np.column_stack([part[cells] for part in parts])


def run_trial(
    chains: Chains,
    folds: list[list[int]],
    records: Iterable[Record],
    plotted_cells: NDArray[np.int64],
) -> Trial:
    """`records` come in order of their own time."""
    site, cells = chains.grid.site, chains.grid.detector_cell
    step_s = site.settings.step_s
    runs = [_Run(chains, hidden) for hidden in [[], *folds]]
    kept: dict[str, list[object]] = defaultdict(list)
    matches: dict[str, set[tuple[float, float]]] = defaultdict(set)
    periods_s: Counter[float] = Counter()
    queues = QueueTally(chains.grid)
    with ThreadPoolExecutor(min(len(runs), os.cpu_count() or 1)) as pool:
        for step, heard, events in _steps(records, step_s):
            whole, *partial = pool.map(methodcaller("advance", step, heard, events), runs)
            for name, value in _scored_parts(site, cells, folds, whole, partial):
                kept[name].append(value)
            queues.add(whole)
            kept["field_kmh"].append(whole.estimate.speed_kmh[plotted_cells])
            periods_s.update(m.period_s or step_s for m in heard if isinstance(m, LoopReading))
            for match in heard:
                if isinstance(match, TravelTime):
                    matches[match.route_id].add((match.time_s, match.travel_time_s))
    if not kept:
        raise InputError("there is no loop reading or travel time to evaluate")

    arrays = defaultdict(lambda: np.zeros(0), {name: np.array(x) for name, x in kept.items()})
    faulty = arrays["fault"] > 0
    was_read = np.isfinite(arrays["speed_kmh"]) | np.isfinite(arrays["flow_vph"])
    return Trial(
        chains=chains,
        folds=folds,
        times_s=arrays["time_s"],
        period_s=periods_s.most_common(1)[0][0] if periods_s else step_s,
        speed_kmh=np.where(faulty, np.nan, arrays["speed_kmh"]),
        flow_vph=np.where(faulty, np.nan, arrays["flow_vph"]),
        fault=arrays["fault"],
        readings_left_out=int((faulty & was_read).sum()),
        hidden_speed_kmh=arrays["hidden_speed_kmh"],
        hidden_flow_vph=arrays["hidden_flow_vph"],
        issued_s=arrays["issued_s"],
        forecast_kmh=arrays["forecast_kmh"],
        route_time_s=arrays["route_time_s"],
        matches={route_id: np.array(sorted(found)) for route_id, found in matches.items()},
        field_kmh=arrays["field_kmh"],
        queues=queues,
    )


def _scored_parts(
    site: Site,
    cells: NDArray[np.int64],
    folds: list[list[int]],
    whole: StepResult,
    partial: list[StepResult],
) -> Iterator[tuple[str, object]]:
    yield "time_s", whole.estimate.time_s
    yield "speed_kmh", whole.detectors.speed_kmh
    yield "flow_vph", whole.detectors.flow_vph
    yield "fault", whole.detectors.fault
    speed_kmh = np.full((len(cells), 3), np.nan, np.float32)
    flow_vph = np.full(len(cells), np.nan, np.float32)
    for hidden, result in zip(folds, partial, strict=True):
        speed_kmh[hidden] = _interval(result.estimate, cells[hidden])
        flow_vph[hidden] = result.estimate.flow_vph[cells[hidden]]
    yield "hidden_speed_kmh", speed_kmh
    yield "hidden_flow_vph", flow_vph
    times = {
        x.route_id: (x.travel_time_s, x.travel_time_lo_s, x.travel_time_hi_s)
        for x in whole.route_times
    }
    yield "route_time_s", np.array([times.get(x.route_id, (np.nan,) * 3) for x in site.routes])
    if forecast := whole.forecast:
        yield "issued_s", forecast.issued_s
        horizons = (forecast.horizons[HORIZONS_S.index(ahead)] for ahead in SCORED_HORIZONS_S)
        yield "forecast_kmh", np.array([_interval(traffic, cells) for traffic in horizons])

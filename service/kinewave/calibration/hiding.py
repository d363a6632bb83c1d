"""Evidence for the interpolator at places whose detectors the estimator is not shown.

It gives just what the service would have, so it serves pretraining and tuning alike.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter

import numpy as np

from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import Controls
from kinewave.estimation.core.observations import Probes
from kinewave.estimation.core.step import Step, step_of
from kinewave.estimation.fusion.evidence import Evidence, Gatherer
from kinewave.estimation.methods.filtering import run_filter
from kinewave.estimation.methods.registry import build_method
from kinewave.estimation.sensing.sensing import Sensing
from kinewave.feeds.records import Event, Measurement, Record

_MOST_RECORDS = 200_000

Steps = list[tuple[int, list[Measurement]]]  # each step's number and records


class NewestRecords:
    """Keeps the newest measurements that pass by, whatever their order, in bounded memory."""

    def __init__(self) -> None:
        self._kept: list[Measurement] = []
        self._after_s = -np.inf

    def passing(self, records: Iterable[Record]) -> Iterator[Record]:
        for record in records:
            if not isinstance(record, Event) and record.time_s > self._after_s:
                self._kept.append(record)
                if len(self._kept) > 2 * _MOST_RECORDS:
                    self._trim()
            yield record

    def steps(self, step_s: int) -> Steps:
        self._trim()
        by_step = groupby(self._kept, lambda x: step_of(x.time_s, step_s))
        return [(step, list(records)) for step, records in by_step]

    def _trim(self) -> None:
        self._kept.sort(key=attrgetter("time_s"))
        if len(self._kept) > _MOST_RECORDS:
            self._after_s = self._kept[-_MOST_RECORDS - 1].time_s
            self._kept = [x for x in self._kept if x.time_s > self._after_s]


def timed(steps: Steps, step_s: int, seed: int = 0) -> Iterator[tuple[Step, list[Measurement]]]:
    for index, (number, records) in enumerate(steps):
        follows = index and steps[index - 1][0] == number - 1
        yield Step(number, step_s, (seed, 0), None if follows else "gap"), records


def evidence_of(gatherer: Gatherer, steps: Steps) -> Iterator[tuple[Evidence, Probes | None]]:
    """For each step. These are the estimator's first parts, which need no neural network."""
    chains, site = gatherer.chains, gatherer.chains.grid.site
    method = build_method(chains, knowledge := SiteKnowledge(site))
    sensing = Sensing(chains, knowledge, method.wants_density)
    sensing_state, filter_state, evidence = None, None, None
    expected_s, before_kmh = np.full(len(site.routes), np.nan), None
    for step, records in timed(steps, site.settings.step_s, site.settings.seed):
        sensing_state, sensed = sensing.advance(
            sensing_state, step, records, expected_s, before_kmh
        )
        filter_state, field, filtered = run_filter(
            method, filter_state, step, sensed.held, Controls()
        )
        evidence = gatherer.advance(evidence, filtered, field, sensed.seen, sensed.readings)
        expected_s, before_kmh = evidence.trips.shown_s, evidence.guess_kmh
        yield evidence, sensed.seen.probes

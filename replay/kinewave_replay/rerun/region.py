"""One region's estimator, as an archived start describes it."""

from collections.abc import Iterable, Sequence

import numpy as np

from kinewave.estimation.core.results import StepResult
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.state import State
from kinewave.feeds.records import Event, Measurement
from kinewave.road.regions import Regions
from kinewave.stream.archive.day import ArchivedStep
from kinewave.stream.archive.starts import Setup
from kinewave.stream.formats.batches import StepFilter
from kinewave.stream.formats.messages import rounded
from kinewave.traffic.field import QUANTITIES


def cut(setup: Setup) -> Regions:
    return Regions(setup.site, count=setup.regions)


class RegionEstimator:
    def __init__(self, setup: Setup) -> None:
        self.setup, self.regions, self.step_s = setup, cut(setup), setup.site.settings.step_s
        self._region = self.regions.regions[setup.index]
        self.estimator = Estimator(self._region.site, setup.index)
        self.filter = StepFilter(self._region.site)

    def following(self, setup: Setup) -> "RegionEstimator":
        """The service may have been started again with another calibration or site."""
        return self if setup == self.setup else RegionEstimator(setup)

    def advance(
        self,
        state: State | None,
        time_s: int,
        measurements: Iterable[Measurement],
        events: Sequence[Event],
        with_forecast: bool,
    ) -> tuple[State, StepResult]:
        step = time_s // self.step_s
        usable = self.filter.usable(measurements, step)
        return self.estimator.advance(state, step, usable, events, with_forecast)

    def repeat(self, state: State | None, step: ArchivedStep) -> tuple[State, StepResult]:
        return self.advance(state, step.time_s, step.measurements, step.events, step.has_forecast)

    def differences(self, result: StepResult, archived: ArchivedStep) -> dict[str, float]:
        """The largest of each quantity, in the digits that are published."""
        again = {x: rounded(getattr(result.estimate, x)[self._region.owned]) for x in QUANTITIES}
        return {x: float(np.abs(again[x] - archived.estimates[x].to_numpy()).max()) for x in again}

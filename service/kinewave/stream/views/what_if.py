"""Forecasts with other events, over as many regions as those events touch."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kinewave.estimation.core.results import HORIZONS_S
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.forecasting.model.members import MEMBERS
from kinewave.estimation.forecasting.what_if import Comparison, Costed, compare_scenarios
from kinewave.estimation.state import State
from kinewave.feeds.records import Event
from kinewave.road.regions import Regions
from kinewave.stream.views.joining import join_forecasts, regions_of


def touched_regions(regions: Regions, events: Iterable[Event]) -> list[int]:
    return sorted({x for e in events for x in regions_of(regions, e)})


def events_in_region(regions: Regions, index: int, events: Iterable[Event]) -> list[Event]:
    return [event for event in events if index in touched_regions(regions, [event])]


@dataclass(frozen=True)
class WhatIf:
    """Some regions as one, each from its own state. Cells of the other regions are NaN."""

    regions: Regions
    estimator: Callable[[int], Estimator]
    states: Mapping[int, State]

    def compare(
        self, events: Iterable[Event], alternatives: Mapping[str, Sequence[Event]]
    ) -> Comparison:
        return compare_scenarios(self.regions.grid, self._scenario, events, alternatives)

    def _scenario(self, events: Sequence[Event]) -> Costed:
        forecasts, delay_veh_h = (
            {},
            np.zeros((len(HORIZONS_S), self.regions.grid.cell_count, MEMBERS), np.float32),
        )
        for index, state in self.states.items():
            region, own = self.regions.regions[index], events_in_region(self.regions, index, events)
            forecasts[index], part = self.estimator(index).scenario(state, own)
            delay_veh_h[:, region.cells[region.owned]] = part[:, region.owned]
        return Costed(join_forecasts(self.regions, forecasts), delay_veh_h)

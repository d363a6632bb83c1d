"""A method's own run into the future, which a site with `smoothing = 0` publishes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.controls import Controls, controls_at
from kinewave.estimation.core.method import Ahead, Method
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, HORIZONS_S
from kinewave.estimation.core.step import FORECAST, Step
from kinewave.estimation.forecasting.scenarios import NORMAL_SCORES, Scenarios
from kinewave.estimation.fusion.intervals import skewed
from kinewave.feeds.records import Event
from kinewave.models.travel_time import drive
from kinewave.road.grid import Grid
from kinewave.traffic.trips import Trips

# In the half width of a speed's 90% interval: the method's spread, and the change that it foresees.
_PER_SPREAD, _PER_CHANGE = 1.3, 0.8
_SCORE_OF_90 = 1.645


class OwnForecast:
    """`state` is the method's, and `events` all have their ends."""

    def __init__(self, grid: Grid, method: Method[Any]) -> None:
        self._grid, self._method = grid, method

    def ranked(
        self, state: object, step: Step, events: Sequence[Event], mean_kmh: Vector
    ) -> Scenarios:
        """With the speeds of each place and time in rising order."""
        tick_s = min(max(step.length_s, 60), FORECAST_INTERVAL_S)
        ahead = self._ahead(step, tick_s, events)
        run = self._method.horizons(state, ahead, FORECAST_INTERVAL_S // tick_s)
        fields = (next(run) for _ in HORIZONS_S)
        speed_kmh, spread_kmh, flow_vph, density_vpkm = np.array(
            [(x.speed_kmh, x.speed_spread_kmh, x.flow_vph, x.density_vpkm) for x in fields]
        ).swapaxes(0, 1)
        half_kmh = np.hypot(_PER_SPREAD * spread_kmh, _PER_CHANGE * (speed_kmh - mean_kmh))
        reach_kmh = np.where(NORMAL_SCORES < 0, *skewed(half_kmh, speed_kmh)[..., None])
        ranked_kmh = (speed_kmh[..., None] + reach_kmh * NORMAL_SCORES / _SCORE_OF_90).clip(0)
        values = ranked_kmh, flow_vph, density_vpkm
        return Scenarios(*(np.ascontiguousarray(x, np.float32) for x in values))

    def leaving_now_s(
        self, state: object, step: Step, events: Sequence[Event], trips: Trips, longest_s: float
    ) -> Vector:
        """By route: a drive through each of the coming steps."""
        tick_s = min(step.length_s, FORECAST_INTERVAL_S)
        run = self._method.sketch(state, self._ahead(step, tick_s, events))
        ticks = int(min(1.3 * longest_s, HORIZONS_S[-1]) // tick_s) + 1
        speeds_kmh = np.array([next(run) for _ in range(ticks)], np.float64)
        return np.array([drive(speeds_kmh, float(tick_s), *way, 0.0) for way in trips.ways])

    def _ahead(self, step: Step, tick_s: int, events: Sequence[Event]) -> Ahead:
        def controls_until(end_s: int) -> Controls:
            return controls_at(events, self._grid, end_s - tick_s / 2)

        return Ahead(step.end_s, tick_s, controls_until, step.random(FORECAST))

"""Route travel times: a drive through the forecast, corrected by what matches have measured."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, HORIZONS_S, RouteTime
from kinewave.estimation.forecasting import fitted
from kinewave.estimation.forecasting.distribution import Distribution
from kinewave.estimation.fusion.estimate import FusionState
from kinewave.kernels.rows import member_means, row_means, row_spreads
from kinewave.models.travel_time import SLOWEST_KMH, advance_elapsed, drive, drive_all
from kinewave.road.grid import Grid

_SHORTEST_S = 0.01
_MEMORY_STEPS = 8
_PRIOR_MATCHES = 0.5  # of no excess at all
_EXCESS_FADES_S = 3600.0
_CLEAR_EFFECT = 0.15  # of events on the model's time, beyond which that time holds
_MOST_DOUBT = 0.5
_LUCK_KMH = 15.0  # Where the model's members differ by much more, they set the order.


@dataclass(frozen=True)
class RouteState:
    elapsed_s: Singles  # for each route's cells in turn: the time since its start
    excess: Vector  # [sum or count, route]: matches over estimates, in logarithms
    roughness: Vector  # by route
    at_once_s: Vector  # by route, if the present speeds never changed
    learnt_s: Vector  # [departure at the last round's end or five minutes later, route]


class RouteTimes:
    def __init__(self, grid: Grid, knowledge: SiteKnowledge) -> None:
        self._grid, self._knowledge = grid, knowledge
        self._routes = [grid.route_cells(route) for route in grid.site.routes]
        self._ends = np.cumsum([len(cells) for cells, _ in self._routes], dtype=int)
        self._along = np.concatenate([[], *(x for x, _ in self._routes)]).astype(np.int64)
        self._length_km = np.concatenate([[], *(x for _, x in self._routes)])
        self._route_of = np.searchsorted(self._ends, np.arange(len(self._along)), "right")
        self._cells = np.unique(self._along)
        self._free_s = self._at_once_s(grid.free_speed_kmh)

    def start(self, speed_kmh: Singles) -> RouteState:
        elapsed_s = map(np.cumsum, np.split(self._crossing_s(speed_kmh), self._ends))
        return RouteState(
            elapsed_s=np.concatenate([[], *elapsed_s]).astype(np.float32),
            excess=np.zeros((2, len(self._routes))),
            roughness=np.zeros(len(self._routes)),
            at_once_s=self._at_once_s(speed_kmh),
            learnt_s=np.full((2, len(self._routes)), np.nan),
        )

    def arriving_s(self, state: RouteState) -> Vector:
        """By route: how long the vehicles that arrive now have taken, by the estimates."""
        arriving_s: Vector = state.elapsed_s[self._ends - 1].astype(np.float64).clip(_SHORTEST_S)
        return arriving_s

    def advance(self, state: RouteState, present: FusionState, seen: Observations) -> RouteState:
        step_s, speed_kmh = float(self._grid.site.settings.step_s), present.speed_kmh
        parts = np.split(state.elapsed_s, self._ends)
        elapsed_s = [
            advance_elapsed(before[:, None], speed_kmh[cells, None], length_km, step_s)[:, 0]
            for before, (cells, length_km) in zip(parts, self._routes, strict=False)
        ]
        after = replace(state, elapsed_s=np.concatenate([[], *elapsed_s]).astype(np.float32))
        arrived_s = (self.arriving_s(state) + self.arriving_s(after)) / 2
        excess = np.log(seen.travel_time_s / arrived_s)
        at_once_s = self._at_once_s(speed_kmh)
        # Stop-and-go takes longer than a steady drive at the same mean speed, as a forecast's is.
        roughness = np.log(at_once_s / self._at_once_s(present.mean_kmh)).clip(-0.3, 0.3) / 2
        return replace(
            after,
            excess=(1 - 1 / _MEMORY_STEPS) * state.excess
            + [np.nan_to_num(excess), np.isfinite(excess)],
            roughness=state.roughness + min(step_s / 1800, 1) * (roughness - state.roughness),
            at_once_s=at_once_s,
        )

    def now(
        self,
        state: RouteState,
        time_s: int,
        tick_s: int,
        waves_kmh: Vector,
        model_kmh: Vector,
        changes: Iterable[tuple[Vector, float]],
    ) -> tuple[RouteTime, ...]:
        """Speeds are [tick, cell]. Each change is the model with more events, and their trust."""
        waves, model = (self._log_drive(x, tick_s, 0) for x in (waves_kmh, model_kmh))
        arrivals = np.log(self.arriving_s(state))
        by_model, by_waves = fitted.TRIP_BY_MODEL, fitted.TRIP_BY_WAVES
        log_s = by_model * model + by_waves * waves + (1 - by_model - by_waves) * arrivals
        first_s, second_s = state.learnt_s
        learnt_s = first_s + time_s / FORECAST_INTERVAL_S % 1 * (second_s - first_s)
        log_s += fitted.TRIP_BY_NETWORKS * np.nan_to_num(np.log(learnt_s) - log_s)
        given = model
        for speeds_kmh, trust in changes:
            before, given = given, self._log_drive(speeds_kmh, tick_s, 0)
            effect = given - before
            change = effect + _clearness(effect) * (before - log_s)
            # The model may be faster than the blend, but an event that delays never saves time.
            log_s += trust * change * (change * effect > 0)
        effect, clear = given - model, _clearness(given - model)
        trend = np.log(state.at_once_s) - arrivals
        doubt = np.hypot(
            fitted.TRIP_PER_DISAGREEMENT * (1 - clear) * (model - waves),
            fitted.TRIP_PER_TREND * trend,
        )
        doubt = np.hypot(doubt, fitted.TRIP_PER_EFFECT * effect)
        return self._times(state, time_s, 0, log_s, np.tile(doubt.clip(max=_MOST_DOUBT), (2, 1)))

    def expect(self, state: RouteState, speeds_kmh: Vector) -> RouteState:
        """Take in what the networks foresee at the end of a round, as [horizon, cell]."""
        log_s = [self._log_drive(speeds_kmh, FORECAST_INTERVAL_S, x) for x in (0, HORIZONS_S[0])]
        return replace(state, learnt_s=np.exp(log_s))

    def later(
        self,
        state: RouteState,
        time_s: int,
        now_kmh: Singles,
        speeds: Distribution,
        members_kmh: Singles,
        luck: Singles,
    ) -> tuple[RouteTime, ...]:
        """By route, then by departure.

        A drive through the median speeds would run short, since a trip meets some of the queues
        that are unlikely in any one place. So each member is driven through, with its speeds
        moved onto the published distribution.
        """
        if not self._routes:
            return ()
        scores = members_kmh.take(self._cells, axis=1)
        scores -= member_means(scores)[..., None]
        scores += np.float32(_LUCK_KMH) * luck.take(self._cells, axis=1)
        rows = scores.reshape(-1, scores.shape[-1])
        rows /= np.maximum(row_spreads(rows, row_means(rows, 0)), np.float32(1e-3))[:, None]
        ticks_kmh = np.repeat(speeds.at_scores(scores, self._cells), 2, axis=0)
        # The first minutes are more like the present than the mean of the first five is.
        ticks_kmh[0] = (ticks_kmh[0] + now_kmh[self._cells, None]) / 2
        waits_s, tick_s = np.array(HORIZONS_S, float), FORECAST_INTERVAL_S / 2
        trips_s = [
            drive_all(ticks_kmh, tick_s, np.searchsorted(self._cells, cells), length_km, waits_s)
            for cells, length_km in self._routes
        ]
        log_s = np.log(np.maximum(trips_s, _SHORTEST_S))
        low, high = np.quantile(log_s, (0.05, 0.95), axis=1, method="hazen")
        middle = log_s.mean(axis=1)  # steadier than the median of so few
        doubt = np.array([middle - low, high - middle])
        by_wait = [
            self._times(
                state, time_s, wait_s, middle[:, n] + state.roughness.clip(0), doubt[..., n]
            )
            for n, wait_s in enumerate(HORIZONS_S)
        ]
        return tuple(trip for by_route in zip(*by_wait, strict=True) for trip in by_route)

    def _times(
        self, state: RouteState, time_s: int, wait_s: int, log_s: Vector, doubt: Vector
    ) -> tuple[RouteTime, ...]:
        """`doubt` is [below or above, route], in logarithms."""
        excess = state.excess[0] / (state.excess[1] + _PRIOR_MATCHES)
        trip_s = np.exp(log_s + excess * np.exp(-wait_s / _EXCESS_FADES_S))
        delay = (1 - self._free_s / trip_s).clip(0)
        below, above = np.sqrt(
            fitted.TRIP_FLOOR**2
            + doubt**2
            + (fitted.TRIP_PER_DELAY * delay) ** 2 * (300 / trip_s) ** 0.7
        )
        lowest_s = np.maximum(
            trip_s * np.exp(-below), np.minimum(0.8 * self._free_s, 0.93 * trip_s)
        )
        usual_s = self._knowledge.usual_travel_time_s.at(time_s + wait_s)
        table = np.c_[trip_s, lowest_s, trip_s * np.exp(above), usual_s].tolist()
        return tuple(
            RouteTime(
                route.route_id, time_s + wait_s, trip, low, high, None if np.isnan(usual) else usual
            )
            for route, (trip, low, high, usual) in zip(self._grid.site.routes, table, strict=True)
        )

    def _log_drive(self, speeds_kmh: Vector, tick_s: int, wait_s: int) -> Vector:
        trips_s = [
            drive(speeds_kmh, float(tick_s), *route, float(wait_s)) for route in self._routes
        ]
        return np.log(np.maximum(trips_s, _SHORTEST_S))

    def _at_once_s(self, speed_kmh: Vector | Singles) -> Vector:
        """By route, if these speeds never changed."""
        sums_s = np.bincount(self._route_of, self._crossing_s(speed_kmh), len(self._routes))
        return np.maximum(sums_s, _SHORTEST_S)

    def _crossing_s(self, speed_kmh: Vector | Singles) -> Vector:
        """For each route's cells in turn."""
        return np.asarray(3600 * self._length_km / np.maximum(speed_kmh[self._along], SLOWEST_KMH))


def _clearness(effect: Vector) -> Vector:
    return np.minimum(np.abs(effect) / _CLEAR_EFFECT, 1)

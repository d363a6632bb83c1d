"""Makes a forecast: scenarios from a predictor and the simulator, and all that they show."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, final

import msgspec
import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import Controls
from kinewave.estimation.core.method import Method
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, HORIZONS_S, Forecast, is_sound
from kinewave.estimation.core.step import Step
from kinewave.estimation.forecasting.effects import with_events
from kinewave.estimation.forecasting.outlook import Outlooks
from kinewave.estimation.forecasting.own_forecast import OwnForecast
from kinewave.estimation.forecasting.predictor.history import History, HistoryState
from kinewave.estimation.forecasting.predictor.predictors import (
    NeuralPredictor,
    NoChangePredictor,
    Predictor,
    Present,
    UsualDayPredictor,
)
from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.estimation.forecasting.route_times import RouteState, RouteTimes
from kinewave.estimation.forecasting.scenarios import (
    SCENARIOS,
    STANDSTILL_KMH,
    Scenarios,
    horizons_of,
    jam_vpkm,
    rank_pattern,
    shared_out,
)
from kinewave.estimation.forecasting.verification import Corrections
from kinewave.estimation.fusion.estimate import FusionState
from kinewave.estimation.sensing.sensing import Sensed
from kinewave.estimation.simulation.blockages import INCIDENT_LASTS_MIN
from kinewave.estimation.simulation.bottlenecks import Bottlenecks, BottleneckState
from kinewave.estimation.simulation.outset import HOUR, Outset
from kinewave.estimation.simulation.present import Estimated
from kinewave.estimation.simulation.simulator import Simulator
from kinewave.estimation.simulation.start import CAUSE_WITHIN_S
from kinewave.feeds.records import Event
from kinewave.road.chains import Chains
from kinewave.traffic.field import Traffic
from kinewave.traffic.queues import Extent
from kinewave.traffic.trips import Picture, Snapshot, packed
from kinewave.traffic.waves import Waves

log = logging.getLogger("kinewave.forecast")


class Fallback(NamedTuple):
    assumes: str
    predictor: type[Predictor]
    with_model: bool


# In the order in which they are tried. The stored state holds a place in this list.
FALLBACKS = (
    Fallback("", NeuralPredictor, True),
    Fallback("the usual day", UsualDayPredictor, True),
    Fallback("no change", NoChangePredictor, True),
    Fallback("that there is no closure or incident", NeuralPredictor, False),
    Fallback("no change, and no closure or incident", NoChangePredictor, False),
)


@final
@dataclass(frozen=True)
class ForecastState:
    history: HistoryState
    bottlenecks: BottleneckState
    routes: RouteState


@dataclass(frozen=True)
class Origin:
    """All that looking ahead starts from, at the end of a step."""

    step: Step
    method: object
    fusion: FusionState
    mean_kmh: Singles  # by cell, over the last five minutes
    queues: Sequence[Extent]
    routes: RouteState
    state: ForecastState | None  # only where a forecast is to be made
    events: Sequence[Event]  # as measured
    stints: Sequence[Event]  # those of the last minutes, for as long as each was in force
    incidents: Sequence[Event]  # as limits on the flow, with no end


class Issue(NamedTuple):
    forecast: Forecast
    picture: Picture
    fallback: int  # a place in FALLBACKS
    scenarios: Scenarios


class Forecaster:
    def __init__(
        self,
        chains: Chains,
        knowledge: SiteKnowledge,
        method: Method[Any],
        is_own: bool,
        region: int,
    ) -> None:
        """If it `is_own`, it publishes the method's own speeds."""
        self._chains, self._grid, self._knowledge = chains, chains.grid, knowledge
        self._method, self._region = method, region
        self._own = OwnForecast(self._grid, method) if is_own else None
        self._stations = stations = Stations(chains)
        self.history, self._bottlenecks = (
            History(stations, knowledge),
            Bottlenecks(chains, knowledge),
        )
        self.routes = RouteTimes(chains, knowledge)
        self._predictors: dict[type[Predictor], Predictor] = {
            NeuralPredictor: NeuralPredictor(stations, self.history, knowledge),
            UsualDayPredictor: UsualDayPredictor(stations, self.history),
            NoChangePredictor: NoChangePredictor(),
        }

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self._grid, self._knowledge)

    @cached_property
    def _outlooks(self) -> Outlooks:
        return Outlooks(self._chains)

    @cached_property
    def _ranks(self) -> NDArray[np.uint8]:
        return rank_pattern(self._chains, self._region)

    def follow(
        self,
        before: ForecastState | None,
        step: Step,
        sensed: Sensed,
        estimate: Traffic,
        mean_kmh: Singles,
        announced: Controls,
    ) -> ForecastState:
        """Keep up with the traffic. An error here must not cost the filter its state."""
        try:
            speed_kmh = estimate.speed_kmh
            routes = (
                before.routes if before and not step.restarted else self.routes.start(speed_kmh)
            )
            return ForecastState(
                self.history.advance(
                    before and before.history, step, sensed.held, sensed.readings.period_s, mean_kmh
                ),
                self._bottlenecks.advance(
                    before and before.bottlenecks, step, sensed.held, estimate, announced
                ),
                self.routes.advance(routes, speed_kmh, sensed.seen),
            )
        except Exception:
            if before is None:
                raise
            log.exception("The forecast could not take in a step", extra={"region": self._region})
            return before

    def issue(self, origin: Origin, corrections: Corrections) -> Issue:
        """By the first of FALLBACKS that works."""
        *first, last = range(len(FALLBACKS))
        for fallback in first:
            try:
                return self._issue(origin, corrections, fallback)
            except Exception:
                details = {"region": self._region, "falls_back_on": FALLBACKS[fallback + 1].assumes}
                log.exception("A forecast failed", extra=details)
        return self._issue(origin, corrections, last)

    def snapshot(self, origin: Origin) -> Snapshot:
        excess = self.routes.excess(origin.routes)
        return Snapshot(origin.step.end_s, origin.fusion.speed_kmh, origin.mean_kmh, excess)

    def leaving_now_s(self, origin: Origin, picture: Picture) -> Vector:
        """As `Trips.leaving_now_s` gives it."""
        trips = self.routes.trips
        times_s = trips.leaving_now_s(picture)
        if self._own:
            present = origin.method, origin.step, _limits(origin)
            own_s = self._own.leaving_now_s(*present, trips, times_s[..., 0].max())
            own_s *= np.exp([picture.now.excess[cells].mean() for cells, _ in trips.ways])
            times_s *= own_s[:, None, None] / times_s[..., :1]
        return times_s

    def _issue(self, origin: Origin, corrections: Corrections, fallback: int) -> Issue:
        state, time_s = origin.state, origin.step.end_s
        assert state
        is_own = self._own is not None and not fallback
        ranked = self._predicted(origin, state, corrections, fallback)
        scenarios = ranked._replace(speed_kmh=shared_out(ranked.speed_kmh, self._ranks))
        # The estimate's doubt applies where the predictor has not learnt from the very same value.
        between = self._stations.spread(state.history.is_silent()).between
        unseen = np.maximum(between, 1 - origin.step.length_s / FORECAST_INTERVAL_S)
        unseen = np.tile(np.maximum(unseen, is_own), (HOUR, 1))
        waves = np.zeros(unseen.shape) if is_own else self._waves(origin)

        due = [e for e in origin.events if e.start_s < time_s + 2 * HORIZONS_S[-1]]
        due = [e for e in due if e.end_s is None or e.end_s > time_s]
        had_event = state.bottlenecks.restricted_s.max() > time_s - CAUSE_WITHIN_S
        hours = [scenarios]
        has_events = due or origin.incidents or origin.stints or had_event
        if has_events and FALLBACKS[fallback].with_model and not is_own:
            given = self.simulator, self.outset(origin, 2 * HOUR), due, origin.incidents
            scenarios, taken, later = with_events(self._chains, scenarios, *given, origin.mean_kmh)
            ranked = scenarios._replace(speed_kmh=np.sort(scenarios.speed_kmh))
            unseen, hours = np.maximum(unseen, taken), [scenarios, later]

        scatter_kmh = unseen * origin.fusion.half_width_kmh
        horizons = horizons_of(self._grid, ranked, time_s, waves, scatter_kmh)
        first = np.tile(packed(origin.mean_kmh)[:, None], (1, 1, SCENARIOS))
        rows = np.concatenate([first, *(packed(x.speed_kmh) for x in hours)])
        picture = Picture(rows, now := self.snapshot(origin), now)
        trips_s = self.routes.trips.leaving_later_s(picture, HORIZONS_S)
        arrays = (x for each in horizons for x in each.quantities().values())
        if not (is_sound(trips_s) and all(map(is_sound, arrays))):
            raise FloatingPointError("the forecast is not finite")
        route_times = self.routes.listed(trips_s, [time_s + x for x in HORIZONS_S])
        outlooks = self._outlooks.of(origin.queues, scenarios, time_s)
        return Issue(
            Forecast(time_s, horizons, route_times, outlooks), picture, fallback, scenarios
        )

    def _predicted(
        self, origin: Origin, state: ForecastState, corrections: Corrections, fallback: int
    ) -> Scenarios:
        """With the speeds of each place and time in rising order."""
        if self._own and not fallback:
            mean_kmh = origin.fusion.mean_kmh.astype(np.float64)
            return self._own.ranked(origin.method, origin.step, _limits(origin), mean_kmh)
        means_kmh = origin.mean_kmh, origin.fusion.mean_kmh
        present = state.history, *means_kmh, state.bottlenecks.flow_vph, corrections
        predictor = self._predictors[FALLBACKS[fallback].predictor]
        ranked_kmh, flow_vph = predictor.predict(Present(origin.step.end_s, *present))
        median_kmh = np.maximum(ranked_kmh[..., SCENARIOS // 2], STANDSTILL_KMH)
        density_vpkm = np.minimum(flow_vph / median_kmh, jam_vpkm(self._grid, flow_vph))
        return Scenarios(ranked_kmh, flow_vph, density_vpkm.astype(np.float32))

    def _waves(self, origin: Origin) -> Vector:
        """[horizon, cell]: how a short step differs from its five minutes, in logarithms."""
        speeds_kmh = origin.fusion.speed_kmh, origin.mean_kmh
        waves = Waves(self._chains, self._knowledge.wave_speed_kmh, *speeds_kmh)
        return waves.at_each(HORIZONS_S)

    def outset(self, origin: Origin, intervals: int, draw: int = 0) -> Outset:
        state, fusion = origin.state, origin.fusion
        assert state
        now = Estimated(
            origin.step.end_s,
            self._method.road(origin.method),
            fusion.speed_kmh,
            fusion.mean_kmh,
            state.bottlenecks,
            self._bottlenecks.usual_vph(state.bottlenecks),
            origin.stints,
            origin.incidents,
        )
        usual_at = partial(self.history.for_planning, state.history)
        return self.simulator.from_present(now, usual_at, intervals, draw)


def _limits(origin: Origin) -> list[Event]:
    """For a method's own run, which needs each incident to have an end."""
    end_s = origin.step.end_s + 60 * INCIDENT_LASTS_MIN
    return [*origin.events, *(msgspec.structs.replace(x, end_s=end_s) for x in origin.incidents)]

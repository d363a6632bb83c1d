"""The last part of a step: looks an hour ahead, and gives forecasts and route times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, final

import msgspec
import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import Controls, controls_at
from kinewave.estimation.core.method import Ahead, Field, Method
from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.results import (
    FORECAST_INTERVAL_S,
    HORIZONS_S,
    Forecast,
    RouteTime,
    StepResult,
    Traffic,
)
from kinewave.estimation.core.step import FORECAST, Step
from kinewave.estimation.forecasting import fitted
from kinewave.estimation.forecasting.blend import (
    Terms,
    as_seen_in_free_flow,
    blend,
    clear_effect,
    towards,
    with_effect,
)
from kinewave.estimation.forecasting.distribution import (
    Distribution,
    drawn_kmh,
    of_members,
    of_normal,
)
from kinewave.estimation.forecasting.learnt.recent import RecentState
from kinewave.estimation.forecasting.learnt.stations import AtDetectors, Stations
from kinewave.estimation.forecasting.model.blockages import INCIDENT_LASTS_MIN
from kinewave.estimation.forecasting.model.bottlenecks import Bottlenecks, BottleneckState
from kinewave.estimation.forecasting.model.members import Members, Outset, Run
from kinewave.estimation.forecasting.route_times import RouteState, RouteTimes
from kinewave.estimation.forecasting.verification import (
    VerificationState,
    Workings,
    learnt_weights,
    remember,
    skill,
    verify,
    widening,
)
from kinewave.estimation.forecasting.waves import Waves
from kinewave.estimation.fusion.estimate import FusionState
from kinewave.estimation.fusion.intervals import skewed, traffic
from kinewave.feeds.records import Event
from kinewave.road.chains import Chains


@final
@dataclass(frozen=True)
class ForecastState:
    recent: RecentState
    bottlenecks: BottleneckState
    routes: RouteState


class Past(NamedTuple):
    """What a forecast needs beyond the route times' needs."""

    bottlenecks: BottleneckState
    usual_vph: Vector  # [now and each horizon, detector]
    learnt: AtDetectors | None


@dataclass(frozen=True)
class Origin:
    """All that looking ahead starts from, at the end of a step."""

    step: Step
    method: object
    fusion: FusionState
    routes: RouteState
    round_kmh: Singles  # by detector, over the newest round
    past: Past | None
    events: Sequence[Event]
    incidents: Sequence[Event]  # as limits on the flow, with no end


class Scenario(NamedTuple):
    forecast: Forecast
    delay_veh_h: Singles  # [horizon, cell, member], by the traffic model


class _Foreseen(NamedTuple):
    speeds: Distribution
    fields: Sequence[Field]  # for the flows
    workings: Workings | None = None


class Forecaster:
    def __init__(
        self, chains: Chains, knowledge: SiteKnowledge, method: Method[Any], blends: bool
    ) -> None:
        """Unless it `blends`, it publishes the method's own speeds."""
        self._chains, self._grid, self._wave_kmh = chains, chains.grid, knowledge.wave_speed_kmh
        self._method, self._blends = method, blends
        settings = self._grid.site.settings
        self._step_s, self._below_kmh = settings.step_s, settings.queue_below_kmh
        self._stations, self._routes = (
            Stations(chains, knowledge),
            RouteTimes(self._grid, knowledge),
        )
        self._bottlenecks, self._members = (
            Bottlenecks(chains, knowledge),
            Members(self._grid, knowledge),
        )

    def arriving_s(self, state: ForecastState | None) -> Vector:
        """By route: how long the vehicles that arrive now have taken, or NaN."""
        if state is None:
            return np.full(len(self._grid.site.routes), np.nan)
        return self._routes.arriving_s(state.routes)

    def follow(
        self,
        before: ForecastState | None,
        step: Step,
        fusion: FusionState,
        estimate: Traffic,
        seen: Observations,
        held: Observations,
        announced: Controls,
    ) -> ForecastState:
        """Keep up with the traffic. `held` also has the long readings of earlier steps."""
        routes = (
            before.routes if before and not step.restarted else self._routes.start(fusion.speed_kmh)
        )
        recent = self._stations.recent.advance(before and before.recent, step, held)
        if recent.end_s == step.end_s and self._blends and self._grid.site.routes:
            speeds_kmh = self._stations.speeds_kmh(recent, fusion.mean_kmh.astype(np.float64))
            routes = self._routes.expect(routes, speeds_kmh)
        return ForecastState(
            recent,
            self._bottlenecks.advance(
                before and before.bottlenecks, step, held, estimate, announced
            ),
            self._routes.advance(routes, fusion, seen),
        )

    def past(self, state: ForecastState, time_s: int) -> Past:
        times_s = time_s + np.array([0, *HORIZONS_S])
        usual_vph = self._stations.recent.usual_day.at(state.recent.usual_day, times_s).flow_vph
        learnt = self._stations.at_detectors(state.recent) if self._blends else None
        return Past(state.bottlenecks, usual_vph, learnt)

    def look_ahead(
        self,
        origin: Origin,
        verified: VerificationState,
        result: StepResult,
        seen: Observations,
        with_forecast: bool,
    ) -> tuple[VerificationState, StepResult]:
        """Verify earlier forecasts, and add the route times and any new forecast to a result."""
        time_s, forecast = origin.step.end_s, None
        if time_s % FORECAST_INTERVAL_S == 0:
            round_kmh = origin.round_kmh
            verified = verify(
                verified, time_s, np.array([seen.speed_kmh, round_kmh]), self._below_kmh
            )
            if with_forecast:
                (forecast, _), workings = self.scenario(origin, verified)
                last_kmh = np.array([origin.fusion.recent_kmh[:, 0], round_kmh])
                verified = remember(
                    verified, forecast, workings, self._grid.detector_cell, last_kmh
                )
        return verified, replace(
            result,
            route_times=self._departures_now(origin),
            forecast=forecast,
            skill=skill(verified),
        )

    def scenario(
        self, origin: Origin, verified: VerificationState
    ) -> tuple[Scenario, Workings | None]:
        time_s, due = origin.step.end_s, _due(origin.events, origin.step.end_s, HORIZONS_S[-1])
        assert origin.past
        outset, learnt = self._outset(origin, origin.past), origin.past.learnt
        run = self._members.run(outset, due, origin.incidents)
        speeds, fields, workings = (
            self._blended(origin, learnt, verified, outset, run, due)
            if learnt
            else self._own(origin)
        )
        speed_kmh = drawn_kmh(self._chains, speeds) if self._blends else speeds.median_kmh
        reach_kmh = speeds.reach_kmh() * widening(verified, speed_kmh)
        lowered_kmh = speeds.median_kmh - speed_kmh  # The interval stays where it is.
        reach_kmh = np.maximum(reach_kmh + np.array([-lowered_kmh, lowered_kmh]), 0)
        horizons = tuple(
            replace(
                traffic(time_s + lead_s, speed_kmh[n], reach_kmh[:, n], fields[n]),
                queue_probability=speeds.queue[n].astype(np.float32),
            )
            for n, lead_s in enumerate(HORIZONS_S)
        )
        luck = outset.draws.luck.take(self._members.cell_of, axis=1)
        trips = self._routes.later(
            origin.routes, time_s, origin.fusion.speed_kmh, speeds, run.speed_kmh, luck
        )
        return Scenario(Forecast(time_s, horizons, trips), run.delay_veh_h), workings

    def _outset(self, origin: Origin, past: Past) -> Outset:
        present = self._method.road(origin.method), origin.fusion, origin.incidents
        usual = self._bottlenecks.usual_vph(past.bottlenecks), past.usual_vph
        random = origin.step.random(FORECAST)
        return self._members.outset(origin.step.end_s, *present, past.bottlenecks, *usual, random)

    def _blended(
        self,
        origin: Origin,
        answer: AtDetectors,
        verified: VerificationState,
        outset: Outset,
        run: Run,
        due: Sequence[Event],
    ) -> _Foreseen:
        present, incidents, cell_of = origin.fusion, origin.incidents, self._members.cell_of
        waves = Waves(self._chains, self._wave_kmh, present)

        runs = [run]
        runs += [self._members.run(outset, (), incidents)] if due else []
        runs += [self._members.run(outset, (), ())] if incidents else []
        models = [of_members(x.speed_kmh, self._below_kmh) for x in runs]
        models = [as_seen_in_free_flow(x, models[-1].median_kmh[0], waves.mean_kmh) for x in models]
        given, unannounced, plain = models[0], models[bool(due)], models[-1]
        learnt = self._stations.foresee(answer, waves.mean_kmh)
        weights = learnt_weights(verified, learnt.usual_days)
        speeds, terms = blend(self._chains, waves, learnt, plain, weights)
        # The networks know five-minute means at detectors. Single steps and other places differ.
        unseen = np.maximum(learnt.between, 1 - self._step_s / FORECAST_INTERVAL_S)
        speeds = speeds.widened(unseen * present.half_width_kmh)

        by_model = np.where(outset.start.explained[cell_of], fitted.EXPLAINED_TRUST, 0.0)
        if by_model.any():
            speeds = towards(speeds, plain.widened(present.half_width_kmh), by_model)
        for before, after, trust in (
            (plain, unannounced, fitted.INCIDENT_TRUST),
            (unannounced, given, 1),
        ):
            if before is not after:
                speeds = with_effect(speeds, before, after.widened(present.half_width_kmh), trust)
                by_model = np.maximum(by_model, clear_effect(before, after))
        # The terms know nothing of events, so must not be blamed for their effect.
        terms = Terms(*(values * (by_model < 0.2) for values in terms))
        capacity_vph = outset.start.road.capacity_vph[cell_of, 0].astype(np.float64)
        flows = np.array([run.flow_vph, run.density_vpkm.clip(1e-3)], np.float64).swapaxes(0, 1)
        fields = [Field(vph / vpkm, 0 * vph, vph, vpkm, capacity_vph) for vph, vpkm in flows]
        return _Foreseen(
            speeds,
            fields,
            Workings(waves.mean_kmh, terms, weights),
        )

    def _own(self, origin: Origin) -> _Foreseen:
        tick_s = min(max(self._step_s, 60), FORECAST_INTERVAL_S)
        ahead = self._ahead(origin, tick_s, _limits(origin, round(60 * INCIDENT_LASTS_MIN)))
        run = self._method.horizons(origin.method, ahead, FORECAST_INTERVAL_S // tick_s)
        fields = [next(run) for _ in HORIZONS_S]
        speed_kmh, spread_kmh = np.array(
            [(x.speed_kmh, x.speed_spread_kmh) for x in fields]
        ).swapaxes(0, 1)
        change_kmh = fitted.PER_DISAGREEMENT * (speed_kmh - origin.fusion.mean_kmh)
        half_kmh = np.hypot(
            np.hypot(origin.fusion.half_width_kmh, fitted.PER_SPREAD * spread_kmh), change_kmh
        )
        return _Foreseen(of_normal(speed_kmh, skewed(half_kmh, speed_kmh), self._below_kmh), fields)

    def _departures_now(self, origin: Origin) -> tuple[RouteTime, ...]:
        """Each step needs these, so they take a short, cheap look ahead of their own."""
        if not self._grid.site.routes:
            return ()
        time_s, tick_s = origin.step.end_s, min(self._step_s, FORECAST_INTERVAL_S)
        ahead_s = min(1.3 * float(origin.routes.at_once_s.max()), HORIZONS_S[-1])
        leads_s = np.arange(tick_s, int(ahead_s) + tick_s + 1, tick_s)
        # The method's own speeds are made to start from the published estimate.
        offset_kmh = (
            np.exp(-leads_s[:, None] / fitted.SMOOTHING_FADES_S) * origin.fusion.smoothing_kmh
        )

        def sketched_kmh(events: Sequence[Event]) -> Vector:
            run = self._method.sketch(origin.method, self._ahead(origin, tick_s, events))
            return np.asarray(offset_kmh + [next(run) for _ in leads_s])

        due = _due(_limits(origin, fitted.TRIP_INCIDENT_LASTS_S), time_s, int(leads_s[-1]))
        if not self._blends:
            own_kmh = sketched_kmh(due)
            return self._routes.now(origin.routes, time_s, tick_s, own_kmh, own_kmh, ())
        found = [x for x in due if x not in origin.events]
        changes = [(sketched_kmh(found), fitted.TRIP_INCIDENT_TRUST)] if found else []
        changes += [(sketched_kmh(due), 1.0)] if len(due) > len(found) else []
        waves = Waves(self._chains, self._wave_kmh, origin.fusion)
        waves_kmh = waves.mean_kmh + np.array([waves.after(x) for x in leads_s.tolist()])
        return self._routes.now(origin.routes, time_s, tick_s, waves_kmh, sketched_kmh(()), changes)

    def _ahead(self, origin: Origin, tick_s: int, events: Sequence[Event]) -> Ahead:
        def controls_until(end_s: int) -> Controls:
            return controls_at(events, self._grid, end_s - tick_s / 2)

        return Ahead(origin.step.end_s, tick_s, controls_until, origin.step.random(FORECAST))


def _due(events: Sequence[Event], time_s: int, ahead_s: int) -> list[Event]:
    return [e for e in events if e.start_s < time_s + ahead_s and (e.end_s or np.inf) > time_s]


def _limits(origin: Origin, incidents_last_s: float) -> list[Event]:
    """For a method's own run, which needs each incident to have an end."""
    end_s = origin.step.end_s + incidents_last_s
    return [*origin.events, *(msgspec.structs.replace(x, end_s=end_s) for x in origin.incidents)]

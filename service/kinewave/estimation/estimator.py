"""The estimator: a pure function from a state and one step's records to the next state."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from kinewave.estimation.core.arrays import Flags, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import controls_at, standing_events
from kinewave.estimation.core.lanes import likely_lanes
from kinewave.estimation.core.method import Field
from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.planning_days import UsualTraffic
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, Alert, Forecast, StepResult
from kinewave.estimation.core.step import Restart, Step
from kinewave.estimation.forecasting.ahead import AheadState, look_ahead, start_ahead
from kinewave.estimation.forecasting.forecaster import Forecaster, Issue, Origin
from kinewave.estimation.forecasting.predictor import weights
from kinewave.estimation.forecasting.verification import corrections
from kinewave.estimation.fusion import network
from kinewave.estimation.fusion.estimate import Fusion
from kinewave.estimation.incidents.conflicts import Conflicts, as_measured, has_seen
from kinewave.estimation.incidents.detection import EarlyStep, IncidentDetection
from kinewave.estimation.methods.filtering import run_filter
from kinewave.estimation.methods.registry import build_method
from kinewave.estimation.sensing.sensing import Sensing
from kinewave.estimation.simulation.run import Course
from kinewave.estimation.simulation.simulator import Simulator
from kinewave.estimation.state import State, state_type
from kinewave.feeds.events.answers import answers
from kinewave.feeds.records import Event, LoopReading, Measurement
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.traffic.queues import Extent
from kinewave.traffic.tracking import QueueTracker, extents_in


@cache
def pretrained_digest() -> str:
    """Of all the weights that ship."""
    return hashlib.sha256(weights.shipped() + network.shipped()).hexdigest()


class Estimator:
    """No call changes its arguments or the estimator."""

    def __init__(self, site: Site, region: int = 0) -> None:
        self.site, self.grid, self._seed = site, Grid(site), (site.settings.seed, region)
        self.state_type = state_type(site)
        chains, knowledge = Chains(self.grid), SiteKnowledge(site)
        self.method = method = build_method(chains, knowledge)
        self._sensing = Sensing(chains, knowledge, method.wants_density)
        self._fusion = Fusion(chains, knowledge, method.uses_readings)
        self._incidents = IncidentDetection(chains, knowledge)
        self._lanes = likely_lanes(chains, knowledge)
        self._conflicts = Conflicts(chains, self._lanes, method.uses_readings)
        self.uses_interpolator = self._fusion.share > 0
        self._queues = QueueTracker(chains, region)
        self._forecaster = Forecaster(chains, knowledge, method, not self.uses_interpolator, region)
        self.routes = self._forecaster.routes

    def advance(
        self,
        state: State | None,
        step: int,
        measurements: Iterable[Measurement],
        events: Sequence[Event] = (),
        with_forecast: bool = True,
        *,
        events_ahead: Sequence[Event] | None = None,
    ) -> tuple[State, StepResult]:
        """Neither the order of the records nor repeats among them change the result.

        Leaving out forecasts changes no estimate, only the later forecasts that learn from them.
        If events have been entered since the step, `events_ahead` are those for its forecast.
        """
        state, result, seen = self.estimate(state, step, measurements, events)
        known = events if events_ahead is None else events_ahead
        origin = self.origin(state, result, known, with_forecast)
        ahead, result = self.look_ahead(origin, state.ahead, result, seen, with_forecast)
        return replace(state, ahead=ahead), result

    def estimate(
        self,
        old: State | None,
        number: int,
        records: Iterable[Measurement],
        events: Sequence[Event],
    ) -> tuple[State, StepResult, Observations]:
        """The first half of a step: sense, filter, fuse and watch."""
        gap: Restart | None = "start" if not old else "gap" if old.step != number - 1 else None
        step, last = Step(number, self.site.settings.step_s, self._seed, gap), None if gap else old
        blockages, events = self.incidents(last, events), standing_events(events, self.grid)
        arriving_s = np.full(len(self.site.routes), np.nan)
        if last:
            arriving_s = self.routes.arriving_s(last.forecasting.routes)

        sensing, sensed = self._sensing.advance(
            old and old.sensing, step, records, arriving_s, last.fusion.speed_kmh if last else None
        )
        seen = sensed.seen
        conflicts, contradicted = self._conflicts.advance(
            old and old.conflicts, step, seen, sensed.readings.period_s, events
        )
        events = as_measured(conflicts, events).events
        announced = controls_at(events, self.grid, step.middle_s, self._lanes)
        limits = controls_at([*events, *blockages], self.grid, step.middle_s, self._lanes)
        method, field, filtered = run_filter(
            self.method, old and old.method, step, sensed.held, limits
        )
        fusion, estimate = self._fusion.advance(
            old and old.fusion, filtered, field, seen, sensed.readings, announced
        )
        incidents, alerts = self._incidents.advance(
            old and old.incidents, step, seen, field, announced
        )
        tracking, queues = self._queues.advance(last and last.queues, estimate)
        forecasting = self._forecaster.follow(
            old and old.forecasting, filtered, sensed, estimate, tracking.mean_kmh(), announced
        )

        ahead = old.ahead if old else start_ahead(self.grid)
        state = State(
            number, sensing, method, fusion, incidents, conflicts, tracking, forecasting, ahead
        )
        result = StepResult(
            estimate=estimate,
            newest_data_s=sensed.newest_data_s,
            detectors=sensed.health(estimate.speed_kmh[self.grid.detector_cell]),
            alerts=(*sensed.alerts, *alerts, *contradicted),
            restarted=filtered.restarted,
            queues=queues,
        )
        return state, result, seen

    def watch(self, state: State, steps: Sequence[EarlyStep]) -> list[Alert]:
        """The incidents that the steps after a state's would raise, at a fraction of their cost.

        The filter is not run. Where a detector has no reading, the last estimate stands in.
        """
        speed_kmh, flow_vph = state.fusion.speed_kmh, state.forecasting.bottlenecks.flow_vph
        unknown = np.full(len(speed_kmh), np.nan)
        field = Field(speed_kmh.astype(float), unknown, flow_vph.astype(float), unknown, unknown)
        sensing, incidents, raised = state.sensing, state.incidents, list[Alert]()
        no_times_s = np.full(len(self.site.routes), np.nan)
        for number, records, events in steps:
            step = Step(number, self.site.settings.step_s, self._seed)
            loops = [x for x in records if isinstance(x, LoopReading)]
            sensing, sensed = self._sensing.advance(sensing, step, loops, no_times_s, speed_kmh)
            measured = self.as_measured(state, events)
            announced = controls_at(measured, self.grid, step.middle_s, self._lanes)
            incidents, alerts = self._incidents.advance(
                incidents, step, sensed.seen, field, announced
            )
            raised += [x for x in alerts if x.cleared_s is None]
        return raised

    def origin(
        self, state: State, result: StepResult, events: Sequence[Event], with_forecast: bool
    ) -> Origin:
        """What the second half starts from. It is a small part of the state.

        Travel times are read off the scenarios. So a site with routes always needs those, and a
        new incident renews them at once.
        """
        is_due = result.estimate.time_s % FORECAST_INTERVAL_S == 0
        is_due |= any(x.kind == "incident" and x.cleared_s is None for x in result.alerts)
        is_needed = with_forecast or bool(self.site.routes)
        return self._origin(state, result.queues or (), events, is_due and is_needed)

    def look_ahead(
        self,
        origin: Origin,
        ahead: AheadState | None,
        result: StepResult,
        seen: Observations,
        with_forecast: bool,
    ) -> tuple[AheadState, StepResult]:
        """The second half. No estimate depends on it, so the next one need not wait."""
        ahead = ahead or start_ahead(self.grid)
        ahead, result = look_ahead(self._forecaster, self.grid, origin, ahead, result, seen)
        return ahead, result if with_forecast else replace(result, forecast=None)

    def forecast(self, state: State, events: Sequence[Event] = ()) -> Forecast:
        """From the end of the state's step, on the same random numbers whatever the events."""
        return self.issue(state, events).forecast

    def issue(self, state: State, events: Sequence[Event]) -> Issue:
        """The same, with its scenarios."""
        queues = extents_in(self.grid, state.queues, self._seed[1])
        origin = self._origin(state, queues, events, True)
        return self._forecaster.issue(origin, corrections(state.ahead.verification))

    @property
    def simulator(self) -> Simulator:
        return self._forecaster.simulator

    def course(
        self, state: State, events: Sequence[Event], intervals: int, draw: int = 0
    ) -> Course:
        """For runs of the simulator from the end of the state's step, on a draw of its chances."""
        origin = self._origin(state, (), events, True)
        outset = self._forecaster.outset(origin, intervals, draw)
        return self.simulator.course(outset, origin.incidents)

    def usual_traffic(self, state: State, times_s: Vector) -> UsualTraffic:
        return self._forecaster.history.for_planning(state.forecasting.history, times_s)

    def is_counting(self, state: State) -> Flags:
        """By detector: whether it has counted in the last five minutes."""
        return np.isfinite(state.forecasting.history.newest()[1, : len(self.site.detectors)])

    def as_measured(self, state: State, events: Sequence[Event]) -> list[Event]:
        return as_measured(state.conflicts, standing_events(events, self.grid)).events

    def has_seen(self, state: State, events: Sequence[Event]) -> bool:
        """Whether its step was estimated with the events that these say it had."""
        middle_s = Step(state.step, self.site.settings.step_s, self._seed).middle_s
        return has_seen(state.conflicts, standing_events(events, self.grid), middle_s)

    def warm_up(self) -> None:
        """Compile or load the kernels, so that the first real step is not late."""
        state, _ = self.advance(None, 1, ())
        closure = Event(0, "", "road_closure", self.site.links[0].link_id, 0)
        origin = self._origin(state, [Extent((0,))], [closure], True)
        self._forecaster.issue(origin, corrections(state.ahead.verification))

    def _origin(
        self, state: State, queues: Sequence[Extent], events: Sequence[Event], is_due: bool
    ) -> Origin:
        measured = as_measured(state.conflicts, standing_events(events, self.grid))
        return Origin(
            step=Step(state.step, self.site.settings.step_s, self._seed),
            method=self.method.gist(state.method) if self.uses_interpolator else state.method,
            fusion=state.fusion,
            mean_kmh=state.queues.mean_kmh(),
            queues=queues,
            routes=state.forecasting.routes,
            state=state.forecasting if is_due else None,
            events=measured.events,
            stints=measured.stints,
            incidents=self.incidents(state, events),
        )

    def incidents(self, state: State | None, events: Sequence[Event]) -> list[Event]:
        """The blockages found up to a state's step, unless confirmed or dismissed since."""
        if not state or not self.method.uses_readings:
            return []
        found = self._incidents.blockages(state.incidents, state.step * self.site.settings.step_s)
        return [x for x in found if not any(answers(event, x) for event in events)]

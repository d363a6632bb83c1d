"""The estimator: a pure function from a state and one step's records to the next state."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import controls_at, standing_events
from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, Forecast, StepResult
from kinewave.estimation.core.step import Restart, Step
from kinewave.estimation.forecasting.forecaster import Forecaster, Origin, Scenario
from kinewave.estimation.forecasting.verification import VerificationState, start_verification
from kinewave.estimation.fusion.estimate import Fusion
from kinewave.estimation.incidents.detection import IncidentDetection
from kinewave.estimation.methods.filtering import run_filter
from kinewave.estimation.methods.registry import build_method
from kinewave.estimation.sensing.sensing import Sensing
from kinewave.estimation.state import State, state_type
from kinewave.feeds.events.answers import answers
from kinewave.feeds.records import Event, Measurement
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Site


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
        self.uses_kriging = self._fusion.smoothing > 0
        self._forecaster = Forecaster(chains, knowledge, method, self.uses_kriging)

    def advance(
        self,
        state: State | None,
        step: int,
        measurements: Iterable[Measurement],
        events: Sequence[Event] = (),
        with_forecast: bool = True,
    ) -> tuple[State, StepResult]:
        """Neither the order of the records nor repeats among them change the result.

        Leaving out forecasts changes no estimate, only the later forecasts that learn from them.
        """
        state, result, seen = self.estimate(state, step, measurements, events)
        with_forecast &= result.estimate.time_s % FORECAST_INTERVAL_S == 0
        origin = self.origin(state, events, with_forecast)
        verification, result = self.look_ahead(
            origin, state.verification, result, seen, with_forecast
        )
        return replace(state, verification=verification), result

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
        blockages, events = self._blockages(last, events), standing_events(events, self.grid)
        announced = controls_at(events, self.grid, step.middle_s)
        limits = controls_at([*events, *blockages], self.grid, step.middle_s)
        arriving_s = self._forecaster.arriving_s(last and last.forecasting)

        sensing, sensed = self._sensing.advance(
            old and old.sensing, step, records, arriving_s, last.fusion.speed_kmh if last else None
        )
        seen = sensed.seen
        method, field, filtered = run_filter(
            self.method, old and old.method, step, sensed.held, limits
        )
        fusion, estimate = self._fusion.advance(
            old and old.fusion, filtered, field, seen, sensed.readings, announced
        )
        incidents, alerts = self._incidents.advance(
            old and old.incidents, step, seen, field, announced
        )
        forecasting = self._forecaster.follow(
            old and old.forecasting, filtered, fusion, estimate, seen, sensed.held, announced
        )

        verification = old.verification if old else start_verification(self.site)
        state = State(number, sensing, method, fusion, incidents, forecasting, verification)
        result = StepResult(
            estimate=estimate,
            newest_data_s=sensed.newest_data_s,
            detectors=sensed.health(estimate.speed_kmh[self.grid.detector_cell]),
            alerts=(*sensed.alerts, *alerts),
            restarted=filtered.restarted,
        )
        return state, result, seen

    def origin(self, state: State, events: Sequence[Event], with_forecast: bool) -> Origin:
        """What the second half starts from. It is a small part of the state."""
        step = Step(state.step, self.site.settings.step_s, self._seed)
        method = self.method.gist(state.method) if self.uses_kriging else state.method
        standing, blockages = standing_events(events, self.grid), self._blockages(state, events)
        own = state.forecasting
        past = self._forecaster.past(own, step.end_s) if with_forecast else None
        round_kmh = own.recent.rounds[0, 0]
        return Origin(step, method, state.fusion, own.routes, round_kmh, past, standing, blockages)

    def look_ahead(
        self,
        origin: Origin,
        verification: VerificationState | None,
        result: StepResult,
        seen: Observations,
        with_forecast: bool,
    ) -> tuple[VerificationState, StepResult]:
        """The second half. No estimate depends on it, so the next one need not wait."""
        verification = verification or start_verification(self.site)
        return self._forecaster.look_ahead(origin, verification, result, seen, with_forecast)

    def forecast(self, state: State, events: Sequence[Event] = ()) -> Forecast:
        return self.scenario(state, events).forecast

    def scenario(self, state: State, events: Sequence[Event]) -> Scenario:
        """From the end of the state's step, on the same random numbers whatever the events."""
        return self._forecaster.scenario(self.origin(state, events, True), state.verification)[0]

    def has_seen(self, state: State, events: Sequence[Event]) -> bool:
        """Whether its step was estimated with the closures that these events say it had."""
        middle_s = Step(state.step, self.site.settings.step_s, self._seed).middle_s
        closed = controls_at(standing_events(events, self.grid), self.grid, middle_s).closed_lanes
        return bool((state.forecasting.bottlenecks.width[list(closed)] != 1).all())

    def warm_up(self) -> None:
        """Compile or load the kernels, so that the first real step is not late."""
        self.advance(None, 1, (), with_forecast=False)

    def _blockages(self, state: State | None, events: Sequence[Event]) -> list[Event]:
        """Those that were found up to a state's step, unless confirmed or dismissed since."""
        if not state or not self.method.uses_readings:
            return []
        found = self._incidents.blockages(state.incidents, state.step * self.site.settings.step_s)
        return [x for x in found if not any(answers(event, x) for event in events)]

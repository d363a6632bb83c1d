"""The second half of a step: verify earlier forecasts, issue one if it is due, and time the routes.

No estimate depends on it. So an error here costs no more than what it was making.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, StepResult, is_sound
from kinewave.estimation.forecasting import verification
from kinewave.estimation.forecasting.forecaster import FALLBACKS, Forecaster, Origin
from kinewave.estimation.forecasting.verification import VerificationState
from kinewave.road.grid import Grid
from kinewave.traffic.rule import queue_below_kmh
from kinewave.traffic.trips import Picture, Snapshot

log = logging.getLogger("kinewave.forecast")

NO_FORECAST = len(FALLBACKS)


@dataclass(frozen=True)
class AheadState:
    verification: VerificationState
    picture: Picture
    fallback: int  # of the newest forecast: a place in FALLBACKS, or NO_FORECAST

    @property
    def issued_s(self) -> int:
        """Of its scenarios. Later steps need no more of it than it had then."""
        return self.picture.at_issue.time_s


def start_ahead(grid: Grid) -> AheadState:
    none = np.zeros(grid.cell_count, np.float32)
    picture = Picture(np.zeros((0, 0, 0), np.uint8), *[Snapshot(0, none, none, none)] * 2)
    return AheadState(verification.start_verification(len(grid.detector_cell)), picture, 0)


def look_ahead(
    forecaster: Forecaster,
    grid: Grid,
    origin: Origin,
    state: AheadState,
    result: StepResult,
    seen: Observations,
) -> tuple[AheadState, StepResult]:
    """Add the route times to a result, and a forecast if the origin has what one needs."""
    time_s = origin.step.end_s
    try:
        state = replace(state, picture=replace(state.picture, now=forecaster.snapshot(origin)))
        if origin.state:
            state, result = _with_forecast(forecaster, grid, origin, state, result, seen)
        if grid.site.routes:
            if not is_sound(times_s := forecaster.leaving_now_s(origin, state.picture)):
                raise FloatingPointError("the travel times are not finite")
            result = replace(result, route_times=forecaster.routes.listed(times_s, [time_s]))
        result = replace(result, skill=verification.skill(state.verification))
    except Exception:
        log.exception("Looking ahead failed, so this step has no travel times")
        state = replace(state, fallback=NO_FORECAST)
    return state, replace(result, fallback=_in_words(state.fallback))


def _with_forecast(
    forecaster: Forecaster,
    grid: Grid,
    origin: Origin,
    state: AheadState,
    result: StepResult,
    seen: Observations,
) -> tuple[AheadState, StepResult]:
    assert origin.state
    time_s, cells = origin.step.end_s, grid.detector_cell
    if time_s % FORECAST_INTERVAL_S:  # Only the trips get these scenarios.
        issue = forecaster.issue(origin, verification.corrections(state.verification))
        return replace(state, picture=issue.picture), result
    period_kmh = origin.state.history.newest()[0, : len(cells)]
    measured_kmh, below_kmh = np.array([seen.speed_kmh, period_kmh]), queue_below_kmh(grid)[cells]
    verified = verification.verify(state.verification, time_s, measured_kmh, below_kmh)
    issue = forecaster.issue(origin, verification.corrections(verified))
    last_kmh = np.array([origin.fusion.evidence.detectors.recent_kmh[:, 0], period_kmh], np.float64)
    verified = verification.remember(verified, issue.forecast, cells, last_kmh)
    state = AheadState(verified, issue.picture, issue.fallback)
    return state, replace(result, forecast=issue.forecast)


def _in_words(fallback: int) -> str:
    if fallback == NO_FORECAST:
        return "An error has stopped forecasts or travel times. The log has the details."
    if fallback:
        assumes = FALLBACKS[fallback].assumes
        return f"After an error, the forecast assumes {assumes}. The log has the details."
    return ""

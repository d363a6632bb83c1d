"""Runs one step of a region, across edits of the site and in spite of failures."""

import logging
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import msgspec
import numpy as np

from kinewave.errors import InputError
from kinewave.estimation.core.results import Alert, StepResult, is_sound
from kinewave.estimation.incidents.detection import EarlyStep
from kinewave.feeds.events.regions import regions_of
from kinewave.feeds.records import Event, Measurement
from kinewave.road.regions import Regions
from kinewave.stream.regions.ledger import Ledger

log = logging.getLogger("kinewave.scheduler")


class HasAhead(Protocol):
    """All that is known of a state here: `ahead` is what only forecasts and travel times use."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def ahead(self) -> object: ...


State = TypeVar("State", bound=HasAhead)


class Estimating(Protocol[State]):
    """As `Estimator` does it."""

    def advance(
        self,
        state: State | None,
        step: int,
        measurements: Sequence[Measurement],
        events: Sequence[Event],
        *,
        events_ahead: Sequence[Event],
    ) -> tuple[State, StepResult]: ...

    def estimate(
        self,
        state: State | None,
        step: int,
        measurements: Sequence[Measurement],
        events: Sequence[Event],
        /,
    ) -> tuple[State, StepResult, object]: ...

    def watch(self, state: State, steps: Sequence[EarlyStep]) -> list[Alert]: ...


@dataclass(frozen=True)
class Era(Generic[State]):
    """The steps on one edition of the site. All have the same step and number of regions."""

    first: int
    regions: Regions
    estimator: Estimating[State]


# Takes the state after one step to the era of a later step, whose measurements it is given. It
# also names the alerts that stay open.
Carry = Callable[[State, int, int, Sequence[Measurement]], tuple[State, Set[str]]]


@dataclass(frozen=True)
class After(Generic[State]):
    """Where a track stands after a step."""

    step: int
    state: State
    open_alerts: Mapping[str, Alert]


def check_sound(result: StepResult) -> None:
    forecast = result.forecast
    route_times = (*result.route_times, *(forecast.route_times if forecast else ()))
    arrays = [
        values
        for traffic in (result.estimate, *(forecast.horizons if forecast else ()))
        for values in traffic.quantities().values()
    ]
    arrays.append(
        np.array([(x.travel_time_s, x.travel_time_lo_s, x.travel_time_hi_s) for x in route_times])
    )
    if not all(map(is_sound, arrays)):
        raise FloatingPointError("the results are not finite")


class Stepping(Generic[State]):
    def __init__(
        self, index: int, era: Era[State], ledger: Ledger, carry: Carry[State] | None
    ) -> None:
        self._index, self._ledger, self._carry = index, ledger, carry
        self._step_s = era.regions.grid.site.settings.step_s
        self.eras = [era]
        self._concerns_us: dict[Regions, dict[Event, bool]] = {}

    def begin(self, era: Era[State]) -> None:
        self.eras = [*(x for x in self.eras if x.first < era.first), era]

    def era_at(self, step: float) -> Era[State]:
        return next((era for era in reversed(self.eras) if era.first <= step), self.eras[0])

    def forget(self, base: int) -> None:
        while len(self.eras) > 1 and self.eras[1].first <= base:
            self._concerns_us.pop(self.eras.pop(0).regions, None)

    def events(self, step: int, as_at: int | None = None) -> list[Event]:
        """The events that touch this region at a step. An edit may move one in or out."""
        regions, events = self.era_at(step).regions, self._ledger.events.at(as_at or step)
        known = self._concerns_us.get(regions, {})
        self._concerns_us[regions] = concerns = {
            x: known[x] if x in known else self._index in regions_of(regions, x) for x in events
        }
        return [event for event in events if concerns[event]]

    def run(
        self,
        before: After[State] | None,
        step: int,
        measurements: Sequence[Measurement],
        is_whole: bool,
    ) -> tuple[State, StepResult]:
        """Unless it `is_whole`, there is only the estimate, and `ahead` stays as it was."""
        compute = partial(self._compute, step, is_whole)
        try:
            state, staying_ids = self.entering(before, step, measurements)
            after, result = compute(state, measurements, True)
        except (InputError, MemoryError):
            raise
        except Exception:
            # The same inputs would fail again after every restart, and stop the region for good.
            log.exception("A step failed, so the region restarts", extra={"region": self._index})
            after, result = compute(None, [], False)
            result, staying_ids = replace(result, restarted="diverged"), set()
        # A state that knows nothing of an alert would never clear it.
        ended = tuple(
            msgspec.structs.replace(alert, cleared_s=step * self._step_s)
            for alert_id, alert in (before.open_alerts.items() if before else ())
            if alert_id not in staying_ids
        )
        return after, replace(result, alerts=ended + result.alerts) if ended else result

    def entering(
        self, before: After[State] | None, step: int, measurements: Sequence[Measurement]
    ) -> tuple[State | None, Set[str]]:
        """The state as a step takes it, and the ids of the alerts that no edit has ended."""
        if before is None:
            return None, set()
        if self.era_at(before.step) is self.era_at(step):
            return before.state, before.open_alerts.keys()
        assert self._carry
        return self._carry(before.state, before.step, step, measurements)

    def _compute(
        self,
        step: int,
        is_whole: bool,
        state: State | None,
        measurements: Sequence[Measurement],
        with_events: bool,
    ) -> tuple[State, StepResult]:
        estimator, told = self.era_at(step).estimator, self._ledger.marks.told
        events = self.events(step) if with_events else []
        if is_whole:
            ahead = self.events(step, told) if with_events and told > step else events
            after, result = estimator.advance(state, step, measurements, events, events_ahead=ahead)
        else:
            after, result, _ = estimator.estimate(state, step, measurements, events)
        check_sound(result)
        return after, result

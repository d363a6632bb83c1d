"""The final estimates: each step once, with all its records, as a punctual feed would give it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic

from kinewave.estimation.core.results import Alert, StepResult
from kinewave.feeds.records import Event, Measurement
from kinewave.stream.regions.alerts import still_open
from kinewave.stream.regions.ledger import Ledger
from kinewave.stream.regions.stepping import After, State, Stepping


@dataclass(frozen=True)
class Settled(Generic[State]):
    """A step that nothing can revise any more, with all that went into it."""

    step: int
    # It may have to be computed again, which works only until the scheduler goes on.
    state_before: Callable[[], State | None]
    measurements: dict[Measurement, float]
    events: list[Event]
    result: StepResult
    revision: int


def with_issued(estimated: StepResult, issued: StepResult) -> StepResult:
    """A new estimate, with all that looks ahead as it was issued."""
    return replace(
        estimated,
        route_times=issued.route_times,
        forecast=issued.forecast,
        skill=issued.skill,
        fallback=issued.fallback,
    )


class FinalTrack(Generic[State]):
    """It computes nothing until the provisional track has gone without a record."""

    def __init__(self, stepping: Stepping[State], ledger: Ledger) -> None:
        self._stepping, self._ledger = stepping, ledger
        self.apart: After[State] | None = None  # where it stands, once that differs

    def follow(
        self,
        step: int,
        result: StepResult,
        ahead: object,
        provisional_before: Callable[[], After[State] | None],
    ) -> Settled[State]:
        """It is given what the provisional track made of the step."""
        stepping, ledger, last = self._stepping, self._ledger, self.apart
        received = ledger.inputs.all(step)
        if is_own := bool(last or step in ledger.inputs.stragglers):
            last = last or provisional_before()
            state, estimated = stepping.run(last, step, list(received), is_whole=False)
            was_open: Mapping[str, Alert] = last.open_alerts if last else {}
            is_open = still_open(was_open, estimated.alerts)
            self.apart = After(step, replace(state, ahead=ahead), is_open)
            result = with_issued(estimated, result)
            ledger.counters["revisions"] += 1

        def state_before() -> State | None:
            before = last if is_own else provisional_before()
            is_edited = before and stepping.era_at(before.step) is not stepping.era_at(step)
            if is_edited and result.restarted == "diverged":  # perhaps just in being carried over
                return None
            return stepping.entering(before, step, list(received))[0]

        revision = ledger.revisions[step] + 1
        return Settled(step, state_before, received, stepping.events(step), result, revision)

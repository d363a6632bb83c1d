"""The final estimates: each step once, with all its records, as a punctual feed would give it."""

from dataclasses import dataclass, replace
from typing import Generic

from kinewave.estimation.core.results import StepResult
from kinewave.feeds.records import Event, Measurement
from kinewave.stream.regions.alerts import still_open
from kinewave.stream.regions.ledger import Ledger
from kinewave.stream.regions.stepping import After, State, Stepping


@dataclass(frozen=True)
class Settled(Generic[State]):
    """A step that nothing can revise any more, with all that went into it."""

    step: int
    state_before: State | None
    state_after: State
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
        self.last: After[State] | None = None
        self.is_apart = False  # from the provisional track

    def follow(self, step: int, state: State, result: StepResult) -> Settled[State]:
        """The state and the result are the provisional ones."""
        stepping, ledger, last = self._stepping, self._ledger, self.last
        received = ledger.inputs.all(step)
        self.is_apart |= step in ledger.inputs.stragglers
        if self.is_apart:
            own, estimated = stepping.run(last, step, list(received), is_whole=False)
            state, result = replace(own, ahead=state.ahead), with_issued(estimated, result)
            ledger.counters["revisions"] += 1
        before = None
        # It may have failed just in being carried over an edit.
        if last and (
            result.restarted != "diverged" or stepping.era_at(last.step) is stepping.era_at(step)
        ):
            before, _ = stepping.entering(last, step, list(received))
        self.last = After(step, state, still_open(last.open_alerts if last else {}, result.alerts))
        revision = ledger.revisions[step] + 1
        return Settled(step, before, state, received, stepping.events(step), result, revision)

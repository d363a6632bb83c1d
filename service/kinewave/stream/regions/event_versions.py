"""Which version of each event holds at which step."""

import math
from collections.abc import Iterable

import msgspec

from kinewave.estimation.core.results import FORECAST_INTERVAL_S
from kinewave.estimation.core.step import step_of
from kinewave.feeds.records import Event, is_over, version_order


def _before_withdrawal(held: Event | None, withdrawal: Event) -> Event | None:
    """The event did stand in such a step, so the estimate keeps it. The forecast sees it end."""
    if held is None:
        return withdrawal if withdrawal.alert_id else None  # A dismissed incident never stood.
    if held.withdrawn or (held.end_s is not None and held.end_s <= withdrawal.time_s):
        return held
    if held.start_s >= withdrawal.time_s:
        return withdrawal
    return msgspec.structs.replace(held, end_s=withdrawal.time_s)


class EventVersions:
    def __init__(self, step_s: int, max_late_s: float) -> None:
        self._step_s, self._max_late_s = step_s, max_late_s
        # Each version of each event, with the first step that was still open when it came.
        self._events: dict[str, dict[Event, int]] = {}

    def __contains__(self, event: Event) -> bool:
        return event in self._events.get(event.event_id, ())

    def entries(self) -> list[tuple[Event, int]]:
        return [entry for versions in self._events.values() for entry in versions.items()]

    def add(self, event: Event, first_open: int, steps: Iterable[int] = ()) -> float:
        """Gives the first of some steps at which that changes the event."""
        versions = self._events.setdefault(event.event_id, {})
        before = {step: self._version_at(event.event_id, step) for step in steps}
        versions[event] = first_open
        changed = (x for x, held in before.items() if self._version_at(event.event_id, x) != held)
        return min(changed, default=math.inf)

    def at(self, step: float) -> list[Event]:
        versions = (self._version_at(event_id, step) for event_id in sorted(self._events))
        return [event for event in versions if event]

    def forget(self, last: int) -> None:
        """Drop what only steps up to `last` needed."""
        for event_id, versions in list(self._events.items()):
            # A day's grace, so that an older version that is sent again revives nothing.
            if is_over(max(versions, key=version_order), last * self._step_s - 86_400):
                del self._events[event_id]
                continue
            first_steps = self._first_steps(event_id)
            acting = [event for event, first in first_steps.items() if first <= last]
            for event in first_steps:
                if len(acting) < 2 or event == acting[-2]:  # It may give the last one its start.
                    break
                del versions[event]

    def _version_at(self, event_id: str, step: float) -> Event | None:
        held: Event | None = None
        coming: Event | None = None  # a withdrawal that this step's forecast must know of
        for event, first in self._first_steps(event_id).items():
            if first <= step:
                held, coming = event, None
            elif event.withdrawn and not coming and self._reach(event, event.time_s) <= step:
                coming = event
        return _before_withdrawal(held, coming) if coming else held

    def _reach(self, event: Event, back_to_s: float) -> int:
        """The step of a moment or of the newest forecast, as far back as a late record may go."""
        forecast_s = event.time_s - event.time_s % FORECAST_INTERVAL_S
        from_s = max(min(back_to_s, forecast_s), event.time_s - self._max_late_s)
        return max(step_of(from_s, self._step_s), self._events[event.event_id][event])

    def _first_steps(self, event_id: str) -> dict[Event, int]:
        """From which step each version acts, the oldest version first.

        A withdrawal acts from when it was entered. Any other version reaches back, by no more
        than a late record may, to its start, to that of the version before it, and to the newest
        forecast.
        """
        versions, first_steps = self._events[event_id], {}
        start_before_s = math.inf
        for event in sorted(versions, key=version_order):
            if event.withdrawn:
                first_steps[event] = max(step_of(event.time_s, self._step_s), versions[event])
            else:
                first_steps[event] = self._reach(event, min(event.start_s, start_before_s))
            start_before_s = event.start_s
        return first_steps

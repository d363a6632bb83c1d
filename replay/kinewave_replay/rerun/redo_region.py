"""One region's day, estimated again with the records that came late."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kinewave.errors import InputError
from kinewave.estimation.carry_over import carry_over
from kinewave.estimation.core.results import StepResult
from kinewave.estimation.state import State
from kinewave.feeds.records import Event, Measurement
from kinewave.road.folder import site_fingerprint
from kinewave.stream.archive import folders
from kinewave.stream.archive.day import ArchivedStep, read_steps
from kinewave.stream.archive.starts import Setup, encode_start, end_path, load_start, start_path
from kinewave.stream.archive.tables import ResultTables
from kinewave.stream.formats.migrations import Arrays
from kinewave.stream.formats.state import flattened
from kinewave.stream.regions.stepping import check_sound
from kinewave.tables.times import format_time
from kinewave_replay.rerun.redo_events import PunctualEvents
from kinewave_replay.rerun.redo_plan import RegionPast
from kinewave_replay.rerun.redo_tables import RedoneHours
from kinewave_replay.rerun.region import RegionEstimator

_log = logging.getLogger("kinewave.redo")

LateByStep = Mapping[int, Mapping[Measurement, float]]


@dataclass
class Outcome:
    """Of all regions of a day."""

    steps_s: set[int] = field(default_factory=set)  # that were replaced or added
    added_steps_s: set[int] = field(default_factory=set)
    records: set[Measurement] = field(default_factory=set)  # that the archive lacked
    largest_change_kmh: float = 0.0


class RegionRedo:
    """From the first step that comes out otherwise, it writes all of them to a draft."""

    def __init__(
        self, past: RegionPast, day: str, new_steps_s: set[int], draft: Path, outcome: Outcome
    ) -> None:
        self._past, self._outcome = past, outcome
        self._folder, self._draft = past.archive / day / past.name, draft / day / past.name
        self._archived_s = set(past.times_of(day))
        self._times_s = sorted(self._archived_s | new_steps_s)
        self._hours = RedoneHours(past.parts_of(day), self._draft)
        self._region, self._state = self._day_before()

    def run(
        self, late: LateByStep, punctual: PunctualEvents, on_step: Callable[[int], None]
    ) -> None:
        service, start_before, encoder = self._service_state(), None, None
        for time_s, archived in self._steps():
            on_step(time_s)
            known = dict.fromkeys(archived.measurements if archived else ())
            new = {x: y for x, y in late.get(time_s, {}).items() if x not in known}
            measurements, start = [*known, *new], self._past.start_for(time_s)
            if has_start := start != start_before or bool(archived and archived.start):
                self._enter(start[1], time_s, measurements)
                encoder = ResultTables(self._region.regions, self._region.setup.index)
            region, before, start_before = self._region, self._state, start
            events = punctual.at(time_s, archived.events if archived else (), region)
            with_forecast = bool(archived and archived.has_forecast)
            self._state, result = _advance(
                region, before, time_s, measurements, events, with_forecast
            )
            if service and archived:
                is_alike = not new and events == archived.events
                service.follow(region, archived, before, self._state if is_alike else None)

            changes = region.differences(result, archived) if archived else {}
            if not (self._hours.times_s or new or not archived or any(changes.values())):
                continue
            if has_start or not self._hours.times_s:
                self._write_state(start_path(self._draft, time_s), before)
            assert encoder
            self._hours.add(encoder, result, archived, new, events)
            self._outcome.records.update(new)
            largest_kmh = max(self._outcome.largest_change_kmh, changes.get("speed_kmh", 0))
            self._outcome.largest_change_kmh = largest_kmh
        if self._hours.times_s:
            self._finish(service)

    def _finish(self, service: "_ServiceState | None") -> None:
        self._hours.close_hour()
        self._outcome.steps_s.update(self._hours.times_s)
        self._outcome.added_steps_s.update(set(self._times_s) - self._archived_s)
        self._write_state(end_path(self._draft), self._state)
        if service:
            self._write_state(start_path(self._draft, self._past.newest_s + 1), service.state)

    def _steps(self) -> Iterator[tuple[int, ArchivedStep | None]]:
        archived = read_steps(self._folder)  # It may go on with steps that have come since.
        for time_s in self._times_s:
            step = next(archived, None) if time_s in self._archived_s else None
            if time_s in self._archived_s and (step is None or step.time_s != time_s):
                raise folders.ArchiveError(f"{self._folder}: it changed during the redo; try again")
            yield time_s, step

    def _day_before(self) -> tuple[RegionEstimator, State | None]:
        """Where a redo of the day before ended, which is better than what the service had."""
        past, first_s = self._past, self._times_s[0]
        if before_s := past.step_before(first_s):
            path = end_path(past.archive / past.day_of(before_s) / past.name)
            if path.exists():
                end = load_start(path)
                region = RegionEstimator(end.setup)
                if (
                    state := end.state(region.estimator)
                ) and state.step * region.step_s == before_s:
                    return region, state
        return RegionEstimator(past.setup_for(first_s)), None

    def _enter(self, path: Path, time_s: int, measurements: Sequence[Measurement]) -> None:
        """Our state knows of the late records, so it goes on through a restart or an edit."""
        start, old, ours = load_start(path), self._region, self._state
        self._region = new = old.following(start.setup)
        theirs = start.state(new.estimator)
        theirs_s = theirs.step * new.step_s if theirs else 0
        # A full disk may have cost the archive steps that the service did estimate.
        has_seen_more = (self._past.step_before(time_s) or 0) < theirs_s < time_s
        is_edited = _road(old.setup) != _road(new.setup)
        if ours is None or has_seen_more or (is_edited and not start.arrays):
            self._state = theirs if theirs_s < time_s else None
        elif is_edited:
            shares_steps = (old.step_s, old.setup.regions) == (new.step_s, new.setup.regions)
            readings = new.filter.known(measurements) if shares_steps else []
            step = ours.step * old.step_s // new.step_s
            self._state = carry_over(ours, old.estimator, new.estimator, step, readings)

    def _service_state(self) -> "_ServiceState | None":
        """Only needed where the service may yet add a step that has no start of its own."""
        past = self._past
        if past.newest_s not in self._archived_s:
            return None
        if start_path(self._folder, past.newest_s + 1).exists():
            return None
        return _ServiceState(past.start_for(past.newest_s)[0])

    def _write_state(self, path: Path, state: State | None) -> None:
        with folders.written_whole(path) as draft:
            draft.write_bytes(encode_start(self._region.setup, flattened(state) if state else {}))


class _ServiceState:
    """The running service goes on from its own state, and a rerun of its next steps needs that."""

    def __init__(self, last_start_s: int) -> None:
        self._last_start_s = last_start_s
        self.state: State | None = None

    def follow(
        self, region: RegionEstimator, step: ArchivedStep, before: State | None, after: State | None
    ) -> None:
        """`after` came of `before` and the step as archived, and may save doing it again."""
        if step.time_s < self._last_start_s:
            return
        if step.start:
            self.state = step.start.state(region.estimator)
            if _same_state(step.start.arrays, flattened(before) if before else {}):
                self.state = before
        if after and self.state is before:
            self.state = after
        else:
            inputs = step.measurements, step.events, step.has_forecast
            self.state, _ = _advance(region, self.state, step.time_s, *inputs)


def _same_state(one: Arrays, other: Arrays) -> bool:
    if not one or one.keys() != other.keys():
        return False
    return all(np.array_equal(one[name], other[name], equal_nan=True) for name in one)


def _road(setup: Setup) -> tuple[str, int]:
    return site_fingerprint(setup.site), setup.regions


def _advance(
    region: RegionEstimator,
    state: State | None,
    time_s: int,
    measurements: Sequence[Measurement],
    events: Sequence[Event],
    with_forecast: bool,
) -> tuple[State, StepResult]:
    """As in the service, a step that fails restarts the filter. It would fail every redo."""
    try:
        state, result = region.advance(state, time_s, measurements, events, with_forecast)
        check_sound(result)
    except (InputError, MemoryError):
        raise
    except Exception:
        _log.exception("The step at %s failed, so the filter restarts", format_time(time_s))
        state, result = region.advance(None, time_s, (), (), with_forecast)
        check_sound(result)
    return state, result

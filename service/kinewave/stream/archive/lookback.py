"""What a review needs from the archive: the events as they were, and the estimator's state."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from kinewave.decisions.review.past import Frame, Past, frames_of, usual_of
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.state import State
from kinewave.feeds.records import Event
from kinewave.road.folder import site_fingerprint
from kinewave.road.regions import Regions
from kinewave.stream.archive import folders
from kinewave.stream.archive.day import read_steps
from kinewave.stream.archive.past import ArchivedPast
from kinewave.stream.archive.starts import Setup, Start, list_starts, load_start
from kinewave.stream.formats.batches import StepFilter

_WARM_UP_S = 2400
_OLDEST_STATE_S = 1200  # A run from an older one would drift before the incident began.


class Lookback:
    """Every call blocks. `regions` are the site as it was at the time."""

    def __init__(self, archive: Path, regions: Regions) -> None:
        self._archive, self._regions = archive, regions
        self._results = ArchivedPast(archive, regions.grid)
        self.reader = self._results.present

    def event_versions(self, from_s: float, to_s: float) -> list[Event]:
        """An event that the steps stop holding gets the withdrawal that the archive lacks."""
        spans_s = self.reader.event_spans_s(from_s, to_s)
        last = {x.event_id: (x, y[1]) for x, y in sorted(spans_s.items(), key=lambda x: x[1][1])}
        until_s = min(to_s, self._newest_s(from_s, to_s))
        step_s = self._regions.grid.site.settings.step_s
        return [*spans_s] + [
            replace(event, time_s=max(last_s, event.time_s), withdrawn=True)
            for event, last_s in last.values()
            if last_s + step_s <= until_s
        ]

    def _newest_s(self, from_s: float, to_s: float) -> float:
        """The last step that every region has."""
        for day in folders.days_around(self._archive, from_s, to_s)[::-1]:
            if parts := [x for x in map(folders.list_parts, folders.list_regions(day)) if x]:
                return min(x[-1].last_s for x in parts)
        return 0

    def past(
        self,
        index: int,
        estimator: Estimator,
        time_s: float,
        frames: Callable[[float, float], Iterator[Frame]] | None = None,
    ) -> Past:
        """Of a region. Its usual day is the one that was known before a time."""
        start = start_before(self._archive, time_s, index)
        return Past(
            estimator,
            frames or partial(self._frames, index),
            usual_of(estimator, start.state(estimator) if start and self._fits(start) else None),
            partial(self._state_before, index, estimator),
        )

    def _fits(self, start: Start) -> bool:
        road = site_fingerprint(self._regions.grid.site), len(self._regions.regions)
        return (site_fingerprint(start.setup.site), start.setup.regions) == road

    def _frames(self, index: int, from_s: float, to_s: float) -> Iterator[Frame]:
        results = (x.on(self._regions.grid).result for x in self._results.steps(from_s, to_s, 1))
        return frames_of(results, self._regions.regions[index])

    def _state_before(self, index: int, estimator: Estimator, time_s: float) -> State | None:
        """The estimator runs again over the last readings. The start gives it its history."""
        state, step_s = None, estimator.site.settings.step_s
        from_s, usable = int(time_s - _WARM_UP_S), StepFilter(estimator.site).usable
        for day in folders.days_around(self._archive, from_s, time_s):
            for step in read_steps(day / f"region-{index}", from_s, time_s):
                if step.start:
                    state = step.start.state(estimator) if self._fits(step.start) else None
                number = step.time_s // step_s
                records = usable(step.measurements, number)
                state, _, _ = estimator.estimate(state, number, records, step.events)
        return state if state and state.step * step_s >= time_s - _OLDEST_STATE_S else None


def start_before(archive: Path, time_s: float, index: int, with_state: bool = True) -> Start | None:
    """A region's last, within about a day."""
    days = folders.days_around(archive, time_s, time_s)
    paths = [y for day in days for x, y in list_starts(day / f"region-{index}") if x <= time_s]
    return load_start(paths[-1], with_state) if paths else None


def setup_at(archive: Path, time_s: float) -> Setup | None:
    start = start_before(archive, time_s, 0, with_state=False)
    return start.setup if start else None

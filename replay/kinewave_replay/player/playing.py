"""Batches through the service's scheduler, and into a run's files.

Regions share nothing, and no estimate depends on a forecast. So both can be worked on side by side,
and the numbers do not depend on whether they are.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from kinewave.errors import InputError
from kinewave.estimation.core.results import StepResult
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.watching import Watcher
from kinewave.kernels.threads import use_cores
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Batch
from kinewave.stream.regions.stepping import check_sound
from kinewave.stream.routing.by_region import split_by_region
from kinewave.stream.views.joining import join_results
from kinewave_replay.player.hindsight import in_hindsight
from kinewave_replay.player.progress import Refusals
from kinewave_replay.player.queue_tally import QueueTally
from kinewave_replay.player.region import Estimated, FirstHalves, SecondHalves
from kinewave_replay.player.run_files import RunFiles
from kinewave_replay.player.timeline import to_the_end


class Options(NamedTuple):
    with_forecasts: bool
    hindsight: bool
    max_late_s: float
    threads: int


@dataclass
class Summary:
    queues: QueueTally
    records: int = 0
    steps: int = 0
    first_s: int = 0
    last_s: int = 0
    alerts: int = 0
    wait_s: float = 0  # at the end
    refused: Refusals = field(default_factory=Refusals)

    def add(self, result: StepResult) -> None:
        self.queues.add(result)
        self.steps, self.last_s = self.steps + 1, result.estimate.time_s
        self.first_s = self.first_s or self.last_s

    def require_steps(self) -> None:
        if not self.steps:
            raise InputError("there is no loop reading or travel time to replay, nor a probe speed")

    def extend(self, later: "Summary") -> None:
        self.queues.extend(later.queues)
        self.steps, self.alerts = self.steps + later.steps, self.alerts + later.alerts
        self.first_s, self.last_s = self.first_s or later.first_s, later.last_s


class Player:
    """Both halves of each step: `estimate` makes what `write` takes."""

    def __init__(self, regions: Regions, options: Options, out: Path) -> None:
        self._regions, self._options, self._out = regions, options, out
        self._estimators = [Estimator(x.site, x.index) for x in regions.regions]
        if options.hindsight and not self._estimators[0].uses_interpolator:
            raise InputError("hindsight needs a method that uses readings, and `smoothing` above 0")

    def estimate(
        self, batches: Iterable[Batch], after_s: float = 0
    ) -> Generator[list[Estimated], None, None]:
        """Each step that ends after a moment, by region."""
        regions, options = self._regions, self._options
        players = [
            FirstHalves(regions, index, estimator, options.max_late_s, options.with_forecasts)
            for index, estimator in enumerate(self._estimators)
        ]
        with _side_by_side(len(players), options.threads) as each:
            play = partial(FirstHalves.play, after_s=after_s)
            for batch in to_the_end(batches):
                by_region = each(play, players, split_by_region(regions, batch))
                yield from map(list, zip(*by_region, strict=True))

    def write(self, steps: Iterable[list[Estimated]]) -> Summary:
        regions, options = self._regions, self._options
        summary = Summary(QueueTally(regions.grid))
        finishers = [SecondHalves(y, Watcher(regions, x)) for x, y in enumerate(self._estimators)]
        plain = ((parts, ()) for parts in steps)
        with (
            RunFiles(self._out, regions.grid) as files,
            _side_by_side(len(finishers), options.threads // 2) as each,
        ):
            for parts, smoothed in in_hindsight(regions, steps) if options.hindsight else plain:
                results = list(each(SecondHalves.finish, finishers, parts))
                for index, estimate in enumerate(smoothed):
                    results[index] = replace(results[index], estimate=estimate)
                result = join_results(regions, results)
                check_sound(result)  # The scheduler has seen only the first half.
                files.add_step(result)
                summary.add(result)
                for alert in (alert for part in results for alert in part.alerts):
                    files.add_alert(alert)
                    summary.alerts += alert.cleared_s is None
            summary.require_steps()
        return summary


@contextmanager
def _side_by_side(regions: int, threads: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` over the regions. Cores that are left over share their kernels."""
    if regions > 1 and threads > 1:
        cores_each = max(1, threads // regions)
        with ThreadPoolExecutor(threads, "kinewave-region", use_cores, (cores_each,)) as pool:
            yield pool.map
        return
    use_cores(threads)
    try:
        yield map
    finally:
        use_cores(1)

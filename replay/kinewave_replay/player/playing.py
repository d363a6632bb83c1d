"""Batches through the service's scheduler, and into a run's files.

Each region computes on a thread of its own, some steps ahead of the thread that orders the records
and writes the files. Regions share nothing, so the numbers do not depend on the threads.
"""

import threading
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from kinewave.errors import InputError
from kinewave.estimation.core.results import Traffic
from kinewave.estimation.estimator import Estimator
from kinewave.kernels.threads import use_cores
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Batch
from kinewave.stream.regions.scheduler import Scheduler, check_sound
from kinewave.stream.routing.by_region import split_by_region
from kinewave.stream.views.joining import join_results
from kinewave_replay.player.half_steps import HalfStep, advance_half
from kinewave_replay.player.hindsight import in_hindsight
from kinewave_replay.player.progress import Refusals
from kinewave_replay.player.queue_tally import QueueTally
from kinewave_replay.player.region import Played, RegionPlayer
from kinewave_replay.player.run_files import RunFiles

_STEPS_AHEAD = 12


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
    refused: Refusals = field(default_factory=Refusals)

    def extend(self, later: "Summary") -> None:
        self.queues.extend(later.queues)
        self.steps, self.alerts = self.steps + later.steps, self.alerts + later.alerts
        self.first_s, self.last_s = self.first_s or later.first_s, later.last_s


def _play(
    regions: Regions, players: list[RegionPlayer], steps: Iterable[Batch], threads: int
) -> Generator[list[Played], None, None]:
    """What the regions make of each batch, in order."""
    if threads == 1:
        for batch in steps:
            yield list(map(RegionPlayer.play, players, split_by_region(regions, batch)))
        return
    cores = threading.Semaphore(threads)

    def play(player: RegionPlayer, batch: Batch) -> Played:
        with cores:
            return player.play(batch)

    with ExitStack() as stack:
        cores_each = max(1, threads // len(players))
        lanes = [
            ThreadPoolExecutor(1, "kinewave-region", use_cores, (cores_each,)) for _ in players
        ]
        for lane in lanes:
            stack.callback(lane.shutdown, cancel_futures=True)
        pending: deque[list[Future[Played]]] = deque()
        for batch in steps:
            parts = zip(lanes, players, split_by_region(regions, batch), strict=True)
            pending.append([lane.submit(play, player, part) for lane, player, part in parts])
            if len(pending) > _STEPS_AHEAD:
                yield [future.result() for future in pending.popleft()]
        for futures in pending:
            yield [future.result() for future in futures]


def play_batches(
    regions: Regions, steps: Iterable[Batch], options: Options, files: RunFiles, summary: Summary
) -> None:
    with ExitStack() as stack:
        players = []
        for region in regions.regions:
            estimator, ahead = Estimator(region.site, region.index), None
            if options.hindsight and not estimator.uses_kriging:
                raise InputError(
                    "hindsight needs a method that uses readings, and `smoothing` above 0"
                )
            if options.threads >= 2 * len(regions.regions):
                ahead = ThreadPoolExecutor(1, "kinewave-ahead")
                stack.callback(ahead.shutdown, cancel_futures=True)
            advance = partial(advance_half, estimator)
            scheduler = Scheduler[HalfStep](regions, region.index, advance, options.max_late_s)
            players.append(RegionPlayer(scheduler, options.with_forecasts, ahead))
        played = stack.enter_context(closing(_play(regions, players, steps, options.threads)))
        plain = ((parts, ()) for parts in played)
        for parts, smoothed in in_hindsight(regions, played) if options.hindsight else plain:
            _write(regions, parts, smoothed, files, summary)


def _write(
    regions: Regions,
    parts: list[Played],
    smoothed: Sequence[Traffic],
    files: RunFiles,
    summary: Summary,
) -> None:
    results = [part.result.result() for part in parts]
    for index, estimate in enumerate(smoothed):
        results[index] = replace(results[index], estimate=estimate)
    result = join_results(regions, results)
    check_sound(result)  # The scheduler has seen only the first half.
    files.add_step(result)
    summary.queues.add(result)
    for part in parts:
        for alert in part.alerts:
            files.add_alert(alert)
            summary.alerts += alert.cleared_s is None
    summary.steps += 1
    summary.last_s = result.estimate.time_s
    summary.first_s = summary.first_s or summary.last_s

"""Replay to files: the service's scheduler on the clock of the records' arrivals."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from kinewave.feeds.records import Event, Record
from kinewave.progress import showing_progress
from kinewave.road.network import Site
from kinewave.road.regions import MOST_OWNED_CELLS, Regions
from kinewave.stream.formats.batches import Arrival, Batch
from kinewave.stream.routing.batcher import Batcher
from kinewave.stream.settings import DEFAULT_MAX_LATE_S, usable_cores
from kinewave_replay.player.beside import Beside
from kinewave_replay.player.days import play_days
from kinewave_replay.player.order import ArrivalOrder
from kinewave_replay.player.playing import Options, Player, Summary
from kinewave_replay.player.progress import progress_bar
from kinewave_replay.player.queue_tally import QueueTally
from kinewave_replay.player.run_files import RunFiles
from kinewave_replay.player.timeline import accepted, batches


def replay_records(
    site: Site,
    records: Iterable[tuple[Record, float | None]],
    out: Path,
    with_forecasts: bool = True,
    max_late_s: float = DEFAULT_MAX_LATE_S,
    region_segments: int = MOST_OWNED_CELLS,
    threads: int | None = None,
    with_progress: bool = True,
    hindsight: bool = False,
    separate_days: bool = False,
    wait_s: float | None = None,
) -> Summary:
    """Each record comes with the time at which it was received, if that is known."""
    regions = Regions(site, region_segments)
    threads = threads or usable_cores()
    options = Options(with_forecasts and not hindsight, hindsight, max_late_s, threads)
    if hindsight:  # By now, every measurement has arrived.
        records = ((x, received_s if isinstance(x, Event) else None) for x, received_s in records)
    with ExitStack() as stack:
        order = stack.enter_context(ArrivalOrder(records))
        summary = Summary(QueueTally(regions.grid), records=order.count)

        def steps(arrivals: Iterable[Arrival]) -> Iterator[Batch]:
            usable = accepted(arrivals, max_late_s, summary.refused.note)
            batcher = Batcher(site.settings.step_s, 0 if hindsight else wait_s, max_late_s)
            yield from batches(usable, batcher)
            summary.wait_s = batcher.wait_s

        if separate_days:
            files = stack.enter_context(RunFiles(out, regions.grid))
            update = stack.enter_context(showing_progress(order.count, with_progress))
            play_days(site, region_segments, steps(order), options, files, summary, update)
            summary.require_steps()
            return summary
        player = Player(regions, options, out)
        # It must start before the progress bar, which has a thread.
        write = stack.enter_context(Beside(player.write)).run if threads > 1 else player.write
        arrivals = stack.enter_context(progress_bar(order, with_progress))
        estimated = stack.enter_context(closing(player.estimate(steps(arrivals))))
        summary.extend(write(estimated))
    return summary

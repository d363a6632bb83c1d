"""Each day of a replay on its own, in as many processes as there are cores.

Threads would take turns at Python's global lock. A day starts afresh, so that no number depends on
which process had it, or on the days beside it.
"""

import math
import multiprocessing
import signal
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, wait
from datetime import date, datetime
from itertools import groupby
from pathlib import Path
from shutil import rmtree
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
from threadpoolctl import threadpool_limits

from kinewave.feeds.records import Event, is_over, version_order
from kinewave.memory import reuse_large_blocks
from kinewave.progress import Update
from kinewave.road.network import Site
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Arrival, Batch
from kinewave_replay.player.playing import Options, Player, Summary
from kinewave_replay.player.run_files import RunFiles

_BATCHES = "batches"
_STOPPED = -(2**62)  # as the count of played records
_played: Any = None  # in a worker: that count, which all processes share


class _Day(NamedTuple):
    day: date
    folder: Path
    summary: Future[Summary]


def play_days(
    site: Site,
    region_segments: int,
    steps: Iterable[Batch],
    options: Options,
    files: RunFiles,
    summary: Summary,
    update: Update,
) -> None:
    context = multiprocessing.get_context("spawn")  # A fork is not safe beside threads.
    played, running = context.Value("q", 0), deque[_Day]()

    def take_oldest(is_last: bool) -> None:
        oldest = running.popleft()
        while not wait([oldest.summary], timeout=0.25).done:
            update(played.value, str(oldest.day))
        summary.extend(oldest.summary.result())
        files.add_run(oldest.folder, None if is_last else summary.last_s)
        rmtree(oldest.folder)

    with (
        TemporaryDirectory(prefix=".days-", dir=files.draft) as scratch,
        ProcessPoolExecutor(options.threads, context, _start_worker, (played,)) as pool,
    ):
        try:
            last_s = 0.0
            for day, own in _by_day(steps, ZoneInfo(site.settings.timezone)):
                (folder := Path(scratch, str(day))).mkdir()
                job = site, region_segments, folder, options._replace(threads=1), last_s
                with (folder / _BATCHES).open("wb") as file:
                    for batch in own:
                        last_s = batch.clock_s or last_s
                        packed = msgspec.msgpack.encode(batch)
                        file.write(len(packed).to_bytes(8) + packed)
                running.append(_Day(day, folder, pool.submit(_play_day, *job)))
                if len(running) > 2 * options.threads:
                    take_oldest(is_last=False)
            while running:
                take_oldest(is_last=len(running) == 1)
        finally:
            played.value = _STOPPED


def _by_day(steps: Iterable[Batch], zone: ZoneInfo) -> Iterator[tuple[date, Iterator[Batch]]]:
    """The step that ends at midnight is its day's last. Events are told again on each day."""
    events: list[Arrival] = []

    def day_of(batch: Batch) -> date:
        return datetime.fromtimestamp(math.ceil(batch.clock_s or 0) - 1, zone).date()

    def with_events(own: Iterable[Batch]) -> Iterator[Batch]:
        for place, batch in enumerate(own):
            earlier = [] if place else _not_over(events, batch.clock_s or 0)
            events.extend(x for x in batch.arrivals if isinstance(x.record, Event))
            batch.arrivals.extend(earlier)
            yield batch

    return ((day, with_events(own)) for day, own in groupby(steps, day_of))


def _not_over(events: list[Arrival], time_s: float) -> list[Arrival]:
    """With all their versions, since an older one must not come back to life."""
    records = [(x, x.record) for x in events if isinstance(x.record, Event)]
    newest = {x.event_id: x for x in sorted((x for _, x in records), key=version_order)}
    return [arrival for arrival, x in records if not is_over(newest[x.event_id], time_s - 86_400)]


def _start_worker(played: Any) -> None:
    global _played
    _played = played
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops it, through the count.
    threadpool_limits(1, "blas")
    reuse_large_blocks()


def _play_day(
    site: Site, region_segments: int, folder: Path, options: Options, after_s: float
) -> Summary:
    def steps() -> Iterator[Batch]:
        with (folder / _BATCHES).open("rb") as file:
            while (size := int.from_bytes(file.read(8))) and _played.value >= 0:
                yield (batch := msgspec.msgpack.decode(file.read(size), type=Batch))
                with _played.get_lock():
                    _played.value += len(batch.arrivals)

    player = Player(Regions(site, region_segments), options, folder)
    return player.write(player.estimate(steps(), after_s))

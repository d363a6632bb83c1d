"""What a worker computes for a late feed and for a punctual one, on a simulated wall clock."""

import time
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from random import Random

import msgspec
import numpy as np
from measure import Row, duration, require_same
from region import START_S, late_s, minutes_of, region

from kinewave.estimation.estimator import Estimator
from kinewave.road.regions import Regions
from kinewave.stream.editions import Edition
from kinewave.stream.formats.batches import Arrival, Batch
from kinewave.stream.formats.packing import Packer, fingerprint, unpack
from kinewave.stream.formats.stored import RegionStatus
from kinewave.stream.regions.edition import RegionEdition
from kinewave.stream.regions.region import Region
from kinewave.stream.routing.batcher import Batcher
from kinewave.stream.routing.decoding import MessageDecoder
from kinewave.stream.settings import ServiceSettings

_MINUTES, _WARMING_MINUTES = 80, 20
_ROUND_S = 0.2  # of the router


class _Counting(Estimator):
    def __init__(self, regions: Regions) -> None:
        super().__init__(regions.grid.site)
        self.counts: Counter[str] = Counter()

    def estimate(self, *given):
        self.counts["estimates"] += 1
        return super().estimate(*given)

    def look_ahead(self, origin, *given):
        self.counts["forecasts"] += origin.state is not None
        return super().look_ahead(origin, *given)


class _Worker:
    """The router and a region, with their messages, commits and archive, but with no servers."""

    def __init__(self, regions: Regions, archive: Path) -> None:
        self._edition = Edition(regions, Packer(fingerprint(regions, "wall")))
        self.estimator, self._decoder = _Counting(regions), MessageDecoder(regions.grid.site)
        own = RegionEdition(self._edition, 0, lambda *_: self.estimator)
        self.region = Region(ServiceSettings(archive=archive), 0, RegionStatus(), [(0, own)], True)
        self._batcher = Batcher(60, None, 900)
        self.published: Counter[bytes] = Counter()
        self.seconds = 0.0

    def take(self, arrivals: list[tuple[float, bytes]], from_s: float) -> None:
        """A minute's."""
        began_s = time.process_time()
        self._round(iter(()), from_s)
        for now_s, own in groupby(arrivals, lambda x: x[0] - x[0] % _ROUND_S + _ROUND_S):
            self._round(own, now_s)
        self._round(iter(()), from_s + 60)
        self.seconds += time.process_time() - began_s

    def _round(self, arrivals: Iterator[tuple[float, bytes]], now_s: float) -> None:
        batcher, region, batches = self._batcher, self.region, []
        for received_s, value in arrivals:
            batches += batcher.move_clock(received_s)
            for record in self._decoder.decode(value, received_s):
                batcher.add(Arrival(record, received_s))
        for batch in batches + batcher.move_clock(now_s) + batcher.cut():
            region.take(unpack(self._edition.packer.pack(batch), Batch, "A batch"))
        if region.has_results:
            region.compute()
            self.published.update(x.key for x in region.messages if x.topic == "estimates")
            region.messages = []
            region.conclude(0, [], is_behind=False)


def late_feed(scratch: Path) -> Iterator[Row]:
    regions, random, feeds = Regions(region()), Random(0), ([], [])
    for minute, records in enumerate(minutes_of(regions.grid.site, _MINUTES), 1):
        for value in map(msgspec.json.encode, records):
            feeds[0].append((START_S + 60 * minute + late_s(random), value))
            feeds[1].append((START_S + 60 * minute + 1, value))
    late, punctual = workers = [_Worker(regions, scratch / x) for x in ("late", "punctual")]
    for minute in range(1, _MINUTES + 1):  # In turns, since a shared machine's pace changes.
        from_s = START_S + 60 * minute + 0.1
        for worker, feed in zip(workers, feeds, strict=True):
            worker.take(sorted(x for x in feed if from_s < x[0] <= from_s + 60), from_s)
            if minute == _WARMING_MINUTES:
                worker.seconds, worker.estimator.counts = 0, Counter()
    finals = [x.region.scheduler.last_final().state.fusion.speed_kmh for x in workers]
    require_same("final estimates of the two feeds", np.abs(np.subtract(*finals)).max(), 0)
    minutes, ratio = _MINUTES - _WARMING_MINUTES, late.seconds / punctual.seconds
    yield Row(
        "A minute of a late feed, live: processor time",
        duration(late.seconds / minutes),
        f"punctual: {duration(punctual.seconds / minutes)}",
        f"{ratio:.2f} times the cost",
        "at most 1.5",
        ratio <= 1.5,
    )
    for name in ("estimates", "forecasts"):
        ours, beside = (x.estimator.counts[name] / minutes for x in workers)
        work = f"The {name} in it" + ", with the nowcast" * (name == "estimates")
        yield Row(work, f"{ours:.2f}", f"punctual: {beside:.2f}", f"{ours / beside:.2f} times")
    ours, beside = (max(x.published.values()) for x in workers)
    work = "The most messages for one step"
    yield Row(work, str(ours), f"punctual: {beside}", "", "at most 3", ours <= 3)

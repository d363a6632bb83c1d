"""Accepted records, cut into batches that also tell the time.

A region's results depend on its sequence of batches alone, so reading them again gives the same
numbers, whenever and wherever that happens.
"""

import math
from collections.abc import Iterable
from typing import Literal

import msgspec

from kinewave.feeds.records import LoopReading, Measurement, ProbeSpeed, Record, TravelTime
from kinewave.road.network import Site

# A longer silence is skipped, and the filter restarts after it. A shorter one is stepped through.
LONGEST_BRIDGED_GAP_S = 7200


def is_gap(from_step: int, to_step: int, step_s: int, max_late_s: float) -> bool:
    return (to_step - from_step - 1) * step_s > max(LONGEST_BRIDGED_GAP_S, max_late_s)


class Arrival(msgspec.Struct, frozen=True, gc=False, array_like=True):
    record: Record
    received_s: float


# Why a batch ends where it does.
# "tick": the clock has passed a moment at which regions decide what to compute.
# "between": the router had read all that had come. Only an event or a complete step acts at once.
# "pause": the data's clock stands, so the steps up to it run early.
# "standstill": it has stood for long, so no straggler waits any more.
Cut = Literal["tick", "between", "pause", "standstill"]


class Batch(msgspec.Struct, frozen=True):
    arrivals: list[Arrival]
    clock_s: float | None = None  # All that was accepted before this moment has been sent.
    due_s: float = -math.inf  # The wait is over for steps that end by this moment.
    oldest_s: float | None = None  # the oldest of its measurements, in any region
    # Close all open steps, give up any after this moment, and go on from there.
    restart_s: int | None = None
    since_s: int = 0  # Later steps are on the edition of the site that its label names.
    clock: str = ""  # "wall" or "data"
    cut: Cut | None = None  # None from earlier releases, where no straggler waited


class StepFilter:
    """Around an edit or a restart, a step keeps records for the archive that it cannot use."""

    def __init__(self, site: Site) -> None:
        self._step_s = site.settings.step_s
        self._detector_ids = {detector.detector_id for detector in site.detectors}
        self._route_ids = {route.route_id for route in site.routes}
        self._links = {link.link_id: link for link in site.links}

    def known(self, measurements: Iterable[Measurement]) -> list[Measurement]:
        return [
            x
            for x in measurements
            if not (type(x) is LoopReading and x.detector_id not in self._detector_ids)
            and not (type(x) is TravelTime and x.route_id not in self._route_ids)
            and not (type(x) is ProbeSpeed and not self._holds(x))
        ]

    def _holds(self, probe: ProbeSpeed) -> bool:
        link = self._links.get(probe.link_id)
        return link is not None and link.touches(probe.from_km, probe.to_km)

    def usable(self, measurements: Iterable[Measurement], step: int) -> list[Measurement]:
        start_s = (step - 1) * self._step_s
        return self.known(x for x in measurements if x.time_s > start_s)

"""What all the runs of one question share: the road, its traffic, the demand and the chances."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.results import FORECAST_INTERVAL_S
from kinewave.estimation.simulation.bottlenecks import BottleneckState
from kinewave.feeds.records import Event
from kinewave.kernels.lanes import WIDTH
from kinewave.models.ctm import Road

MEMBERS = WIDTH
INTERVAL_S = FORECAST_INTERVAL_S
INTERVAL_H = INTERVAL_S / 3600
HOUR = 3600 // INTERVAL_S  # in intervals


def _scores(places: Vector) -> Singles:
    """One in each of as many strata of equal chance as there are members, at a place within it."""
    return np.array(
        [NormalDist().inv_cdf((n + x) / MEMBERS) for n, x in enumerate(places)], np.float32
    )


_NORMAL = _scores(np.full(MEMBERS, 0.5))
_SHUFFLES = 2000


class Chances(NamedTuple):
    """By member: standard normal, and each spread evenly over its distribution."""

    capacity: Singles  # of the whole road
    demand: Singles
    blockage: Singles  # what it leaves of the capacity
    duration: Singles  # of an incident
    head: Singles  # what gets past the head of a standing queue
    head_duration: Singles


@cache
def chances(draw: int = 0) -> Chances:
    """A Latin hypercube whose columns are next to uncorrelated.

    A draw is always the same, so that chance does not change an answer from one minute to the
    next. All but the first lie anywhere within their strata, and serve to check what it has found.
    """
    random = np.random.default_rng(draw)
    shuffled = random.permuted(np.tile(_NORMAL, (_SHUFFLES, 1)), axis=1)
    chosen = [shuffled[0]]
    while len(chosen) < len(Chances._fields):
        likeness = np.abs(shuffled.astype(np.float64) @ np.array(chosen).T).max(axis=1)
        chosen.append(shuffled[likeness.round(3).argmin()])
    if draw:
        chosen = [_scores(random.uniform(0.1, 0.9, MEMBERS))[x.argsort().argsort()] for x in chosen]
    return Chances(*chosen)


def middles_s(start_s: int, intervals: int) -> Vector:
    return start_s + (np.arange(intervals) + 0.5) * INTERVAL_S


def evenly(random: np.random.Generator) -> Singles:
    return random.permutation(_NORMAL)


class Demand(NamedTuple):
    """What would come if no event were in force and no queue held it back. Rows are intervals."""

    joining_vph: Singles  # [interval, cell]: at the network's edge, and from unmapped ramps
    leaving_share: Singles  # [interval, cell]: of the flow into it, by unmapped ramps
    turn_fraction: Singles  # [interval, turn]
    factor: Singles  # [interval, member], for those who join


class Standing(NamedTuple):
    """What only the present can tell. Arrays are by cell."""

    bottlenecks: BottleneckState
    head_vph: Singles  # what gets past the head of a standing queue; infinite elsewhere
    widened: Singles  # the factor by which the events in force have changed the capacity
    explained: Flags  # in a queue that an event has caused
    blocked: Flags  # in the queue of an unconfirmed incident
    stints: Sequence[Event]  # the events of the last minutes, for as long as each was in force


@dataclass(frozen=True)
class Outset:
    """On the simulator's own cells."""

    time_s: int
    road: Road  # of one member, with its discharge rates as its capacities
    density_vpkm: Singles
    flow_vph: Singles
    demand: Demand
    standing: Standing | None = None
    draw: int = 0  # of the random numbers

    @property
    def chances(self) -> Chances:
        return chances(self.draw)

    @property
    def intervals(self) -> int:
        return len(self.demand.factor)

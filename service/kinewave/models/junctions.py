"""Flows between links, at nodes with any number of ways in and out.

The approaches to a link share its supply in proportion to their capacities, and each may take
what the others leave. Vehicles keep their order, so one blocked way out holds up a whole link.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.kernels.compile import inlined
from kinewave.kernels.lanes import LaneArray, filled, in_any_lane, load, where
from kinewave.road.grid import Grid

Array = NDArray[np.float32]

END_COLUMNS = 5
DEMAND, CAPACITY, SUPPLY, ENTERING, LEAVING = range(END_COLUMNS)
_TINY = 1e-6


class Junctions(NamedTuple):
    """The turns into link j are `turn[first_turn[j]:first_turn[j + 1]]`."""

    first_turn: NDArray[np.uint64]
    turn: NDArray[np.uint64]  # an index into Grid.turns
    from_link: NDArray[np.uint64]
    to_link: NDArray[np.uint64]
    source_links: NDArray[np.uint64]
    sink_links: NDArray[np.uint64]


def build_junctions(grid: Grid) -> Junctions:
    links = np.arange(len(grid.site.links))
    from_link = np.array([turn[0] for turn in grid.turns], dtype=np.int64)
    to_link = np.array([turn[1] for turn in grid.turns], dtype=np.int64)
    order = np.argsort(to_link, kind="stable")
    first_turn = np.searchsorted(to_link[order], np.arange(len(links) + 1))
    sources, sinks = np.setdiff1d(links, to_link), np.setdiff1d(links, from_link)
    indices = first_turn, order, from_link[order], to_link[order], sources, sinks
    return Junctions(*(each.astype(np.uint64) for each in indices))


@inlined
def junction_flows(
    junctions: Junctions,
    shares: LaneArray,
    inflow: Array,
    exit_capacity: Array,
    first_member: int,
    ends: LaneArray,
) -> None:
    """Fill ENTERING and LEAVING in `ends[link, column]`, from its other columns, all in veh/h.

    Lanes hold the members from `first_member` on. `shares` are the fractions of `junctions.turn`.
    """
    for link in range(len(ends)):
        ends[link, LEAVING] = ends[link, DEMAND]
    for sink in range(len(junctions.sink_links)):
        link = junctions.sink_links[sink]
        ends[link, LEAVING] = min(ends[link, DEMAND], load(exit_capacity, sink, first_member))

    _add_arrivals(junctions, shares, ends)
    is_held_up = False
    for link in range(len(ends)):
        if in_any_lane(ends[link, ENTERING] > ends[link, SUPPLY]):
            _share_supply(junctions, shares, link, ends)
            is_held_up = True
    if is_held_up:
        _add_arrivals(junctions, shares, ends)
    for source in range(len(junctions.source_links)):
        link = junctions.source_links[source]
        ends[link, ENTERING] = min(load(inflow, source, first_member), ends[link, SUPPLY])


@inlined
def _add_arrivals(junctions: Junctions, shares: LaneArray, ends: LaneArray) -> None:
    for link in range(len(ends)):
        ends[link, ENTERING] = filled(0)
    for way in range(len(shares)):
        leaving = ends[junctions.from_link[way], LEAVING]
        ends[junctions.to_link[way], ENTERING] += shares[way] * leaving


@inlined
def _share_supply(junctions: Junctions, shares: LaneArray, link: int, ends: LaneArray) -> None:
    """Lower LEAVING on the approaches to a link, for the members in which not all of it fits."""
    from_link = junctions.from_link
    ways_in = range(junctions.first_turn[link], junctions.first_turn[link + 1])
    granted = filled(-_TINY)  # the share of its capacity that an approach may send
    # Each round serves in full the approaches that want less than their share.
    for _ in ways_in:
        spare, weight = ends[link, SUPPLY] + _TINY, filled(_TINY)
        for way in ways_in:
            demand, capacity = ends[from_link[way], DEMAND], ends[from_link[way], CAPACITY]
            served = demand < granted * capacity
            spare -= where(served, shares[way] * demand, 0)
            weight += where(served, 0, shares[way] * capacity)
        granted = max(granted, spare / weight)
    granted = where(ends[link, ENTERING] > ends[link, SUPPLY], granted, 1)
    for way in ways_in:
        approach = from_link[way]
        allowed = min(ends[approach, LEAVING], granted * ends[approach, CAPACITY])
        ends[approach, LEAVING] = where(shares[way] > 0, allowed, ends[approach, LEAVING])

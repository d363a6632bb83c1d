"""The mapped ways around a site's main roads that lose little time."""

import heapq
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from kinewave.road.detours import MOST_VIA_LINKS, Detours, Way
from kinewave.road.geometry import angle_between_deg, heading_deg, line_length_km
from kinewave.road.grid import Grid

# Of main road. Shorter ways around are an interchange's own lanes or, on ramps, a service area.
_LEAST_BYPASSED_KM, _LEAST_BYPASSED_ON_RAMPS_KM = 1.5, 3.0
_TURNING_BACK_DEG, _RAMP_KM = 135, 3.0
_LONGEST_H, _MOST_LOST_H = 40 / 60, 15 / 60
_EQUAL_H = 2 / 60  # Two ways that differ by less are each other's detour.
_MOST_FROM_A_FORK = 4
_LEAST_NEW_SHARE = 0.3  # of the main road that it bypasses, and that no better detour does


class Alternative(NamedTuple):
    fork: int  # the link at whose end it starts
    detour: Way
    bypassed: Way
    lost_h: float  # on an empty road


def find_alternatives(grid: Grid) -> list[Alternative]:
    """Without near-duplicates. Those that lose least for each kilometre bypassed come first."""
    search, links = _Search(grid), grid.site.links

    def main_km(way: Way) -> float:
        return sum(links[x].length_km for x in way if not links[x].is_ramp)

    def is_worth_a_sign(x: Alternative) -> bool:
        least_km = _LEAST_BYPASSED_KM if main_km(x.detour) else _LEAST_BYPASSED_ON_RAMPS_KM
        ends = (*links[x.fork].geometry[-1:], *links[x.bypassed[-1]].geometry[-1:])
        is_round_trip = len(ends) == 2 and line_length_km(ends) < main_km(x.bypassed) / 4
        fits = len(x.detour) <= MOST_VIA_LINKS
        return main_km(x.bypassed) >= least_km and fits and not is_round_trip

    found = [x for fork in range(len(links)) for x in search.from_fork(fork) if is_worth_a_sign(x)]
    kept: list[Alternative] = []
    covered: set[int] = set()
    for x in sorted(found, key=lambda x: max(x.lost_h, 0) / main_km(x.bypassed)):
        new_km = main_km(tuple(link for link in x.bypassed if link not in covered))
        if new_km >= _LEAST_NEW_SHARE * main_km(x.bypassed) and search.is_as_an_event_has_it(x):
            kept.append(x)
            covered.update(x.bypassed)
    return kept


class _Search:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._detours, links = grid, Detours(grid), grid.site.links
        preceding: list[list[int]] = [[] for _ in links]
        for source, target, _ in grid.turns:
            preceding[target].append(source)
        # Most forks are exits, which meet nothing again and so need no search.
        waiting = [x for x, before in enumerate(preceding) if before[1:]]
        self._following: list[list[int]] = [[] for _ in links]
        useful = set(waiting)
        while waiting:
            for source in preceding[target := waiting.pop()]:
                self._following[source].append(target)
                if source not in useful:
                    useful.add(source)
                    waiting.append(source)

    def from_fork(self, fork: int) -> Iterator[Alternative]:
        if not self._following[fork][1:]:
            return
        sensible = (
            ways
            for ways in self._meetings(fork)
            if not any(self._turns_back((fork, *x)) for x in ways)
        )
        for slower, faster in islice(sensible, _MOST_FROM_A_FORK):
            lost_h = self._detours.hours(slower) - self._detours.hours(faster)
            yield Alternative(fork, slower, faster, lost_h)
            if lost_h <= _EQUAL_H:
                yield Alternative(fork, faster, slower, -lost_h)

    def _meetings(self, fork: int) -> Iterator[tuple[Way, Way]]:
        """Traffic spreads from all ways out at once. Where one runs into road that another has
        reached first, two ways that share no link meet: the slower and the faster."""
        reached: dict[int, tuple[float, int, int]] = {}  # when, by which way out, and from where

        def way_to(link: int) -> Way:
            way = []
            while link != fork:
                way.append(link)
                link = reached[link][2]
            return tuple(reversed(way))

        queue = sorted((0.0, x, x, fork) for x in self._following[fork])
        while queue and queue[0][0] <= _LONGEST_H:
            hours, link, way_out, before = heapq.heappop(queue)
            if link in reached:
                first_h, first_way_out, first_before = reached[link]
                if first_way_out != way_out and hours - first_h <= _MOST_LOST_H:
                    yield way_to(before), way_to(first_before)
            elif link != fork:
                reached[link] = hours, way_out, before
                for other in self._following[link]:
                    later_h = hours + self._detours.free_h[link]
                    heapq.heappush(queue, (later_h, other, way_out, link))

    def _turns_back(self, way: Way) -> bool:
        """Onto the other carriageway of the same road, as the loops of a cloverleaf allow."""
        grid, links = self._grid, self._grid.site.links
        before = self._main_road(grid.link_first_cell[way[0]], grid.previous_cells)
        after = self._main_road(grid.link_first_cell[way[-1] + 1] - 1, grid.next_cells)
        main = [links[x] for x in (*before, *way, *after) if not links[x].is_ramp]
        return any(
            angle_between_deg(heading_deg(*a.geometry[-2:]), heading_deg(*b.geometry[:2]))
            > _TURNING_BACK_DEG
            for a, b in pairwise(main)
            if a.name == b.name and a.to_node != b.from_node and a.geometry and b.geometry
        )

    def _main_road(self, cell: int, neighbours: list[list[int]]) -> Way:
        """The link that a cell's ramp comes from or leads to, if there is one nearby."""
        grid = self._grid
        if not grid.site.links[grid.link[cell]].is_ramp:
            return ()
        near = (int(grid.link[x]) for x in grid.distances_km([cell], _RAMP_KM, neighbours))
        return tuple(islice((x for x in near if not grid.site.links[x].is_ramp), 1))

    def is_as_an_event_has_it(self, found: Alternative) -> bool:
        """An event bypasses the fastest other way, which may be a mere variant of its detour."""
        return self._detours.bypassed(found.fork, found.detour) == found.bypassed

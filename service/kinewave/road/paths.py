"""The shortest way from one place on a site to another."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from kinewave.road.network import Site

Place = tuple[str, float]  # a link's id and a position on it


class Stretch(NamedTuple):
    link_id: str
    from_km: float
    to_km: float


Piece = TypeVar("Piece")


def following_links(site: Site) -> dict[str, list[str]]:
    """For each link, those that its traffic may enter."""
    leaving, listed = defaultdict(list), defaultdict(list)
    for link in site.links:
        leaving[link.from_node].append(link.link_id)
    for turn in site.turns:
        listed[turn.from_link_id].append(turn.to_link_id)
    return {link.link_id: listed[link.link_id] or leaving[link.to_node] for link in site.links}


class PathFinder:
    def __init__(self, site: Site, speeds_kmh: Mapping[str, float] | None = None) -> None:
        """With each link's speed, it finds the fastest way instead."""
        self._links = {link.link_id: link for link in site.links}
        self._following = following_links(site)
        self._speeds_kmh = speeds_kmh or dict.fromkeys(self._links, 1.0)

    def between(self, start: Place, end: Place, limit_km: float = math.inf) -> list[Stretch]:
        """The stretches in driving order, or none if there is no way within the limit."""
        (first_id, from_km), (last_id, to_km) = start, end
        if first_id == last_id and from_km <= to_km:
            return [Stretch(first_id, from_km, to_km)] if to_km - from_km <= limit_km else []
        links = self._links
        # No id stands for the start, because a way round a ring enters its first link again.
        came_from: dict[str, str] = {}
        left_km = links[first_id].end_km - from_km
        queue = [(left_km, left_km, x, "") for x in sorted(self._following[first_id])]
        while queue and last_id not in came_from:
            cost, distance_km, link_id, previous = heapq.heappop(queue)
            if distance_km + (to_km - links[last_id].start_km) > limit_km:
                break
            if link_id not in came_from:
                came_from[link_id] = previous
                cost += links[link_id].length_km / self._speeds_kmh[link_id]
                distance_km += links[link_id].length_km
                for following in self._following[link_id]:
                    heapq.heappush(queue, (cost, distance_km, following, link_id))
        if last_id not in came_from:
            return []
        path = [Stretch(last_id, links[last_id].start_km, to_km)]
        while previous := came_from[path[-1].link_id]:
            path.append(Stretch(previous, links[previous].start_km, links[previous].end_km))
        return [Stretch(first_id, from_km, links[first_id].end_km), *reversed(path)]


def unbroken_runs(
    pieces: Iterable[Piece], successor: Mapping[Piece, Piece]
) -> Iterator[list[Piece]]:
    """Each piece of road once, in runs that follow `successor`."""
    continuing, placed = set(successor.values()), set()
    # Pieces that continue another come last: those that are left by then lie on rings.
    for first in sorted(pieces, key=lambda piece: piece in continuing):
        run: list[Piece] = []
        at: Piece | None = first
        while at is not None and at not in placed:
            run.append(at)
            placed.add(at)
            at = successor.get(at)
        if run:
            yield run

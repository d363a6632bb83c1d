"""A large site cut into overlapping regions, each of which is estimated by itself.

A region publishes only the cells that it owns. It also estimates a margin around them from the
margin's own detectors, so it needs nothing from its neighbours (Houpt et al. 1978, 4.7.3).
The cut depends on the site alone.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kinewave.errors import InputError
from kinewave.road.geometry import cut_line
from kinewave.road.grid import Grid
from kinewave.road.network import Device, Link, Site
from kinewave.road.partition import partition_cells

MOST_OWNED_CELLS = 6000
_MARGIN_KM = 5.0
# Queues come from downstream, and a forecast can foresee only those that start in the region.
_DOWNSTREAM_MARGIN_KM = 10.0
# A forecast also gains from all that can arrive within its hour: traffic from upstream, and
# queues from downstream. That can be a whole country, so a region takes only what it can afford.
_TRAFFIC_KM_IN_AN_HOUR, _QUEUE_KM_IN_AN_HOUR = 100.0, 20.0
_AFFORDABLE_MARGIN_SHARE = 0.5  # of the owned cells
_ROUTE_MARGIN_KM = 1.0


@dataclass(frozen=True, eq=False)
class Region:
    index: int
    site: Site  # Its links keep their ids and kilometres, but may be cut short.
    cells: NDArray[np.int64]  # for each cell of Grid(site), its index in the whole grid
    owned: NDArray[np.bool_]  # by cell of Grid(site)
    detectors: NDArray[np.int64]  # for each of site.detectors, its index in the whole site
    owned_detectors: NDArray[np.bool_]
    owned_route_ids: frozenset[str]  # site.routes has every route that lies wholly inside


class Regions:
    """The regions of a site, and which of them own or need each thing on it."""

    def __init__(
        self, site: Site, most_owned_cells: int = MOST_OWNED_CELLS, count: int | None = None
    ) -> None:
        self.grid = grid = Grid(site)
        if count is None:
            count = math.ceil(grid.cell_count / most_owned_cells)
        if not 1 <= count <= grid.cell_count:
            raise InputError(f"{grid.cell_count} segments cannot be cut into {count} regions")
        self.cell_owner = partition_cells(grid, count)
        route_cells = {route.route_id: grid.route_cells(route)[0] for route in site.routes}
        self.route_owner = {
            route_id: int(np.bincount(self.cell_owner[cells]).argmax())
            for route_id, cells in route_cells.items()
        }
        self.detector_owner = {
            detector.detector_id: int(self.cell_owner[cell])
            for detector, cell in zip(site.detectors, grid.detector_cell, strict=True)
        }
        self.regions = tuple(self._region(index, route_cells) for index in range(count))
        # The regions that need the readings of each detector and route.
        self.detector_regions: dict[str, list[int]] = {}
        self.route_regions: dict[str, list[int]] = {}
        for region in self.regions:
            for detector in region.site.detectors:
                self.detector_regions.setdefault(detector.detector_id, []).append(region.index)
            for route in region.site.routes:
                self.route_regions.setdefault(route.route_id, []).append(region.index)

    @cached_property
    def _held_links(self) -> dict[str, list[tuple[int, Link]]]:
        held = defaultdict(list)
        for region in self.regions:
            for link in region.site.links:
                held[link.link_id].append((region.index, link))
        return dict(held)

    def probe_regions(self, link_id: str, from_km: float, to_km: float) -> list[int]:
        """The regions that need a probe speed. It is quick enough to ask for every one."""
        return [x for x, link in self._held_links[link_id] if link.touches(from_km, to_km)]

    def owner_at(self, link_id: str, position_km: float | None = None) -> int:
        """The one region that answers for an alert or event here, or at the link's start."""
        return int(self.cell_owner[self.grid.cells_between(link_id, position_km)[0]])

    def regions_at(
        self, link_id: str, from_km: float | None = None, to_km: float | None = None
    ) -> list[int]:
        """The regions that hold any of a stretch. No other may be given an event on it."""
        cells = self.grid.cells_between(link_id, from_km, to_km)
        return [
            region.index
            for region in self.regions
            if np.ptp(np.searchsorted(region.cells, (cells.start, cells.stop)))
        ]

    def _region(self, index: int, route_cells: dict[str, NDArray[np.int64]]) -> Region:
        grid = self.grid
        owned = self.cell_owner == index
        owned_route_ids = frozenset(x for x, owner in self.route_owner.items() if owner == index)
        held = owned.copy()
        if not owned.all():
            own_cells = np.flatnonzero(owned).tolist()
            on_routes = [cell for x in owned_route_ids for cell in route_cells[x].tolist()]
            held[list(grid.distances_km(own_cells, _MARGIN_KM))] = True
            held[list(grid.distances_km(own_cells, _DOWNSTREAM_MARGIN_KM, grid.next_cells))] = True
            held[list(grid.distances_km(on_routes, _ROUTE_MARGIN_KM))] = True
            _complete(grid, held)
            spare = int((1 + _AFFORDABLE_MARGIN_SHARE) * len(own_cells)) - int(held.sum())
            if spare > 0:
                held[[x for x in _soonest_first(grid, own_cells) if not held[x]][:spare]] = True
                _complete(grid, held)
            if Grid(_cut_road(grid, held)).shortest_cell_km != grid.shortest_cell_km:
                held[:] = True  # By itself, so little road would be cut into finer cells.
        site, detectors = _part(grid, held)
        if not held.all():
            inside = (x for x in grid.site.routes if held[route_cells[x.route_id]].all())
            site = replace(site, routes=tuple(inside))
        return Region(
            index=index,
            site=site,
            cells=np.flatnonzero(held),
            owned=owned[held],
            detectors=detectors,
            owned_detectors=owned[grid.detector_cell[detectors]],
            owned_route_ids=owned_route_ids,
        )


def cut_out(grid: Grid, cells: list[int]) -> tuple[Site, NDArray[np.int64]]:
    """A site of these cells and whole junctions, and the places of its detectors in the whole."""
    held = np.isin(np.arange(grid.cell_count), cells)
    _complete(grid, held)
    return _part(grid, held)


def _part(grid: Grid, held: NDArray[np.bool_]) -> tuple[Site, NDArray[np.int64]]:
    detectors = np.flatnonzero(held[grid.detector_cell])
    if held.all():
        return grid.site, detectors
    kept = tuple(grid.site.detectors[x] for x in detectors)
    return replace(_cut_road(grid, held), detectors=kept), detectors


def _soonest_first(grid: Grid, cells: list[int]) -> list[int]:
    """The cells along the main ways that can affect these within an hour."""
    hours: dict[int, float] = {}
    for ways, reach_km in (
        (grid.previous_cells, _TRAFFIC_KM_IN_AN_HOUR),
        (grid.next_cells, _QUEUE_KM_IN_AN_HOUR),
    ):
        for cell, km in grid.distances_km(cells, reach_km, [x[:1] for x in ways]).items():
            hours[cell] = min(km / reach_km, hours.get(cell, 1.0))
    return sorted(hours, key=lambda cell: (hours[cell], cell))


def _complete(grid: Grid, held: NDArray[np.bool_]) -> None:
    """Add cells until each link is in one piece and each junction is whole.

    A link in two pieces would need a second id, and a junction that lacked a way out would send
    that traffic down the others.
    """
    first, end = grid.link_first_cell[:-1], grid.link_first_cell[1:]
    arriving, leaving = defaultdict(list), defaultdict(list)
    for index, link in enumerate(grid.site.links):
        arriving[link.to_node].append(end[index] - 1)
        leaving[link.from_node].append(first[index])
    count = 0
    while count < (count := int(held.sum())):
        nodes = set()
        for index in np.unique(grid.link[held]):
            link, cells = grid.site.links[index], held[first[index] : end[index]]
            inside = np.flatnonzero(cells)
            cells[slice(None) if link.is_ramp else slice(inside[0], inside[-1])] = True
            nodes.add(link.to_node)
        for node in nodes:
            if held[arriving[node]].any() and held[leaving[node]].any():
                held[arriving[node] + leaving[node]] = True


def _cut_road(grid: Grid, held: NDArray[np.bool_]) -> Site:
    site = grid.site
    links = {}
    for index in np.unique(grid.link[held]):
        cells = held[grid.link_first_cell[index] : grid.link_first_cell[index + 1]]
        inside = np.flatnonzero(cells).tolist()
        link = _cut_link(site.links[index], inside[0], inside[-1] + 1, len(cells))
        links[link.link_id] = link
    turns = tuple(
        turn
        for turn in site.turns
        if turn.from_link_id in links
        and turn.to_link_id in links
        and links[turn.from_link_id].to_node == links[turn.to_link_id].from_node
    )
    devices = tuple(x for x in site.devices if _lies_on(x, links))
    return replace(
        site, links=tuple(links.values()), turns=turns, detectors=(), routes=(), devices=devices
    )


def _lies_on(device: Device, links: dict[str, Link]) -> bool:
    """Whether the links that it names are there, and its own has some of its stretch."""
    named = filter(None, (device.link_id, *device.via_link_ids, device.to_link_id))
    return all(x in links for x in named) and links[device.link_id].touches(
        -math.inf if device.from_km is None else device.from_km,
        math.inf if device.to_km is None else device.to_km,
    )


def _cut_link(link: Link, first: int, end: int, cell_count: int) -> Link:
    """Some of a link's cells. A grid cuts the piece into the same cells again, because all that
    the link has beyond a whole number of shortest cells is less than one."""
    if end - first == cell_count:
        return link
    cell_km = link.length_km / cell_count
    return replace(
        link,
        from_node=f"border before {link.link_id}" if first else link.from_node,
        to_node=f"border after {link.link_id}" if end < cell_count else link.to_node,
        start_km=link.start_km + first * cell_km,
        length_km=(end - first) * cell_km,
        geometry=cut_line(link.geometry, first / cell_count, end / cell_count),
    )

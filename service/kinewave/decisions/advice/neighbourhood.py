"""The part of the road on which the search runs: the queues that devices can relieve."""

from collections.abc import Collection, Iterable

import numpy as np

from kinewave.decisions.advice.switches import Switch
from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.controls import diversion_of
from kinewave.feeds.records import Event
from kinewave.road.grid import Grid

_NOTABLE_VEH_H = 3.0  # within a device's reach
_QUEUED_VEH_H = 0.2  # in one cell
_MARGIN_KM = 3.0


def neighbourhood(
    grid: Grid, queues_veh_h: Vector, switches: Collection[Switch], events: Iterable[Event]
) -> set[int]:
    """The cells of the events, of the devices that bear on a queue, and of all of those queues.

    `queues_veh_h` is by cell, with nothing done.
    """
    found = {cell for event in events for cell in cells_of(grid, event)}
    for switch in switches:
        if queues_veh_h[reach := switch.reach(grid)].sum() > _NOTABLE_VEH_H:
            found |= {*reach, *cells_of(grid, switch.event)}
    is_queued = (queues_veh_h > _QUEUED_VEH_H).tolist()
    adjacent = zip(grid.next_cells, grid.previous_cells, strict=True)
    through_queues = [[x for x in (*after, *before) if is_queued[x]] for after, before in adjacent]
    found |= grid.distances_km(found, np.inf, through_queues).keys()
    # A response may move a queue, so there is room for that.
    upstream = grid.distances_km(found, _MARGIN_KM, grid.previous_cells)
    return {*upstream, *grid.distances_km(found, _MARGIN_KM, grid.next_cells)}


def cells_of(grid: Grid, event: Event) -> list[int]:
    if event.kind == "diversion" and (ways := diversion_of(event, grid)):
        return [*ways.bypassed, *ways.detour]
    return list(grid.cells_between(event.link_id, event.from_km, event.to_km))

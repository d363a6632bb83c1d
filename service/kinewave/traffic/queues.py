"""The queues and the delay in some traffic, estimated or forecast."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.traffic.field import Traffic
from kinewave.traffic.free_flow import free_flow_kmh
from kinewave.traffic.rule import SHORTEST_QUEUE_KM, in_queue, is_queued

chains_of = lru_cache(8)(Chains)


class Extent(msgspec.Struct, frozen=True):
    """The segments of one queue. It has an id only if it was followed from step to step."""

    segments: tuple[int, ...]  # from the head to the tail
    queue_id: str | None = None
    since_s: int | None = None


class Queue(msgspec.Struct, frozen=True):
    queue_id: str | None
    since_s: int | None
    link_id: str  # of the head
    position_km: float
    tail_link_id: str
    tail_km: float
    length_km: float  # all branches together
    speed_kmh: float
    delay_veh_h_per_h: float
    segments: tuple[int, ...]


class Totals(msgspec.Struct, frozen=True):
    time_s: int
    vehicles: float
    delay_veh_h_per_h: float
    queue_km: float
    longest_queue_km: float
    mean_speed_kmh: float


def delay_veh_h_per_h(grid: Grid, traffic: Traffic) -> NDArray[np.float64]:
    """By cell: time spent beyond what the same distance takes in free flow."""
    lost_share = np.maximum(1 - traffic.speed_kmh / free_flow_kmh(grid), 0)
    delay: NDArray[np.float64] = traffic.density_vpkm * grid.length_km * lost_share
    return np.nan_to_num(delay)


def connected(grid: Grid, flags: NDArray[np.bool_]) -> Iterator[tuple[int, ...]]:
    """Each group of cells that touch, over junctions too, from its head to its tail."""
    links, link, length_km = grid.site.links, grid.link, grid.length_km.tolist()

    def is_ramp(cell: int) -> bool:
        return links[int(link[cell])].is_ramp

    waiting = set(np.flatnonzero(flags).tolist())
    heads = [cell for cell in sorted(waiting) if waiting.isdisjoint(grid.next_cells[cell])]
    # A queue that fills a ring has no head, so any cell that is left over serves as one.
    for head in [*sorted(heads, key=is_ramp), *sorted(waiting)]:
        if head not in waiting:
            continue
        waiting.remove(head)
        cells, upstream_km = [head], {head: 0.0}
        for cell in cells:
            for sign, ways in ((1, grid.previous_cells), (-1, grid.next_cells)):
                for other in ways[cell]:
                    if other in waiting:
                        waiting.remove(other)
                        cells.append(other)
                        upstream_km[other] = upstream_km[cell] + sign * length_km[other]
        if sum(length_km[x] for x in cells) >= SHORTEST_QUEUE_KM:
            tail = max(cells, key=lambda x: (not is_ramp(x), upstream_km[x]))
            between = [x for x in cells[1:] if x != tail]
            yield (head, *between, tail) if tail != head else tuple(cells)


def rejoined(grid: Grid, pieces: Iterable[Extent]) -> tuple[Extent, ...]:
    """Pieces that touch become one queue, which is named as the piece at its head is."""
    piece_at = {cell: piece for piece in pieces for cell in piece.segments}
    flags = np.zeros(grid.cell_count, np.bool_)
    flags[list(piece_at)] = True
    return tuple(
        msgspec.structs.replace(piece_at[x[0]], segments=x) for x in connected(grid, flags)
    )


def _groups(grid: Grid, traffic: Traffic) -> Iterator[tuple[int, ...]]:
    queued = is_queued(grid, traffic.speed_kmh, traffic.density_vpkm)
    return connected(grid, in_queue(chains_of(grid), queued)) if queued.any() else iter(())


def queued_cells(grid: Grid, traffic: Traffic) -> NDArray[np.bool_]:
    """By cell: whether it lies in one of the queues of this one moment."""
    flags = np.zeros(grid.cell_count, np.bool_)
    flags[[cell for cells in _groups(grid, traffic) for cell in cells]] = True
    return flags


def find_queues(
    grid: Grid, traffic: Traffic, extents: Iterable[Extent] | None = None
) -> tuple[Queue, ...]:
    """The longest first. Without the `extents` of a tracker, this one moment decides."""
    if extents is None:
        extents = map(Extent, _groups(grid, traffic))
    delay, queues = delay_veh_h_per_h(grid, traffic), []
    for extent in extents:
        cells = list(extent.segments)
        vehicles = traffic.density_vpkm[cells] * grid.length_km[cells] + 1e-9
        queues.append(
            Queue(
                queue_id=extent.queue_id,
                since_s=extent.since_s,
                link_id=grid.link_ids[cells[0]],
                position_km=float(grid.to_km[cells[0]]),
                tail_link_id=grid.link_ids[cells[-1]],
                tail_km=float(grid.from_km[cells[-1]]),
                length_km=float(grid.length_km[cells].sum()),
                speed_kmh=float(np.average(traffic.speed_kmh[cells], weights=vehicles)),
                delay_veh_h_per_h=float(delay[cells].sum()),
                segments=extent.segments,
            )
        )
    return tuple(sorted(queues, key=lambda queue: -queue.length_km))


def summarise(grid: Grid, traffic: Traffic, extents: Iterable[Extent] | None = None) -> Totals:
    lengths_km = [queue.length_km for queue in find_queues(grid, traffic, extents)]
    vehicles = float(np.nansum(traffic.density_vpkm * grid.length_km))
    driven_km_per_h = float(np.nansum(traffic.flow_vph * grid.length_km))
    return Totals(
        time_s=traffic.time_s,
        vehicles=vehicles,
        delay_veh_h_per_h=float(delay_veh_h_per_h(grid, traffic).sum()),
        queue_km=float(sum(lengths_km)),
        longest_queue_km=max(lengths_km, default=0.0),
        mean_speed_kmh=float(driven_km_per_h / vehicles if vehicles else free_flow_kmh(grid)[0]),
    )

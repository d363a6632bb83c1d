"""What counts as a queue: traffic that is slow and dense, with any short gaps in it."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.kernels.compile import kernel
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Settings

FREEWAY_QUEUE_KMH = Settings.queue_below_kmh  # unless the site sets another
LONGEST_GAP_KM = 1.0  # Stop-and-go traffic has shorter ones between its waves.
SHORTEST_QUEUE_KM = 0.15

_SPLITS_AT_KM = 3.5  # It takes a longer gap to split a queue, lest it split and join by turns.
_FREEWAY_KMH, _SLOWEST_FREEWAY_KMH = 100.0, 80.0
_LEAST_LANE_DENSITY_VPKM = 15  # Slow and sparse is a speed limit, or an empty closed road.


@lru_cache(8)
def speed_scale(grid: Grid) -> NDArray[np.float64]:
    """By cell: 1 on a freeway. On a ramp or a slow road, its free speed over a freeway's."""
    is_ramp = np.array([link.is_ramp for link in grid.site.links])[grid.link]
    is_slow = is_ramp | (grid.free_speed_kmh < _SLOWEST_FREEWAY_KMH)
    return np.where(is_slow, np.minimum(grid.free_speed_kmh / _FREEWAY_KMH, 1), 1)


def queue_below_kmh(grid: Grid) -> NDArray[np.float64]:
    """By cell: traffic slower than this has the speed of a queue."""
    return grid.site.settings.queue_below_kmh * speed_scale(grid)


def least_density_vpkm(grid: Grid) -> NDArray[np.float64]:
    """By cell: what a queue has at least."""
    return _LEAST_LANE_DENSITY_VPKM * grid.lanes


def is_queued(grid: Grid, speed_kmh: NDArray[Any], density_vpkm: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(
        (speed_kmh < queue_below_kmh(grid)) & (density_vpkm > least_density_vpkm(grid))
    )


def in_queue(
    chains: Chains, queued: NDArray[np.bool_], was_in_queue: NDArray[np.bool_] | None = None
) -> NDArray[np.bool_]:
    """[..., cell]: the cells that are `queued`, and the gaps that belong to their queues."""
    rows = queued.reshape(-1, queued.shape[-1]).copy()
    was = np.zeros_like(rows) if was_in_queue is None else was_in_queue.reshape(rows.shape)
    _close_gaps(rows, was, chains.cell_order, chains.cell_axis_km[chains.cell_order])
    return rows.reshape(queued.shape)


@kernel
def _close_gaps(
    rows: NDArray[np.bool_],
    was: NDArray[np.bool_],
    order: NDArray[np.int64],
    axis_km: NDArray[np.float64],
) -> None:
    for index, row in enumerate(rows):
        last = -1
        for place, cell in enumerate(order):
            if not row[cell]:
                continue
            gap_km = axis_km[place] - axis_km[last]
            if 0 <= last < place - 1 and gap_km <= _SPLITS_AT_KM:
                gap = order[last + 1 : place]
                new_km = gap_km * (1 - was[index][gap].mean())
                if new_km <= LONGEST_GAP_KM:
                    row[gap] = True
            last = place

"""Ramp meters with feedback: ALINEA (Papageorgiou, Hadj-Salem and Blosseville, 1991).

Once a minute, the rate moves in proportion to the gap between the merge's occupancy and its set
point. The queue override (Smaragdis and Papageorgiou, 2003) then raises it as far as is needed to
keep the ramp's queue within its storage.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.core.controls import Controls
from kinewave.estimation.simulation.kernel_arrays import Meters
from kinewave.road.grid import Grid

_GAIN_VPH = 70.0  # for each percent of occupancy, as in the field trials
JAM_OCCUPANCY_PCT = 85.0
SET_POINT = 1.05  # times the critical density, since traffic breaks down only above that
_BEYOND_MERGE_KM, _LONGEST_RAMP_KM = 0.5, 3.0
_NO_OVERRIDE_VEH = 1e6


class Approach(NamedTuple):
    """The cells that a meter watches."""

    merge: list[int]  # the road from just upstream of the merge to some way downstream
    ramp: list[int]  # upstream of the meter, and its own


def next_rate_vph(
    rate_vph: Any, spare_pct: Any, queue_veh: Any, growth_veh: Any, storage_veh: Any
) -> Any:
    """Before the meter's limits. `spare_pct` is how far the occupancy lies under the set point,
    and `growth_veh` how much the queue has grown in the last minute."""
    return rate_vph + max(_GAIN_VPH * spare_pct, 60 * (growth_veh + queue_veh - storage_veh))


@lru_cache(256)
def approach_of(grid: Grid, cell: int) -> Approach:
    is_ramp = np.array([x.is_ramp for x in grid.site.links])[grid.link].tolist()
    along_ramps = [[y for y in x if is_ramp[y]] for x in grid.previous_cells]
    onward = grid.distances_km([cell], _LONGEST_RAMP_KM, grid.next_cells)
    on_road = (x for x in onward if x != cell and not is_ramp[x])
    joined = min(on_road, key=onward.__getitem__, default=cell)
    beyond = grid.distances_km([joined], _BEYOND_MERGE_KM, grid.next_cells)
    merge = [x for x in (*grid.previous_cells[joined], *beyond) if not is_ramp[x]]
    ramp = grid.distances_km([cell], _LONGEST_RAMP_KM, along_ramps)
    return Approach(merge or [joined], sorted(ramp))


def meters_of(controls: Controls, grid: Grid, capacity_vph: Singles) -> Meters:
    """A fixed rate is a meter whose limits are equal. `capacity_vph` is by cell, with no meter."""
    cells = list(controls.flow_limit_vph)
    most_vph = [controls.flow_limit_vph[x] for x in cells]
    feedback = [controls.feedback.get(x) for x in cells]
    watched = [part for x in cells for part in approach_of(grid, x)]
    return Meters(
        np.array(cells, np.int64),
        grid.link[cells].astype(np.int64),
        np.cumsum([0, *map(len, watched)], dtype=np.int64),
        np.array([x for part in watched for x in part], np.int64),
        np.array(
            [min(x.least_vph, y) if x else y for x, y in zip(feedback, most_vph, strict=True)],
            np.float32,
        ),
        np.array(most_vph, np.float32),
        np.array([(x and x.storage_veh) or _NO_OVERRIDE_VEH for x in feedback], np.float32),
        np.array(capacity_vph[cells], np.float32),
    )

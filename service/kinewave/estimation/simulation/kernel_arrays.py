"""What the simulator's kernel is given, and what it fills in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.models.ctm_kernels import Form
from kinewave.models.junctions import Array, Junctions

Indices = NDArray[np.int64]


class Layout(NamedTuple):
    junctions: Junctions
    link_first_cell: NDArray[np.uint64]
    length_km: Array
    steps: int  # in a minute
    form: Form
    breakdown: Array  # [interval in the hour, cell, member]: the capacity over the discharge rate


class Vehicles(NamedTuple):
    """[..., member]. The kernel changes them in place."""

    density_vpkm: Array  # by cell
    waiting: Array  # by cell, to enter there
    marked_vpkm: Array  # by place on a way: diverted, or if negative missing from the bypassed way
    away: Array  # [diversion, minute, member]: who has entered an unmapped detour, as a ring
    held: Array  # by diversion: who waits for room on an unmapped detour
    meter_vph: Array  # by cell: the rate of the last minute, where there is a meter
    meter_queue_veh: Array  # and the queue that it saw


class Meters(NamedTuple):
    """By meter. Meter m watches part 2m of `watched`, its merge, and part 2m + 1, its ramp."""

    cells: Indices
    links: Indices
    first: Indices  # by part: its first place in `watched`
    watched: Indices  # cells
    least_vph: Array
    most_vph: Array
    storage_veh: Array
    unmetered_vph: Array  # the cell's own capacity, which is its claim at a merge


class Phase(NamedTuple):
    """The road while no event starts or ends: [cell, member]."""

    free_speed_kmh: Array
    jam_vpkm: Array
    discharge_vph: Array
    sending_vph: Array  # what a cell sends while it is in a queue
    queued_vpkm: Array  # it is in a queue above this density
    slowing: Array  # how far traffic still slows as it gets denser, from 0 to 1; only by cell
    can_break_down: Array  # 0 where as much passes with a queue as without
    per_room_vpkm: Array  # times the density that is still free: the share that merges from a ramp
    most_joining_vph: Array  # into room that the road's own traffic leaves
    # Bottlenecks that end at a different time in each member.
    limit_cells: Indices
    limit_vph: Array
    limit_ends_min: Array
    meters: Meters


class Arrivals(NamedTuple):
    """By interval."""

    joining_vph: Array  # [interval, cell]
    added_vph: Array  # by cell: known, so the same for all members
    gain: Array  # [interval, cell]: the share that is added to the flow into it
    turn_fraction: Array  # [interval, turn]
    factor: Array  # [interval, member], for those who join
    diverted: Array  # [interval, diversion]: the share of what leaves its fork


class Ways(NamedTuple):
    """Diversion d bypasses way 2d, and 2d + 1 is its detour. Both start at the fork."""

    first: Indices  # by way: its first place
    cells: Indices  # by place
    within_link: Array  # by place: 1 if the place before is on the same link
    # Marked vehicles that leave a place take a turn by this fraction, and not by the usual one.
    turn_places: Indices
    turn_slots: Indices  # in Junctions.turn
    turn_fractions: Array
    # By diversion.
    by_choice: Array  # 1 if drivers take it only while it is faster
    away_min: Indices  # the time on an unmapped detour, or 0 for a mapped one
    away_vph: Array  # its capacity


class Means(NamedTuple):
    """[interval, cell or diversion, member]. The kernel adds its minutes' part to them."""

    density_vpkm: Array
    flow_vph: Array  # out of the cell
    waiting: Array
    diverted_vph: Array
    held: Array

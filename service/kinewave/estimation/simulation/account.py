"""The account of a run: where every vehicle spent its time.

A trip's time is the time that it takes on an empty road, what it loses on the way and while it
waits to enter, and what a detour adds. Two runs differ in the last two, for the same trips.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.simulation.kernel_arrays import Means
from kinewave.estimation.simulation.outset import INTERVAL_H, MEMBERS
from kinewave.kernels.compile import inlined, kernel
from kinewave.kernels.lanes import filled, in_any_lane, load, store, where


class Account(NamedTuple):
    """Means over each interval, which is the first axis. Cells are the simulator's own."""

    # Then by member.
    vehicles: Singles  # on the road, and waiting to enter it or to get through a detour
    cost_veh_h: Singles  # time lost against the empty road, and the time that detours add
    detour_veh_h: Singles  # that last part
    queued_veh: Singles  # in queues or waiting
    queue_km: Singles
    # Then by cell: means over the members.
    cell_cost_veh_h: Singles
    delay_veh_h: Singles  # against the free-flow speed, as the estimate's delay is
    waiting_veh: Singles  # to enter there, or 0 if few members have anyone waiting
    flow_vph: Singles
    density_vpkm: Singles
    # The rest.
    diverted_veh: Singles
    speed_kmh: Singles  # [interval, cell, member], or empty


class Yardsticks(NamedTuple):
    """By cell."""

    length_km: Vector
    free_speed_kmh: Singles  # of the simulated road, without events
    free_flow_kmh: Vector  # that delay counts from
    queue_below_kmh: Vector
    queue_above_vpkm: Vector
    weight: Singles  # how far it counts in the sums by member


def joined(parts: Sequence[Account]) -> Account:
    return parts[0] if len(parts) == 1 else Account(*map(np.concatenate, zip(*parts, strict=True)))


def account_of(means: Means, yardsticks: Yardsticks, with_speeds: bool) -> Account:
    """Without the detours."""
    intervals, cells, _ = shape = means.density_vpkm.shape
    account = Account._make(
        [
            *np.zeros((5, intervals, MEMBERS), np.float32),
            *np.empty((5, intervals, cells), np.float32),
            means.diverted_vph.mean(axis=2).sum(axis=1) * np.float32(INTERVAL_H),
            np.empty(shape if with_speeds else (0, 0, 0), np.float32),
        ]
    )
    _add_up(means, yardsticks, account)
    return account


@kernel
def _add_up(means: Means, by: Yardsticks, into: Account) -> None:
    scratch = np.empty((5, MEMBERS), np.float32)
    for row in range(len(means.density_vpkm)):
        densities, flows, waits = means.density_vpkm[row], means.flow_vph[row], means.waiting[row]
        vehicles = cost = queued = queue_km = filled(0)
        for cell in range(len(densities)):
            density, flow, waiting = (
                load(densities, cell, 0),
                load(flows, cell, 0),
                load(waits, cell, 0),
            )
            length_km, free_kmh = by.length_km[cell], by.free_speed_kmh[cell]
            speed = where(density > 1e-3, flow / max(density, 1e-3), free_kmh)
            is_dense = where(density > by.queue_above_vpkm[cell], length_km, 0)
            in_queue_km = where(speed < by.queue_below_kmh[cell], is_dense, 0)
            lost = ((density - flow * (1 / free_kmh)) * length_km + waiting) * INTERVAL_H
            late = max(density - flow * (1 / by.free_flow_kmh[cell]), 0) * length_km + waiting
            vehicles += by.weight[cell] * (density * length_km + waiting)
            cost += by.weight[cell] * lost
            queued += by.weight[cell] * (density * in_queue_km + waiting)
            queue_km += by.weight[cell] * in_queue_km
            for index, lanes in enumerate((lost, late * INTERVAL_H, waiting, flow, density)):
                store(scratch, index, 0, lanes)
            into.cell_cost_veh_h[row, cell] = _mean(scratch, 0)
            into.delay_veh_h[row, cell] = _mean(scratch, 1)
            into.waiting_veh[row, cell] = 0
            if in_any_lane(waiting > 1) and (scratch[2] > 1).sum() >= MEMBERS // 4:
                into.waiting_veh[row, cell] = _mean(scratch, 2)
            into.flow_vph[row, cell] = _mean(scratch, 3)
            into.density_vpkm[row, cell] = _mean(scratch, 4)
            if len(into.speed_kmh):
                store(into.speed_kmh[row], cell, 0, speed)
        store(into.vehicles, row, 0, vehicles)
        store(into.cost_veh_h, row, 0, cost)
        store(into.queued_veh, row, 0, queued)
        store(into.queue_km, row, 0, queue_km)


@inlined
def _mean(rows: Singles, row: int) -> np.float32:
    total = np.float32(0)
    for member in range(MEMBERS):
        total += rows[row, member]
    return total * np.float32(1 / MEMBERS)

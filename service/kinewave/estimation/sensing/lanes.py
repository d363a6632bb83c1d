"""One step's loop records merged: over time for each lane, then into one reading a detector."""

import zlib
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags, Vector
from kinewave.estimation.core.observations import Readings
from kinewave.feeds.records import LoopReading
from kinewave.road.network import Site

ALL_LANES = 0
STANDSTILL_OCCUPANCY_PCT = 50.0


class Lanes(NamedTuple):
    """A row for each lane that reported, in order of detector. NaN where it has no such value."""

    detector: NDArray[np.int64]
    key: NDArray[np.int64]  # of its name, or ALL_LANES
    time_s: Vector  # of the newest record
    period_s: Vector  # how much time the records cover
    flow_vph: Vector
    speed_kmh: Vector
    occupancy_pct: Vector
    weight: Vector  # of its speed: about the vehicles behind it


def lane_key(name: str | None) -> int:
    return ALL_LANES if name is None else zlib.crc32(name.encode()) + 1


class LaneMerger:
    def __init__(self, site: Site) -> None:
        self._index = {d.detector_id: index for index, d in enumerate(site.detectors)}
        self._step_s = site.settings.step_s

    def merge(self, records: Collection[LoopReading]) -> Lanes:
        """The order of records is immaterial."""
        index = self._index
        records = [record for record in records if record.detector_id in index]
        lane_names = [None, *sorted({record.lane for record in records if record.lane is not None})]
        lane_number = {name: number for number, name in enumerate(lane_names)}
        table = np.array(
            [
                [index[r.detector_id] * len(lane_number) + lane_number[r.lane] for r in records],
                [r.time_s for r in records],
                [r.period_s or self._step_s for r in records],
                [np.nan if r.flow_vph is None else r.flow_vph for r in records],
                [np.nan if r.speed_kmh is None else r.speed_kmh for r in records],
                [np.nan if r.occupancy_pct is None else r.occupancy_pct for r in records],
            ],
            dtype=np.float64,
        )
        table = _one_for_each_time(table[:, np.lexsort(table[::-1])])
        place, time_s, period_s = table[:3]
        places, lane = np.unique(place.astype(np.int64), return_inverse=True)
        (detector, number), count = np.divmod(places, len(lane_number)), len(places)
        newest_s = np.full(count, np.nan)
        np.fmax.at(newest_s, lane, time_s)
        return Lanes(
            detector,
            np.array([lane_key(name) for name in lane_names], np.int64)[number],
            newest_s,
            np.bincount(lane, period_s, count).astype(np.float64),
            *_means(table, lane, count),
        )


def _one_for_each_time(table: Vector) -> Vector:
    """Records of one lane and time are of the same vehicles: their mean, over the longest period.

    `table` is [lane, time, period, flow, speed or occupancy; record], sorted in that order.
    """
    is_same = (table[0, 1:] == table[0, :-1]) & (table[1, 1:] == table[1, :-1])
    if not is_same.any():
        return table
    group = np.append(0, np.cumsum(~is_same))
    longest = table[:, np.append(~is_same, True)]
    longest[3:] = _means(table, group, longest.shape[1])[:3]
    return longest


def _means(
    table: Vector, group: NDArray[np.int64], count: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Each group's flow, speed and occupancy, and the weight of its speed."""
    period_s, flow, speed, occupancy = table[2:]
    # With no vehicles there is no speed, whatever the record says, unless one stands on it.
    standing = (flow == 0) & (occupancy >= STANDSTILL_OCCUPANCY_PCT)
    empty = (flow == 0) | ((speed == 0) & np.isnan(flow) & (occupancy == 0))
    speed = np.where(standing, 0.0, np.where(empty, np.nan, speed))
    # The harmonic mean over vehicles is the speed at which flow is speed times density.
    vehicles = np.where(np.isnan(flow), 1, np.maximum(flow, 1)) * period_s * np.isfinite(speed)
    return (
        group_means(group, flow, period_s, count),
        1 / group_means(group, 1 / np.maximum(speed, 0.1), vehicles, count),
        group_means(group, occupancy, period_s, count),
        np.bincount(group, vehicles, count).astype(np.float64),
    )


def join_lanes(lanes: Lanes, expected: Vector, counts: Flags, moves: Flags) -> Readings:
    """Only the rows that `counts` give a flow, and only those that `moves` the rest.

    Where fewer lanes count than `expected` by detector, the flow is scaled up to make them good.
    """
    detector, count, single = lanes.detector, len(expected), lanes.key != ALL_LANES
    reporting = np.bincount(detector, single, count).astype(np.float64)
    # A record for all lanes outranks those for single ones, unless one of them is at fault.
    has_total = np.bincount(detector, ~single, count) > 0
    has_total &= np.bincount(detector, ~(counts & moves), count) == 0
    used = (single != has_total[detector]).astype(np.float64)
    newest_s = np.full(count, np.nan)
    np.fmax.at(newest_s, detector, lanes.time_s)
    return Readings(
        time_s=newest_s,
        period_s=group_means(detector, lanes.period_s, used, count),
        flow_vph=group_means(detector, lanes.flow_vph, used * counts, count)
        * np.where(has_total, 1, np.fmax(reporting, expected)),
        speed_kmh=1
        / group_means(detector, 1 / lanes.speed_kmh, used * moves * lanes.weight, count),
        occupancy_pct=group_means(detector, lanes.occupancy_pct, used * moves, count),
        lanes=reporting,
    )


def group_means(group: NDArray[np.int64], values: Vector, weights: Vector, count: int) -> Vector:
    """Weighted means by group, skipping NaN."""
    known = np.isfinite(values)
    weight = np.bincount(group[known], weights[known], count)
    total = np.bincount(group[known], (weights * values)[known], count)
    return total / np.where(weight > 0, weight, np.nan)

"""Places where queues start again and again, ranked by their delay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.calibration import SLOT_S, SLOTS_PER_DAY
from kinewave.reports.period import Coverage, Day, Period, clock, percent
from kinewave.road.places import Places
from kinewave.summaries.heads import along_the_road

_SAME_PLACE_KM = 1.0  # An estimated head wanders between two detectors.
_SHORTEST_S = 900  # of queue, for a day to count
_FEWEST_DAYS = 2


@dataclass(frozen=True)
class Bottleneck:
    """`days` had at least 15 minutes of queue. `duration_min` and `queue_km` are their medians.

    At the `usual_times`, a queue is at least half as common as at its most common time.
    """

    rank: int
    place: str
    link_id: str
    position_km: float
    delay_veh_h: float
    days: int  # with a queue
    days_pct: float
    usual_times: str
    duration_min: float  # this and the next are medians over its days
    queue_km: float
    longest_queue_km: float
    measured_pct: float | None


@dataclass(frozen=True)
class Bottlenecks:
    period: Coverage
    bottlenecks: list[Bottleneck]


def find_bottlenecks(period: Period) -> Bottlenecks:
    grid, days = period.grid, period.days
    queues = [day.summary.queues[~day.summary.queues["is_incident"]] for day in days]
    heads = np.concatenate([day.cells[x["head"]] for day, x in zip(days, queues, strict=True)])
    day_numbers = np.repeat(np.arange(len(days)), [len(x) for x in queues])
    rows, coverage = np.concatenate(queues), period.coverage
    if lost_veh_h := rows["delay_veh_h"][heads < 0].sum():
        note = f"Queues with {lost_veh_h:,.0f} veh-h were on road that is no longer on the site."
        coverage = replace(coverage, notes=[*coverage.notes, note])

    # The head with the most delay takes those around it, then the worst of the rest, and so on.
    by_cell = np.bincount(heads + 1, rows["delay_veh_h"], grid.cell_count + 1)[1:]
    owners = np.full(grid.cell_count + 1, -1)  # The last stands for road that is gone.
    for cell in np.argsort(-by_cell, kind="stable")[: np.count_nonzero(by_cell)].tolist():
        if owners[cell] < 0:
            owners[[x for x in along_the_road(grid, cell, _SAME_PLACE_KM) if owners[x] < 0]] = cell
    order = np.argsort(owners[heads], kind="stable")
    cells, firsts = np.unique(owners[heads][order], return_index=True)
    places, found = Places(grid.site), []
    for cell, own in zip(cells.tolist(), np.split(order, firsts)[1:], strict=True):
        if cell >= 0 and (x := _describe(period, places, cell, rows[own], day_numbers[own])):
            found.append(x)
    found.sort(key=lambda x: -x.delay_veh_h)
    return Bottlenecks(coverage, [replace(x, rank=n) for n, x in enumerate(found, 1)])


def _describe(
    period: Period, places: Places, cell: int, rows: NDArray[Any], day_numbers: NDArray[np.int64]
) -> Bottleneck | None:
    durations_s, lengths_km, queued_s = [], [], np.zeros(SLOTS_PER_DAY)
    numbers, firsts = np.unique(day_numbers, return_index=True)
    for number, own in zip(numbers, np.split(rows, firsts)[1:], strict=True):
        # Several jams of one bottleneck may be on the road at once.
        ends_s, once, step = np.unique(own["end_s"], return_index=True, return_inverse=True)
        lasts_s = own["lasts_s"][once]
        if lasts_s.sum() >= _SHORTEST_S:
            durations_s.append(lasts_s.sum())
            lengths_km.append(np.bincount(step, own["length_km"]).max())
            slots = period.days[number].summary.clock_slots[(ends_s - 1) // SLOT_S]
            queued_s += np.bincount(slots, lasts_s, SLOTS_PER_DAY)
    watched: list[Day] = [day for day in period.days if day.segments[cell] >= 0] or period.days
    if len(durations_s) < min(_FEWEST_DAYS, len(period.days)):
        return None
    link_id, position_km = period.grid.link_ids[cell], round(float(period.grid.to_km[cell]), 3)
    delay_veh_h = float(rows["delay_veh_h"].sum(dtype=np.float64))
    return Bottleneck(
        rank=0,
        place=places.at(link_id, position_km),
        link_id=link_id,
        position_km=position_km,
        delay_veh_h=round(delay_veh_h, 1),
        days=len(durations_s),
        days_pct=round(100 * len(durations_s) / max(len(watched), len(durations_s)), 1),
        usual_times=_usual_times(queued_s),
        duration_min=round(float(np.median(durations_s)) / 60),
        queue_km=round(float(np.median(lengths_km)), 2),
        longest_queue_km=round(float(max(lengths_km)), 2),
        measured_pct=percent(rows["measured_veh_h"].sum(dtype=np.float64), delay_veh_h),
    )


def _usual_times(queued_s: NDArray[np.float64]) -> str:
    """When a queue is at least half as common as at its most common time."""
    usual = np.pad(queued_s >= queued_s.max() / 2, 1)
    usual[1:-1] |= usual[:-2] & usual[2:]  # A lull of one slot does not end a peak.
    edges = np.flatnonzero(np.diff(usual)).reshape(-1, 2).tolist()
    return ", ".join(f"{clock(start)}-{clock(end)}" for start, end in edges)

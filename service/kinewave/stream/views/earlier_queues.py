"""The queues of a step that was stored without them, as its own release listed them.

That release found them, and their outlooks, in the stored speeds whenever it was asked. Its values
are spelt out here, so that an answer about the past does not change with an upgrade.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kinewave.estimation.core.arrays import Flags
from kinewave.estimation.core.results import Outlook
from kinewave.road.grid import Grid
from kinewave.traffic.field import Traffic
from kinewave.traffic.queues import Extent, Queue


def earlier_extents(grid: Grid, traffic: Traffic) -> Iterator[Extent]:
    slow = traffic.speed_kmh < 0.5 * grid.free_speed_kmh
    waiting = set(np.flatnonzero(slow & (traffic.density_vpkm > 15 * grid.lanes)).tolist())
    heads = [cell for cell in sorted(waiting) if waiting.isdisjoint(grid.next_cells[cell])]
    for head in [*heads, *sorted(waiting)]:
        cells = [head] if head in waiting else []
        for cell in cells:
            waiting.discard(cell)
            cells += [x for x in grid.previous_cells[cell] if x in waiting]
            waiting.difference_update(grid.previous_cells[cell])
        if grid.length_km[cells].sum() >= 0.15:
            yield Extent(tuple(cells))


def earlier_outlook(grid: Grid, queue: Queue, later: Sequence[Traffic]) -> Outlook | None:
    """`later` are the forecast's horizons after the step. The first release had no chances."""
    if not (chances := [x.queue_probability for x in later if x.queue_probability is not None]):
        return None
    drawn = np.array([x.speed_kmh < grid.site.settings.queue_below_kmh for x in later])
    sure, possible = (np.array(chances) >= x for x in (0.78, 0.2))
    courses = [list(_lengths_km(grid, queue, x)) for x in (drawn, drawn & sure, drawn | possible)]
    likely_km, least_km, most_km = (max([queue.length_km, *x]) for x in courses)
    likely_s, first_s, last_s = (
        later[len(x)].time_s if len(x) < len(later) else None for x in courses
    )
    return Outlook("", likely_km, least_km, most_km, likely_s, first_s, last_s, (), None)


def _lengths_km(grid: Grid, queue: Queue, queued: Flags) -> Iterator[float]:
    cells: Iterable[int] = queue.segments
    for flags in queued.tolist():
        gap_km = dict.fromkeys(cells, 0.0)
        for cell in (waiting := list(gap_km)):
            for other in (*grid.previous_cells[cell], *grid.next_cells[cell]):
                km = 0.0 if flags[other] else gap_km[cell] + grid.length_km[other]
                if km < gap_km.get(other, 0.7):
                    gap_km[other] = km
                    waiting.append(other)
        if not (cells := [cell for cell in gap_km if flags[cell]]):
            return
        yield float(grid.length_km[cells].sum())

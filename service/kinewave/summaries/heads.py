"""Follows queues from step to step, to know where each came from and whether an incident did it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

from kinewave.road.grid import Grid
from kinewave.traffic.queues import Queue

INCIDENT_REACH_KM = 1.0  # An alert knows its place only to about a gap between detectors.
_STANDING_KM = 0.5
_STANDING_S = 900  # A head that stands so long has a cause of its own.
_FASTEST_WAVE_KMH = 25


@dataclass(frozen=True)
class Origin:
    cell: int
    is_incident: bool
    standing_at: int  # where the head has been since `since_s`
    since_s: int


def along_the_road(grid: Grid, cell: int, reach_km: float) -> set[int]:
    """The cells ahead and behind. A way that turns round could reach the other carriageway."""
    ways = grid.next_cells, grid.previous_cells
    return {x for way in ways for x in grid.distances_km([cell], reach_km, way)}


class HeadTracker:
    """A jam that leaves its bottleneck and moves upstream still belongs to that bottleneck."""

    def __init__(self, grid: Grid) -> None:
        wave_km = _FASTEST_WAVE_KMH * min(grid.site.settings.step_s, 300) / 3600
        self._near = cache(lambda cell: along_the_road(grid, cell, _STANDING_KM))
        self._ahead = cache(lambda cell: list(grid.distances_km([cell], wave_km, grid.next_cells)))
        self._origins: dict[int, Origin] = {}  # by the cells that were queued in the last step

    def forget(self) -> None:
        self._origins = {}

    def advance(self, time_s: int, queues: Iterable[Queue], at_incidents: set[int]) -> list[Origin]:
        pairs = [(x, self._origin(time_s, x.segments, at_incidents)) for x in queues]
        self._origins = {cell: origin for queue, origin in pairs for cell in queue.segments}
        return [origin for _, origin in pairs]

    def _origin(self, time_s: int, cells: tuple[int, ...], at_incidents: set[int]) -> Origin:
        head, known = cells[0], self._origins
        own = Origin(head, head in at_incidents, head, time_s)
        before = next((known[x] for x in (*cells, *self._ahead(head)) if x in known), None)
        if before is None or own.is_incident:
            return own
        if head not in self._near(before.standing_at):
            has_moved_downstream = before.cell in cells
            return (
                own if has_moved_downstream else replace(before, standing_at=head, since_s=time_s)
            )
        if time_s - before.since_s >= _STANDING_S:
            return replace(own, standing_at=before.standing_at, since_s=before.since_s)
        return before

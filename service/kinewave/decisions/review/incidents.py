"""The incidents of the past. All reports of one blockage make one incident."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kinewave.decisions.review.history import end_of, is_measure, name_of
from kinewave.estimation.core.controls import is_roadworks
from kinewave.estimation.core.results import Alert
from kinewave.feeds.records import CLOSURES, Event
from kinewave.road.grid import Grid

_SAME_PLACE_KM, _SAME_TIME_S = 1.5, 600


@dataclass(frozen=True)
class Incident:
    """As it was reported: by alerts, by closures as they acted, or by both."""

    alerts: tuple[Alert, ...]
    closures: tuple[Event, ...]

    @property
    def ids(self) -> list[str]:
        """The first is the one that it is listed under."""
        names = (name for x in self.closures for name in (name_of(x), x.event_id))
        return list(dict.fromkeys([*(x.alert_id for x in self.alerts), *names]))

    @property
    def start_s(self) -> float:
        alerted_s = (x.start_s or x.time_s for x in self.alerts)
        return min([*alerted_s, *(x.start_s for x in self.closures)])

    @property
    def end_s(self) -> float:
        """Infinite while it has no end. An alert that a closure answers says nothing of it."""
        answered_s = max(map(end_of, self.closures), default=0)
        later = (x for x in self.alerts if x.time_s >= answered_s)
        return max([answered_s, *(x.cleared_s or math.inf for x in later)])

    @property
    def place(self) -> tuple[str, float | None, float | None]:
        """An operator knows it better than the detectors do."""
        if self.closures:
            return self.closures[0].link_id, self.closures[0].from_km, self.closures[0].to_km
        return self.alerts[0].link_id, self.alerts[0].position_km, self.alerts[0].position_km

    def cells(self, grid: Grid) -> list[int]:
        """None if the road does not have its place."""
        places = [(x.link_id, x.from_km, x.to_km) for x in self.closures] or [self.place]
        found = (grid.cells_between(*x) for x in places if x[0] in grid.link_index)
        return sorted({cell for cells in found for cell in cells})


def find_incidents(
    grid: Grid, alerts: Iterable[Alert], spells: Sequence[Event], false_ids: set[str | None]
) -> list[Incident]:
    """The earliest first. `false_ids` are those of the alerts that were dismissed."""
    reports = [
        Incident((x,), ()) for x in alerts if x.kind == "incident" and x.alert_id not in false_ids
    ]
    closures = (x for x in spells if x.kind in CLOSURES)
    reports += [Incident((), (x,)) for x in closures if not (is_roadworks(x) or is_measure(x))]
    found: list[Incident] = []
    for report in sorted(reports, key=lambda x: (x.start_s, x.ids)):
        same = [x for x in found if _is_same(grid, x, report)]
        found = [x for x in found if x not in same] if same else found
        parts = [*same, report]
        found.append(
            Incident(
                tuple(sorted((x for y in parts for x in y.alerts), key=lambda x: x.time_s)),
                tuple(sorted((x for y in parts for x in y.closures), key=lambda x: x.start_s)),
            )
        )
    return sorted(found, key=lambda x: x.start_s)


def _is_same(grid: Grid, earlier: Incident, report: Incident) -> bool:
    if any(x.alert_id == y.alert_id for x in report.closures for y in earlier.alerts):
        return True
    if report.start_s > earlier.end_s + _SAME_TIME_S:
        return False
    if not {*earlier.ids}.isdisjoint(report.ids):
        return True
    if not (cells := report.cells(grid)) or not (others := earlier.cells(grid)):
        return False
    if is_on_ramp(grid, cells[0]) != is_on_ramp(grid, others[0]):
        return False
    ways = grid.next_cells, grid.previous_cells
    return any(grid.distances_km(cells, _SAME_PLACE_KM, x).keys() & others for x in ways)


def is_on_ramp(grid: Grid, cell: int) -> bool:
    return grid.site.links[int(grid.link[cell])].is_ramp

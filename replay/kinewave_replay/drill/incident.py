"""A drill's incident, and what the police tell the control room of it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.advice.clearing import ENTERED_END_SPREAD
from kinewave.decisions.advice.switches import Switch
from kinewave.errors import InputError
from kinewave.estimation.core.arrays import Vector
from kinewave.feeds.records import Event
from kinewave.road.grid import Grid
from kinewave.road.places import Places
from kinewave.tables.values import BadValueError
from kinewave_replay.drill.day import Stage

_BEGINS_AFTER_MIN, _LASTS_MIN = (4, 12), (25, 60)
_REPORTED_AFTER_S, _ROUND_S = 360, 300
_WATCHED_WITHIN_KM, _ROOM_UPSTREAM_KM = 2.0, 3.0
_LEFT_BESIDE, _OVERLOAD = 0.8, 1.15  # of each open lane's capacity; of what is left


@dataclass(frozen=True)
class Wishes:
    """What is not given is drawn."""

    place: str | None = None
    lanes: int | None = None
    lasts_min: int | None = None


class Report(NamedTuple):
    """With the closure as it is then known."""

    time_s: int
    closure: Event
    is_over: bool = False


def draw_incident(
    stage: Stage, flow_vph: Vector, wishes: Wishes, random: np.random.Generator
) -> Event:
    """`flow_vph` is by cell, at the start."""
    course = stage.course
    grid, capacity_vph = course.phases.model.grid, course.phases.outset.road.capacity_vph[:, 0]
    start_s = stage.start_s + 60 * int(random.integers(*_BEGINS_AFTER_MIN))
    lasts_min = int(random.integers(*_LASTS_MIN))
    if wishes.place is None:
        merit = _merit(grid, flow_vph / capacity_vph * (course.lanes > (wishes.lanes or 1)))
        cell = int(random.choice(np.flatnonzero(merit >= 0.8 * merit.max())))
        link_id, km = grid.link_ids[cell], float(grid.from_km[cell] + grid.to_km[cell]) / 2
    else:
        try:
            link_id, _, km = Places(grid.site).find(wishes.place)[-1]
        except BadValueError as error:
            raise InputError(f"--incident: {error}") from None
        cell = grid.cell_at(link_id, km)
    lanes = int(course.lanes[cell])
    if (wishes.lanes or 1) > lanes:
        raise InputError(f"--lanes is {wishes.lanes}, but the road has {lanes} there")
    # The fewest lanes that cause a queue, but never all of several.
    needed = lanes * flow_vph[cell] / (_OVERLOAD * _LEFT_BESIDE * capacity_vph[cell])
    blocked = wishes.lanes or max(lanes - max(math.floor(needed), 1), 1)
    end_s, km = start_s + 60 * (wishes.lasts_min or lasts_min), round(km, 3)
    return Event(start_s, "crash", "lane_closure", link_id, start_s, end_s, km, km, blocked)


def _merit(grid: Grid, load: Vector) -> Vector:
    """High on a busy main road between detectors, where the centre can do something."""

    def near(cells: list[int], km: float, neighbours: list[list[int]]) -> Vector:
        found = list(grid.distances_km(cells, km, neighbours))
        return np.isin(range(grid.cell_count), found).astype(np.float64)

    is_main = np.array([not x.is_ramp for x in grid.site.links])[grid.link]
    edges = [x for x in np.flatnonzero(is_main).tolist() if not grid.previous_cells[x]]
    detectors, reach = grid.detector_cell.tolist(), np.zeros(grid.cell_count)
    for device in grid.site.devices:
        if device.kind in ("diversion", "shoulder_open"):
            reach[Switch(device, 0).reach(grid)] = 1
    wanted = (
        is_main,
        1 - near(edges, _ROOM_UPSTREAM_KM, grid.next_cells),
        near(detectors, _WATCHED_WITHIN_KM, grid.next_cells),
        near(detectors, _WATCHED_WITHIN_KM, grid.previous_cells),
        reach,
    )
    return np.asarray((load + 1e-3) * np.prod(np.maximum(wanted, 0.3), axis=0))


def reports_of(incident: Event, random: np.random.Generator) -> list[Report]:
    """The first guess of its end is off. It is corrected when that time has come."""
    first_s, end_s = int(incident.start_s) + _REPORTED_AFTER_S, int(incident.end_s or 0)
    left_s = max(end_s - first_s, 60) * math.exp(ENTERED_END_SPREAD * random.standard_normal())
    found, time_s, guess_s = [], first_s, first_s + left_s
    while time_s < end_s:
        guess_s = math.ceil(guess_s / _ROUND_S) * _ROUND_S
        found.append(Report(time_s, replace(incident, time_s=time_s, end_s=guess_s)))
        time_s, guess_s = guess_s, end_s
    return [*found, Report(end_s, replace(incident, time_s=end_s), is_over=True)]

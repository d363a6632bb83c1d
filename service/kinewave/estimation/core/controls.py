"""What the announced events ask of each cell and turn at one moment."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.feeds.records import CLOSURES, Event
from kinewave.road.detours import detours_of
from kinewave.road.grid import Grid

# Merging and looking cost the lanes beside a closure about this much of their capacity.
CAPACITY_BESIDE_CLOSURE = 0.85

_PLANNED_AHEAD_S = 3600  # A closure that is entered this early is roadworks, and not a crash.
_ROOM_FOR_A_KNOWN_CAPACITY = 1.15


class Diversion(NamedTuple):
    """Both ways are cells, and start with the fork."""

    bypassed: tuple[int, ...]
    detour: tuple[int, ...]  # none if it is not on the map
    share: float


class Feedback(NamedTuple):
    """Of a ramp meter that sets its own rate."""

    least_vph: float
    storage_veh: float | None


@dataclass(frozen=True)
class Controls:
    """Each mapping holds only what an event changes, so it is empty on an ordinary day."""

    # By cell.
    width_factor: dict[int, float] = field(default_factory=dict)  # 0 is closed
    closed_lanes: dict[int, float] = field(default_factory=dict)
    open_lanes: dict[int, float] = field(default_factory=dict)  # beside roadworks
    passing_vph: dict[int, float] = field(default_factory=dict)  # past a closure, if it is known
    speed_limit_kmh: dict[int, float] = field(default_factory=dict)
    flow_limit_vph: dict[int, float] = field(default_factory=dict)
    feedback: dict[int, Feedback] = field(default_factory=dict)  # under that limit
    capacity_factor: dict[int, float] = field(default_factory=dict)
    speed_factor: dict[int, float] = field(default_factory=dict)
    demand_factor: dict[int, float] = field(default_factory=dict)  # for what enters it
    added_vph: dict[int, float] = field(default_factory=dict)

    turn_fraction: dict[int, float] = field(default_factory=dict)  # by index into Grid.turns
    diversions: list[Diversion] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def cells(self, grid: Grid) -> frozenset[int]:
        """Where the road itself is changed, other than by the weather."""
        limited = (
            cell for cell, x in self.speed_limit_kmh.items() if x < grid.free_speed_kmh[cell]
        )
        return frozenset([*self.width_factor, *limited, *self.flow_limit_vph])

    def closed_cells(self) -> list[int]:
        return [cell for cell, factor in self.width_factor.items() if factor == 0]

    def flow_changes(self, grid: Grid) -> set[int]:
        """The cells at which traffic is added, taken away or sent another way."""
        forks = {grid.link_first_cell[grid.turns[x][0] + 1] - 1 for x in self.turn_fraction}
        ends = {x.bypassed[place] for x in self.diversions for place in (0, -1)}
        return {*self.demand_factor, *self.added_vph, *map(int, forks), *ends}


def standing_events(events: Iterable[Event], grid: Grid) -> list[Event]:
    """The newest version of each event on this road, in a fixed order, without the withdrawn."""
    ordered = sorted(events, key=lambda event: (event.event_id, event.time_s, repr(event)))
    newest = {event.event_id: event for event in ordered}
    return [e for e in newest.values() if not e.withdrawn and e.link_id in grid.link_index]


def is_in_force(event: Event, time_s: float) -> bool:
    return event.start_s <= time_s and (event.end_s is None or time_s < event.end_s)


def is_roadworks(event: Event) -> bool:
    return event.start_s - event.time_s >= _PLANNED_AHEAD_S


def diversion_of(event: Event, grid: Grid) -> Diversion | None:
    """None if this road does not hold its ways."""
    if not (ways := detours_of(grid).of(event.link_id, event.via_link_ids, event.to_link_id)):
        return None
    first = grid.link_first_cell.tolist()
    bypassed, detour = ([x for y in way for x in range(first[y], first[y + 1])] for way in ways)
    own = grid.cells_between(event.link_id, event.from_km, None if bypassed else event.to_km)
    if detour:
        fork = first[grid.link_index[event.link_id] + 1] - 1
        return Diversion((fork, *bypassed), (fork, *detour), event.share or 0)
    cells = [*own, *bypassed]
    cells += grid.next_cells[cells[0]][: len(cells) == 1]
    return Diversion(tuple(cells), (), event.share or 0) if len(cells) > 1 else None


def controls_at(
    events: Iterable[Event], grid: Grid, time_s: float, lanes: NDArray[Any] | None = None
) -> Controls:
    """The joint effect of the standing events that are in force at a moment.

    `lanes` is by cell, if more is known of them than the grid says.
    """
    controls, lanes = Controls(), grid.lanes if lanes is None else lanes
    closed_lanes, works = controls.closed_lanes, set()
    added_lanes: dict[int, float] = {}
    for event in events:
        if not is_in_force(event, time_s):
            continue
        cells = grid.cells_between(event.link_id, event.from_km, event.to_km)
        if event.kind in CLOSURES:
            # Two reports of one closure are likelier than two closures side by side.
            count = np.inf if event.kind == "road_closure" else event.lanes or 1
            closed_lanes |= {cell: max(count, closed_lanes.get(cell, 0)) for cell in cells}
            _keep_lowest(controls.passing_vph, cells, event.capacity_vph)
            works |= set(cells if is_roadworks(event) else ())
        elif event.kind == "shoulder_open":
            added_lanes |= dict.fromkeys(cells, event.lanes or 1)
        elif event.kind == "speed_limit":
            _keep_lowest(controls.speed_limit_kmh, cells, event.speed_limit_kmh)
        elif event.kind == "ramp_metering":
            _keep_lowest(controls.flow_limit_vph, cells[-1:], event.flow_vph)
            if event.min_flow_vph is not None:
                controls.feedback[cells[-1]] = Feedback(event.min_flow_vph, event.storage_veh)
        elif event.kind == "capacity":
            _multiply(controls.capacity_factor, cells, event.factor)
            _multiply(controls.speed_factor, cells, event.speed_factor)
        elif event.kind == "demand":
            _multiply(controls.demand_factor, cells[:1], event.factor)
            if event.flow_vph:
                controls.added_vph[cells[0]] = controls.added_vph.get(cells[0], 0) + event.flow_vph
        elif event.kind == "diversion" and (diversion := diversion_of(event, grid)):
            controls.diversions.append(diversion)
        elif event.kind == "turn_fraction" and event.fraction is not None:
            movement = (
                grid.link_index[event.link_id],
                grid.link_index.get(event.to_link_id or "", -1),
            )
            if movement in grid.turn_index:
                controls.turn_fraction[grid.turn_index[movement]] = event.fraction
    for cell in closed_lanes.keys() | added_lanes.keys():
        left, added = max(lanes[cell] - closed_lanes.get(cell, 0), 0), added_lanes.get(cell, 0)
        count = 0 if closed_lanes.get(cell) == np.inf else float(left + added)
        width = (CAPACITY_BESIDE_CLOSURE if cell in closed_lanes else 1) * count / lanes[cell]
        if cell in works:
            controls.open_lanes[cell] = count
        if (known_vph := controls.passing_vph.pop(cell, None)) and closed_lanes[cell] < np.inf:
            controls.passing_vph[cell] = known_vph = known_vph * (1 + added / max(left, 1))
            whole_vph = lanes[cell] * grid.lane_capacity_vph[cell]
            width = min(max(width, _ROOM_FOR_A_KNOWN_CAPACITY * known_vph / whole_vph), 0.99)
        controls.width_factor[cell] = float(width)
    return controls


def _keep_lowest(limits: dict[int, float], cells: range, limit: float | None) -> None:
    if limit is not None:
        limits |= {cell: min(limit, limits.get(cell, limit)) for cell in cells}


def _multiply(factors: dict[int, float], cells: range, factor: float | None) -> None:
    if factor is not None:
        factors |= {cell: factor * factors.get(cell, 1) for cell in cells}

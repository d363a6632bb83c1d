"""The events that a device can give, and the stretch of road on which it can help."""

import math
from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace

from kinewave.estimation.core.controls import diversion_of
from kinewave.estimation.simulation.meters import approach_of
from kinewave.feeds.records import Event
from kinewave.road.grid import Grid
from kinewave.road.network import Device

Response = frozenset[Event]  # at most one for each device

_SHARE_STEP = 0.05
_SETTING = {"diversion": "share", "speed_limit": "speed_limit_kmh"}
_WHAT_AND_WHERE = ("kind", "link_id", "via_link_ids")
_HOLDS_BACK_KM = 3.0  # A meter or a speed sign can relieve a queue this far downstream.
_WIDENS_KM = 1.0  # A shoulder can relieve a queue whose head is this far upstream.


def event_id_of(device: Device) -> str:
    """Always the same, so that a device cannot be put in force twice."""
    return f"device-{device.device_id}"


class Switch:
    """One device. Its `levels` are its settings, the mildest first."""

    def __init__(self, device: Device, now_s: float) -> None:
        self.device, self.event_id = device, event_id_of(device)
        self.event = Event(
            time_s=now_s,
            event_id=self.event_id,
            kind=device.kind,
            link_id=device.link_id,
            start_s=now_s,
            from_km=device.from_km,
            to_km=device.to_km,
            lanes=device.lanes,
            flow_vph=device.max_flow_vph,
            min_flow_vph=device.min_flow_vph,
            storage_veh=device.storage_veh,
            via_link_ids=device.via_link_ids or None,
            to_link_id=device.to_link_id,
            extra_min=device.extra_min,
            capacity_vph=device.capacity_vph,
            description="As advised",
        )
        self.levels: list[float] = sorted(device.speed_limits_kmh, reverse=True) or [0]
        if most := device.max_share:
            steps = range(1, math.ceil(most / _SHARE_STEP - 1e-6))
            self.levels = [*(round(x * _SHARE_STEP, 2) for x in steps), most]
        self.event = self.at_level(self.event, 0)

    def at_level(self, event: Event, level: int) -> Event:
        if not (name := _SETTING.get(event.kind)):
            return event
        setting: dict[str, Any] = {name: self.levels[min(max(level, 0), len(self.levels) - 1)]}
        return replace(event, **setting)

    def level_of(self, event: Event) -> int:
        """The nearest, since an operator may have changed it."""
        setting = getattr(event, _SETTING.get(event.kind, ""), 0)
        return min(range(len(self.levels)), key=lambda x: abs(self.levels[x] - setting))

    def is_taken_by(self, event: Event, grid: Grid) -> bool:
        """Whether an event that is not its own does there what it does, or has its id."""
        own = self.event
        is_alike = all(getattr(event, x) == getattr(own, x) for x in _WHAT_AND_WHERE)
        if event.event_id == own.event_id:
            return not is_alike
        if not is_alike:
            return False
        one, other = (grid.cells_between(x.link_id, x.from_km, x.to_km) for x in (own, event))
        return own.kind == "ramp_metering" or not set(one).isdisjoint(other)

    def reach(self, grid: Grid) -> list[int]:
        """The cells whose queues it may relieve."""
        own = self.event
        cells: Iterable[int] = grid.cells_between(own.link_id, own.from_km, own.to_km)
        if own.kind == "diversion":
            ways = diversion_of(own, grid)
            return list(ways.bypassed[1:]) if ways else []
        if own.kind == "shoulder_open":
            return list(grid.distances_km(cells, _WIDENS_KM, grid.previous_cells))
        if own.kind == "ramp_metering":
            cells = approach_of(grid, max(cells)).merge
        return list(grid.distances_km(cells, _HOLDS_BACK_KM, grid.next_cells))

"""Adds up a day's steps."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.calibration import SLOT_S
from kinewave.estimation.core.results import Alert
from kinewave.road.calendar import Calendar
from kinewave.road.grid import Grid
from kinewave.summaries.day import FORMAT, NO_SPEED, QUEUE_ROW, DaySummary, Fields, Header
from kinewave.summaries.heads import INCIDENT_REACH_KM, HeadTracker, along_the_road
from kinewave.summaries.trips import RouteTrips
from kinewave.traffic.field import Traffic
from kinewave.traffic.free_flow import free_flow_kmh
from kinewave.traffic.queues import delay_veh_h_per_h, find_queues

_MEASURED_KM = 0.25
_DELAY_RESOLUTION_VEH_H = 2**-10  # It makes the field a third of the size.


@dataclass(frozen=True)
class Blockage:
    """An incident, or a closure that an operator entered."""

    link_id: str
    position_km: float | None  # None: the link's start
    start_s: float
    end_s: float | None


def blockages_of(alerts: Iterable[Alert]) -> list[Blockage]:
    return [
        Blockage(x.link_id, x.position_km, x.start_s or x.time_s, x.cleared_s)
        for x in alerts
        if x.kind == "incident"
    ]


class Summariser:
    def __init__(self, grid: Grid, day: date, blockages: Iterable[Blockage]) -> None:
        self._grid, self.day = grid, day
        self._start_s, end_s = Calendar(grid.site.settings.timezone, "").span_s(day)
        self._day_s = end_s - self._start_s
        slots = math.ceil(self._day_s / SLOT_S)
        self._blockages = [
            (x, self._cells_at(x))
            for x in blockages
            if x.link_id in grid.link_index
            and x.start_s <= end_s
            and (x.end_s or math.inf) > self._start_s
        ]
        seen = [
            (detector, cell)
            for detector, own in enumerate(grid.detector_cell.tolist())
            for cell in along_the_road(grid, own, _MEASURED_KM)
        ]
        self._seen_by, self._seen = np.array(seen, np.int64).reshape(-1, 2).T
        self._heads = HeadTracker(grid)
        self._trips = [RouteTrips(grid, route, slots) for route in grid.site.routes]
        self._last_s = self._provisional_s = 0
        self._queues: list[tuple[float, ...]] = []
        self._measured_s = np.zeros(grid.cell_count)
        self._totals = np.zeros((4, slots))  # covered time, delay, measured delay, distance
        shape = slots, grid.cell_count
        self._delay_veh_h, self._speed_sum, self._speed_s = np.zeros((3, *shape), np.float32)
        self._at_incident = np.zeros(shape, np.bool_)

    def _cells_at(self, blockage: Blockage) -> set[int]:
        cell = self._grid.cells_between(blockage.link_id, blockage.position_km)[0]
        return along_the_road(self._grid, cell, INCIDENT_REACH_KM)

    def add(
        self, traffic: Traffic, step_s: int, working: NDArray[np.bool_], is_final: bool = True
    ) -> None:
        """Steps come in order. `working` says which detectors measured a speed."""
        grid, time_s = self._grid, traffic.time_s
        end_s = time_s - self._start_s
        # No second counts twice, even where an edit has made the steps longer.
        start_s, end_s = max(end_s - step_s, self._last_s), min(end_s, self._day_s)
        if end_s <= start_s:
            return
        if start_s > self._last_s:
            self._heads.forget()
            for trips in self._trips:
                trips.forget()
        self._last_s = end_s
        self._provisional_s += 0 if is_final else end_s - start_s

        measured = np.zeros(grid.cell_count, np.bool_)
        measured[self._seen[working[self._seen_by]]] = True
        self._measured_s += measured * (end_s - start_s)
        for trips in self._trips:
            trips.advance(start_s, end_s, traffic.speed_kmh, measured)

        delay = delay_veh_h_per_h(grid, traffic)
        measured_delay = delay * measured
        blocked = {
            cell
            for x, cells in self._blockages
            if x.start_s <= time_s and time_s - step_s < (x.end_s or math.inf)
            for cell in cells
        }
        queues, found = find_queues(grid, traffic), []
        for queue, origin in zip(queues, self._heads.advance(time_s, queues, blocked), strict=True):
            delays = queue.delay_veh_h_per_h, measured_delay[list(queue.segments)].sum()
            found.append(((origin.cell, origin.is_incident, queue.length_km), delays))
            blocked.update(queue.segments if origin.is_incident else ())

        driven = np.nansum(traffic.flow_vph * grid.length_km)
        per_hour = np.array([3600, delay.sum(), measured_delay.sum(), driven])
        for slot in range(start_s // SLOT_S, (end_s - 1) // SLOT_S + 1):
            until_s = min(end_s, (slot + 1) * SLOT_S)
            inside_s = until_s - max(start_s, slot * SLOT_S)
            for where, delays in found:
                self._queues.append(
                    (until_s, inside_s, *where, *(x * inside_s / 3600 for x in delays))
                )
            self._totals[:, slot] += per_hour * inside_s / 3600
            self._delay_veh_h[slot] += delay * (inside_s / 3600)
            self._speed_sum[slot] += np.nan_to_num(traffic.speed_kmh) * inside_s
            self._speed_s[slot] += np.isfinite(traffic.speed_kmh) * inside_s
            self._at_incident[slot, list(blocked)] = True

    @property
    def is_empty(self) -> bool:
        return not self._last_s

    def finish(self, source: str = "") -> tuple[DaySummary, Fields]:
        grid, site = self._grid, self._grid.site
        covered_s, delay_veh_h, measured_veh_h, driven_veh_km = self._totals
        trips = np.array([x.means() for x in self._trips]).reshape(-1, 2, len(covered_s))
        summary = DaySummary(
            header=Header(
                format=FORMAT,
                day=self.day,
                timezone=site.settings.timezone,
                start_s=self._start_s,
                link_ids=list(grid.link_index),
                route_ids=[route.route_id for route in site.routes],
                source=source,
                provisional_s=self._provisional_s,
            ),
            link=grid.link,
            from_km=grid.from_km,
            to_km=grid.to_km,
            free_speed_kmh=free_flow_kmh(grid),
            measured_share=self._measured_s / covered_s.sum(),
            covered_s=covered_s,
            delay_veh_h=delay_veh_h,
            measured_veh_h=measured_veh_h,
            driven_veh_km=driven_veh_km,
            route_km=np.array([x.length_km for x in self._trips]),
            travel_time_s=trips[:, 0].T,
            route_measured_share=trips[:, 1].T,
            queues=np.array(self._queues, QUEUE_ROW),
        )
        speed_kmh = np.minimum(self._speed_sum / np.maximum(self._speed_s, 1), NO_SPEED - 1)
        ticks = np.round(self._delay_veh_h / _DELAY_RESOLUTION_VEH_H)
        return summary, Fields(
            speed_kmh=np.where(self._speed_s > 0, speed_kmh.round(), NO_SPEED).astype(np.uint8),
            delay_veh_h=(ticks * _DELAY_RESOLUTION_VEH_H).astype(np.float32),
            at_incident=self._at_incident,
        )

"""Delay by day, split into what recurs and what incidents added."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.calibration import SLOT_S, SLOTS_PER_DAY
from kinewave.reports.period import Coverage, Day, DayType, Period, percent
from kinewave.traffic.free_flow import free_flow_kmh, guessed_link_count

GUESSED_FREE_SPEED = (
    "Some links have no free_speed_kmh, so delay there counts from a guessed free speed."
    " If the real one is lower, light traffic counts as delay; see the delay in queues."
)


@dataclass(frozen=True)
class DelayFigures:
    hours: float  # with estimates
    delay_veh_h: float
    recurring_veh_h: float
    incident_veh_h: float
    in_queues_veh_h: float
    driven_veh_km: float
    measured_pct: float | None


@dataclass(frozen=True)
class _Dated:
    day: date
    day_type: DayType
    holiday: str | None


@dataclass(frozen=True)
class DayDelay(DelayFigures, _Dated):
    """With two bases, so that the day comes first in a table."""


@dataclass(frozen=True)
class Delay:
    period: Coverage
    total: DelayFigures | None  # None if no day has a summary
    days: list[DayDelay]


def find_delay(period: Period, incident_veh_h: dict[date, NDArray[np.float64]]) -> Delay:
    def figures(days: list[Day]) -> DelayFigures:
        summaries = [day.summary for day in days]
        total = float(sum(x.delay_veh_h.sum() for x in summaries))
        incident = round(float(sum(incident_veh_h[day.date].sum() for day in days)), 1)
        return DelayFigures(
            hours=round(float(sum(x.covered_s.sum() for x in summaries)) / 3600, 2),
            delay_veh_h=round(total, 1),
            recurring_veh_h=round(round(total, 1) - incident, 1),
            incident_veh_h=incident,
            in_queues_veh_h=round(sum(float(x.queues["delay_veh_h"].sum()) for x in summaries), 1),
            driven_veh_km=round(float(sum(x.driven_veh_km.sum() for x in summaries))),
            measured_pct=percent(sum(x.measured_veh_h.sum() for x in summaries), total),
        )

    rows = [DayDelay(x.date, x.day_type, x.holiday, **vars(figures([x]))) for x in period.days]
    notes = [*period.coverage.notes, *edit_notes(period.days)]
    last = period.days[-1]
    is_kept = last.cells >= 0
    now_kmh = free_flow_kmh(period.grid)[last.cells[is_kept]]
    if not np.allclose(last.summary.free_speed_kmh[is_kept], now_kmh):
        notes.append("Delay counts from the free speeds that the site had then, not today's.")
    if guessed_link_count(period.grid):
        notes.append(GUESSED_FREE_SPEED)
    return Delay(replace(period.coverage, notes=notes), figures(period.days), rows)


def edit_notes(days: list[Day]) -> list[str]:
    """An edit of the site can change the delay while the traffic stays the same."""

    def basis(day: Day) -> list[float]:
        length_km = day.summary.to_km - day.summary.from_km
        return [length_km.sum(), (length_km / day.summary.free_speed_kmh).sum()]

    days = sorted(days, key=lambda day: day.date)
    bases = np.array([basis(day) for day in days])
    has_changed = (np.abs(bases[1:] / bases[:-1] - 1) > 1e-3).any(axis=1)
    return [
        f"The site's length or free speed is different from {days[n + 1].date} on. That changes"
        " the delay too."
        for n in np.flatnonzero(has_changed)
    ]


def incident_delay_veh_h(period: Period) -> dict[date, NDArray[np.float64]]:
    """By slot: the delay at incidents, less the mean of that place and time on days without one."""
    alike: dict[object, list[Day]] = defaultdict(list)
    for day in period.days:
        alike[day.day_type, day.layout].append(day)
    return {day: excess for days in alike.values() for day, excess in _excess(days).items()}


def _excess(days: list[Day]) -> dict[date, NDArray[np.float64]]:
    places = [np.nonzero(day.field("at_incident")) for day in days]
    touched = np.unique(np.concatenate([segments for _, segments in places]))
    if not len(touched):
        return {day.date: np.zeros(len(day.summary.covered_s)) for day in days}
    calm_veh_h, calm_s = np.zeros((2, SLOTS_PER_DAY, len(touched)))
    found = []
    for day, (slots, segments) in zip(days, places, strict=True):
        columns = np.searchsorted(touched, segments)
        delay_veh_h = day.field("delay_veh_h")[:, touched]
        found.append((day, slots, columns, delay_veh_h[slots, columns]))
        covered_s = np.repeat(day.summary.covered_s[:, None], len(touched), axis=1)
        delay_veh_h[slots, columns] = covered_s[slots, columns] = 0
        for slot, on_the_clock in enumerate(day.summary.clock_slots):
            calm_veh_h[on_the_clock] += delay_veh_h[slot]
            calm_s[on_the_clock] += covered_s[slot]
    usual_veh_h = calm_veh_h / np.maximum(calm_s, 1) * SLOT_S
    excess: dict[date, NDArray[np.float64]] = {}
    for day, slots, columns, delay_veh_h in found:
        summary = day.summary
        usual = usual_veh_h[summary.clock_slots[slots], columns] * summary.covered_s[slots] / SLOT_S
        by_slot = np.bincount(slots, delay_veh_h - usual, len(summary.covered_s))
        excess[day.date] = np.clip(by_slot.astype(np.float64), 0, summary.delay_veh_h)
    return excess

"""How dependable each route is, by the definitions of the US Federal Highway Administration."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from kinewave.reports.period import Coverage, Day, DayChoice, Period, group_of, named_days
from kinewave.road.network import Route
from kinewave.traffic.free_flow import free_flow_kmh

Grouping = Literal["period", "hour"]

# In local hours. Those of weekdays and weekends are FHWA's for LOTTR.
_PERIODS: dict[DayChoice, list[tuple[int, int]]] = {
    "weekday": [(6, 10), (10, 16), (16, 20)],
    "weekend": [(6, 20)],
    "holiday": [(6, 20)],
}
_OFF_PEAK_WEEKDAY_HOURS = [*range(9, 16), *range(19, 22)]
_OFF_PEAK_OTHER_HOURS = list(range(6, 22))
_FEWEST_OFF_PEAK_SAMPLES = 8
_SAME_ROUTE_SHARE = 0.01  # of its length


@dataclass(frozen=True)
class RouteReliability:
    route_id: str
    day_type: DayChoice
    from_hour: int
    to_hour: int
    samples: int  # quarters of an hour
    free_flow_s: float
    mean_s: float
    median_s: float
    p80_s: float
    p95_s: float
    travel_time_index: float
    planning_time_index: float
    buffer_index_pct: float
    lottr: float
    measured_pct: float


@dataclass(frozen=True)
class Reliability:
    period: Coverage
    routes: list[RouteReliability]


def find_reliability(period: Period, routes: list[Route], by: Grouping = "period") -> Reliability:
    rows: list[RouteReliability] = []
    notes = list(period.coverage.notes)
    for route in routes:
        cells, covered_km = period.grid.route_cells(route)
        days = [x for x in period.days if _has(x, route.route_id, float(covered_km.sum()))]
        if others := sorted({x.date for x in period.days} - {x.date for x in days}):
            notes.append(
                f"Route {route.route_id} was missing or had another length on"
                f" {named_days(others)}. Those days are left out."
            )
        samples = {
            group: np.hstack(list(_samples(own, route.route_id)))
            for group in _PERIODS
            if (own := [day for day in days if group_of(day.day_type) == group])
        }
        free_flow_s = _free_flow_s(samples)
        if free_flow_s is None:
            free_flow_s = float(3600 * (covered_km / free_flow_kmh(period.grid)[cells]).sum())
            if samples:
                notes.append(
                    f"Route {route.route_id} has too few off-peak hours, so its free-flow time"
                    " comes from the site's free speed."
                )
        for group, (hours, times_s, shares) in samples.items():
            for span in _PERIODS[group] if by == "period" else [(x, x + 1) for x in range(24)]:
                if (inside := (span[0] <= hours) & (hours < span[1])).any():
                    measured = times_s[inside], shares[inside]
                    rows.append(_row(route.route_id, group, span, free_flow_s, *measured))
    return Reliability(replace(period.coverage, notes=notes), rows)


def _has(day: Day, route_id: str, length_km: float) -> bool:
    ids = day.summary.header.route_ids
    if route_id not in ids:
        return False
    return bool(abs(day.summary.route_km[ids.index(route_id)] / length_km - 1) <= _SAME_ROUTE_SHARE)


def _samples(days: list[Day], route_id: str) -> Iterator[NDArray[np.float64]]:
    """The local hour, the travel time and the measured share of each slot with a trip."""
    for summary in (day.summary for day in days):
        column = summary.header.route_ids.index(route_id)
        times_s, shares = summary.travel_time_s[:, column], summary.route_measured_share[:, column]
        yield np.array([summary.clock_slots // 4, times_s, shares])[:, np.isfinite(times_s)]


def _free_flow_s(samples: dict[DayChoice, NDArray[np.float64]]) -> float | None:
    """The time at the 85th percentile of off-peak speeds."""
    off_peak_s = [
        times_s[
            np.isin(hours, _OFF_PEAK_WEEKDAY_HOURS if x == "weekday" else _OFF_PEAK_OTHER_HOURS)
        ]
        for x, (hours, times_s, _) in samples.items()
    ]
    if sum(map(len, off_peak_s)) < _FEWEST_OFF_PEAK_SAMPLES:
        return None
    return float(np.percentile(np.concatenate(off_peak_s), 15))


def _row(
    route_id: str,
    group: DayChoice,
    hours: tuple[int, int],
    free_flow_s: float,
    times_s: NDArray[np.float64],
    measured_shares: NDArray[np.float64],
) -> RouteReliability:
    mean_s = float(times_s.mean())
    median_s, p80_s, p95_s = np.percentile(times_s, [50, 80, 95]).tolist()
    return RouteReliability(
        route_id=route_id,
        day_type=group,
        from_hour=hours[0],
        to_hour=hours[1],
        samples=len(times_s),
        free_flow_s=round(free_flow_s, 1),
        mean_s=round(mean_s, 1),
        median_s=round(median_s, 1),
        p80_s=round(p80_s, 1),
        p95_s=round(p95_s, 1),
        travel_time_index=round(mean_s / free_flow_s, 2),
        planning_time_index=round(p95_s / free_flow_s, 2),
        buffer_index_pct=round(100 * (p95_s - mean_s) / mean_s, 1) + 0.0,
        lottr=round(p80_s / median_s, 2),
        measured_pct=round(float(100 * measured_shares.mean()), 1),
    )

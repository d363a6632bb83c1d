"""The report of a replay, read from the run's files a batch at a time."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.road.places import Places
from kinewave.tables.values import counted
from kinewave.traffic.field import Traffic
from kinewave.traffic.free_flow import guessed_link_count
from kinewave.traffic.queues import delay_veh_h_per_h
from kinewave.traffic.rule import in_queue, is_queued
from kinewave_replay.player.queue_tally import QueueTally
from kinewave_replay.reports.axes import (
    ColumnMeans,
    RoadAxis,
    TimeAxis,
    local_time,
    longest_roads,
    through_roads,
)
from kinewave_replay.reports.figures import band, line, over_time, space_time
from kinewave_replay.reports.page import Page, number
from kinewave_replay.reports.queues import add_queue_measures
from kinewave_replay.units import units_of

_BATCH_ROWS = 200_000
_MOST_ROUTES = 6
_MOST_ALERTS = 200
_ALERT_ORDER = "incident", "watch", "detector_fault", "conflict"
_MOST_LINKS = 10
_TRAVEL_TIMES = ("travel_time_s", "travel_time_lo_s", "travel_time_hi_s")


@dataclass(frozen=True)
class _Digest:
    delay_veh_h: NDArray[np.float64]  # by step, like the next three
    queue_km: NDArray[np.float64]
    driven_veh_km: NDArray[np.float64]
    spent_veh_h: NDArray[np.float64]
    cell_delay_veh_h: NDArray[np.float64]
    speeds: list[ColumnMeans]  # by road


def write_run_report(site: Site, run: Path, queues: QueueTally | None = None) -> Path:
    grid, places, units = Grid(site), Places(site), units_of(site)
    chains = Chains(grid)
    estimates = run / "estimates.parquet"
    times_s = np.concatenate([_seconds(t[:, 0]) for (t,) in _steps(estimates, grid, ["time"])])
    axis, roads = TimeAxis(times_s, site.settings), longest_roads(chains)
    digest = _digest(estimates, chains, axis, roads)
    earliest, counts = _alerts(run)
    incidents, incident_count = earliest["incident"], counts["incident"]
    fault_count = counts["detector_fault"]

    page = Page("Replay report")
    page.note(
        f"{axis.describe()} · {counted(len(times_s), 'step')} of {site.settings.step_s} s"
        f" · {grid.length_km.sum() / units.km:,.1f} {units.length} of road"
        f" · {counted(len(site.detectors), 'detector')} · method {site.settings.method}"
    )
    worst = local_time(times_s[digest.queue_km.argmax()], axis.zone)
    most_queue, driven = digest.queue_km.max() / units.km, digest.driven_veh_km.sum() / units.km
    mean_speed = number(driven / max(digest.spent_veh_h.sum(), 1e-9), 0, f" {units.speed}")
    page.tiles(
        [
            ("Total delay", number(digest.delay_veh_h.sum()), "vehicle-hours"),
            ("Most queue", number(most_queue, 1, f" {units.length}"), worst if most_queue else ""),
            ("Mean speed", mean_speed, f"over {driven:,.0f} vehicle-{units.length}"),
            ("Incidents", number(incident_count), f"and {counted(fault_count, 'detector fault')}"),
        ]
    )
    page.heading("Speeds")
    if (road_count := len(through_roads(chains))) > len(roads):
        page.note(f"The longest {len(roads)} of {road_count:,} roads. The totals are of them all.")
    for road, speeds in zip(roads, digest.speeds, strict=True):
        marks = _on_road(incidents, grid, road)
        plot = space_time(axis, road, road.positions, speeds.values() / units.km, incidents=marks)
        page.figure(f"{road.prefix}Estimated speed{axis.each_column('mean')}", plot)
    alerts = [alert for own in earliest.values() for alert in own]
    _add_alerts(page, site, places, axis, alerts, counts.total())
    _add_delay(page, grid, places, axis, times_s, digest)
    if queues:
        add_queue_measures(page, queues, units)
    _add_travel_times(page, site, axis, times_s, run)
    page.write(run / "report.html")
    return run / "report.html"


def _batches(path: Path, columns: list[str] | None, rows: int = _BATCH_ROWS) -> Iterator[Any]:
    # Arrow's read-ahead would hold on to the whole file.
    with pq.ParquetFile(path, pre_buffer=False) as file:
        yield from file.iter_batches(rows, columns=columns, use_threads=False)


def _steps(path: Path, grid: Grid, columns: list[str]) -> Iterator[list[NDArray[Any]]]:
    """Each column as [step, cell]: a run holds every step's segments in the grid's order."""
    rows = max(_BATCH_ROWS // grid.cell_count, 1) * grid.cell_count
    for batch in _batches(path, columns, rows):
        yield [batch[name].to_numpy().reshape(-1, grid.cell_count) for name in columns]


def _seconds(times: NDArray[np.datetime64]) -> NDArray[np.int64]:
    return times.astype("datetime64[s]").astype(np.int64)


def _digest(path: Path, chains: Chains, axis: TimeAxis, roads: list[RoadAxis]) -> _Digest:
    grid = chains.grid
    step_h, steps = grid.site.settings.step_s / 3600, len(axis.column_of_step)
    delay_veh_h, queue_km, driven_veh_km, spent_veh_h = np.zeros((4, steps))
    cell_delay_veh_h = np.zeros(grid.cell_count)
    speeds = [ColumnMeans(axis, road.cells.shape) for road in roads]
    done = 0
    for speed, flow, density in _steps(path, grid, ["speed_kmh", "flow_vph", "density_vpkm"]):
        traffic, now = (
            Traffic(0, speed, speed, speed, flow, density),
            slice(done, done + len(speed)),
        )
        delay = delay_veh_h_per_h(grid, traffic) * step_h
        delay_veh_h[now] = delay.sum(axis=1)
        cell_delay_veh_h += delay.sum(axis=0)
        queue_km[now] = in_queue(chains, is_queued(grid, speed, density)) @ grid.length_km
        driven_veh_km[now] = flow @ grid.length_km * step_h
        spent_veh_h[now] = density @ grid.length_km * step_h
        for road, means in zip(roads, speeds, strict=True):
            means.add(done, speed[:, road.cells])
        done += len(speed)
    return _Digest(delay_veh_h, queue_km, driven_veh_km, spent_veh_h, cell_delay_veh_h, speeds)


def _add_delay(
    page: Page,
    grid: Grid,
    places: Places,
    axis: TimeAxis,
    times_s: NDArray[np.int64],
    digest: _Digest,
) -> None:
    links, step_s, units = grid.site.links, grid.site.settings.step_s, units_of(grid.site)
    slow = units.in_sentence(f"{grid.site.settings.queue_below_kmh:g} km/h")
    page.heading("Delay and queues")
    guessed = guessed_link_count(grid)
    page.text(
        "Delay is the time spent beyond what the same distance takes in free flow."
        f" On a freeway, a queue is dense traffic under {slow}, with any short gaps in it."
        + (f" The free speed is a guess on {counted(guessed, 'link')}." if guessed else "")
    )
    rate = axis.average(digest.delay_veh_h * 3600 / step_s)
    plot = over_time(axis, [line("Delay", rate)], "vehicle-hours per hour")
    page.figure(f"Delay{axis.each_column('mean')}", plot)
    # A mean would never reach the headline's figure.
    plot = over_time(axis, [line("Queues", axis.highest(digest.queue_km) / units.km)], units.length)
    page.figure(f"Length of all queues{axis.each_column('most')}", plot)

    # A step that ends at midnight belongs to the day before.
    days, day = np.unique(
        [local_time(time_s - 1, axis.zone, "%Y-%m-%d %a") for time_s in times_s.tolist()],
        return_inverse=True,
    )
    hours = np.bincount(day) * step_s / 3600
    delay, driven = (
        np.bincount(day, digest.delay_veh_h),
        np.bincount(day, digest.driven_veh_km) / units.km,
    )
    page.table(
        ["Day", "Hours covered", "Delay, vehicle-hours", f"Vehicle-{units.length}"],
        (
            [str(name), number(hours[i], 1), number(delay[i]), number(driven[i])]
            for i, name in enumerate(days)
        ),
    )
    if len(links) > 1:
        by_link = np.bincount(grid.link, digest.cell_delay_veh_h)
        worst = [(links[i], by_link[i]) for i in np.argsort(-by_link)[:_MOST_LINKS]]
        page.table(
            ["Stretches with the most delay", "Delay, vehicle-hours"],
            ([places.between(x.link_id, None, None), number(veh_h)] for x, veh_h in worst),
        )


def _add_travel_times(
    page: Page, site: Site, axis: TimeAxis, times_s: NDArray[np.int64], run: Path
) -> None:
    route_ids = [route.route_id for route in site.routes[:_MOST_ROUTES]]
    if not route_ids:
        return
    minutes = np.full((len(times_s), len(route_ids), 3), np.nan)
    for batch in _batches(run / "travel_times.parquet", None):
        route = pc.index_in(batch["route_id"], pa.array(route_ids))
        wanted = pc.and_(route.is_valid(), pc.equal(batch["issued"], batch["departure"]))
        rows = batch.filter(wanted)
        step = np.searchsorted(times_s, _seconds(rows["issued"].to_numpy()))
        values_s = np.column_stack([rows[name].to_numpy() for name in _TRAVEL_TIMES])
        minutes[step, route.filter(wanted).to_numpy()] = values_s / 60
    page.heading("Travel times")
    if len(site.routes) > _MOST_ROUTES:
        page.note(f"The first {_MOST_ROUTES} of {len(site.routes):,} routes.")
    means = axis.average(minutes)
    for index, route_id in enumerate(route_ids):
        expected, low, high = means[:, index].T
        plot = over_time(axis, [band(axis, low, high), line("Expected", expected)], "minutes")
        page.figure(f"Route {route_id}, by time of departure{axis.each_column('mean')}", plot)


def _alerts(run: Path) -> tuple[dict[str, list[dict[str, Any]]], Counter[str]]:
    """By kind: the earliest, and how many there are."""
    earliest: dict[str, list[dict[str, Any]]] = {kind: [] for kind in _ALERT_ORDER}
    counts = Counter[str]()
    for batch in _batches(run / "alerts.parquet", None, 10_000):
        for kind, kept in earliest.items():
            rows = batch.filter(pc.equal(batch["kind"], kind)).to_pylist()
            earliest[kind] = sorted(kept + rows, key=lambda alert: alert["time"])[:_MOST_ALERTS]
            counts[kind] += len(rows)
    return earliest, counts


def _on_road(
    incidents: list[dict[str, Any]], grid: Grid, road: RoadAxis
) -> list[tuple[float, float]]:
    positions = road.position_at(road.chain.cell_km).tolist()
    position_of = dict(zip(road.chain.cells.tolist(), positions, strict=True))
    cells = [grid.cell_at(alert["link_id"], alert["position_km"]) for alert in incidents]
    return [
        (alert["time"].timestamp(), position_of[cell])
        for alert, cell in zip(incidents, cells, strict=True)
        if cell in position_of
    ]


def _subject(alert: dict[str, Any]) -> str:
    if alert["kind"] == "watch":
        return "Watch rule"
    if alert["kind"] == "conflict":
        return f"Conflict with event {alert['event_id']}"
    return "Incident" if alert["kind"] == "incident" else f"Detector {alert['detector_id']}"


def _add_alerts(
    page: Page, site: Site, places: Places, axis: TimeAxis, alerts: list[dict[str, Any]], count: int
) -> None:
    def row(alert: dict[str, Any]) -> list[str]:
        return [
            local_time(alert["time"].timestamp(), axis.zone),
            local_time(alert["cleared"].timestamp(), axis.zone) if alert["cleared"] else "open",
            _subject(alert),
            places.at(alert["link_id"], alert["position_km"]),
            units_of(site).in_sentence("; ".join(filter(None, [alert["reason"], alert["action"]]))),
        ]

    page.heading("Alerts")
    if not alerts:
        page.text("None was raised.")
        return
    if count > len(alerts):
        page.note(f"The first {len(alerts):,} of {count:,}. All are in alerts.parquet.")
    page.table(["Raised", "Cleared", "What", "Where", "Why"], map(row, alerts), words=range(5))

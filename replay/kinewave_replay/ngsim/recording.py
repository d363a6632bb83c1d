"""What trajectories and binned fields both turn into, and the folder that is written from it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kinewave.feeds.records import LoopReading, Measurement, TravelTime
from kinewave.road.corridor import CorridorDetector, CorridorRoute, build_corridor
from kinewave.road.folder import save_site
from kinewave.road.grid import Grid
from kinewave.road.network import Settings
from kinewave.traffic.field import Traffic
from kinewave.writing.outputs import writing_into
from kinewave_replay.synthetic.files import SITE, InputFiles, write_trips, write_truth

Vector = NDArray[np.float64]

KM_PER_FOOT = 0.0003048
ROUTE_ID = "section"
PACIFIC = "America/Los_Angeles"  # All but Peachtree Street were filmed in California.


@dataclass(frozen=True)
class Options:
    step_s: int = 5
    loops: int = 3
    match_share: float = 0.05
    seed: int = 0


@dataclass
class StepTotals:
    """All that vehicles did in one step."""

    vehicle_km: Vector  # by cell
    vehicle_h: Vector
    passed: Vector  # by detector
    speed_sum_kmh: Vector  # of those that passed
    occupied_s: Vector  # summed over the lanes; unknown where their number is


@dataclass
class Recording:
    grid: Grid
    steps: dict[int, StepTotals] = field(default_factory=dict)  # by the time at the step's end
    trips: list[tuple[float, float]] = field(default_factory=list)  # departure and arrival


def lay_out(
    from_km: float, to_km: float, lanes: int | None, timezone: str, options: Options
) -> Grid:
    """The filmed stretch as one link and one route, with loops spread from end to end."""
    from_km, to_km = round(from_km, 4), round(to_km, 4)
    margin_km = (to_km - from_km) / 40
    if options.loops == 1:
        places_km = [(from_km + to_km) / 2]
    else:
        places_km = np.linspace(from_km + margin_km, to_km - margin_km, options.loops).tolist()
    site = build_corridor(
        [CorridorDetector(f"loop-{n}", round(km, 4), lanes) for n, km in enumerate(places_km, 1)],
        [CorridorRoute(ROUTE_ID, from_km, to_km)],
        Settings(timezone=timezone, step_s=options.step_s),
    )
    return Grid(site)


def cell_edges_km(grid: Grid) -> Vector:
    return np.append(grid.from_km, grid.to_km[-1])


def write_recording(recording: Recording, folder: Path, options: Options) -> int:
    """Write the site, the inputs and the truth. Returns the number of matches."""
    grid, step_s = recording.grid, options.step_s
    steps = sorted(recording.steps.items())
    trips = sorted(recording.trips)
    is_matched = np.random.default_rng(options.seed).random(len(trips)) < options.match_share
    matches = [
        TravelTime(round(arrival_s, 1), ROUTE_ID, round(arrival_s - departure_s, 1))
        for (departure_s, arrival_s), matched in zip(trips, is_matched, strict=True)
        if matched and int(np.ceil(arrival_s / step_s)) * step_s in recording.steps
    ]
    records: list[Measurement] = [
        reading for time_s, totals in steps for reading in _readings(grid, time_s, totals)
    ]
    records = sorted(records + matches, key=lambda record: record.time_s)

    durations_s: dict[int, list[float]] = {}
    for departure_s, arrival_s in trips:
        nearest_s = round(departure_s / step_s) * step_s
        if nearest_s in recording.steps:
            durations_s.setdefault(nearest_s, []).append(arrival_s - departure_s)

    with writing_into(folder, last=SITE) as draft:
        save_site(grid.site, draft / SITE)
        with InputFiles(draft, with_matches=bool(matches)) as files:
            files.write((record, record.time_s) for record in records)
        write_truth(draft, grid, (_truth(grid, time_s, totals) for time_s, totals in steps))
        write_trips(draft, ((ROUTE_ID, x, float(np.mean(each))) for x, each in durations_s.items()))
    return len(matches)


def _truth(grid: Grid, time_s: int, totals: StepTotals) -> Traffic:
    """Edie's definitions: distance driven and time spent, each over the area of space and time."""
    area_km_h = grid.length_km * grid.site.settings.step_s / 3600
    with np.errstate(invalid="ignore", divide="ignore"):
        speed_kmh = np.where(totals.vehicle_h > 0, totals.vehicle_km / totals.vehicle_h, np.nan)
    values = [speed_kmh] * 3 + [totals.vehicle_km / area_km_h, totals.vehicle_h / area_km_h]
    return Traffic(time_s, *(x.astype(np.float32) for x in values))


def _readings(grid: Grid, time_s: int, totals: StepTotals) -> list[LoopReading]:
    step_s = grid.site.settings.step_s
    readings = []
    for index, detector in enumerate(grid.site.detectors):
        passed = float(totals.passed[index])
        speed_kmh = round(float(totals.speed_sum_kmh[index]) / passed, 1) if passed else None
        occupancy_pct = None
        if detector.lanes:
            share = float(totals.occupied_s[index]) / detector.lanes / step_s
            occupancy_pct = round(100 * min(share, 1), 1)
        flow_vph = round(passed * 3600 / step_s, 1)
        readings.append(
            LoopReading(time_s, detector.detector_id, flow_vph, speed_kmh, occupancy_pct, step_s)
        )
    return readings

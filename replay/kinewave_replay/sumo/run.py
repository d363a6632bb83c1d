"""Runs SUMO on a freeway and reads back its loops and its truth."""

import subprocess
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyarrow import csv

from kinewave.errors import InputError
from kinewave.feeds.files import read_files
from kinewave.feeds.records import LoopReading, TravelTime
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.tables.xml import iter_elements
from kinewave.traffic.field import Traffic
from kinewave_replay.sumo.freeway import (
    ROUTE_ID,
    Freeway,
    write_demand,
    write_loops,
    write_network,
)
from kinewave_replay.synthetic.conditions import Incident
from kinewave_replay.synthetic.sensors import PUNCTUAL, Delivery, Feed, Sensing
from kinewave_replay.synthetic.simulation import true_traffic
from kinewave_replay.synthetic.trips import STOP_S, Trip

_SAMPLED_EVERY_S = 3  # how often SUMO writes where each vehicle is
_MOMENTS_PER_SAMPLE = 6


@dataclass(frozen=True)
class SumoRun:
    site: Site
    records: list[Delivery]  # lane by lane, in the order of arrival
    truth: list[Traffic]  # by step
    trips: list[Trip]  # the median of those that left within half a step
    incidents: list[Incident]  # as they happened; `capacity_lost` is the share of lanes blocked


def run_sumo(
    freeway: Freeway,
    folder: Path,
    start_s: int,
    duration_s: int,
    sensing: Sensing = PUNCTUAL,
    seed: int = 0,
    with_truth: bool = True,
) -> SumoRun:
    """SUMO's own files stay in `folder`. Its loops add no noise to that of single vehicles.

    Without the truth by segment it takes about half the time.
    """
    programs = sumo_programs()
    start_s -= start_s % freeway.step_s
    end_s = start_s + duration_s
    folder.mkdir(parents=True, exist_ok=True)
    write_network(freeway, folder)
    write_demand(freeway, folder, start_s, end_s)
    write_loops(freeway, folder)
    _call(
        programs / "netconvert",
        "-n freeway.nod.xml -e freeway.edg.xml -x freeway.con.xml -o freeway.net.xml "
        "--no-internal-links",
        folder,
    )
    sampling = (
        "--fcd-output vehicles.csv --fcd-output.attributes lane,pos,speed "
        f"--device.fcd.begin {start_s} --device.fcd.period {_SAMPLED_EVERY_S}"
    )
    _call(
        programs / "sumo",
        "-n freeway.net.xml -r freeway.rou.xml -a freeway.add.xml --no-step-log "
        f"--begin {start_s - freeway.warm_up_s} --end {end_s + _SAMPLED_EVERY_S} "
        f"--seed {seed} "
        "--time-to-teleport -1 --collision.action none --max-depart-delay 120 "
        "--stop-output stops.xml --stop-output.write-unfinished "
        "--vehroute-output trips.xml --vehroute-output.exit-times "
        f"{sampling if with_truth else ''}",
        folder,
    )

    site = freeway.site()
    truth = _read_truth(folder, freeway, Grid(site), start_s, end_s) if with_truth else []
    (folder / "vehicles.csv").unlink(missing_ok=True)  # It grows by some 20 MB an hour.
    random = np.random.default_rng(seed)
    journeys = [(left, ended) for left, ended in _read_journeys(folder) if ended > start_s]
    feed = Feed(sensing, random)
    feed.send(
        [
            record
            for record, _ in read_files([folder / "loops.xml"], site)
            if isinstance(record, LoopReading) and start_s < record.time_s <= end_s
        ]
    )
    feed.send([match for match in _matches(journeys, sensing, random) if match.time_s <= end_s])
    return SumoRun(
        site=site,
        records=feed.receive(np.inf),
        truth=truth,
        trips=_median_trips(journeys, start_s, freeway.step_s),
        incidents=_read_stalls(folder, freeway, site.links[0].link_id, end_s),
    )


def sumo_programs() -> Path:
    try:
        import sumo
    except ImportError:
        raise InputError("SUMO is not installed: pip install 'kinewave[sumo]'") from None
    return Path(sumo.SUMO_HOME) / "bin"


def _call(program: Path, options: str, folder: Path) -> None:
    done = subprocess.run(
        [program, *options.split(), "--xml-validation", "never"],
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise InputError(f"{program.name} failed: {done.stderr.strip()[-1000:]}")


def _read_truth(
    folder: Path, freeway: Freeway, grid: Grid, start_s: int, end_s: int
) -> list[Traffic]:
    """Edie's definitions: distance driven and time spent, each over the area of space and time."""
    lane_start_km = {
        f"{edge.name}_{lane}": edge.from_km
        for edge in freeway.edges
        for lane in range(freeway.lanes + edge.extra_lanes)
    }
    bins = np.arange(start_s, end_s + 1, freeway.step_s), np.append(grid.from_km, grid.to_km[-1])
    moment_s = _SAMPLED_EVERY_S / _MOMENTS_PER_SAMPLE
    # A sample stands for the moments around it, in which the vehicle is taken to keep its speed.
    offsets_s = moment_s * (np.arange(_MOMENTS_PER_SAMPLE)[:, None] + 0.5) - _SAMPLED_EVERY_S / 2
    vehicle_km, vehicle_h = np.zeros((2, len(bins[0]) - 1, grid.cell_count))
    types = dict.fromkeys(("timestep_time", "vehicle_pos", "vehicle_speed"), "float64")
    for batch in csv.open_csv(
        folder / "vehicles.csv",
        parse_options=csv.ParseOptions(delimiter=";"),
        convert_options=csv.ConvertOptions(
            column_types=types | {"vehicle_lane": "string"},
            include_columns=[*types, "vehicle_lane"],
            include_missing_columns=True,  # SUMO names no vehicle's columns on an empty road.
        ),
    ):
        time_s, along_m, speed_mps = (batch[name].to_numpy(zero_copy_only=False) for name in types)
        origin_km = [lane_start_km.get(lane, np.nan) for lane in batch["vehicle_lane"].to_pylist()]
        position_km = origin_km + (along_m + offsets_s * speed_mps) / 1000
        points = (time_s + offsets_s).ravel(), position_km.ravel()
        driven_km = np.tile(speed_mps * moment_s / 1000, _MOMENTS_PER_SAMPLE)
        vehicle_km += np.histogram2d(*points, bins, weights=np.nan_to_num(driven_km))[0]
        vehicle_h += np.histogram2d(*points, bins)[0] * moment_s / 3600
    area_km_h = grid.length_km * freeway.step_s / 3600
    return [
        true_traffic(grid, time_s, km / area_km_h, hours / area_km_h)
        for time_s, km, hours in zip(bins[0][1:].tolist(), vehicle_km, vehicle_h, strict=True)
    ]


def _read_journeys(folder: Path) -> list[tuple[float, float]]:
    """When each vehicle that drove the whole road entered and left it."""
    journeys = []
    for vehicle in iter_elements(folder / "trips.xml", "vehicle"):
        if vehicle.get("id", "").startswith(ROUTE_ID):
            (route, *_) = reversed(list(vehicle.iter("route")))
            exits_s = route.get("exitTimes", "").split()  # the first is from the approach
            journeys.append((float(exits_s[0]), float(exits_s[-1])))
    return journeys


def _matches(
    journeys: list[tuple[float, float]], sensing: Sensing, random: np.random.Generator
) -> list[TravelTime]:
    matches = []
    for departure_s, arrival_s in journeys:
        if random.random() < sensing.match_share:
            stop_s = round(random.uniform(*STOP_S)) * (random.random() < sensing.outlier_share)
            matches.append(
                TravelTime(arrival_s + stop_s, ROUTE_ID, arrival_s + stop_s - departure_s)
            )
    return matches


def _median_trips(journeys: list[tuple[float, float]], start_s: int, step_s: int) -> list[Trip]:
    by_departure = defaultdict(list)
    for departure_s, arrival_s in journeys:
        by_departure[step_s * round(departure_s / step_s)].append(arrival_s - departure_s)
    # Of those that left last only the fastest have arrived, and their median would read low.
    last_arrival_s = max((arrival_s for _, arrival_s in journeys), default=0)
    return [
        Trip(ROUTE_ID, departure_s, float(np.median(times_s)))
        for departure_s, times_s in sorted(by_departure.items())
        if start_s <= departure_s < last_arrival_s - 1.3 * max(times_s)
    ]


def _read_stalls(folder: Path, freeway: Freeway, link_id: str, end_s: int) -> list[Incident]:
    stops = defaultdict(list)
    for stop in iter_elements(folder / "stops.xml", "stopinfo"):
        started_s, ended_s = float(stop.attrib["started"]), float(stop.attrib["ended"])
        number = int(stop.get("id", "").split(".")[1])
        stops[number].append((started_s, end_s if ended_s < 0 else ended_s))
    stalls = sorted(freeway.stalls, key=lambda stall: stall.after_s)
    return [
        Incident(
            link_id,
            stalls[number].position_km,
            min(started_s for started_s, _ in times),
            max(ended_s for _, ended_s in times),
            len(times) / freeway.lanes,
        )
        for number, times in sorted(stops.items())
    ]

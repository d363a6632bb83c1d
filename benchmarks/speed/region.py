"""The network that is measured, and its traffic."""

import csv
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from random import Random

import msgspec

from kinewave.feeds.records import LoopReading
from kinewave.road.folder import save_site
from kinewave.road.network import Site
from kinewave.tables.times import format_time
from kinewave_replay.synthetic.conditions import Conditions
from kinewave_replay.synthetic.networks import build_region
from kinewave_replay.synthetic.sensors import PUNCTUAL
from kinewave_replay.synthetic.simulation import Simulation

START_S = int(datetime(2026, 3, 2, 6, 30, tzinfo=UTC).timestamp())  # a Monday's rush hour
_LOOP_FIELDS = ("detector_id", "flow_vph", "speed_kmh", "occupancy_pct")
_MATCH_FIELDS = ("route_id", "travel_time_s")


def region(times: int = 1) -> Site:
    """About 4,650 cells and 592 detectors. At the model's top speed 77.8 m take 2 s."""
    return build_region(373.0 * times, 592 * times, cell_length_m=77.8)


def minutes_of(site: Site, count: int, start_s: int = START_S) -> Iterator[list[dict]]:
    """Each minute's records, as a feed would give them."""
    simulation = Simulation(site, start_s, Conditions("daily"), PUNCTUAL)
    for _ in range(count):
        yield [_as_fields(record) for record, _ in simulation.step().records]


def _as_fields(record: msgspec.Struct) -> dict:
    names = _LOOP_FIELDS if isinstance(record, LoopReading) else _MATCH_FIELDS
    return {"time": format_time(record.time_s)} | {name: getattr(record, name) for name in names}


def late_s(random: Random) -> float:
    """20 to 100 s, and 3% up to ten minutes more."""
    return random.uniform(20, 100) + (random.random() < 0.03) * random.uniform(0, 600)


def _received(minute: int, minutes: int, random: Random) -> str:
    """All is in when the last minute ends."""
    return format_time(START_S + min(60 * (minute + 1) + round(late_s(random)), 60 * minutes))


def write_recording(
    folder: Path, site: Site, minutes: int, late: bool = False, days: int = 1
) -> list[Path]:
    """The arguments of `kinewave replay`: the site, the loop readings and the travel times."""
    paths = [folder / name for name in ("site", "loops.csv", "matches.csv")]
    if folder.exists():
        return paths
    save_site(site, paths[0])
    # Only what differs from the defaults, so that the released version can read it too.
    settings = "format_version = 1\ncell_length_m = 77.8\nunmapped_ramps = false\n"
    (paths[0] / "site.toml").write_text(settings)
    random, last = Random(0), ["received"] * late
    with paths[1].open("w", newline="") as first, paths[2].open("w", newline="") as second:
        loops, matches = csv.writer(first), csv.writer(second)
        loops.writerow(("time", *_LOOP_FIELDS, *last))
        matches.writerow(("time", *_MATCH_FIELDS, *last))
        for day in range(days):
            for minute, records in enumerate(minutes_of(site, minutes, START_S + 86_400 * day)):
                for fields in records:
                    received = [_received(minute, minutes, random)] if late else []
                    file = matches if "route_id" in fields else loops
                    file.writerow([*fields.values(), *received])
    return paths

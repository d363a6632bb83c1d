"""`kinewave simulate`: made-up traffic with its truth."""

import math
import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from kinewave.errors import InputError

_GENERATED = ("interchange", "region", "sumo")
_LOOPS_PER_KM = 2
_MONDAY_MORNING = "2026-03-02T06:30:00"


class Profile(StrEnum):
    rush = "rush"
    busy = "busy"
    daily = "daily"


def _number(metavar: str, lowest: float, highest: float, meaning: str) -> Any:
    def refuse_nan(value: float | None) -> float | None:
        if value is not None and math.isnan(value):
            raise typer.BadParameter("nan is not a number")
        return value

    return typer.Option(metavar=metavar, min=lowest, max=highest, help=meaning, callback=refuse_nan)


def simulate(
    source: Annotated[
        str, typer.Argument(metavar="SITE", help="A site's folder, or interchange, region or sumo.")
    ],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="A new folder to write to.")],
    minutes: Annotated[int, _number("N", 1, 527_040, "How long to simulate.")] = 120,
    start: Annotated[
        str, typer.Option(metavar="TIME", help="In the site's zone unless it names one.")
    ] = _MONDAY_MORNING,
    profile: Annotated[
        Profile | None, typer.Option(help="How demand changes. Default: rush.")
    ] = None,
    demand: Annotated[float, _number("FACTOR", 0, 3, "Multiplies all demand.")] = 1.0,
    incidents: Annotated[int, _number("N", 0, 10_000, "Blockages of 15 minutes.")] = 1,
    events: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Events that act on the true traffic.")
    ] = None,
    noise: Annotated[
        float | None, _number("FACTOR", 0, 10, "Multiplies the loops' noise. Default: 1.")
    ] = None,
    missing: Annotated[float, _number("PERCENT", 0, 100, "Readings that are lost.")] = 3.0,
    late: Annotated[float, _number("PERCENT", 0, 100, "Records up to 5 minutes late.")] = 3.0,
    latency: Annotated[float, _number("SECONDS", 0, 3600, "The most that the rest take.")] = 0.0,
    outages: Annotated[int, _number("N", 0, 100_000, "Detectors silent for 30 minutes.")] = 0,
    faults: Annotated[int, _number("N", 0, 100_000, "Detectors that start to read wrongly.")] = 0,
    by_lane: Annotated[bool, typer.Option("--by-lane", help="A reading for each lane.")] = False,
    probes: Annotated[
        float, _number("PERCENT", 0, 100, "Vehicles that report their speed every 30 s.")
    ] = 0.0,
    road_km: Annotated[
        float | None, _number("KM", 40, 20_000, "The region's size. Default: 264.")
    ] = None,
    detectors: Annotated[
        int | None,
        _number("N", 1, 100_000, "Evenly spread loops in place of the site's own detectors."),
    ] = None,
    seed: Annotated[int, _number("N", 0, 2**31 - 1, "Another seed gives another day.")] = 0,
) -> None:
    """Make traffic with known truth, to try a site or a method on.

    With the profile rush, demand climbs from 60% to the peak and falls back every two hours. busy
    stays above 82%, and daily follows the hour and the weekday. An incident takes 60% of the
    capacity; in SUMO a vehicle stalls.

    Loops err by 2.5 km/h and 5% of the flow. On each route 4% of the vehicles are matched, and 4%
    of those stop on the way. With the same seed, the sensors' options leave the traffic as it is.
    """
    if source != "region" and road_km:
        raise InputError("--road-km goes with `kinewave simulate region`")
    if source == "sumo" and (profile or events or noise is not None or detectors):
        raise InputError("--profile, --events, --noise and --detectors do not go with sumo")
    if source == "sumo" and probes:
        raise InputError("--probes does not go with sumo")
    if source not in _GENERATED and not Path(source).exists():
        raise InputError(f"{source} is neither a site's folder nor one of {', '.join(_GENERATED)}")

    from dataclasses import replace
    from zoneinfo import ZoneInfo

    from kinewave.feeds.files import read_files
    from kinewave.feeds.records import Event
    from kinewave.road.folder import load_site
    from kinewave.tables.times import format_time, parse_time
    from kinewave_replay.sumo.freeway import Freeway
    from kinewave_replay.synthetic import files
    from kinewave_replay.synthetic.conditions import Conditions
    from kinewave_replay.synthetic.experiment import Plan, write_sumo, write_twin
    from kinewave_replay.synthetic.networks import (
        build_interchange,
        build_region,
        spread_detectors,
    )
    from kinewave_replay.synthetic.sensors import Sensing

    freeway = Freeway(lane_flow_vph=demand * Freeway.lane_flow_vph)
    if source == "sumo":
        site = freeway.site()
    elif source == "interchange":
        site = build_interchange()
    elif source == "region":
        road_km = road_km or 264
        site = build_region(road_km, round(road_km * 592 / 264))
    else:
        site = load_site(source)
    length_km = sum(link.length_km for link in site.links)
    if not site.detectors and not detectors and not probes:
        detectors = math.ceil(length_km * _LOOPS_PER_KM)
        print(f"{source} has no detectors, so the simulation's copy gets {detectors:,} loops.")
    if detectors:
        # A calibration describes the detectors that it was made from.
        site = replace(site, detectors=spread_detectors(site.links, detectors), calibration={})

    noise = 1.0 if noise is None else noise
    sensing = Sensing(
        speed_noise_kmh=noise * Sensing.speed_noise_kmh,
        flow_noise_pct=noise * Sensing.flow_noise_pct,
        by_lane=by_lane,
        missing_share=missing / 100,
        latency_s=latency,
        late_share=late / 100,
        probe_share=probes / 100,
    )
    start_s = int(parse_time(start, ZoneInfo(site.settings.timezone), "--start"))
    plan = Plan(start_s, 60 * minutes, sensing, incidents, outages, faults, seed)
    if source == "sumo":
        happened = write_sumo(out, freeway, plan)
    else:
        listed = [
            x for x, _ in read_files([events] if events else [], site) if isinstance(x, Event)
        ]
        if events and not listed:
            raise InputError(f"{events} holds no event")
        conditions = Conditions((profile or Profile.rush).value, demand, events=tuple(listed))
        happened = write_twin(out, site, conditions, plan)

    print(
        f"Simulated {minutes:,} minutes on {length_km:,.1f} km with "
        f"{len(site.detectors):,} detectors into {out}."
    )
    for incident in happened[:10]:
        place = f"{incident.link_id} at km {incident.position_km:g}"
        print(f"Incident on {place} from {format_time(incident.start_s)}.")
    names = [files.LOOPS] * bool(site.detectors) + [files.MATCHES, files.PROBES]
    inputs = [out / name for name in names if (out / name).exists()]
    inputs += [events] if events else []
    print("Next:")
    for words in (
        ("replay", out / files.SITE, *inputs, "--out", out / "run"),
        ("score", out / "run", out),
    ):
        print("  kinewave", shlex.join(map(str, words)))


def register(app: typer.Typer) -> None:
    app.command()(simulate)

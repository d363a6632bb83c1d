"""Asks a real `kinewave serve` for its advice on a case, with only what a centre would know."""

import sys
import tempfile
from datetime import datetime
from pathlib import Path

from cases import FILLED_S
from roads import PERIOD_S

from kinewave.road.folder import save_site
from kinewave.road.network import Detector, Link, Settings, Site
from kinewave.tables.times import format_time

sys.path.append(str(Path(__file__).parents[2] / "tests"))

from support.processes import Served

START_S = 1_772_528_400  # SUMO's time 0: a Tuesday, 09:00 UTC
_WRECKS_KM = 0.1  # the length that an operator enters
_SETTINGS = (
    "kind",
    "link_id",
    "from_km",
    "to_km",
    "via_link_ids",
    "share",
    "speed_limit_kmh",
    "flow_vph",
    "min_flow_vph",
    "storage_veh",
)


def site_of(case):
    """Lanes and speed limits, but no capacities, turning shares or history."""
    links = case.network.links
    return Site(
        links=tuple(
            Link(
                x.link_id,
                x.from_node,
                x.to_node,
                x.length_m / 1000,
                x.lanes,
                x.speed_kmh,
                is_ramp=x.is_ramp,
            )
            for x in links.values()
        ),
        detectors=tuple(
            Detector(x.detector_id, x.link_id, x.position_m / 1000, links[x.link_id].lanes)
            for x in case.loops
        ),
        devices=tuple(case.devices),
        settings=Settings(unmapped_ramps=False),
    )


def ask(case, readings):
    """The best response, and its events with their times in SUMO's seconds."""
    with tempfile.TemporaryDirectory() as folder:
        site, data = Path(folder, "site"), Path(folder, "data")
        save_site(site_of(case), site)
        with Served(site, "--clock", "data", "--data", data) as served:
            _feed(served, case, readings)
            _post(served, "/v1/events", _closure(case))
            answer = _post(served, "/v1/advice", {})
    for warning in answer.get("warnings", ()):
        print(f"{case.seed}: the service warns: {warning}", file=sys.stderr)
    best = answer["alternatives"][0]
    return best, [_in_sumo_time(x) for x in best["events"]]


def _feed(served, case, readings):
    records = [
        {"time": _time(x.time_s), "detector_id": loop.detector_id, "period_s": PERIOD_S}
        | {
            name: round(value, 1)
            for name, value in x._asdict().items()
            if name != "time_s" and value is not None
        }
        for loop in case.loops
        for x in readings[loop.detector_id]
        if FILLED_S < x.time_s <= case.asked_s
    ]
    served.wait_until_ready()
    answer = _post(served, "/v1/readings", sorted(records, key=lambda x: x["time"]))
    if answer["rejected"]:
        raise RuntimeError(f"Readings were rejected: {answer['rejected'][:3]}")
    now = _time(case.asked_s)
    served.wait_until(lambda: served.get("/v1/estimates").json().get("time") == now, "the step")


def _closure(case):
    blockage = case.blockage
    to_km = round(blockage.position_m / 1000 + _WRECKS_KM / 2, 1)
    return {
        "event_id": "crash",
        "kind": "lane_closure",
        "link_id": blockage.link_id,
        "from_km": round(to_km - _WRECKS_KM, 1),
        "to_km": to_km,
        "lanes": len(blockage.lanes),
        "start": _time(blockage.start_s),
        "end": _time(case.guessed_end_s),
    }


def _post(served, path, body):
    answer = served.post(path, body)
    if not answer.is_success:
        raise RuntimeError(f"{path}: {answer.status_code} {answer.text[:500]}")
    return answer.json()


def _time(sumo_s):
    return format_time(START_S + sumo_s)


def _in_sumo_time(event):
    """Without its name and description, so that the same measures find the same cached run."""
    times = {
        f"{x}_s": round(datetime.fromisoformat(event[x]).timestamp() - START_S)
        for x in ("start", "end")
    }
    return {x: event[x] for x in _SETTINGS if event.get(x) is not None} | times

"""How long a planner's questions take by HTTP, and whether steps stay on time meanwhile."""

import sys
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import Failed, Row, duration
from region import START_S, minutes_of, region

from kinewave.estimation.simulation.diversions import chosen_detours
from kinewave.feeds.records import Event
from kinewave.road.folder import save_site
from kinewave.road.grid import Grid
from kinewave.road.network import Device, Site
from kinewave.tables.times import format_time
from kinewave_replay.synthetic.networks import build_road

_HOURLY_VPH = (600, 420, 350, 380, 650, 1500, 3300, 4400, 4300, 3500, 3100, 3100)
_HOURLY_VPH += (3200, 3300, 3600, 4200, 4500, 4400, 3500, 2600, 2050, 1700, 1350, 900)
_FIRST_MINUTES, _DAY_S = 15, 86_400
_CRASH_LINK = "A1-east-9"


def what_if(scratch: Path) -> Iterator[Row]:
    site, now_s = region(), START_S + 60 * _FIRST_MINUTES
    links = [link.link_id for link in site.links if link.lanes == 3][3::20][:5]
    closure = {"kind": "lane_closure", "lanes": 1, "end": format_time(now_s + 7200)}
    body = {
        "until": format_time(now_s + 4 * 3600),
        "alternatives": [{"events": [closure | {"link_id": x}]} for x in links],
    }
    work = "Five options over four hours, on the region"
    yield from _asked(scratch / "what-if", site, "/v1/scenarios", body, work, 3)


def with_devices(site: Site, link_id: str) -> Site:
    """The 30 that lie nearest upstream of a link, so that as many as possible bear on its queue."""
    grid = Grid(site)
    away_km = grid.distances_km(grid.cells_between(link_id)[-1:], 100, grid.previous_cells)
    links = [site.links[x] for x in dict.fromkeys(grid.link[list(away_km)].tolist())]
    main = [x.link_id for x in links if not x.is_ramp]
    entries = [x.link_id for x in links if "entry" in x.link_id]
    closure = Event(0, "", "lane_closure", link_id, 0)
    (mapped,) = chosen_detours(grid, [closure], 0.4)
    meter = {"min_flow_vph": 240.0, "max_flow_vph": 1800.0, "storage_veh": 60.0}
    off_map = {"max_share": 0.3, "to_link_id": link_id, "capacity_vph": 900.0}
    devices = [
        ("diversion", mapped.link_id, {"max_share": 0.4, "via_link_ids": mapped.via_link_ids}),
        *(("diversion", x, off_map | {"extra_min": 8.0 + n}) for n, x in enumerate(main[1:10:2])),
        *(("ramp_metering", x, meter) for x in entries[:10]),
        *(("shoulder_open", x, {}) for x in main[1:7]),
        *(("speed_limit", x, {"speed_limits_kmh": (50.0, 70.0, 90.0)}) for x in main[1:9]),
    ]
    assert len(devices) == 30
    return replace(
        site, devices=tuple(Device(str(n), *x[:2], **x[2]) for n, x in enumerate(devices))
    )


def advice(scratch: Path) -> Iterator[Row]:
    site, now_s = with_devices(region(), _CRASH_LINK), START_S + 60 * _FIRST_MINUTES
    crash = {"kind": "lane_closure", "link_id": _CRASH_LINK, "lanes": 2, "from_km": 0.4}
    body = {"events": [crash | {"to_km": 0.6, "end": format_time(now_s + 3600)}]}
    work = "Advice on an hour's closure of two lanes, with 30 devices on the region"
    yield from _asked(scratch / "advice", site, "/v1/advice", body, work, 5)


def work_windows(scratch: Path) -> Iterator[Row]:
    flow_vph = np.interp(np.arange(96) / 4, np.arange(24) + 0.5, _HOURLY_VPH, period=24).tolist()
    usual = {"flow_vph": dict.fromkeys(("weekday", "saturday", "sunday"), flow_vph)}
    site = build_road(30)
    site = replace(site, calibration={"detectors": {x.detector_id: usual for x in site.detectors}})
    body = {
        "events": [{"kind": "lane_closure", "link_id": "main", "lanes": 2, "from_km": 28.0}],
        "duration_min": 360,
        "earliest": format_time(START_S + 7 * _DAY_S),
        "latest": format_time(START_S + 14 * _DAY_S),
    }
    work = "A week's windows of six hours, on a road of 30 km"
    yield from _asked(scratch / "windows", site, "/v1/work-windows", body, work, 10)


def _renamed(events: list[dict]) -> list[dict]:
    return [x | {"description": uuid.uuid4().hex} for x in events]


def _asked(
    folder: Path, site: Site, path: str, body: dict, work: str, most_s: int
) -> Iterator[Row]:
    """The question is asked three times alone, and then while a step is fed every second."""
    sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
    from support.processes import Served

    save_site(site, folder / "site")
    minutes = enumerate(list(minutes_of(site, 90)), 1)
    with Served(folder / "site", clock="data", data=folder / "data") as served:

        def step_s() -> float:
            (minute, records), begun_s = next(minutes), time.perf_counter()
            served.post("/v1/readings", records).raise_for_status()
            steps = "kinewave_step_duration_seconds_count"
            served.wait_until(lambda: minute < 5 or served.metric(steps) >= minute)
            return time.perf_counter() - begun_s

        def answer_s() -> float:
            # A question that is asked again would be answered from memory.
            asked = body | {"events": _renamed(body["events"])} if "events" in body else body
            begun_s = time.perf_counter()
            if not (answer := served.post(path, asked)).is_success:
                raise Failed(answer.text)
            return time.perf_counter() - begun_s

        served.wait_until(lambda: served.get("/healthz").is_success)
        quiet_s = [step_s() for _ in range(_FIRST_MINUTES)][-5:]
        took_s = float(np.median([answer_s() for _ in range(3)]))
        yield Row(work, duration(took_s), "", "", f"{most_s} s", took_s <= most_s)
        with ThreadPoolExecutor(1) as pool:
            asking, busy_s = pool.submit(lambda: [answer_s() for _ in range(3)]), []
            while not asking.done():
                busy_s.append(step_s())
                time.sleep(1)
            asking.result()
        beside = f"with no question: {duration(max(quiet_s))}"
        yield Row("The slowest step meanwhile", duration(max(busy_s)), beside)

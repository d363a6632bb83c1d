"""The demo's road: the interchange, with named junctions, a way around its incident and devices."""

from dataclasses import replace

import numpy as np

from kinewave.road.geometry import line_length_km
from kinewave.road.network import Detector, Device, Junction, Link, Site
from kinewave_replay.synthetic.networks import build_interchange

INCIDENT_ROUTE, INCIDENT_LINK, INCIDENT_KM = "A2-north", "A2-north-7", 0.4
_OLD_ROAD = "old-road"
_BULGE_DEG = 0.018  # to the east, clear of the connectors
# Each motorway's junctions, in the order in which its first carriageway passes them.
_JUNCTIONS = {
    ("A2-north", "A2-south"): ("Northfield", "Hilltop"),
    ("A1-east", "A1-west"): ("Westbrook", "Eastgate"),
}
_DEVICES = (
    Device(
        "northfield-sign",
        "diversion",
        "A2-north-1",
        "Northfield",
        max_share=0.4,
        via_link_ids=("A2-north-exit-1", _OLD_ROAD, "A2-north-entry-2"),
    ),
    Device(
        "northfield-meter",
        "ramp_metering",
        "A2-north-entry-1",
        "Northfield entry",
        min_flow_vph=240,
        max_flow_vph=900,
        storage_veh=48,
    ),
    Device("hilltop-shoulder", "shoulder_open", INCIDENT_LINK, "Hilltop", lanes=1),
    Device(
        "northfield-gantry", "speed_limit", "A2-north-3", "Northfield", speed_limits_kmh=(60, 80)
    ),
    Device("crossing-gantry", "speed_limit", "A2-north-5", "Crossing", speed_limits_kmh=(60, 80)),
)


def build_demo_site() -> Site:
    site = build_interchange()
    links = {x.link_id: x for x in site.links}
    road = _old_road(links["A2-north-exit-1"], links["A2-north-entry-2"])
    return replace(
        site,
        links=(*site.links, road),
        detectors=(
            *site.detectors,
            *(Detector(f"{_OLD_ROAD}.{x}", _OLD_ROAD, float(x), road.lanes) for x in (1, 2, 3, 4)),
        ),
        # The dashboard opens on the first route.
        routes=tuple(sorted(site.routes, key=lambda x: x.route_id != INCIDENT_ROUTE)),
        junctions=tuple(
            Junction(name, f"{carriageway}-{number}", 0.0)
            for (there, back), names in _JUNCTIONS.items()
            for carriageway, passed in ((there, names), (back, names[::-1]))
            for name, number in zip(passed, (2, 8), strict=True)
        ),
        devices=_DEVICES,
    )


def _old_road(off: Link, on: Link) -> Link:
    share = np.linspace(0, 1, 25)
    points = np.linspace(off.geometry[-1], on.geometry[0], len(share))
    points[:, 0] += _BULGE_DEG * np.sin(np.pi * share)
    line = tuple((lon, lat) for lon, lat in points.round(6).tolist())
    length_km = round(line_length_km(line), 3)
    return Link(
        _OLD_ROAD,
        off.to_node,
        on.from_node,
        length_km,
        1,
        70.0,
        1800.0,
        name="Old Road",
        geometry=line,
    )

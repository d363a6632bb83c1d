"""The drivers, and a list of vehicles that is drawn once, so that runs compare the same trips."""

from typing import NamedTuple

import numpy as np
from lxml import etree
from roads import PERIOD_S, add

# What differs from SUMO's defaults, whose merges have no capacity drop. Cars leave a queue at a
# comfortable 1.3 m/s², not 2.6, and drivers change lanes into gaps a third of the safe size.
DRIVER = {"lcAssertive": 3, "accel": 1.3}
TRUCK = {"vClass": "truck", "length": 12, "maxSpeed": 25, "accel": 1.0}
TRUCK_SHARE = 0.05
_RUN_UP_M, _RUN_UP_MPS = 150, 20


class Vehicle(NamedTuple):
    wished_s: int  # its departure, if there is room
    way: tuple[str, ...]  # link ids
    is_truck: bool
    speed_factor: float
    reluctance: float  # from 0 to 1: it follows a diversion whose share is higher


class Blockage(NamedTuple):
    link_id: str
    position_m: int
    lanes: tuple[int, ...]  # counted from the right
    start_s: int
    end_s: int


def draw_vehicles(flows_vph, random):
    """Poisson arrivals. `flows_vph` has a flow for each period, by way."""
    vehicles = []
    for way, by_period in flows_vph.items():
        counts = random.poisson(np.asarray(by_period) * PERIOD_S / 3600)
        for period in np.repeat(np.arange(len(counts)), counts):
            vehicles.append(
                Vehicle(
                    wished_s=int(PERIOD_S * (period + random.random())),
                    way=way,
                    is_truck=random.random() < TRUCK_SHARE,
                    speed_factor=round(float(np.clip(random.normal(1, 0.08), 0.8, 1.2)), 3),
                    reluctance=random.random(),
                )
            )
    return sorted(vehicles, key=lambda x: x.wished_s)


def write_vehicles(network, vehicles, blockage, driver, folder):
    """Writes vehicles.xml. A vehicle's id is its place in the list."""
    root = etree.Element("routes")
    add(root, "vType", id="car", **driver)
    add(root, "vType", id="truck", **driver | TRUCK)
    add(root, "vType", id="wreck", lcSpeedGain=0, lcKeepRight=0, lcCooperative=-1)
    for way in dict.fromkeys(x.way for x in vehicles):
        add(root, "route", id="+".join(way), edges=" ".join(network.route(way)))
    for number, x in enumerate(vehicles):
        if blockage and x.wished_s >= blockage.start_s:  # SUMO wants them in the order of time.
            _add_wrecks(root, network, blockage)
            blockage = None
        add(
            root,
            "vehicle",
            id=number,
            depart=x.wished_s,
            route="+".join(x.way),
            type="truck" if x.is_truck else "car",
            speedFactor=x.speed_factor,
            departLane="best",
            departSpeed="avg",
            departPos="base" if network.links[x.way[0]].is_ramp else "last",
        )
    etree.ElementTree(root).write(folder / "vehicles.xml")


def _add_wrecks(root, network, blockage):
    """They appear in the traffic, brake, stand side by side and vanish at the end."""
    lanes, along_m = network.lanes_at(blockage.link_id, blockage.position_m)
    for lane in blockage.lanes:
        edge, _, index = lanes[lane].rpartition("_")
        wreck = add(
            root,
            "vehicle",
            id=f"wreck{lane}",
            type="wreck",
            depart=blockage.start_s,
            departLane=index,
            departPos=along_m - _RUN_UP_M,
            departSpeed=_RUN_UP_MPS,
            arrivalPos=along_m + 1,
            insertionChecks="collision",
        )
        add(wreck, "route", edges=edge)
        add(wreck, "stop", lane=lanes[lane], endPos=along_m, until=blockage.end_s)

"""One run of SUMO under a controller, until the road is empty."""

import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from roads import PERIOD_S, write_network
from vehicles import DRIVER, write_vehicles

from kinewave.tables.xml import iter_elements
from kinewave_replay.sumo.run import sumo_programs

sys.path.append(str(sumo_programs().parent / "tools"))

import traci

_LONGEST_DRAIN_S = 3 * 3600
# Nobody is teleported or dropped, so a deadlock ends the run with an error.
_OPTIONS = (
    "-n net.xml -r vehicles.xml -a loops.add.xml --tripinfo-output trips.xml --no-step-log "
    "--time-to-teleport -1 --collision.action none -W -X never"
)


class Reading(NamedTuple):
    """Of all lanes, over the period that ends at `time_s`."""

    time_s: int
    flow_vph: float
    speed_kmh: float | None
    occupancy_pct: float


class Run(NamedTuple):
    wished_s: np.ndarray
    arrival_s: np.ndarray
    standing_s: np.ndarray
    readings: dict[str, list[Reading]]

    def time_spent_veh_h(self, from_s=0):
        """From the wished departure, so the wait to enter counts too."""
        return float((self.arrival_s - self.wished_s.clip(from_s)).clip(0).sum() / 3600)


def simulate(network, loops, vehicles, seed, control, blockage=None, driver=DRIVER):
    """`control(sumo, time_s)` acts, and says in how many seconds it wants to act again."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_network(network, loops, folder)
        write_vehicles(network, vehicles, blockage, driver, folder)
        port = traci.getFreeSocketPort()
        command = [sumo_programs() / "sumo", *_OPTIONS.split(), f"--seed={seed}"]
        with subprocess.Popen([*command, f"--remote-port={port}"], cwd=folder) as process:
            try:
                sumo = _connect(port, process)
                _drive(sumo, network, control, vehicles[-1].wished_s)
                sumo.close()
            finally:
                process.kill()
        wished_s = np.array([x.wished_s for x in vehicles])
        return Run(wished_s, *_read_trips(folder, len(vehicles)), _read_loops(folder))


def _connect(port, process):
    """TraCI's own retries print, and stdout cannot be silenced for one thread alone."""
    for _ in range(600):
        with suppress(traci.FatalTraCIError):
            return traci.connect(port, 0, "127.0.0.1", process)
        time.sleep(0.05)
    raise TimeoutError(f"SUMO did not listen on port {port} within 30 s.")


def _drive(sumo, network, control, last_departure_s):
    for link in network.links.values():
        if link.metered:
            sumo.trafficlight.setRedYellowGreenState(f"{link.link_id}.released", "G")
        if link.shoulder:
            sumo.lane.setAllowed(f"{link.link_id}.body_0", ["emergency"])
    time_s = 0
    while time_s <= last_departure_s or sumo.simulation.getMinExpectedNumber():
        if time_s > last_departure_s + _LONGEST_DRAIN_S:
            raise RuntimeError("The road does not empty: SUMO is in a deadlock.")
        time_s += control(sumo, time_s)
        sumo.simulationStep(float(time_s))


def no_control(sumo, time_s):
    return PERIOD_S


def _read_trips(folder, count):
    arrival_s, standing_s = np.full((2, count), np.nan)
    for trip in iter_elements(folder / "trips.xml", "tripinfo"):
        if trip.get("vType") != "wreck":
            number = int(trip.get("id"))
            arrival_s[number], standing_s[number] = trip.get("arrival"), trip.get("waitingTime")
    if np.isnan(arrival_s).any():
        raise RuntimeError("SUMO lost a vehicle.")
    return arrival_s, standing_s


def _read_loops(folder):
    lanes = defaultdict(list)
    for x in iter_elements(folder / "loops.xml", "interval"):
        key = x.get("id").rpartition("_")[0], round(float(x.get("end")))
        lanes[key].append([float(x.get(name)) for name in ("nVehContrib", "speed", "occupancy")])
    readings = defaultdict(list)
    for (detector_id, time_s), rows in lanes.items():
        count, speed_mps, occupancy_pct = np.transpose(rows)
        speed_kmh = 3.6 * float(np.average(speed_mps, weights=count)) if count.any() else None
        flow_vph = float(count.sum()) * 3600 / PERIOD_S
        readings[detector_id].append(
            Reading(time_s, flow_vph, speed_kmh, float(occupancy_pct.mean()))
        )
    return dict(readings)

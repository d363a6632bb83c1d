"""A whole simulated run, written to a folder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np

from kinewave.errors import InputError
from kinewave.road.folder import save_site
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.traffic.field import Traffic
from kinewave.writing.outputs import is_new_or_empty, writing_into
from kinewave_replay.sumo.freeway import Freeway, Stall
from kinewave_replay.sumo.run import run_sumo
from kinewave_replay.synthetic import files
from kinewave_replay.synthetic.conditions import Conditions, Incident
from kinewave_replay.synthetic.sensors import DetectorFault, FaultKind, Sensing
from kinewave_replay.synthetic.simulation import Simulation
from kinewave_replay.synthetic.trips import Trip

_INCIDENT_S = 900
_OUTAGE_S = 1800


@dataclass(frozen=True)
class Plan:
    start_s: int
    duration_s: int
    sensing: Sensing
    incidents: int = 0
    outages: int = 0
    faults: int = 0
    seed: int = 0

    def incident_times_s(self) -> list[int]:
        """Since the start: evenly spread, on whole minutes, the first after some normal traffic."""
        shares = (np.arange(self.incidents) + 0.8) / (self.incidents + 1)
        return [60 * round(share * self.duration_s / 60) for share in shares.tolist()]

    def sensing_on(self, site: Site) -> Sensing:
        """With the outages and faults given to detectors picked at random."""
        wanted = self.outages + self.faults
        if wanted > len(site.detectors):
            raise InputError(
                f"--outages and --faults ask for {wanted} detectors, and the site has "
                f"{len(site.detectors)}"
            )
        random = np.random.default_rng([self.seed, 1])
        kinds = [kind for kind in get_args(FaultKind) if kind != "silent"]
        end_s, faults = self.start_s + self.duration_s, []
        for number, index in enumerate(random.permutation(len(site.detectors))[:wanted]):
            name = site.detectors[index].detector_id
            from_s = self.start_s + 60 * int(random.uniform(0.1, 0.5) * self.duration_s / 60)
            faults.append(
                DetectorFault(name, "silent", from_s, min(from_s + _OUTAGE_S, end_s))
                if number < self.outages
                else DetectorFault(name, kinds[(number - self.outages) % len(kinds)], from_s, end_s)
            )
        return replace(self.sensing, faults=tuple(faults))


def write_twin(folder: Path, site: Site, conditions: Conditions, plan: Plan) -> list[Incident]:
    """Traffic from the estimator's own model. Memory does not grow with the records."""
    _check_new(folder)
    sensing = plan.sensing_on(site)
    simulation = Simulation(site, plan.start_s, conditions, sensing, plan.seed)
    incidents = [
        simulation.incident_at(simulation.time_s + after_s, _INCIDENT_S)
        for after_s in plan.incident_times_s()
    ]
    for incident in incidents:
        simulation.add_incident(incident)
    with writing_into(folder, last=files.SITE) as draft:
        save_site(site, draft / files.SITE)
        trips: list[Trip] = []
        with files.InputFiles(draft, bool(site.routes), bool(sensing.probe_share)) as inputs:

            def steps() -> Iterator[Traffic]:
                for _ in range(max(1, plan.duration_s // site.settings.step_s)):
                    tick = simulation.step()
                    inputs.write(tick.records)
                    trips.extend(tick.trips)
                    yield tick.truth

            files.write_truth(draft, simulation.grid, steps())
            inputs.write(simulation.flush())
        files.write_trips(draft, trips)
        files.write_mishaps(draft, incidents, sensing.faults)
    return incidents


def write_sumo(folder: Path, freeway: Freeway, plan: Plan) -> list[Incident]:
    """Traffic from SUMO, in which each incident is a vehicle that stalls in the right lane."""
    _check_new(folder)
    sensing = plan.sensing_on(freeway.site())
    random = np.random.default_rng([plan.seed, 2])
    stalls = [
        Stall(round(random.uniform(0.25, 0.85) * freeway.length_km, 2), after_s, _INCIDENT_S)
        for after_s in plan.incident_times_s()
    ]
    freeway = replace(freeway, stalls=tuple(stalls))
    with writing_into(folder, last=files.SITE) as draft:
        run = run_sumo(freeway, draft / "sumo", plan.start_s, plan.duration_s, sensing, plan.seed)
        save_site(run.site, draft / files.SITE)
        with files.InputFiles(draft, with_matches=True) as inputs:
            inputs.write(run.records)
        files.write_truth(draft, Grid(run.site), run.truth)
        files.write_trips(draft, run.trips)
        files.write_mishaps(draft, run.incidents, sensing.faults)
    return run.incidents


def _check_new(folder: Path) -> None:
    if not is_new_or_empty(folder):
        raise InputError(f"{folder} exists and is not an empty folder: choose another --out")

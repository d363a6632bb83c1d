"""SUMO's runs of a case, kept in a folder."""

import ast
import hashlib
import json
import pickle
from importlib.metadata import version
from pathlib import Path

from measures import Measures
from simulation import simulate


def _code(*modules):
    return [ast.dump(ast.parse(Path(__file__).with_name(f"{x}.py").read_bytes())) for x in modules]


# A run is made again when the code that decides it changes.
_OF_TRAFFIC = _code("cases", "roads", "simulation", "vehicles")
_OF_MEASURES = _code("measures", "meter")


def run_case(case, cache, events=(), blocked=True):
    code = _OF_TRAFFIC + _OF_MEASURES * bool(events)
    key = json.dumps([code, version("eclipse-sumo"), events, blocked], sort_keys=True)
    path = cache / f"{case.seed}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.pickle"
    if not path.exists():
        vehicles = case.vehicles()
        control, blockage = Measures(case, vehicles, events), case.blockage if blocked else None
        run = simulate(case.network, case.loops, vehicles, case.seed, control, blockage)
        cache.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        draft.write_bytes(pickle.dumps(run))
        draft.replace(path)
    return pickle.loads(path.read_bytes())


def saving_veh_h(case, cache, events):
    """What the events save against doing nothing."""
    nothing, replay = run_case(case, cache), run_case(case, cache, events)
    before = nothing.arrival_s <= case.asked_s
    if (nothing.arrival_s != replay.arrival_s)[before].any():
        raise RuntimeError("The two runs differ before the moment of asking.")
    return nothing.time_spent_veh_h(case.asked_s) - replay.time_spent_veh_h(case.asked_s)

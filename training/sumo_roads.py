"""Freeways in SUMO, for what no real road shows: the traffic at every place and second."""

import tempfile
from pathlib import Path

import numpy as np

from kinewave_replay.sumo.freeway import Freeway, Stall
from kinewave_replay.sumo.run import run_sumo

STEP_S, DURATION_S = 5, 4800
START_S = 1_700_000_100


def simulated(seed, folder):
    """The file with this run's `lanes`, and its `speed_kmh` and `flow_vph` by step and 100 m.

    A run takes half a minute, so one that the folder already holds is not made again.
    """
    path, random = Path(folder, f"sumo-{seed}.npz"), np.random.default_rng(seed)
    if path.exists():
        return path
    lanes, length_km = int(random.choice([2, 2, 3])), int(random.integers(7, 11))
    stalls = tuple(
        Stall(
            position_km=random.uniform(0.4, 0.97) * length_km,
            after_s=random.uniform(300, DURATION_S - 1200),
            duration_s=random.choice([45, 90, 180, 400, 900, 1500]),
        )
        for _ in range(random.integers(4))
    )
    freeway = Freeway(
        length_km=length_km,
        lanes=lanes,
        speed_limit_kmh=random.uniform(100, 130),
        lane_flow_vph=random.uniform(1450, 2050),
        ramp_flow_vph=random.uniform(400, 1200),
        truck_share=random.uniform(0.02, 0.15),
        spacing_km=length_km,
        step_s=STEP_S,
        period_s=300,
        stalls=stalls,
    )
    with tempfile.TemporaryDirectory() as scratch:
        truth = run_sumo(freeway, Path(scratch), START_S, DURATION_S, seed=seed).truth
    fields = {name: [getattr(x, name) for x in truth] for name in ("speed_kmh", "flow_vph")}
    np.savez(path, lanes=lanes, **fields)
    return path

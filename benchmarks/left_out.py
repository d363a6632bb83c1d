"""What the estimate's fitted values cost on a road that had no say in them.

    python benchmarks/left_out.py cases/a13 cases/a2 cases/i210 cases/i210-ramps ...

Each value is tried a quarter lower and a third higher. For each road in turn, the other roads then
choose among the three, and the road is replayed with their choices. Cases whose names agree up to
the first hyphen are one road. The model's design is not chosen again, so some bias remains.
"""

import argparse
import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from cases import INPUTS, Case, at_truth
from refit import module_of

import kinewave
import kinewave_replay

FACTORS = (1, 3 / 4, 4 / 3)
VALUES = {
    "settings": ("model_noise", "localization_gaps"),
    "fusion": ("JAM_BELOW_KMH", "WAVE_MIN", "READING_VARIANCE"),
    "ensemble": ("DENSITY_SHARE", "WIDTH_SPREAD", "TRIMMED_SHARE"),
    "sensing": ("SPEED_ERROR_KMH", "OCCUPANCY_WEIGHT"),
}
PRESENT = {
    (part, name): getattr(module_of(part), name)
    for part, names in VALUES.items()
    if part != "settings"
    for name in names
}


def speed_error_kmh(folder, case, factors):
    """`factors` maps some of the names to what their values are multiplied by."""
    logging.disable(logging.WARNING)
    for (part, name), value in PRESENT.items():
        setattr(module_of(part), name, value * factors.get(name, 1))
    site = kinewave.load_site(folder)
    moved = {x: getattr(site.settings, x) * factors.get(x, 1) for x in VALUES["settings"]}
    site = replace(site, settings=replace(site.settings, **moved))
    options = {"forecasts": False, "threads": 1, "progress": False}
    run = kinewave_replay.replay(site, *case.files(*INPUTS), **options)
    truth = case.table("truth_speed")
    (speed_kmh,) = at_truth(run.estimates.to_pandas(), truth, ["speed_kmh"])
    return np.nanmean(np.abs(speed_kmh - truth.speed_kmh))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="+", type=Case)
    cases = parser.parse_args().cases
    roads = np.array([case.name.partition("-")[0] for case in cases])
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        sites = list(pool.map(Case.make_site, cases, [Path(scratch, x.name) for x in cases]))

        def errors(each_factors):
            return pool.map(speed_error_kmh, sites, cases, each_factors)

        present_kmh, chosen = np.array(list(errors([{}] * len(cases)))), [{} for _ in cases]
        for name in (name for names in VALUES.values() for name in names):
            trials = [errors([{name: factor}] * len(cases)) for factor in FACTORS[1:]]
            shares = np.array([present_kmh, *map(list, trials)]) / present_kmh
            print(name, shares[1:].round(3).tolist(), flush=True)
            for road, own in zip(roads, chosen, strict=True):
                own[name] = FACTORS[shares[:, roads != road].mean(axis=1).argmin()]
        print("| Case | Speed error (km/h) | Left out | Factor |\n|---|---|---|---|")
        for case, before, after in zip(cases, present_kmh, errors(chosen), strict=True):
            print(f"| {case.name} | {before:.2f} | {after:.2f} | {after / before:.3f} |")


if __name__ == "__main__":
    main()

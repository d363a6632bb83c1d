"""What a fault in a real road's detectors costs: the speed error with it, over that without.

    python benchmarks/spoil.py cases/a13 cases/i880 ...

Each fault is put on detectors that are spread along the scored part of the road. The site is not
calibrated, so the service must find out by itself. benchmarks/cases.py describes a case's folder.
"""

import argparse
import logging
import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from cases import INPUTS, Case, at_truth

import kinewave
import kinewave_replay


def stuck_lane(site, loops, chosen):
    """Inside the total: it counts nothing, and is always covered."""
    lanes = loops.detector_id.map({x.detector_id: x.lanes or 3 for x in site.detectors})
    share = loops.detector_id.isin(chosen) / lanes
    loops = loops.assign(flow_vph=loops.flow_vph * (1 - share))
    if "occupancy_pct" in loops:
        loops["occupancy_pct"] += share * (100 - loops.occupancy_pct)
    return site, loops


def stuck_single_loops(site, loops, chosen):
    """The same in two neighbours, which give no speed."""
    in_order = [x.detector_id for x in sorted(site.detectors, key=lambda x: x.position_km)]
    pairs = [*chosen, *(x for x, ahead in pairwise(in_order) if ahead in chosen)]
    if "speed_kmh" in loops and "occupancy_pct" in loops:
        single = loops.detector_id.isin(pairs) & loops.occupancy_pct.notna()
        loops = loops.assign(speed_kmh=loops.speed_kmh.mask(single))
    return stuck_lane(site, loops, pairs)


def count_bias(site, loops, chosen):
    return site, loops.assign(flow_vph=loops.flow_vph * (1 - 0.15 * loops.detector_id.isin(chosen)))


def misplaced(site, loops, chosen):
    def moved(detector):
        km = detector.position_km + 0.3
        on = [x for x in site.links if x.start_km <= km <= x.start_km + x.length_km]
        return replace(detector, link_id=on[0].link_id, position_km=km) if on else detector

    detectors = tuple(moved(x) if x.detector_id in chosen else x for x in site.detectors)
    return replace(site, detectors=detectors), loops


def dead(site, loops, chosen):
    return site, loops[~loops.detector_id.isin(chosen)]


# Each fault, and one in how many detectors has it.
FAULTS = {
    "stuck lane": (stuck_lane, 5),
    "two stuck single loops": (stuck_single_loops, 8),
    "15% fewer counted": (count_bias, 5),
    "300 m misplaced": (misplaced, 5),
    "dead": (dead, 3),
}


def error_kmh(case, site, loops):
    others = case.files(*(name for name in INPUTS if name != "loops"))
    run = kinewave_replay.replay(site, loops, *others, forecasts=False, threads=1, progress=False)
    truth = case.table("truth_speed")
    return np.abs(
        at_truth(run.estimates.to_pandas(), truth, ["speed_kmh"])[0] - truth.speed_kmh
    ).mean()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="+", type=Case, help="corridors with counts")
    logging.disable(logging.WARNING)
    for case in parser.parse_args().cases:
        with tempfile.TemporaryDirectory() as folder:
            site = kinewave.load_site(case.make_site(Path(folder, "site"), calibrated=False))
        loops = pd.read_csv(*case.files("loops"), dtype={"detector_id": str})
        km = case.table("truth_speed").position_km
        in_order = sorted(site.detectors, key=lambda x: x.position_km)
        scored = [x.detector_id for x in in_order if km.min() <= x.position_km <= km.max()]
        sound_kmh = error_kmh(case, site, loops)
        costs = (
            f"{name} {error_kmh(case, *spoil(site, loops, scored[1::every])) / sound_kmh - 1:+.1%}"
            for name, (spoil, every) in FAULTS.items()
        )
        print(f"{case.name}, {sound_kmh:.2f} km/h: {', '.join(costs)}", flush=True)


if __name__ == "__main__":
    main()

"""How often `calibrate` finds a misplaced detector that was planted, and how often it errs.

    python benchmarks/misplaced.py FOLDER

FOLDER holds roads as training/corpus.py describes them. Two roads whose names differ only in a
last `-n` and `-s`, or `-e` and `-w`, are the two carriageways of one.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from kinewave.calibration.places import find_misplaced
from kinewave.calibration.screened import holes_expected
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Detector, Link, Settings, Site

sys.path.insert(0, str(Path(__file__).parents[1] / "training"))
from corpus import read_road, road_folders

# The thresholds were chosen on these, so they are scored apart.
TUNED_ON = (
    *("amsterdam-a10", "amsterdam-a2", "illinois-i57", "pemsd7-405", "pemsd7-10-", "portland"),
    *("taiwan-f5-loops", "taiwan-f1-s"),
)
OPPOSITE = {"n": "s", "s": "n", "e": "w", "w": "e"}
SHIFTS_KM = ((0.5, 1), (1, 2), (2, 5), (5, 20))
DAYS, TRIALS = 14, 8


def two_weeks(folder):
    """Positions, dates, and [speed or flow, day, period, detector]."""
    road = read_road(folder)
    heard = np.isfinite(road.speed_kmh).mean(axis=(1, 2))
    days = np.flatnonzero(heard >= 0.6 * heard.max())[-DAYS:]
    tables = np.array([road.speed_kmh[days], road.flow_vph[days]], np.float32)
    return road.position_km - road.position_km[0], road.dates[days], tables


def findings(tables, *carriageways_km):
    links, detectors = [], []
    for name, places_km in zip("ab", carriageways_km, strict=False):
        links.append(Link(name, f"{name}0", f"{name}1", places_km.max() + 0.1))
        detectors += [Detector(f"{name}{n}", name, km) for n, km in enumerate(places_km.tolist())]
    site = Site(tuple(links), tuple(detectors), settings=Settings(cell_length_m=1000))
    _, days, periods, count = tables.shape
    hour = np.tile(np.arange(periods) * 24 / periods, days)
    return find_misplaced(Chains(Grid(site)), *tables.reshape(2, -1, count), hour, 300)


def planted(km, tables, other, random):
    """The fault's name, the findings, the detectors at fault, and the first one's true place."""
    for _ in range(TRIALS):
        one, two = random.choice(len(km), 2, replace=False)
        for least_km, most_km in SHIFTS_KM:
            wrong_km = km.copy()
            wrong_km[one] += random.choice([-1, 1]) * random.uniform(least_km, most_km)
            if 0 <= wrong_km[one] <= km[-1]:
                passed = np.searchsorted(np.delete(km, one), wrong_km[one]) - one
                name = f"moved {least_km} to {most_km} km" + ("" if passed else ", passing none")
                yield name, findings(tables, wrong_km), {one}, km[one]
        wrong_km = km.copy()
        wrong_km[[one, two]] = km[[two, one]]
        name = "swapped with " + ("a neighbour" if abs(one - two) == 1 else "another")
        yield name, findings(tables, wrong_km), {one, two}, None
        if other:
            other_km, theirs = other
            facing = np.abs(other_km / other_km[-1] - (1 - km[one] / km[-1])).argmin()
            both = np.concatenate([tables, theirs], axis=-1)
            pair = [one, len(km) + facing]
            both[..., pair] = both[..., pair[::-1]]
            yield "other carriageway, in the site", findings(both, km, other_km), set(pair), None
            yield "other carriageway, not in it", findings(both[..., : len(km)], km), {one}, None


def score(roads):
    tally, errors_km, blamed = defaultdict(list), [], []
    for name, (km, dates, tables) in roads.items():
        untouched = findings(tables, km)
        tally["untouched detectors"] += [
            (x in untouched, x in untouched and untouched[x].is_left_out) for x in range(len(km))
        ]
        for finding in untouched.values():
            print(f"  {name}: {finding}")
        other = None
        if facing := roads.get(name[:-1] + OPPOSITE.get(name[-1], "?")):
            shared, ours, theirs = np.intersect1d(dates, facing[1], return_indices=True)
            if len(shared) > len(dates) / 2:
                tables, other = tables[:, ours], (facing[0], facing[2][:, theirs])
        for fault, found, wrong, true_km in planted(km, tables, other, np.random.default_rng(0)):
            own = [found[x] for x in wrong if x in found]
            tally[fault].append((bool(own), any(x.is_left_out for x in own)))
            sound = [found[x] for x in set(found) - wrong - set(untouched) if x < len(km)]
            blamed.append((bool(sound), any(x.is_left_out for x in sound)))
            if true_km is not None and own and own[0].fits:
                errors_km.append(abs(own[0].fits.position_km - true_km))
    for fault, hits in sorted(tally.items()):
        named, left_out = np.mean(hits, axis=0)
        print(f"{fault:34}{len(hits):4} tried, {named:6.1%} named, {left_out:6.1%} left out")
    named, left_out = np.mean(blamed, axis=0)
    print(f"A sound detector was named in {named:.1%} of trials, and left out in {left_out:.1%}.")
    median_km, high_km = np.quantile(errors_km, [0.5, 0.9])
    print(f"The proposed place is off by {median_km:.1f} km (median), and {high_km:.1f} km (90%).")


if __name__ == "__main__":
    with holes_expected():
        every = {x.name: two_weeks(x) for x in road_folders(sys.argv[1:])}
        for is_tuned, title in ((True, "Roads that chose the thresholds"), (False, "Other roads")):
            print(title)
            if some := {x: y for x, y in every.items() if x.startswith(TUNED_ON) == is_tuned}:
                score(some)

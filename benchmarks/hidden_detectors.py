"""The estimate at detectors that Kinewave was not shown, over a corpus of real roads.

    python benchmarks/hidden_detectors.py CORPUS --out now.csv [--against earlier.csv]

Each road is replayed without every second detector, and again without every third, on two of its
busier days. training/corpus.py describes a road's folder. Only released functions are used, so
PYTHONPATH may point to another release, and --against then compares the two.
"""

import argparse
import json
import logging
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import KINEWAVE, at_truth, seconds

import kinewave
import kinewave_replay

STRIDES = (2, 3)
DAY_QUANTILES = (0.7, 0.9)  # of a road's days, by how much queue they had
QUEUE_KMH, ONE_PLACE_KM = 60, 0.05
SPEEDS = ("speed_kmh", "speed_lo_kmh", "speed_hi_kmh")


def busy_days(folder, facts, history_days):
    """The records of the days to replay, and of the days before the first of them."""
    loops = pd.read_parquet(folder / "loops.parquet").astype({"detector_id": str})
    local = pd.to_datetime(loops.time, utc=True).dt.tz_convert(facts["timezone"])
    day = (local.dt.tz_localize(None) - pd.Timedelta("1s")).dt.floor("D")
    queues = (loops.speed_kmh < QUEUE_KMH).groupby(day).sum()
    history_days = min(history_days, len(queues) // 2)
    ranked = queues[history_days:].sort_values(kind="stable").index
    chosen = ranked[[int(x * len(ranked)) for x in DAY_QUANTILES]]
    earlier = queues.index[queues.index < chosen.min()][::-1][:history_days]
    return loops[day.isin(chosen)], loops[day.isin(earlier)]


def by_step(loops, step_s):
    """Each detector's mean speed over each step."""
    time_s = np.ceil(seconds(loops.time) / step_s) * step_s
    pace = (1 / loops.speed_kmh.clip(1)).groupby([time_s, loops.position_km]).mean()
    return (1 / pace).dropna().reset_index()


def score(folder, history_days, hindsight):
    logging.disable(logging.WARNING)
    facts = json.loads((folder / "road.json").read_text())
    step_s = 60 if facts["step_s"] <= 60 else 300
    loops, history = busy_days(folder, facts, history_days)
    detectors = pd.read_csv(folder / "detectors.csv", dtype={"detector_id": str})
    detectors = detectors[["detector_id", "position_km", "lanes"]].sort_values("position_km")
    # Those at one place are hidden together, or each would give the other away.
    place = (detectors.position_km.diff() > ONE_PLACE_KM).cumsum()
    rows = []
    for stride in STRIDES:
        is_hidden = (place % stride == 1) & (place < place.max())
        shown = detectors[~is_hidden].astype({"lanes": "Int64"})
        with tempfile.TemporaryDirectory() as scratch:
            site, paths = Path(scratch, "site"), [Path(scratch, f"{x}.csv") for x in range(3)]
            for path, table in zip(paths, (shown, history, loops), strict=True):
                table[table.detector_id.isin(shown.detector_id)].to_csv(path, index=False)
            clock = "--timezone", facts["timezone"], "--step", str(step_s)
            commands = [("init", "corridor", paths[0], *clock, "--out", site)]
            for words in commands + [("calibrate", site, paths[1])] * bool(history_days):
                subprocess.run([*KINEWAVE, *words], check=True, capture_output=True)
            options = {"forecasts": False, "threads": 1, "progress": False, "hindsight": hindsight}
            run = kinewave_replay.replay(kinewave.load_site(site), paths[2], **options)
        truth = by_step(loops.merge(detectors[is_hidden]), step_s)
        found = at_truth(run.estimates.to_pandas(), truth, SPEEDS)
        speed_kmh, low_kmh, high_kmh = found[:, (known := np.isfinite(found[0]))]
        came_kmh = truth.speed_kmh.to_numpy()[known]
        miss_kmh, held = (
            np.abs(speed_kmh - came_kmh),
            (low_kmh <= came_kmh) & (came_kmh <= high_kmh),
        )
        rows.append(
            pd.DataFrame({"miss": miss_kmh, "held": 100.0 * held, "queue": came_kmh < QUEUE_KMH})
        )
    rows = pd.concat(rows)
    return {
        "road": folder.name,
        "error_kmh": rows.miss.mean(),
        "queue_error_kmh": rows.miss[rows.queue].mean(),
        "held_in_queues_pct": rows.held[rows.queue].mean(),
        "held_in_free_flow_pct": rows.held[~rows.queue].mean(),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], metavar="PREFIX")
    parser.add_argument("--history-days", type=int, default=0, help="calibrate on so many first")
    parser.add_argument("--hindsight", action="store_true")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--against", type=Path, help="what --out wrote for another release")
    given = parser.parse_args()
    folders = sorted(x.parent for x in given.corpus.glob("*/road.json"))
    if not (folders := [x for x in folders if x.name.startswith(tuple(given.only))]):
        parser.error("no road was found")
    with ProcessPoolExecutor() as pool:
        each = partial(score, history_days=given.history_days, hindsight=given.hindsight)
        table = pd.DataFrame(pool.map(each, folders)).set_index("road")
    if given.out:
        table.to_csv(given.out)
    if given.against:
        earlier = pd.read_csv(given.against, index_col="road")
        table["ratio"] = table.error_kmh / earlier.error_kmh
        table["queue_ratio"] = table.queue_error_kmh / earlier.queue_error_kmh
    means = table.groupby(table.index.str.split("-").str[0]).mean()
    means.loc["all roads"] = table.mean()
    print(table.round(3).to_string(), means.round(3).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()

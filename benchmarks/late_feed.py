"""What it costs in accuracy, and in the time to an alert, that stragglers wait.

python benchmarks/late_feed.py estimates CASE...
python benchmarks/late_feed.py alerts [--blockages 40] [--seed 1000]

Records are 20 to 100 s late, and 3% of them up to ten minutes more.
"""

import argparse
import tempfile
from pathlib import Path
from random import Random

import msgspec
import numpy as np
import pandas as pd
from cases import INPUTS, Case, at_truth
from incidents import TWINS, twin_day
from speed.region import late_s

from kinewave.estimation.core.results import Alert
from kinewave.estimation.estimator import Estimator
from kinewave.feeds.files import read_files
from kinewave.road.folder import load_site
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Arrival
from kinewave.stream.regions.scheduler import Scheduler
from kinewave.stream.routing.batcher import Batcher
from kinewave_replay.player.timeline import batches
from kinewave_replay.player.to_files import replay_records

QUEUE_KMH = 60


def delayed(records, seed):
    random = Random(seed)
    return [(x, x.time_s + late_s(random)) for x in records]


def compare_estimates(case, folder):
    site = load_site(case.make_site(folder / "site"))
    records = [record for record, _ in read_files(case.files(*INPUTS), site)]
    runs = []
    for arrivals in ([(x, None) for x in records], delayed(records, 0)):
        replay_records(site, arrivals, folder / "run", with_forecasts=False, with_progress=False)
        runs.append(pd.read_parquet(folder / "run" / "estimates.parquet"))
    both = pd.merge(*runs, on=["time", "link_id", "from_km"], suffixes=("", "_late"))
    apart_kmh = (both.speed_kmh - both.speed_kmh_late).abs()
    queued_kmh = apart_kmh[both.speed_kmh < QUEUE_KMH]
    truth = case.table("truth_speed")
    errors_kmh = np.abs([at_truth(x, truth, ["speed_kmh"])[0] - truth.speed_kmh for x in runs])
    final_kmh, provisional_kmh = errors_kmh[:, np.isfinite(errors_kmh).all(0)].mean(1)
    figures = apart_kmh.mean(), queued_kmh.mean(), queued_kmh.quantile(0.99)
    cells = (f"{x:.2f}" for x in (*figures, final_kmh, provisional_kmh))
    print(f"| {case.name} | {' | '.join(cells)} |", flush=True)


def alert_moments_s(site, arrivals, at_once):
    """By the clock, for each incident alert. `at_once`, steps wait a minute and stragglers not."""
    scheduler = Scheduler(Regions(site), 0, Estimator(site), 900, with_final=False)
    batcher, moments_s = Batcher(site.settings.step_s, 60 if at_once else None, 900), []
    in_order = (Arrival(*x) for x in sorted(arrivals, key=lambda arrival: arrival[1]))
    for batch in batches(in_order, batcher):
        for x in scheduler.take(msgspec.structs.replace(batch, cut=None) if at_once else batch):
            if isinstance(x, Alert) and x.kind == "incident" and x.cleared_s is None:
                moments_s.append(batch.clock_s)
    return moments_s


def compare_alerts(count, first_seed):
    site, found = TWINS["road"][0](), []
    for seed in range(first_seed, first_seed + count):
        _, records, (incident,) = twin_day(site, seed, blocked=True)
        arrivals = delayed([x for x in records if x.time_s < incident.start_s + 900], seed)
        each_s = [np.array(alert_moments_s(site, arrivals, x)) - incident.start_s for x in (0, 1)]
        found.append([(min(x[x > 0], default=np.nan), len(x)) for x in each_s])
    after_s, alerts = np.transpose(found, (2, 1, 0))
    for name, own_s, raised in zip(("Waiting", "At once"), after_s, alerts, strict=True):
        print(
            f"{name}: {np.isfinite(own_s).sum()} of {count} blockages raise {raised.sum():.0f} "
            f"alerts, the first after a mean of {np.nanmean(own_s):.0f} s."
        )
    later_s = np.subtract(*after_s)
    print(f"Waiting is later by: {np.sort(later_s[np.abs(later_s) > 0]).round().tolist()} s.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = parser.add_subparsers(dest="kind", required=True)
    kinds.add_parser("estimates").add_argument("cases", nargs="+", type=Case)
    alerts = kinds.add_parser("alerts")
    alerts.add_argument("--blockages", type=int, default=40)
    alerts.add_argument("--seed", type=int, default=1000)
    arguments = parser.parse_args()
    if arguments.kind == "alerts":
        compare_alerts(arguments.blockages, arguments.seed)
        return
    print("| km/h | Apart | In queues | 99% of those | Error, final | Error, provisional |")
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            compare_estimates(case, Path(folder))


if __name__ == "__main__":
    main()

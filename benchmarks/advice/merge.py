"""Does ALINEA with a queue override lower the total time spent at a merge in SUMO?

Two lanes and a ramp with a signal. First the capacity drop: demand rises slowly, and the flow of
the ten minutes before the breakdown is set against what the queue then discharges, for SUMO's
default drivers and for those used here. Then a peak overloads the merge, with and without the
meter, for the same vehicles. Each counts from its wished departure to its arrival, and a run ends
when the road is empty. Figures are means over the seeds, with their 95% confidence intervals.

python benchmarks/advice/merge.py [--seeds 12] [--first-seed 100] [--set-point-pct 18] [--jobs 1]
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from meter import MOST_FLOW_VPH, SET_POINT_PCT, Meter
from roads import PERIOD_S, Link, Loop, Network
from scipy import stats
from simulation import no_control, simulate
from vehicles import DRIVER, draw_vehicles

NETWORK = Network(
    [
        Link("before", "start", "merge", 4000, 2, 110),
        Link("ramp", "street", "merge", 500, 1, 70, is_ramp=True, metered=True),
        Link("after", "merge", "end", 1500, 2, 110),
    ]
)
LOOPS = [Loop("before", "before", 3700), Loop("after", "after", 1000)]
MAIN, RAMP = ("before", "after"), ("ramp", "after")
# Demand is linear between these minutes.
RISE = {"minutes": (0, 45, 70), MAIN: (2200, 3600, 3600), RAMP: (900, 900, 900)}
PEAK = {
    "minutes": (0, 10, 20, 60, 70, 90),
    MAIN: (2600, 2600, 3300, 3300, 2400, 2400),
    RAMP: (400, 400, 900, 900, 400, 400),
}
LEAST_FLOW_VPH = 240
STORAGES_VEH = (30, 200)
QUEUE_BELOW_KMH = 70


def vehicles_of(demand, seed):
    minute = np.arange(demand["minutes"][-1]) + 0.5
    flows_vph = {way: np.interp(minute, demand["minutes"], demand[way]) for way in (MAIN, RAMP)}
    return draw_vehicles(flows_vph, np.random.default_rng(seed))


def flows_and_queue(run):
    """By the minute: the flow past the merge, and whether a queue stands before it."""
    slow = [
        (x.speed_kmh or 0) < QUEUE_BELOW_KMH and x.occupancy_pct > 0 for x in run.readings["before"]
    ]
    return np.array([x.flow_vph for x in run.readings["after"]]), np.array(slow)


def capacity_drop(driver, seed):
    run = simulate(NETWORK, LOOPS, vehicles_of(RISE, seed), seed, no_control, driver=driver)
    flow_vph, slow = flows_and_queue(run)
    end = RISE["minutes"][-1]
    # A queue that soon dissolves is no breakdown.
    lasting = (x for x in range(15, end - 10) if slow[x : x + 5].all() and slow[x:end].mean() > 0.8)
    breakdown = next(lasting, None)
    if breakdown is None:
        return {}
    before_vph = flow_vph[breakdown - 10 : breakdown].mean()
    discharge_vph = flow_vph[breakdown + 2 : end].mean()
    return {
        "before breakdown veh/h": before_vph,
        "discharge veh/h": discharge_vph,
        "drop %": 100 * (1 - discharge_vph / before_vph),
    }


def peak(storage_veh, set_point_pct, seed):
    """Without a storage there is no meter."""
    vehicles = vehicles_of(PEAK, seed)
    meter = Meter(
        NETWORK, vehicles, "ramp", MOST_FLOW_VPH, LEAST_FLOW_VPH, storage_veh, set_point_pct
    )

    def control(sumo, time_s):
        meter.control(sumo, time_s)
        return PERIOD_S

    run = simulate(NETWORK, LOOPS, vehicles, seed, control if storage_veh else no_control)
    flow_vph, slow = flows_and_queue(run)
    from_ramp = np.array([x.way == RAMP for x in vehicles])
    return {
        "total veh·h": run.time_spent_veh_h(),
        "ramp's veh·h": (run.arrival_s - run.wished_s)[from_ramp].sum() / 3600,
        "peak's flow veh/h": flow_vph[slice(*PEAK["minutes"][2:4])].mean(),
        "minutes of queue": slow.sum(),
        "most at the meter": max(meter.queues_veh, default=0),
    }


def mean_and_interval(values):
    values = values.dropna()
    half = stats.t.ppf(0.975, len(values) - 1) * values.sem()
    digits = 0 if values.mean() > 1000 else 1
    return f"{values.mean():.{digits}f} ± {half:.{digits}f}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument(
        "--first-seed", type=int, default=100, help="those below 100 are for tuning"
    )
    parser.add_argument("--set-point-pct", type=float, default=SET_POINT_PCT)
    parser.add_argument("--jobs", type=int, default=1, help="runs of SUMO at once")
    given = parser.parse_args()
    if given.seeds < 2:
        parser.error("--seeds must be at least 2")

    def over_seeds(function, *arguments):
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        with ThreadPoolExecutor(given.jobs) as pool:
            return pd.DataFrame(pool.map(partial(function, *arguments), seeds))

    rows = {}
    for name, driver in {"SUMO's drivers": {}, "these drivers": DRIVER}.items():
        runs = over_seeds(capacity_drop, driver)
        rows[name] = {"breakdowns": len(runs.dropna()), **runs.apply(mean_and_interval)}
    print(pd.DataFrame(rows).to_string(), end="\n\n", flush=True)

    free = over_seeds(peak, None, given.set_point_pct)
    rows = {"no meter": dict(free.apply(mean_and_interval))}
    for storage_veh in STORAGES_VEH:
        runs = over_seeds(peak, storage_veh, given.set_point_pct)
        change_veh_h = runs["total veh·h"] - free["total veh·h"]
        change_pct = 100 * change_veh_h / free["total veh·h"]
        rows[f"storage {storage_veh}"] = {
            **runs.apply(mean_and_interval),
            "change veh·h": mean_and_interval(change_veh_h),
            "change %": mean_and_interval(change_pct),
            "range of change %": f"{change_pct.min():+.0f} to {change_pct.max():+.0f}",
            "seeds that gain": f"{(change_veh_h < 0).sum()} of {len(runs)}",
        }
    print(pd.DataFrame(rows).fillna("").to_string())


if __name__ == "__main__":
    main()

"""Does Kinewave's advice beat doing nothing, when SUMO carries it out?

Each seed gives a small network and an incident (cases.py). SUMO runs it with nothing done. A real
service gets the loops' readings up to 5 to 8 minutes into the incident, and the closure with a
guessed end, and is asked for advice (asking.py). SUMO then runs the same vehicles with the advised
events (measures.py). Each vehicle counts from its wished departure, or from the moment of asking,
to its arrival, and a run ends when the road is empty. The incident's own delay is the difference
from a run without it.

python benchmarks/advice/incidents.py --set tuning|held-out --cache FOLDER [--jobs 1]

Only the tuning set may be used to improve the advice. Two flags ask for no advice: --prepare makes
the runs that do not depend on it, and --check replays fixed measures, to test the replay itself.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from asking import ask
from cases import draw_case
from checks import check
from runs import run_case, saving_veh_h

SETS = {"tuning": [*range(1, 7), *range(101, 125)], "held-out": range(201, 225)}
MOST_COST_PCT = 5
_LEAST_DELAY_VEH_H = 10  # A share of less is noise.


def prepare(case, cache):
    nothing = run_case(case, cache)
    total_veh_h = nothing.time_spent_veh_h(case.asked_s)
    usual_veh_h = run_case(case, cache, blocked=False).time_spent_veh_h(case.asked_s)
    return {"total veh·h": total_veh_h, "incident veh·h": total_veh_h - usual_veh_h}


def judge(case, cache):
    row = prepare(case, cache)
    best, events = ask(case, run_case(case, cache).readings)
    true_veh_h, delay_veh_h = saving_veh_h(case, cache, events), row["incident veh·h"]
    return row | {
        "said veh·h": best["saving_veh_h"],
        "from": best["saving_lo_veh_h"],
        "to": best["saving_hi_veh_h"],
        "true veh·h": true_veh_h,
        "% of total": 100 * true_veh_h / row["total veh·h"],
        "% of incident": 100 * true_veh_h / delay_veh_h
        if delay_veh_h > _LEAST_DELAY_VEH_H
        else None,
        "advice": "; ".join(in_brief(x, case.asked_s) for x in events) or "do nothing",
    }


def in_brief(event, asked_s):
    what = {
        "diversion": f"divert {event.get('share', 0):.0%}",
        "ramp_metering": f"meter {event['link_id']} "
        + ("by feedback" if "min_flow_vph" in event else f"at {event.get('flow_vph', 0):g}"),
        "shoulder_open": f"shoulder on {event['link_id']}",
        "speed_limit": f"{event.get('speed_limit_kmh', 0):g} km/h on {event['link_id']}",
    }[event["kind"]]
    start_min, end_min = ((event[x] - asked_s) / 60 for x in ("start_s", "end_s"))
    return f"{what}, min {start_min:.0f} to {end_min:.0f}"


def print_verdict(table):
    sums = table[["total veh·h", "incident veh·h", "said veh·h", "true veh·h"]].sum()
    total_veh_h, delay_veh_h, said_veh_h, true_veh_h = sums
    advised = table[table["advice"] != "do nothing"]
    within = advised["true veh·h"].between(advised["from"], advised["to"]).sum()
    worst = table["% of total"].idxmin()
    worst_pct = table["% of total"][worst]
    print(
        f"\nSaved {true_veh_h:.0f} veh·h (said {said_veh_h:.0f}): "
        f"{true_veh_h / total_veh_h:.1%} of the total time spent, "
        f"{true_veh_h / delay_veh_h:.1%} of the incidents' delay."
        f"\nThe true saving is within the said range for {within} of {len(advised)} responses."
        f"\nThe worst case is {worst}, which saves {worst_pct:.1f}%."
        f"\nBeats doing nothing in total: {'yes' if true_veh_h > 0 else 'NO'}. "
        f"Never costs over {MOST_COST_PCT}%: {'yes' if worst_pct >= -MOST_COST_PCT else 'NO'}."
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--set", choices=SETS, required=True)
    parser.add_argument("--cache", type=Path, required=True, help="keeps SUMO's runs")
    parser.add_argument("--cases", type=int, nargs="+", help="only these seeds of the set")
    parser.add_argument("--jobs", type=int, default=1, help="cases at once")
    tasks = parser.add_mutually_exclusive_group()
    for task in (prepare, check):
        tasks.add_argument(f"--{task.__name__}", dest="task", action="store_const", const=task)
    given = parser.parse_args()
    task, seeds = given.task or judge, given.cases or SETS[given.set]
    if not set(seeds) <= set(SETS[given.set]):
        parser.error(f"the seeds of this set are {list(SETS[given.set])}")

    cases, rows = [draw_case(x) for x in dict.fromkeys(seeds)], {}
    with ThreadPoolExecutor(given.jobs) as pool:
        for case, row in zip(cases, pool.map(lambda x: task(x, given.cache), cases), strict=True):
            print(f"{case.seed}: {case.describe()}", flush=True)
            rows[case.seed] = row
    table = pd.DataFrame.from_dict(rows, orient="index")
    shown = table.T if task is check else table
    print("", shown.to_string(float_format="{:.1f}".format, na_rep="-"), sep="\n")
    if task is judge:
        print_verdict(table)


if __name__ == "__main__":
    main()

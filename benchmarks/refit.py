"""Refit the values in one part's fitted.py to real roads, and judge them on other roads.

    python benchmarks/refit.py fusion cases/a13 cases/i880 --judge cases/a2 cases/i210

It moves one value at a time and keeps each move that lowers the loss. Every move replays every
case, so name the values in question with --only. benchmarks/cases.py describes a case's folder.
"""

import argparse
import ast
import importlib
import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from cases import INPUTS, Case, at_truth, seconds

import kinewave_replay

SPEEDS = ("speed_kmh", "speed_lo_kmh", "speed_hi_kmh")
TIMES = ("travel_time_s", "travel_time_lo_s", "travel_time_hi_s")
FACTORS = (1.3, 1.1)  # of the moves, in one round each
LEAST_GAIN = 0.001  # A smaller one is as likely to be chance.


def interval_score(truth, middle, low, high):
    """The weighted interval score of a median and a 90% interval (Bracher and others, 2021)."""
    outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return np.nanmean(np.abs(middle - truth) / 2 + 0.05 * (high - low) + outside) / 1.5


def estimate_losses(case, run):
    truth = case.table("truth_speed")
    return [interval_score(truth.speed_kmh, *at_truth(run.estimates.to_pandas(), truth, SPEEDS))]


def forecast_losses(case, run):
    truth, rows, losses = case.table("truth_speed"), run.forecasts.to_pandas(), []
    for minutes in case.facts.get("horizons_min", ()):
        ahead = rows[(rows.time - rows.issued).dt.total_seconds() == 60 * minutes]
        losses.append(interval_score(truth.speed_kmh, *at_truth(ahead, truth, SPEEDS)))
        came, (chance,) = truth.speed_kmh < 60, at_truth(ahead, truth, ["queue_probability"])
        losses.append(np.nanmean((chance - came) ** 2))
    if (trips := case.table("truth_travel")) is not None:
        rows = run.travel_times.to_pandas()
        rows = rows.assign(time=seconds(rows.departure), issued=seconds(rows.issued))
        rows = rows.merge(trips, on=["time", "route_id"], suffixes=("", "_true"))
        for _, wait in rows.groupby(rows.time > rows.issued):
            losses.append(interval_score(1, *(wait[x] / wait.travel_time_s_true for x in TIMES)))
    return losses


def incident_losses(case, run):
    """Missed incidents and unexplained alerts, within 2 km and a quarter of an hour."""
    log, alerts = case.table("incidents", ("start", "end")), run.alerts.to_pandas()
    if log is None:
        return []
    raised = alerts[alerts.kind == "incident"]
    time_s, km = seconds(raised.time).to_numpy()[:, None], raised.position_km.to_numpy()[:, None]
    near = np.abs(km - log.position_km.to_numpy()) <= 2
    found = (near & (np.abs(time_s - log.start.to_numpy()) <= 900)).any(axis=0)
    during = (time_s >= log.start.to_numpy() - 900) & (time_s <= log.end.to_numpy() + 900)
    return [1 + (~found).sum() + (~(near & during).any(axis=1)).sum() / 2]


# The folder of the part's fitted.py, the method that uses it, and how it is judged.
PARTS = {
    "sensing": ("sensing", None, estimate_losses),
    "ensemble": ("methods.ensemble", None, estimate_losses),
    "unscented": ("methods.unscented", "ukf", estimate_losses),
    "extended": ("methods.extended", "ekf", estimate_losses),
    "fusion": ("fusion", None, estimate_losses),
    "incidents": ("incidents", None, incident_losses),
    "forecasting": ("forecasting.model", None, forecast_losses),
}


def module_of(part):
    return importlib.import_module(f"kinewave.estimation.{PARTS[part][0]}.fitted")


def losses(part, sites, source, case):
    """With the values of `source`, a text of fitted.py."""
    exec(source, vars(module_of(part)))
    logging.disable(logging.WARNING)
    _, method, judge = PARTS[part]
    options = {"method": method, "forecasts": judge is forecast_losses}
    run = kinewave_replay.replay(
        sites / case.name, *case.files(*INPUTS), threads=1, progress=False, **options
    )
    return np.array(judge(case, run))


def numbers(source):
    """Each number in fitted.py, with the name that it belongs to."""
    return [
        (line.targets[0].id, node)
        for line in ast.parse(source).body
        if isinstance(line, ast.Assign)
        for node in ast.walk(line.value)
        if isinstance(node, ast.Constant)
    ]


def moved(source, index, factor):
    node, lines = numbers(source)[index][1], source.encode().splitlines(keepends=True)
    line, value = lines[node.lineno - 1], float(f"{node.value * factor:.3g}")
    lines[node.lineno - 1] = line[: node.col_offset] + b"%r" % value + line[node.end_col_offset :]
    return b"".join(lines).decode()


def descend(source, loss, only):
    """`loss` takes a text of fitted.py, and is 1 for the present one."""
    least = 1.0
    for factor in FACTORS:
        for index, (name, node) in enumerate(numbers(source)):
            for direction in (
                (factor, 1 / factor) if node.value and name in (only or [name]) else ()
            ):
                before = least
                while (
                    found := loss(trial := moved(source, index, direction))
                ) < least - LEAST_GAIN:
                    source, least = trial, found
                    print(
                        f"{name}: {numbers(source)[index][1].value}, loss {least:.4f}", flush=True
                    )
                if least < before:
                    break
    return source


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("cases", nargs="+", type=Case, help="the roads to fit to")
    parser.add_argument("--judge", nargs="+", type=Case, default=[], help="roads that stay out")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME")
    parser.add_argument("--write", action="store_true", help="put the result in fitted.py")
    arguments = parser.parse_args()
    path = Path(module_of(arguments.part).__file__)
    present, every = path.read_text(), [*arguments.cases, *arguments.judge]
    if strange := set(arguments.only) - {name for name, _ in numbers(present)}:
        parser.error(f"{path} has no {', '.join(sorted(strange))}")

    with tempfile.TemporaryDirectory() as sites, ProcessPoolExecutor() as pool:
        for case in every:
            case.make_site(Path(sites, case.name))

        def measure(source, cases):
            return list(pool.map(partial(losses, arguments.part, Path(sites), source), cases))

        first = dict(zip(every, measure(present, every), strict=True))
        if unfit := [case.name for case in every if not len(first[case])]:
            parser.error(f"there is no truth for this part in {', '.join(unfit)}")

        def ratios(source, cases):
            found = measure(source, cases)
            return [np.mean(x / first[case]) for case, x in zip(cases, found, strict=True)]

        best = descend(present, lambda x: np.mean(ratios(x, arguments.cases)), arguments.only)
        for case, ratio in zip(every, ratios(best, every), strict=True):
            role = "left out" if case in arguments.judge else "fitted"
            print(f"{case.name} ({role}): {ratio:.3f} times the present loss")
    if arguments.write:
        path.write_text(best)


if __name__ == "__main__":
    main()

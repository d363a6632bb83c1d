"""How steady the queues are, and how well their outlooks hold against what was later estimated.

    python benchmarks/outlooks.py SITE FILE...

An interval score is the range's width plus ten times any miss, so lower is better (Gneiting and
Raftery 2007). A clearing time beyond the hour counts as 65 minutes.
"""

import logging
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

import kinewave
from kinewave.estimation.core.results import HORIZONS_S
from kinewave.estimation.core.step import step_of
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.forecasting.outlook import Outlooks
from kinewave.feeds.files import read_files
from kinewave.traffic.queues import chains_of, find_queues

LEAD_S, JUMP_KM, BEYOND_MIN = 1800, 1.5, 65


def replayed(site, files):
    """By time: the queues, the segments that were queued, and the outlooks if any."""
    by_step, estimator, state, found = defaultdict(list), Estimator(site), None, {}
    for record, _ in read_files(files, site):
        by_step[step_of(record.time_s, site.settings.step_s)].append(record)
    for step, records in sorted(by_step.items()):
        state, result = estimator.advance(state, step, records)
        queues = find_queues(estimator.grid, result.estimate, result.queues)
        outlooks = {x.queue_id: x for x in result.forecast.outlooks} if result.forecast else {}
        found[result.estimate.time_s] = queues, state.queues.queued(estimator.grid), outlooks
    return estimator.grid, found


def what_came(grid, steps):
    """Each outlook with its time and queue, and the queue's real tail, length and end."""
    follower = Outlooks(chains_of(grid))
    for time_s, (queues, _, outlooks) in steps.items():
        if outlooks and all(time_s + x in steps for x in HORIZONS_S):
            came = follower.follow(queues, np.array([[steps[time_s + x][1]] for x in HORIZONS_S]))
            for index, queue in enumerate(queues):
                lengths_km, at = came.length_km[:, 0, index], HORIZONS_S.index(LEAD_S)
                tail_km = came.upstream_km[at, 0, index] if lengths_km[at] else np.nan
                real = tail_km, max(queue.length_km, *lengths_km), 5 + 5 * (lengths_km > 0).sum()
                yield time_s, queue, outlooks[queue.queue_id], real


def ranges(time_s, queue, outlook):
    """[tail, length or end; low or high]. With no tail, it is expected to shrink."""
    tail = next((x for x in outlook.tails if x.time_s == time_s + LEAD_S), None)
    ends_s = outlook.clears_lo_s, outlook.clears_hi_s
    return (
        (tail.upstream_lo_km, tail.upstream_hi_km) if tail else (0, queue.length_km),
        (outlook.longest_lo_km, outlook.longest_hi_km),
        [(x - time_s) / 60 if x else BEYOND_MIN for x in ends_s],
    )


def scores(real, said):
    """[share held, width or interval score; tail, length or end]"""
    low, high = np.moveaxis(np.array(said), -1, 0)
    miss = np.maximum(low - real, 0) + np.maximum(real - high, 0)
    return np.nanmean([(miss < 1e-3) + 0 * miss, high - low + 0 * miss, high - low + 10 * miss], 1)


def main(site, *files):
    logging.disable(logging.WARNING)
    site = kinewave.load_site(site)
    grid, steps = replayed(site, [Path(x) for x in files])
    longest = {time_s: queues[0] for time_s, (queues, *_) in steps.items() if queues}
    counts = [len(steps[time_s][0]) for time_s in longest]
    jumps = [
        abs(queue.tail_km - before.tail_km) > JUMP_KM
        for time_s, queue in longest.items()
        if (before := longest.get(time_s - site.settings.step_s))
    ]
    print(f"Queues listed: {np.mean(counts):.1f} on average, and {max(counts)} at most")
    print(f"Steps in which the longest one's tail jumps over {JUMP_KM} km: {np.mean(jumps):.1%}")
    rows = list(what_came(grid, steps))
    found = scores(np.array([x[-1] for x in rows]), [ranges(*x[:-1]) for x in rows])
    names = "Tail in 30 minutes, km", "Longest length, km", "Clearing time, minutes"
    for name, (held, width, score) in zip(names, found.T, strict=True):
        print(f"{name}: the 80% range holds {held:.0%}, is {width:.1f} wide and scores {score:.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])

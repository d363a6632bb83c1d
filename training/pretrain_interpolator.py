"""Train the interpolator that ships with Kinewave, by hiding detectors on real and simulated roads.

    python training/pretrain_interpolator.py CORPUS [CASES] --work FOLDER [--leave-out PREFIX ...]

Each argument is a folder of roads, as corpus.py describes them. Most of the time goes into the
examples, which stay in the work folder: empty it when the estimator or the roads change. To judge
the interpolator on a road, leave that road out, and write the weights elsewhere with --out.
"""

import argparse
import logging
import multiprocessing
import os
import time
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import scenes
import sumo_roads
from autograd.tracer import getval
from corpus import read_road, road_folders
from threadpoolctl import threadpool_limits
from trials import trial_of

from kinewave.calibration.descent import Schedule, descend
from kinewave.calibration.hiding import evidence_of
from kinewave.calibration.screened import holes_expected
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.fusion import network
from kinewave.estimation.fusion.evidence import Gatherer
from kinewave.estimation.fusion.features import Features
from kinewave.estimation.fusion.later_features import LaterFeatures
from kinewave.estimation.fusion.network import Inputs, Interpolator
from kinewave.memory import reuse_large_blocks
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

USES = ("live", "hindsight")
TRIALS, SUMO_RUNS, STEPS_OF_A_TRIAL = 3000, 40, 36
SIMULATED_SHARE, INVENTED_SHARE = 0.14, 0.17
NETWORKS, CHANNELS, REACH_CHANNELS = 4, (64, 48), (32, 32)
# Real stations are few. Without this much decay and noise, they are learnt by heart.
SCHEDULE = Schedule(steps=4000, batch=1024, rate=3e-3, decay=1.2)
COPY_SCHEDULE = Schedule(steps=4000, batch=512, rate=4e-3, decay=0.01)
REACH_SCHEDULE = Schedule(steps=4000, batch=1024, rate=3e-3, decay=0.1)
MOVE_NOISE, CONTEXT_NOISE, REACH_NOISE = 0.1, 0.3, 0.04
SHARE_PRICE_KMH = 3.0  # of a squared share of a move of the usual size
# On each side of an interval, in queues and in free flow. Free flow in these examples is often next
# to a queue and read by spoilt stations, so an ordinary day's intervals hold more often.
OUTSIDE_SHARES = 0.05, 0.085
MISSED_QUEUE_WEIGHT = 1.5  # Else intervals would hold too seldom in the queues that came.

shared = {}  # with the forked processes


def chances_of(roads):
    """A road with more queues and closer stations is shown more often, but far less than in
    proportion. So is a family of roads, whose folders' names begin with the same word."""
    size = np.array(
        [np.clip(x.queues.mean(), 1, 1200) ** 0.5 * len(x.position_km) ** 0.3 for x in roads]
    )
    size /= np.array([np.diff(x.position_km).mean() for x in roads]) ** 0.4
    family = np.array([x.name.split("-")[0] for x in roads])
    chances = size / np.array([max(size[family == x].sum(), 1) for x in family]) ** 0.3
    return chances / chances.sum()


def scene_of(random):
    """With the name of the road that it comes from."""
    roads, runs, kind = shared["roads"], shared["runs"], random.random()
    if kind < SIMULATED_SHARE and runs:
        return "sumo", scenes.simulated(runs[random.integers(len(runs))], random)
    is_invented = kind > 1 - INVENTED_SHARE
    is_dense = np.array([np.diff(x.position_km).mean() < 1.5 for x in roads])
    chances = chances_of(roads) * (is_dense if is_invented and is_dense.any() else 1)
    road = roads[random.choice(len(roads), p=chances / chances.sum())]
    if is_invented:
        return road.name, scenes.with_invented_waves(road, random)
    return road.name, scenes.real(road, random)


def write_examples(seed, folder):
    path, random = Path(folder, f"trial-{seed}.npz"), np.random.default_rng(seed)
    if path.exists():
        return path
    with holes_expected():
        name, scene = scene_of(random)
        trial = trial_of(scene, random)
    gatherer = Gatherer(Chains(Grid(trial.site)), SiteKnowledge(trial.site))
    moments = list(evidence_of(gatherer, trial.steps))
    live, later = Features(gatherer, trial.cells), LaterFeatures(gatherer, trial.cells)
    steps = random.permutation(len(moments))[:STEPS_OF_A_TRIAL]
    known = np.isfinite(came_kmh := trial.came_kmh[steps].ravel())
    arrays = {"road": name, "came_kmh": came_kmh[known].astype(np.float32)}
    live_clues = [live.of(moments[x][0]) for x in steps]
    arrays["at_detector"] = np.concatenate([x.context["at"] > 0.5 for x in live_clues])[known]
    for use, clues in (
        ("live", live_clues),
        ("hindsight", (later.of(moments[x : x + later.steps]) for x in steps)),
    ):
        parts = zip(*(network.inputs_of(x, trial.cells) for x in clues), strict=True)
        for field, values in zip(Inputs._fields, parts, strict=True):
            arrays[f"{use}.{field}"] = np.concatenate(values)[known].astype(np.float16)
    np.savez(path, **arrays)
    return path


def first_weights(count, sizes, random):
    """Random, and small in the last layer, so that it starts out near the first guess."""
    found = {}
    for layer, gain in enumerate((1.2, 1.2, 0.1)):
        rows, columns = sizes[layer : layer + 2]
        values = random.standard_normal((count, rows, columns), np.float32)
        found[f"{layer}"] = values * np.float32(gain / rows**0.5)
        found[f"{layer}_bias"] = np.zeros((count, 1, columns), np.float32)
    return found


def trained(use, paths, effort):
    def read(name):
        return [np.load(x)[name] for x in paths]

    random, came = np.random.default_rng(0), read("came_kmh")
    examples = Inputs(*(np.concatenate(read(f"{use}.{x}")) for x in Inputs._fields))
    came_kmh, (moves, features) = np.concatenate(came), (x.shape[1] for x in examples[1:])
    # A trial with many places or large errors counts for more, but less than in proportion.
    sizes = [
        (1 + np.abs(x - y)).sum() + 1 for x, y in zip(came, read(f"{use}.guess_kmh"), strict=True)
    ]
    chance = np.repeat(np.array(sizes) ** -0.5, [len(x) for x in came])
    drawn = random.choice(len(chance), 3 * len(chance), p=chance / chance.sum())
    noise = random.standard_normal((16 * SCHEDULE.batch, features + 2), np.float32)

    # All moves are brought to one size, or the small ones would never get a large share.
    some_kmh = examples.moves_kmh[::20].astype(np.float32)
    usual_kmh = np.sqrt(((some_kmh**2).sum(axis=0) + 1) / ((some_kmh != 0).sum(axis=0) + 1))
    scale = (np.sqrt((usual_kmh**2).mean()) / usual_kmh).astype(np.float32)

    def batch(chosen):
        guess_kmh, moves_kmh, given = (x[drawn[chosen]].astype(np.float32) for x in examples)
        return Inputs(guess_kmh, scale * moves_kmh, given), came_kmh[drawn[chosen]]

    def noisy(values, size):
        first = random.integers(len(noise) - len(values))
        return values + size * noise[first : first + len(values), : values.shape[1]]

    def fitted(count, sizes, loss, schedule):
        start = first_weights(count, sizes, random)
        schedule = schedule._replace(steps=max(round(schedule.steps * effort), 2))
        return descend(
            start, {x: 0 * y for x, y in start.items()}, loss, len(drawn), schedule, random
        )

    def speed_loss(weights, chosen):
        inputs, came_kmh = batch(chosen)
        size = np.where(np.arange(features) < moves, MOVE_NOISE, CONTEXT_NOISE).astype(np.float32)
        shares = network.shares(weights, noisy(inputs.features, size))
        miss_kmh = network.speed_of(inputs, shares) - came_kmh
        price_kmh = np.float32(SHARE_PRICE_KMH) * (shares**2).sum()
        return (anp.sqrt(miss_kmh**2 + 1).sum() + price_kmh) / len(chosen)

    teachers = fitted(NETWORKS, (features, *CHANNELS, moves), speed_loss, SCHEDULE)

    def copy_loss(weights, chosen):
        """One network learns the mean of several, which is steadier and would be too slow."""
        inputs, _ = batch(chosen)
        given = noisy(inputs.features, np.float32(REACH_NOISE))
        miss = network.shares(weights, given)[0] - network.shares(teachers, given).mean(axis=0)
        miss_kmh = (miss * inputs.moves_kmh).sum(axis=-1)
        return (anp.sqrt(miss_kmh**2 + 0.1).sum() + 10 * (miss**2).sum()) / len(chosen)

    speed = fitted(1, (features, *CHANNELS, moves), copy_loss, COPY_SCHEDULE)

    # At a shown detector, what came is its own reading. An independent one would differ more.
    error = np.concatenate(read("at_detector")) * (0.03 + 0.1 * scenes.queued(came_kmh))
    other_kmh = (came_kmh * random.lognormal(0, error)).astype(np.float32)

    def reach_loss(weights, chosen):
        """The quantile loss, relative to the width so that narrow intervals count as much."""
        inputs, came_kmh = batch(chosen)[0], other_kmh[drawn[chosen]]
        speed_kmh = network.speed_of(inputs, network.shares(speed, inputs.features)[0])
        given = noisy(network.reach_features(inputs, speed_kmh), np.float32(REACH_NOISE))
        reach_kmh = network.reach_of(weights, given)
        outside_kmh = np.c_[speed_kmh - came_kmh, came_kmh - speed_kmh] - reach_kmh
        weight = 12 / getval(reach_kmh).mean(axis=-1, keepdims=True).repeat(2, axis=-1)
        weight[:, (is_queue := came_kmh < FREEWAY_QUEUE_KMH), 0] *= MISSED_QUEUE_WEIGHT
        price = np.where(is_queue, *OUTSIDE_SHARES).astype(np.float32)[:, None]
        cost_kmh = outside_kmh * (outside_kmh > 0) + price * reach_kmh
        return (weight * cost_kmh).sum() / len(chosen)

    reach = fitted(1, (features + 2, *REACH_CHANNELS, 2), reach_loss, REACH_SCHEDULE)
    last = f"{network.LAYERS - 1}"
    return Interpolator(speed | {x: scale * speed[x] for x in (last, f"{last}_bias")}, reach)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    shipped = Path(network.__file__).with_name(network.PRETRAINED_FILE)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--work", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--leave-out", nargs="+", default=[], metavar="PREFIX")
    parser.add_argument("--out", type=Path, default=shipped)
    parser.add_argument("--effort", type=float, default=1, help="a factor for examples and steps")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    given, started_s = parser.parse_args(), time.monotonic()
    if not (folders := road_folders(given.folders)):
        parser.error("no road was found: see training/corpus.py for what its folder holds")
    threadpool_limits(1)
    reuse_large_blocks()
    logging.disable(logging.WARNING)
    given.work.mkdir(parents=True, exist_ok=True)

    def each(function, arguments):
        with multiprocessing.get_context("fork").Pool(given.processes) as pool:
            return pool.starmap(function, arguments, 1)

    def seeds(count):
        return [(seed, given.work) for seed in range(int(count * given.effort))]

    shared["runs"] = each(sumo_roads.simulated, seeds(SUMO_RUNS))
    if not Path(given.work, f"trial-{len(seeds(TRIALS)) - 1}.npz").exists():
        shared["roads"] = [read_road(x) for x in folders]
    roads = {x: str(np.load(x)["road"]) for x in each(write_examples, seeds(TRIALS))}
    paths = [x for x, road in roads.items() if not road.startswith(tuple(given.leave_out))]
    print("Roads:", *sorted({roads[x] for x in paths}), flush=True)
    found = each(trained, [(use, paths, given.effort) for use in USES])
    given.out.write_bytes(network.to_bytes(dict(zip(USES, found, strict=True))))
    print(f"Wrote {given.out} after {(time.monotonic() - started_s) / 60:.0f} minutes")


if __name__ == "__main__":
    main()

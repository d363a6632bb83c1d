"""Train the predictor that ships with Kinewave, on real roads.

    python training/pretrain.py CORPUS [CASES] [--leave-out PREFIX ...] [--out FILE]

Each argument is a folder of roads, as corpus.py describes them. To judge the predictor on a road,
leave out that road and the others of its authority, and write the weights elsewhere.
"""

import argparse
import multiprocessing
import os
import time
from pathlib import Path

import numpy as np
from corpus import read_road, road_folders
from threadpoolctl import threadpool_limits
from variants import examples_of_a_day

from kinewave.calibration.descent import Schedule
from kinewave.calibration.examples import joined
from kinewave.calibration.learning import learn
from kinewave.calibration.screened import holes_expected
from kinewave.estimation.forecasting.predictor import network, weights
from kinewave.memory import reuse_large_blocks

NETWORKS = 4  # Several small ones carry to a new road better than one large one.
CHANNELS, HEAD_CHANNELS = 64, (64, 48)
EXAMPLES, SHARE_OF_A_DAY = 150_000, 0.3
SCHEDULE = Schedule(steps=4500, batch=32, rate=3e-3, decay=0.3)

shared = {}  # with the forked processes


def shares_of(roads):
    """A road with more queues is shown more often, but far less than in proportion.

    The same holds for a family of roads, whose folders' names begin with the same word.
    """
    size = np.sqrt([x.queues.sum() for x in roads])
    family = np.array([x.name.split("-")[0] for x in roads])
    shares = size / np.array([max(size[family == x].sum(), 1) for x in family]) ** 0.5
    return shares / shares.sum()


def examples_of_a_road(index, count):
    road, random, parts = shared["roads"][index], np.random.default_rng(index), []
    with holes_expected():
        while count > 0:
            if part := examples_of_a_day(road, SHARE_OF_A_DAY, random):
                parts.append(part)
                count -= len(part.stretch)
    return joined(parts)


def first_weights(inputs, random):
    """Random, and small towards the end, so that it starts out near its first guesses."""
    shapes = {
        "first": (inputs.station.shape[-1], CHANNELS, 1),
        "shared": (CHANNELS, HEAD_CHANNELS[0], 0.7),
        "head": (*HEAD_CHANNELS, 1.4),
    }
    unbiased = {"lead": (inputs.lead.shape[-1], HEAD_CHANNELS[0], 0.7)}
    square = CHANNELS, CHANNELS
    for block in range(len(network.BLOCKS)):
        shapes |= {f"own{block}": (*square, 0.8), f"back{block}": (*square, 0.3)}
        unbiased |= {f"{side}{block}": (*square, 0.8) for side in ("upstream", "downstream")}
    outputs = {"odds": 1, "flow": 1, "flow_anchors": inputs.flow_anchors.shape[-1]}
    outputs |= {"queue": len(network.QUEUE_LEVELS), "queue_anchors": inputs.queue_anchors.shape[-1]}
    outputs |= {"free": len(network.FREE_LEVELS), "free_anchors": inputs.free_anchors.shape[-1]}
    shapes |= {name: (HEAD_CHANNELS[1], count, 0.1) for name, count in outputs.items()}
    found = {
        name: random.standard_normal((rows, columns), np.float32) * np.float32(gain / rows**0.5)
        for name, (rows, columns, gain) in (shapes | unbiased).items()
    }
    found |= {f"{name}_bias": np.zeros(shape[1], np.float32) for name, shape in shapes.items()}
    found["odds_bias"] -= 2
    for name, levels in (("queue", network.QUEUE_LEVELS), ("free", network.FREE_LEVELS)):
        found[f"{name}_bias"] += 3 * (np.array(levels, np.float32) - 0.5)
    return found


def trained(seed, schedule):
    examples, random = shared["examples"], np.random.default_rng(seed)
    start = first_weights(examples.inputs, random)
    return learn(start, {name: 0 * x for name, x in start.items()}, examples, schedule, random)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    shipped = Path(weights.__file__).with_name(weights.PRETRAINED_FILE)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--leave-out", nargs="+", default=[], metavar="PREFIX")
    parser.add_argument("--out", type=Path, default=shipped)
    parser.add_argument("--effort", type=float, default=1, help="a factor for examples and steps")
    parser.add_argument("--processes", type=int, default=min(os.cpu_count(), NETWORKS))
    given, started_s = parser.parse_args(), time.monotonic()
    folders = [
        x for x in road_folders(given.folders) if not x.name.startswith(tuple(given.leave_out))
    ]
    if not folders:
        parser.error("no road was found: see training/corpus.py for what its folder holds")
    threadpool_limits(1)
    reuse_large_blocks()
    forking = multiprocessing.get_context("fork")
    shared["roads"] = roads = [read_road(x) for x in folders]
    print("Roads:", *(x.name for x in roads), flush=True)
    counts = shares_of(roads) * EXAMPLES * given.effort
    with forking.Pool(given.processes) as pool:
        shared["examples"] = joined(pool.starmap(examples_of_a_road, enumerate(counts), 1))
    schedule = SCHEDULE._replace(steps=round(SCHEDULE.steps * given.effort))
    with forking.Pool(given.processes) as pool:
        networks = pool.starmap(trained, [(seed, schedule) for seed in range(NETWORKS)])
    given.out.write_bytes(network.to_bytes(networks))
    print(f"Wrote {given.out} after {(time.monotonic() - started_s) / 60:.0f} minutes")


if __name__ == "__main__":
    main()

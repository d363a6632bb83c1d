"""Reproduce the three papers' experiments and print them as Markdown."""

import argparse
from functools import partial
from pathlib import Path

import houpt
import sadabadi
import scholten

from kinewave.errors import InputError


def main() -> None:
    names = [*scholten.EXPERIMENTS, "us101", "stall"]
    parser = argparse.ArgumentParser("python benchmarks/papers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="default: all")
    parser.add_argument("--draws", type=int, default=3, help="random draws to average (3)")
    parser.add_argument("--us101", type=Path, metavar="FOLDER", help="NGSIM's binned US-101")
    given = parser.parse_args()
    if given.draws < 1:
        parser.error("--draws must be at least 1")
    experiments = scholten.EXPERIMENTS | {"stall": houpt.reproduce}
    try:
        if given.us101:
            experiments["us101"] = partial(sadabadi.reproduce, sadabadi.Truth(given.us101))
        for name in given.only:
            if name not in experiments:
                print("Left out US-101: name the folder of its files with --us101.\n")
                continue
            for table in experiments[name](given.draws):
                print(table, flush=True)
    except InputError as error:
        parser.error(str(error))


main()

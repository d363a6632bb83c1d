"""What earlier releases stored, as tests/released/record.py recorded it."""

import csv
import gzip
import json
import tarfile
from pathlib import Path

RELEASES = sorted((Path(__file__).parents[1] / "released" / "stored").iterdir())


def unpacked(release, name, folder):
    with tarfile.open(release / f"{name}.tar.xz") as archive:
        archive.extraction_filter = lambda member, path: member  # They are our own files.
        archive.extractall(folder)
    return folder


def read_json(path):
    return json.loads(path.read_bytes())


def simulated_records(folder):
    """What `kinewave simulate` wrote there, as a producer would post it, the oldest first."""
    records = []
    for name in ("loops.csv.gz", "travel_times.csv.gz"):
        with gzip.open(folder / name, "rt") as file:
            records += [
                {
                    key: text if key.endswith(("time", "_id")) else json.loads(text)
                    for key, text in row.items()
                    if text and key != "received"
                }
                for row in csv.DictReader(file)
            ]
    return sorted(records, key=lambda record: record["time"])


def assert_holds(now, before, place="the answer"):
    """`now` may have more fields than `before`, and differs in no other way."""
    if isinstance(before, dict):
        for name, value in before.items():
            assert name in now, f"{place} has lost {name}"
            assert_holds(now[name], value, f"{place}.{name}")
    elif isinstance(before, list):
        assert len(now) == len(before), place
        for index, (own, value) in enumerate(zip(now, before, strict=True)):
            assert_holds(own, value, f"{place}[{index}]")
    else:
        assert now == before, place

"""A command that cannot write names the place and the cause, and leaves what was there."""

import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest

from kinewave.errors import InputError
from kinewave.feeds.live.http import TryLaterError
from kinewave.feeds.live.outbox import Outbox
from kinewave.road.folder import save_calibration, save_site
from support.commands import run
from support.months import MONDAY, MORNING, ROAD, write_day
from support.streaming import readings

REPLAY = "replay twin/site twin/loops.csv.gz --out run --threads 1 --no-forecasts"


@contextmanager
def files_limited_to(size_bytes):
    """As on a full disk. Python ignores the signal, so the write fails."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        with patch.object(sys, "dont_write_bytecode", True):  # Python would keep half a file.
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def content(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the results of every command, so that Numba has nothing left to write either."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.chdir(folder := tmp_path_factory.mktemp("work"))
        save_site(ROAD, "site")
        write_day(folder / "days", MONDAY, [MORNING])
        (folder / "loops.csv").write_text("detector_id,position_km\na,0\nb,2\n")
        for words in (
            "report site days",
            "init corridor loops.csv --out road",
            "simulate road --out twin --minutes 10 --incidents 0",
            REPLAY,
            "summarise run --site twin/site --out few",
        ):
            run(*words.split())
        yield folder


@pytest.mark.parametrize(
    ("words", "limit_bytes", "place"),
    [
        ("report site days", 100, "traffic-report.html"),
        ("init corridor loops.csv --out new", 40, "new"),
        ("simulate road --out new --minutes 10 --incidents 0", 40, "new"),
        ("simulate road --out new --minutes 10 --incidents 0", 1500, "new"),
        ("summarise run --site twin/site --out few", 100, "few/2026-03-02.npz"),
        ("calibrate twin/site twin/loops.csv.gz", 100, "a temporary file in TMPDIR .*"),
        (REPLAY, 100, "a temporary file in TMPDIR .*"),
        (REPLAY, 6000, "run"),
    ],
)
def test_nothing_changes(folder, words, limit_bytes, place):
    before = content(folder)
    with (
        pytest.raises(InputError, match=f"^{place} cannot be written: File too large$"),
        files_limited_to(limit_bytes),
    ):
        run(*words.split())
    assert content(folder) == before


def test_the_earlier_calibration_stays(tmp_path):
    save_calibration(tmp_path, {"old": 1})
    before = content(tmp_path)
    with pytest.raises(InputError, match=r"calibration\.json cannot be"), files_limited_to(100):
        save_calibration(tmp_path, {"new": "x" * 200})
    assert content(tmp_path) == before


def test_a_feed_reads_again_what_it_could_not_keep(tmp_path):
    outbox, records = Outbox(tmp_path / "state", "feed"), readings(range(500))
    with pytest.raises(TryLaterError, match="state cannot be written"), files_limited_to(30_000):
        outbox.add("file", "stamp", records)
    assert outbox.add("file", "stamp", records) == len(records)
    outbox.close()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is full")
def test_printing_to_a_full_disk_is_an_error_like_any_other():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "kinewave", "--version"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert done.stderr.endswith("No space left on device\n")

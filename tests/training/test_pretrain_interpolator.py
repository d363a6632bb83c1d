import io
import subprocess
import sys
from pathlib import Path

import numpy as np

from kinewave.estimation.fusion import network
from support.training import write_road

PRETRAIN = Path(__file__).parents[2] / "training" / "pretrain_interpolator.py"


def shapes(content):
    arrays = np.load(io.BytesIO(content))
    return {name: x.shape for name, x in arrays.items() if np.isfinite(x).all()}


def test_one_command_trains_weights_of_the_shipped_kind_without_the_roads_left_out(tmp_path):
    (roads := tmp_path / "roads").mkdir()
    for name, step_s in (("one-north", 300), ("two-north", 60), ("three-north", 300)):
        write_road(roads / name, step_s)
    words = roads, "--leave-out", "three", "--effort", "0.004", "--work", tmp_path / "work"
    command = [sys.executable, PRETRAIN, *words, "--out", tmp_path / "new.npz"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Roads: one-north two-north\n" in done.stdout
    assert shapes((tmp_path / "new.npz").read_bytes()) == shapes(network.shipped())

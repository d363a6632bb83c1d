import subprocess
import sys
from pathlib import Path

import numpy as np

from kinewave.estimation.forecasting.predictor import network, weights
from support.training import write_road

PRETRAIN = Path(__file__).parents[2] / "training" / "pretrain.py"


def test_one_command_trains_weights_of_the_shipped_kind(tmp_path):
    for name, step_s in (("one-north", 300), ("two-north", 60), ("three-north", 300)):
        write_road(tmp_path / name, step_s)
    words = tmp_path, "--leave-out", "three", "--effort", "0.003", "--out", tmp_path / "new.npz"
    done = subprocess.run([sys.executable, PRETRAIN, *words], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Roads: one-north two-north\n" in done.stdout

    def shapes(networks):
        return [
            {name: x.shape for name, x in each.items() if np.isfinite(x).all()} for each in networks
        ]

    assert shapes(network.from_bytes((tmp_path / "new.npz").read_bytes())) == shapes(
        weights.pretrained()
    )

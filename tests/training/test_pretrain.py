import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from kinewave.estimation.forecasting.predictor import network, weights
from support.corridors import MONDAY_S

PRETRAIN = Path(__file__).parents[2] / "training" / "pretrain.py"


def write_road(folder, step_s):
    """Three days, with a queue on the first kilometres each morning."""
    folder.mkdir()
    (folder / "road.json").write_text(
        json.dumps({"timezone": "Europe/Amsterdam", "step_s": step_s})
    )
    pd.DataFrame({"detector_id": list("012345"), "position_km": range(6)}).to_csv(
        folder / "detectors.csv"
    )
    second, km = (x.ravel() for x in np.meshgrid(np.arange(step_s, 3 * 86400, step_s), range(6)))
    queued = (second % 86400 // 7200 == 3) & (km < 4)
    records = {"time": pd.to_datetime(MONDAY_S + second, unit="s", utc=True)}
    records |= {"detector_id": km.astype(str), "speed_kmh": np.where(queued, 30.0, 100.0)}
    pd.DataFrame(records).assign(flow_vph=3000.0).to_parquet(folder / "loops.parquet")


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

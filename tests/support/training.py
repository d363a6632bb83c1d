"""A road as the training commands read it."""

import json

import numpy as np
import pandas as pd

from support.corridors import MONDAY_S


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

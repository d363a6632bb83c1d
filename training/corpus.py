"""Real roads as tables of [day, time of day, detector].

A road's folder holds `detectors.csv` (`detector_id`, `position_km`), and `road.json` or `case.json`
with its `timezone` and `step_s`. Its loop records are in `loops.parquet` or in `history.csv.gz`.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from kinewave.calibration.profiles import PERIODS_PER_DAY
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

RECORDS = ("loops.parquet", "history.csv.gz")
COLUMNS = ["time", "detector_id", "speed_kmh", "flow_vph"]
TYPES = {"detector_id": "string", "speed_kmh": "float64", "flow_vph": "float64"}


@dataclass(frozen=True)
class Road:
    name: str
    position_km: np.ndarray  # growing
    dates: np.ndarray
    speed_kmh: np.ndarray  # [day, period, detector]
    flow_vph: np.ndarray
    minutes_kmh: np.ndarray | None  # [day, minute, detector]
    minutes_vph: np.ndarray | None
    lanes: np.ndarray  # NaN if unknown

    @cached_property
    def queues(self):
        """By day: how many readings had the speed of a queue."""
        return (self.speed_kmh < FREEWAY_QUEUE_KMH).sum(axis=(1, 2))

    @property
    def is_weekend(self):
        return ~np.is_busday(self.dates)


def road_folders(parents):
    found = (x for parent in parents for x in (Path(parent), *sorted(Path(parent).iterdir())))
    return [x for x in found if any((x / name).exists() for name in RECORDS)]


def read_road(folder, names=RECORDS):
    (facts,) = (json.loads(x.read_text()) for x in folder.glob("*.json"))
    as_text = pyarrow.csv.ConvertOptions(column_types=TYPES)
    detectors = pyarrow.csv.read_csv(folder / "detectors.csv", convert_options=as_text)
    position_km, kept = np.unique(detectors["position_km"].to_numpy(), return_index=True)
    table = pyarrow.concat_tables(
        pyarrow.parquet.read_table(path, columns=COLUMNS)
        if path.suffix == ".parquet"
        else pyarrow.csv.read_csv(path, convert_options=as_text).select(COLUMNS)
        for name in names
        if (path := folder / name).exists()
    )
    ids = detectors["detector_id"].take(kept).combine_chunks()
    table = table.append_column("at", pc.index_in(table["detector_id"], ids))
    table = table.filter(pc.is_valid(table["at"]))

    times = pc.dictionary_encode(table["time"].combine_chunks())
    local = pc.local_timestamp(times.dictionary.cast(pyarrow.timestamp("s", facts["timezone"])))
    last_s = local.cast("int64").to_numpy() - 1  # A record's time is the end of its period.
    days, day = np.unique(last_s // 86_400, return_inverse=True)
    slots = 1440 if facts["step_s"] < 300 else PERIODS_PER_DAY
    place = (day * slots + last_s % 86_400 * slots // 86_400)[times.indices.to_numpy()]
    place = place * len(kept) + table["at"].to_numpy()

    def means(values):
        known, size = np.isfinite(values), len(days) * slots * len(kept)
        count = np.bincount(place[known], minlength=size).astype(np.float32)
        total = np.bincount(place[known], values[known], size).astype(np.float32)
        found = (total / np.where(count > 0, count, np.nan)).reshape(len(days), slots, -1)
        return _both_minutes(found) if facts["step_s"] == 120 else found

    pace = means(1 / table["speed_kmh"].to_numpy().clip(1))
    flow_vph, minutes = means(table["flow_vph"].to_numpy()), (None, None)
    if slots != PERIODS_PER_DAY:
        minutes = (1 / pace).astype(np.float16), flow_vph.astype(np.float16)
        pace, flow_vph = by_period(pace), by_period(flow_vph)
    lanes = np.full(len(kept), np.nan)
    if "lanes" in detectors.column_names:
        lanes = detectors["lanes"].cast("float64").to_numpy()[kept]
    return Road(folder.name, position_km, days.astype("M8[D]"), 1 / pace, flow_vph, *minutes, lanes)


def by_period(by_minute):
    """Means over five minutes, along the last axis but one."""
    values = by_minute.reshape(*by_minute.shape[:-2], -1, 5, by_minute.shape[-1])
    count = np.isfinite(values).sum(axis=-2, dtype=np.float32)
    return np.nan_to_num(values).sum(axis=-2) / np.where(count > 0, count, np.nan)


def _both_minutes(values):
    """From two-minute means that stand at their second minutes."""
    own = np.where(np.isnan(values), np.roll(values, -1, axis=1), values)
    smooth = (np.roll(own, 1, axis=1) + 2 * own + np.roll(own, -1, axis=1)) / 4
    return np.where(np.isnan(smooth), own, smooth)

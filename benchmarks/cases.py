"""Real roads with independent truth, for the benchmarks that take folders of them.

A case's folder holds `case.json` (`timezone`, `step_s`), a `site` folder or else `detectors.csv`,
and those files of HISTORY and INPUTS that it has, as CSV. Its truth is `truth_speed` (`time`,
`position_km`, `speed_kmh`), and perhaps `truth_travel` (`time`, `route_id`, `travel_time_s`) and
`incidents` (`start`, `end`, `position_km`).
docs/explanation/accuracy.md says where the data comes from.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

HISTORY = ("history", "ramp_history")
INPUTS = ("loops", "ramp_loops", "travel_times", "probes")
KINEWAVE = (sys.executable, "-m", "kinewave")


class Case:
    def __init__(self, folder):
        self.folder, self.name = Path(folder), Path(folder).name
        self.facts = json.loads((self.folder / "case.json").read_text())

    def files(self, *names):
        return [path for name in names for path in sorted(self.folder.glob(f"{name}.csv*"))]

    def table(self, name, times=("time",)):
        """None if the case has no such file."""
        for path in self.files(name):
            table = pd.read_csv(path, dtype={"detector_id": str, "route_id": str})
            return table.assign(**{x: seconds(table[x]) for x in times})
        return None

    def make_site(self, site, environment=None, calibrated=True):
        """As a user would: describe the road, then calibrate it."""

        def kinewave(*words):
            command = [*KINEWAVE, *map(str, words)]
            subprocess.run(command, check=True, env=environment, stdout=subprocess.DEVNULL)

        if (self.folder / "site").exists():
            shutil.copytree(self.folder / "site", site, copy_function=shutil.copyfile)
            site.chmod(0o755)
        else:
            routes = [word for path in self.files("routes") for word in ("--routes", path)]
            clock = "--timezone", self.facts["timezone"], "--step", self.facts["step_s"]
            kinewave("init", "corridor", *self.files("detectors"), *routes, *clock, "--out", site)
        if calibrated and (history := self.files(*HISTORY)):
            kinewave("calibrate", site, *history)
        return site


def seconds(times):
    return (pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()


def at_truth(rows, truth, columns):
    """[column, row of `truth`]: a run's values between its segments' centres, or NaN."""
    rows = rows.assign(time=seconds(rows.time), centre_km=(rows.from_km + rows.to_km) / 2)
    found, each = [], np.arange(len(truth))
    for column in columns:
        wide = rows.pivot(index="time", columns="centre_km", values=column)
        values = wide.reindex(truth.time).to_numpy()
        place = np.interp(truth.position_km, wide.columns, np.arange(wide.shape[1]))
        before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
        share = place - before
        found.append((1 - share) * values[each, before] + share * values[each, after])
    return np.array(found)

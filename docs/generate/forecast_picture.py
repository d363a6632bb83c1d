"""Draws docs/pictures/forecast.png: a forecast beside what happened, on simulated traffic."""

import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.dates
import matplotlib.pyplot as plt
import pandas as pd

ISSUED = pd.Timestamp("2026-03-09T07:10:00Z")
HISTORY_DAYS = range(2, 7)


def simulated(folder):
    """The truth, the estimates and the forecasts of a Monday, after a week of history."""

    def kinewave(words):
        subprocess.run([sys.executable, "-m", "kinewave", *words.split()], cwd=folder, check=True)

    rows = "".join(f"d{n},{n * 0.8:.1f},3\n" for n in range(21))
    (folder / "detectors.csv").write_text("detector_id,position_km,lanes\n" + rows)
    kinewave("init corridor detectors.csv --out road")
    for day in (*HISTORY_DAYS, ISSUED.day):
        kinewave(
            f"simulate road --incidents 0 --start 2026-03-{day:02}T06:30 --seed {day} --out {day}"
        )
    kinewave("calibrate road " + " ".join(f"{day}/loops.csv.gz" for day in HISTORY_DAYS))
    kinewave(f"replay road {ISSUED.day}/loops.csv.gz --no-report --out run")
    names = f"{ISSUED.day}/truth", "run/estimates", "run/forecasts"
    return [pd.read_parquet(folder / f"{name}.parquet") for name in names]


def draw(axes, rows, minutes):
    """Each row is a mean over so many minutes before its time."""
    speeds = rows.pivot(index="from_km", columns="time", values="speed_kmh")
    times = speeds.columns.insert(0, speeds.columns[0] - pd.Timedelta(minutes=minutes))
    edges_km = [*speeds.index, rows.to_km.max()]
    return axes.pcolormesh(times, edges_km, speeds, cmap="RdYlBu", vmin=20, vmax=110)


def main():
    with tempfile.TemporaryDirectory() as folder:
        truth, estimates, forecasts = simulated(Path(folder))
    figure, (said, came) = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
    draw(said, estimates[estimates.time <= ISSUED], 1)
    draw(said, forecasts[forecasts.issued == ISSUED], 5)
    figure.colorbar(draw(came, truth, 1), label="Speed (km/h)")
    titles = f"Estimated until {ISSUED:%H:%M}, then forecast", "What happened"
    for axes, title in zip((said, came), titles, strict=True):
        axes.axvline(ISSUED, color="black", linewidth=1)
        axes.set(title=title, xlim=(ISSUED - pd.Timedelta("30min"), ISSUED + pd.Timedelta("1h")))
        axes.xaxis.set_major_locator(matplotlib.dates.MinuteLocator(range(0, 60, 15)))
        axes.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%H:%M"))
    said.set(ylabel="km, in the driving direction", ylim=(0, 8))
    figure.savefig(Path(__file__).parents[1] / "pictures" / "forecast.png", dpi=110)


if __name__ == "__main__":
    main()

"""Measure Kinewave beside its peers, and print a Markdown table. See docs/explanation/speed.md.

The exit status is 1 if a line could not be measured or its two sides gave different answers.
A missed target only shows in the table, since it depends on the machine.
"""

import argparse
import os
import platform
import re
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import live_work
import questions
import replays
import servers
import steps
from measure import Failed, Row

import kernels

LINES = {
    "analysis": kernels.analysis,
    "model": kernels.model_minute,
    "avx2": kernels.avx2,
    "ukf": kernels.ukf_step,
    "step": steps.whole_step,
    "forecast": steps.forecasts_share,
    "rewind": steps.rewind,
    "day": replays.day,
    "release": replays.beside_release,
    "late": replays.late_feed,
    "live": live_work.late_feed,
    "scale": replays.scale,
    "cores": replays.two_cores,
    "start": replays.start,
    "serve": servers.serve_memory,
    "what-if": questions.what_if,
    "advice": questions.advice,
    "windows": questions.work_windows,
    "http": servers.http_rate,
    "kafka": servers.kafka_latency,
    "country": servers.country,
}


def _machine() -> str:
    about = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, "
        f"{kernels.vector_instructions()}, "
        f"{platform.system()}, Python {platform.python_version()}, "
        f"NumPy {version('numpy')}, Numba {version('numba')}."
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "lines", nargs="*", metavar="LINE", help=f"{', '.join(LINES)}; default: all"
    )
    names = parser.parse_args().lines or list(LINES)
    if unknown := [name for name in names if name not in LINES]:
        parser.error(f"there is no line {unknown[0]}: choose from {', '.join(LINES)}")

    print(_machine(), end="\n\n")
    print("| Work | Kinewave | Beside | Ratio | Target | |\n" + "|---" * 6 + "|", flush=True)
    status = 0
    with tempfile.TemporaryDirectory(prefix="kinewave-bench-") as scratch:
        for name in names:
            try:
                for row in LINES[name](Path(scratch)):
                    print(row, flush=True)
            except Failed as error:
                print(Row(name, f"failed: {error}"), flush=True)
                status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())

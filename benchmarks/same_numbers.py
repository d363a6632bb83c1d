"""Replay a recording to files and through Kafka and Redis, and compare every published number.

The files must have no `received` column: a run's rows would then be provisional, and the
service's are the final revisions.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import live


def replay(arguments, *flags, **environment):
    command = [sys.executable, "-m", "kinewave", "replay", arguments.site, *arguments.files]
    subprocess.run([*command, *flags], check=True, env=os.environ | environment)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site")
    parser.add_argument("files", nargs="+")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, live.kafka_and_redis(Path(scratch)) as settings:
        replay(arguments, "--out", Path(scratch, "run"), "--no-report")
        run = live.recorded.Run(Path(scratch, "run"))
        address, prefix = settings["kafka"], settings["prefix"]
        with live.Served(arguments.site, history_hours=24 * 366, **settings) as served:
            served.wait_until_ready()
            replay(arguments, "--kafka", address, KINEWAVE_PREFIX=prefix)
            run.check_served(served)
            print(f"Equal over HTTP: {len(run.estimates):,} steps.")
        estimates = live.read_topic(address, f"{prefix}.estimates")
        run.check_published(estimates)
        run.check_forecasts(estimates, live.read_topic(address, f"{prefix}.forecasts"))
        print("Equal on the topics: every estimate, forecast and travel time.")


if __name__ == "__main__":
    main()

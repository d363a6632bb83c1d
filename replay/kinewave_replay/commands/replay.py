"""`kinewave replay`: run recorded input to files, or send it into Kafka."""

from pathlib import Path
from typing import Annotated

import typer

from kinewave.arguments import MethodName, RecordFiles, SiteFolder
from kinewave.errors import InputError


def replay(
    site: SiteFolder,
    files: RecordFiles,
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="The folder to write the results to.")
    ] = None,
    method: MethodName = None,
    no_forecasts: Annotated[
        bool, typer.Option("--no-forecasts", help="Leave out the forecasts, which is faster.")
    ] = False,
    no_report: Annotated[bool, typer.Option("--no-report", help="Leave out report.html.")] = False,
    hindsight: Annotated[
        bool,
        typer.Option(
            "--hindsight", help="Let each estimate use the data after it too. Makes no forecasts."
        ),
    ] = False,
    separate_days: Annotated[
        bool,
        typer.Option(
            "--separate-days", help="Start each day afresh, and run a day on every core at once."
        ),
    ] = False,
    threads: Annotated[
        int | None, typer.Option(metavar="COUNT", help="Default: one for each core.")
    ] = None,
    kafka: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Send the records to this broker.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="FACTOR", help="With --kafka: 1 is the recorded pace. Default: no pauses."
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", envvar="KINEWAVE_CONFIG", help="The service's settings, in TOML."
        ),
    ] = None,
) -> None:
    """Run recorded input as the service would have, or send it into Kafka."""
    if (out is None) == (kafka is None):
        raise InputError("give either --out RUN or --kafka HOST:PORT")
    if kafka is not None and (method or no_forecasts or no_report):
        raise InputError("--method, --no-forecasts and --no-report go with --out, not --kafka")
    if kafka is not None and (hindsight or separate_days):
        flag = "--hindsight" if hindsight else "--separate-days"
        raise InputError(f"{flag} goes with --out, not --kafka")
    if speed is not None and kafka is None:
        raise InputError("--speed goes with --kafka")
    if speed is not None and not speed > 0:
        raise InputError("--speed must be above 0")

    from kinewave.feeds.account import Account
    from kinewave.memory import reuse_large_blocks
    from kinewave.road.folder import load_site
    from kinewave.stream.settings import load_settings
    from kinewave_replay.player import run

    road = run.with_method(load_site(site), method)
    if out is None:
        from kinewave_replay.player.to_kafka import replay_to_kafka

        settings = load_settings(config, kafka=kafka, threads=threads)
        account = Account()
        sent = replay_to_kafka(run.read_inputs(tuple(files), road, account), settings, speed)
        print(f"Sent {sent:,} records to the topics {settings.prefix}.* at {kafka}.\n{account}")
        return

    reuse_large_blocks()
    done = run.replay(
        road,
        *files,
        out=out,
        forecasts=not no_forecasts,
        threads=threads,
        config=config,
        hindsight=hindsight,
        separate_days=separate_days,
    )
    print(done)
    if not no_report:
        from kinewave_replay.reports.run import write_run_report

        queues = None if no_forecasts or hindsight else done._summary.queues
        print(f"Report: {write_run_report(road, out, queues)}")


def register(app: typer.Typer) -> None:
    app.command()(replay)

"""`kinewave drill`: an incident to practise on, in simulated traffic on your own road."""

import secrets
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from kinewave.arguments import SiteFolder
from kinewave.errors import InputError


def drill(
    site: SiteFolder,
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...",
            help="A recorded day's readings, or a day of the archive. Default: a usual day.",
        ),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Default: the start of the busiest hour.")
    ] = None,
    incident: Annotated[
        str | None,
        typer.Option(metavar="PLACE", help="Such as 'A2 north, km 3.1'. Default: a busy place."),
    ] = None,
    lanes: Annotated[
        int | None,
        typer.Option(min=1, metavar="COUNT", help="Blocked. Default: enough to cause a queue."),
    ] = None,
    lasts: Annotated[
        int | None, typer.Option(min=10, max=240, metavar="MINUTES", help="Default: 25 to 60.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, metavar="NUMBER", help="Repeats a drill. Default: random.")
    ] = None,
    speed: Annotated[
        float, typer.Option(min=1, max=60, metavar="FACTOR", help="1 is real time.")
    ] = 5,
    port: Annotated[
        int, typer.Option(min=0, max=65_535, help="The port to listen on; 0 picks a free one.")
    ] = 8001,
) -> None:
    """Run the dashboard on simulated traffic with an incident, to practise on.

    The traffic obeys the trainee's measures, and the drill ends with a review. Nothing is kept, and
    no KINEWAVE_ setting applies.
    """
    from kinewave.road.folder import load_site
    from kinewave.tables.times import parse_time
    from kinewave.tables.values import BadValueError
    from kinewave_replay.drill.day import read_day
    from kinewave_replay.drill.incident import Wishes
    from kinewave_replay.drill.run import draw_world, drill_site, run_drill
    from kinewave_replay.drill.session import Session

    road, seed = load_site(site), secrets.randbelow(10**6) if seed is None else seed
    try:
        start_s = parse_time(start, ZoneInfo(road.settings.timezone), "--start") if start else None
    except BadValueError as error:
        raise InputError(str(error)) from None
    records = read_day(files, road) if files else None
    world, reports = draw_world(road, records, start_s, Wishes(incident, lanes, lasts), seed)
    print(f"A drill on {world.stage.words}. To repeat it, add --seed {seed}.", flush=True)
    if not road.devices:
        print("The site has no devices.csv, so there will be no advice.", flush=True)
    road = drill_site(road)
    run_drill(road, Session(road, world, reports, speed), port)


def register(app: typer.Typer) -> None:
    app.command()(drill)

"""`kinewave import ngsim`: a site, its inputs and its truth from an NGSIM recording."""

from pathlib import Path
from typing import Annotated

import typer


def ngsim(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Trajectories (18 columns, or the 25-column CSV), or binned fields with "
            "density, flow or speed in their names.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="A new or empty folder.")],
    location: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The road, in a file of several: us-101 or i-80."),
    ] = None,
    step: Annotated[int, typer.Option(metavar="SECONDS", help="The site's step.")] = 5,
    loops: Annotated[
        int, typer.Option(metavar="COUNT", min=1, max=20, help="Loops, spread from end to end.")
    ] = 3,
    match_share: Annotated[
        float,
        typer.Option(metavar="SHARE", min=0, max=1, help="Of vehicles, that Bluetooth matches."),
    ] = 0.05,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the matched vehicles.")] = 0,
    start: Annotated[
        str, typer.Option(metavar="TIME", help="Binned fields: when the first column begins.")
    ] = "2005-06-15T07:50:00",
    bin_feet: Annotated[
        float, typer.Option(min=10, max=1000, help="Binned fields: the length of a row.")
    ] = 20,
    bin_seconds: Annotated[
        float, typer.Option(min=0.1, max=300, help="Binned fields: the duration of a column.")
    ] = 5,
) -> None:
    """Write a site, virtual loops, Bluetooth matches and the true traffic.

    Trajectories may be in any order, and are sorted in a temporary file. Lanes 1 to 6 count, and
    ramps do not. The start and end of each period of filming are left out, since the road looks too
    empty then. The truth follows Edie's definitions.

    Binned fields are in veh/ft, veh/s and ft/s. A row is a place, upstream first, and a column is a
    time. Their travel times come from imagined vehicles.
    """
    from zoneinfo import ZoneInfo

    from kinewave.errors import InputError
    from kinewave.road.network import Settings
    from kinewave.road.settings import check_settings
    from kinewave.tables.times import format_time, parse_time
    from kinewave.writing.outputs import is_new_or_empty
    from kinewave_replay.ngsim.fields import Bins, measure_fields, quantity_of
    from kinewave_replay.ngsim.recording import PACIFIC, Options, write_recording
    from kinewave_replay.ngsim.trajectories import measure_trajectories

    check_settings(Settings(step_s=step))
    if not match_share + bin_feet + bin_seconds > 0:  # NaN passes every range.
        raise InputError("--match-share, --bin-feet and --bin-seconds must be numbers")
    if not is_new_or_empty(out):
        raise InputError(f"{out} is not an empty folder: choose another, or remove it first")
    options = Options(step, loops, match_share, seed)
    if any(map(quantity_of, files)):
        bins = Bins(parse_time(start, ZoneInfo(PACIFIC)), bin_feet, bin_seconds)
        recording = measure_fields(files, bins, options)
    else:
        recording = measure_trajectories(files, location, options)
    matches = write_recording(recording, out, options)
    print(
        f"{recording.grid.length_km.sum() * 1000:,.0f} m of road, {len(recording.steps):,} steps "
        f"from {format_time(min(recording.steps))} to {format_time(max(recording.steps))}\n"
        f"{len(recording.trips):,} vehicles drove all of it, and {matches:,} were matched"
    )


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    group.command()(ngsim)
    app.add_typer(group, name="import", help="Turn a public recording into a site and its data.")

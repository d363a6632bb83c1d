"""`kinewave plan-works`: when a closure costs least. It needs no running service."""

from pathlib import Path
from typing import Annotated, Any

import typer

from kinewave.arguments import SiteFolder
from kinewave.errors import InputError


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning)


def plan_works(
    site: SiteFolder,
    lanes: Annotated[int, _option("NUMBER", "How many lanes are closed.")],
    duration_min: Annotated[int, _option("MINUTES", "How long the works take.")],
    earliest: Annotated[str, _option("TIME", "The earliest start, such as 2026-03-23T20:00.")],
    latest: Annotated[str, _option("TIME", "The latest end. Both are in the site's time.")],
    place: Annotated[str | None, _option("WORDS", "Such as 'A2 north, km 3.1 to 4'.")] = None,
    link_id: Annotated[str | None, _option("ID", "The link, instead of --place.")] = None,
    from_km: Annotated[float | None, _option("KM", "On that link. Default: its start.")] = None,
    to_km: Annotated[float | None, _option("KM", "On that link. Default: its end.")] = None,
    capacity_vph: Annotated[
        float | None, _option("FLOW", "What passes the closure while it has a queue, if known.")
    ] = None,
    every_min: Annotated[int, _option("MINUTES", "The time between the starts tried.")] = 30,
    scheduled: Annotated[Path | None, _option("FILE", "Other scheduled events.")] = None,
    out: Annotated[Path | None, _option("FILE", "Write every window to this .csv file.")] = None,
) -> None:
    """Find the times at which a lane closure causes the least delay."""
    if (place is None) == (link_id is None):
        raise InputError("say where the works are, with either --place or --link-id")
    if out and (out.suffix.lower() != ".csv" or out.is_dir() or not out.parent.is_dir()):
        raise InputError(f"--out {out}: it must be a .csv file in a folder that exists")
    if out and scheduled and out.resolve() == scheduled.resolve():
        raise InputError(f"--out {out}: that would overwrite the scheduled events")

    from kinewave.api.work_files import plan_on_site
    from kinewave.decisions.work_answer import windows_csv
    from kinewave.decisions.work_text import windows_text
    from kinewave.road.folder import load_site
    from kinewave.writing.outputs import write_file

    where = {"place": place, "link_id": link_id, "from_km": from_km, "to_km": to_km}
    closure = {"kind": "lane_closure", "lanes": lanes, "capacity_vph": capacity_vph, **where}
    times = {"duration_min": duration_min, "earliest": earliest, "latest": latest}
    road = load_site(site)
    asked = {"events": [closure], "every_min": every_min, **times}
    answer = plan_on_site(road, asked, scheduled or ())
    print(windows_text(answer, road.settings.marker_unit))
    if out:
        write_file(out, windows_csv(answer))
        print(f"\nWritten: {out}")


def register(app: typer.Typer) -> None:
    app.command()(plan_works)

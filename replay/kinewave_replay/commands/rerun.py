"""`kinewave rerun`: an archived day again, as it was or with other events."""

from pathlib import Path
from typing import Annotated

import typer

from kinewave.errors import InputError


def rerun(
    day: Annotated[
        Path, typer.Argument(metavar="DAY", help="A day's folder in the service's archive.")
    ],
    out: Annotated[Path, typer.Option(metavar="RUN", help="The folder to write the results to.")],
    events: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Events to add, or to replace those with their ids."),
    ] = None,
    without: Annotated[
        list[str] | None,
        typer.Option(
            metavar="EVENT_ID",
            help="An event or an incident to leave out, or 'all' for all of the centre's measures.",
        ),
    ] = None,
) -> None:
    """Run an archived day again, as it was or with other events."""
    from kinewave.feeds.files import read_files
    from kinewave.feeds.records import Event
    from kinewave.stream.archive.day import ArchivedDay
    from kinewave.tables.times import format_time
    from kinewave_replay.reports.run import write_run_report
    from kinewave_replay.rerun.effects import DayOfEvents
    from kinewave_replay.rerun.events import ALL, Changes
    from kinewave_replay.rerun.region import cut
    from kinewave_replay.rerun.run import first_setup, rerun_day
    from kinewave_replay.rerun.words import about_all, about_effects

    archived = ArchivedDay(day)
    if out.resolve().is_relative_to(day.resolve()):
        raise InputError(f"--out {out} lies inside the archived day")
    site = first_setup(archived).site
    added = []
    for record, _ in read_files(events, site) if events else ():
        if not isinstance(record, Event):
            raise InputError("--events takes files of events, and this one has measurements")
        added.append(record)
    changes = Changes(added, without or ())
    changed = DayOfEvents(archived, cut(first_setup(archived)), changes) if changes else None
    summary = rerun_day(archived, out, changes)

    first, last = format_time(summary.times_s[0]), format_time(summary.times_s[-1])
    print(f"Ran {len(summary.times_s):,} steps from {first} to {last} into {out}.")
    if differing := summary.differing_times_s:
        print(
            f"With the archived events, {len(differing):,} of them differ from what was "
            f"published, by up to {summary.largest_difference_kmh:.2f} km/h, from "
            f"{format_time(min(differing))}. Was it run by another release or kind of processor?"
        )
    else:
        print("With the archived events, every estimate equals the published one.")
    if changed and ALL in changes.without_ids:
        print(about_all(changed.left_out, changed.kept))
    if changed:
        print(*about_effects(changed.effects()), sep="\n")
    print(f"Report: {write_run_report(site, out)}")


def register(app: typer.Typer) -> None:
    app.command()(rerun)

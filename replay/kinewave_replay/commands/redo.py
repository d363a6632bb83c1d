"""`kinewave redo`: the archive's history and summaries again, with the records that came late."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kinewave.errors import InputError

if TYPE_CHECKING:
    from kinewave_replay.rerun.redo import RedoneDay


def redo(
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="The service's archive.")],
    day: Annotated[
        list[str] | None,
        typer.Option(metavar="DATE", help="Only the late records of this day. It may be repeated."),
    ] = None,
) -> None:
    """Redo the history and reports of the days for which records came too late."""
    from kinewave.reports.period import read_day
    from kinewave.stream.archive import folders, late
    from kinewave.stream.archive.lock import lock_path, redoing_alone
    from kinewave.stream.archive.replacing import move_in
    from kinewave.writing.drafts import remove_abandoned
    from kinewave.writing.failures import failures_named

    wanted = {str(read_day(text, "--day")) for text in day or ()}
    if not folders.list_days(archive) and not late.list_days(archive):
        above = [x for x in (archive / "archive", archive.parent) if folders.list_days(x)]
        hint = f"; did you mean {above[0]}?" if above else ""
        raise InputError(f"{archive}: this is not an archive, or it has no day yet{hint}")
    if not lock_path(archive).parent.exists():
        print("No late records are waiting.")
        return
    with redoing_alone(archive), failures_named(archive):
        move_in(archive)  # What a redo that was stopped has left.
        remove_abandoned(archive)
        _redo_waiting(archive, wanted)


def _redo_waiting(archive: Path, wanted: set[str]) -> None:
    from rich.console import Console

    from kinewave.stream.archive import late
    from kinewave.tables.times import format_time
    from kinewave_replay.rerun.redo import redo_days
    from kinewave_replay.rerun.redo_plan import make_plan

    waiting, possible = late.list_days(archive), late.days_to_redo(archive)
    chosen = [x for x in waiting if not wanted or x.name in wanted]
    for name in sorted(wanted - {x.name for x in waiting}):
        print(f"{name}: no late records are waiting.")
    if not waiting and not wanted:
        print("No late records are waiting.")
    for folder in (x for x in chosen if x not in possible):
        print(f"{folder.name}: the archive has no day as early, so its records stay in {folder}.")
    if files := [path for x in chosen if x in possible for path in late.list_files(x)]:
        plan = make_plan(archive, files)
        unready = late.count_after(files, plan.until_s)
        with Console(stderr=True).status("Starting") as status:
            for done in redo_days(archive, files, plan, lambda x: status.update(format_time(x))):
                print(_describe(done), flush=True)
        if plan.days:
            print("The daily summaries are up to date, and so are the reports.")
        if unready:
            print(
                f"Late records that still wait: {unready:,}. The service has not archived their "
                "steps yet, so run this again once it has."
            )
    if others := [x.name for x in possible if x not in chosen]:
        print(f"Late records of {', '.join(others)} still wait.")


def _describe(done: "RedoneDay") -> str:
    from kinewave.tables.times import format_time
    from kinewave.tables.values import counted

    outcome, added = done.outcome, len(done.outcome.added_steps_s)
    said = [f"{done.day}:"]
    if outcome.steps_s:
        first, last = format_time(min(outcome.steps_s)), format_time(max(outcome.steps_s))
        said.append(f"redid {counted(len(outcome.steps_s), 'step')} from {first} to {last}")
        late = counted(len(outcome.records), "late record")
        said.append(f"with {late}." if outcome.records else "to follow on from other days.")
    else:
        said.append("no step changes.")
    if added:
        said.append(f"Steps that had been missing: {added:,}.")
    if len(outcome.steps_s) > added:
        said.append(f"Speeds changed by up to {outcome.largest_change_kmh:.1f} km/h.")
    if repeats := done.late_records - done.misfits - len(outcome.records):
        said.append(f"The archive already had {counted(repeats, 'record')}.")
    if done.misfits:
        said.append(
            f"Left out {counted(done.misfits, 'record')} that the site had no place for then."
        )
    return " ".join(said)


def register(app: typer.Typer) -> None:
    app.command()(redo)

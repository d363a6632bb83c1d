"""How a day's redone steps take the place of the others, in all regions or in none.

They are written to a draft, and hold from the moment that it is renamed to `redoing`: every reader
looks there first. Moving them in afterwards changes nothing that a reader sees.
"""

from contextlib import suppress
from pathlib import Path

import msgspec

from kinewave.stream.archive import folders
from kinewave.stream.archive.starts import end_path
from kinewave.writing.drafts import flush

REDONE_FILE = "redone.json"


class Redone(msgspec.Struct, frozen=True):
    """The steps of a day that the store may still have as they were before."""

    first_s: int
    last_s: int
    count: int  # of all days that had been redone, when this one last was


def newest(path: Path, archive: Path) -> Path:
    """A file of the archive, or the one that is on its way to replace it."""
    coming = archive / folders.REDOING / path.relative_to(archive)
    return coming if coming.exists() else path


def read_redone(archive: Path) -> dict[str, Redone]:
    """By day."""
    for path in (archive / folders.REDOING / REDONE_FILE, archive / REDONE_FILE):
        try:
            return msgspec.json.decode(path.read_bytes(), type=dict[str, Redone])
        except FileNotFoundError:
            continue
        except msgspec.DecodeError as error:
            raise folders.ArchiveError(f"{path}: it is damaged ({error}); remove it") from None
    return {}


def commit(archive: Path, draft: Path, day: str, first_s: int, last_s: int) -> None:
    """`draft` is laid out like the archive. Only the holder of the lock may call this."""
    redone = read_redone(archive)
    count = 1 + max((x.count for x in redone.values()), default=0)
    if before := redone.get(day):
        first_s, last_s = min(first_s, before.first_s), max(last_s, before.last_s)
    redone = {name: x for name, x in redone.items() if (archive / name).exists()}
    with folders.written_whole(draft / REDONE_FILE) as file:
        file.write_bytes(msgspec.json.encode(redone | {day: Redone(first_s, last_s, count)}))
    folders.start_day(archive / day)  # An outage may have taken all of it.
    for region in (draft / day).iterdir():
        (archive / day / region.name).mkdir(exist_ok=True)
    for folder in (draft / day, archive / day):
        flush(folder)
    draft.rename(archive / folders.REDOING)
    flush(archive)
    move_in(archive)


def move_in(archive: Path) -> None:
    """It goes on from wherever it was stopped."""
    redoing = archive / folders.REDOING
    if redoing.exists():
        move_region_in(archive, "region-*")
        with suppress(FileNotFoundError):
            (redoing / REDONE_FILE).replace(archive / REDONE_FILE)
        flush(archive)
        folders.remove_whole(redoing)


def move_region_in(archive: Path, region_name: str) -> None:
    for day in folders.list_days(archive):
        for region in day.glob(region_name):
            if (source := folders.redoing(region)).exists():
                _move(source, region)


def _move(source: Path, region: Path) -> None:
    (region / "starts").mkdir(exist_ok=True)
    for path in [*source.glob("starts/*.npz"), *source.glob(end_path(source).name)]:
        path.replace(region / path.relative_to(source))
    for part in folders.parts_in(source):
        for old in (*folders.parts_in(region), *folders.parts_in(region / "open")):
            if folders.is_covered(old, [part]):
                folders.remove_whole(old.folder)
        part.folder.rename(region / part.folder.name)
    for folder in (region / "starts", region):
        flush(folder)

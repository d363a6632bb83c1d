"""Where things lie in an archive, and how they get there whole or not at all.

2026-03-02/format.json                     a day in the site's time zone
2026-03-02/region-0/FIRST-LAST/*.parquet   the steps of one hour
2026-03-02/region-0/open/STEP-STEP/        one step of an hour that is not over
2026-03-02/region-0/starts/STEP.npz        the site and the state before a step
2026-03-02/region-0/end.npz                the same after the last step, once it has been redone
summaries/2026-03-02.npz                   the day's summary, which never expires
late/2026-03-02/*.parquet                  records that came too late, and wait for a redo
redoing/2026-03-02/region-0/               redone steps on their way in; they hold already
redone.json                                which steps have been redone
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from kinewave.errors import InputError
from kinewave.writing.drafts import draft_in, flush, flush_all, hidden_path, remove

FORMAT = 1
FORMAT_FILE = "format.json"
SUMMARIES = "summaries"
LATE = "late"
REDOING = "redoing"

_LAST_S = 2**37
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_PART = re.compile(r"(\d{8}T\d{6}Z)-(\d{8}T\d{6}Z)")


class ArchiveError(InputError):
    """A file of the archive is damaged, or in a format that this release does not know."""


@dataclass(frozen=True, order=True)
class Part:
    """A folder of tables for the steps from `first_s` to `last_s`."""

    first_s: int
    last_s: int
    folder: Path


def stamp(time_s: int) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y%m%dT%H%M%SZ")


def part_name(first_s: int, last_s: int) -> str:
    return f"{stamp(first_s)}-{stamp(last_s)}"


def day_of(time_s: float, zone: ZoneInfo) -> date:
    return datetime.fromtimestamp(time_s, zone).date()


def list_days(archive: Path) -> list[Path]:
    """Oldest first."""
    return sorted(marker.parent for marker in archive.glob(f"*/{FORMAT_FILE}") if _is_day(marker))


def days_around(archive: Path, from_s: float, to_s: float) -> list[Path]:
    """With a day to each side, since the site's time zone may be any, and may have been changed.

    One day's folder can stand for an archive.
    """
    if (archive / FORMAT_FILE).is_file():
        return [archive]
    first, last = (
        datetime.fromtimestamp(min(max(time_s, 0), _LAST_S), UTC).date().isoformat()
        for time_s in (from_s - 86_400, to_s + 86_400)
    )
    return [day for day in list_days(archive) if first <= day.name <= last]


def _is_day(marker: Path) -> bool:
    return bool(_DAY.fullmatch(marker.parent.name))


def list_regions(day: Path) -> list[Path]:
    check_format(day)
    return sorted(day.glob("region-*"))


def parts_in(folder: Path) -> list[Part]:
    parts = []
    for path in folder.glob("*Z-*Z"):
        if found := _PART.fullmatch(path.name):
            first_s, last_s = (int(datetime.fromisoformat(x).timestamp()) for x in found.groups())
            parts.append(Part(first_s, last_s, path))
    return sorted(parts)


def redoing(region: Path) -> Path:
    """Where a region's redone steps lie until they have taken the place of the others."""
    return region.parent.parent / REDOING / region.parent.name / region.name


def list_hours(region: Path) -> list[Part]:
    while True:
        redone, hours = parts_in(redoing(region)), parts_in(region)
        if redone == parts_in(redoing(region)):  # or one that moved could be missed twice
            return sorted(redone + [hour for hour in hours if not is_covered(hour, redone)])


def list_parts(region: Path) -> list[Part]:
    """Each step once, in order, even while an hour is being closed or replaced."""
    single_steps = parts_in(region / "open")  # first, or a step that moves could be missed twice
    hours = list_hours(region)
    return sorted(hours + [step for step in single_steps if not is_covered(step, hours)])


def is_covered(step: Part, hours: list[Part]) -> bool:
    return any(hour.first_s <= step.first_s <= hour.last_s for hour in hours)


def check_format(day: Path) -> None:
    marker = day / FORMAT_FILE
    try:
        found = json.loads(marker.read_bytes())["format"]
    except (ValueError, KeyError, TypeError):
        raise ArchiveError(f"{marker}: it does not name an archive format") from None
    except FileNotFoundError:
        return  # The day has just expired, so nothing will be found in it.
    except OSError as error:
        raise ArchiveError(f"{marker}: {error.strerror}") from None
    if found != FORMAT:
        raise ArchiveError(
            f"{marker}: archive format {found!r} is unknown; this one reads {FORMAT}"
        )


def start_day(day: Path) -> None:
    if (day / FORMAT_FILE).exists():
        check_format(day)
        return
    with written_whole(day / FORMAT_FILE) as draft:
        draft.write_text(json.dumps({"format": FORMAT}) + "\n")


@contextmanager
def written_whole(target: Path) -> Iterator[Path]:
    """A path to make a file or folder at, which takes the target's name once it is on disk.

    A folder never replaces one that exists: the first writer wins.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    with draft_in(target.parent) as draft:
        yield draft
        flush_all(draft)
        try:
            draft.replace(target)
        except OSError:
            if not target.is_dir():
                raise
    flush(target.parent)


def remove_whole(folder: Path) -> None:
    """Take a folder away at once, so that no reader sees half of it."""
    doomed = hidden_path(folder.parent)
    try:
        folder.rename(doomed)
    except FileNotFoundError:
        return  # another worker was first
    except OSError:
        doomed = folder  # A full disk may have no room even for a new name.
    remove(doomed)

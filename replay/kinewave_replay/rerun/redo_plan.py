"""Which steps the late records belong to, which steps are missing, and which days that touches."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from kinewave.estimation.core.step import step_of
from kinewave.stream.archive import folders, late
from kinewave.stream.archive.starts import Setup, list_starts, load_start
from kinewave.stream.archive.tables import read_table, seconds
from kinewave.stream.formats.batches import is_gap

CARRY_ON_S = 3600  # A redo ends with the day, but no sooner than this after a late record.


class RegionPast:
    """A region's steps over all days, as far as they were archived when this was made."""

    def __init__(self, archive: Path, index: int) -> None:
        self.archive, self.name = archive, f"region-{index}"
        regions = [day / self.name for day in folders.list_days(archive)]
        days = {part: x.parent.name for x in regions for part in folders.list_parts(x)}
        self._parts, self._days = sorted(days), days
        self._starts = sorted(start for region in regions for start in list_starts(region))
        self.newest_s = self._parts[-1].last_s if self._parts else 0
        self._times_in = cache(_read_times_s)
        self._setup_in = cache(lambda path: load_start(path, with_state=False).setup)

    def parts_of(self, day: str) -> list[folders.Part]:
        return [part for part in self._parts if self._days[part] == day]

    def times_of(self, day: str) -> list[int]:
        return [time_s for part in self.parts_of(day) for time_s in self._times_in(part)]

    def step_from(self, time_s: float) -> int:
        """The first step at or after a time, which must not lie after the newest."""
        part = self._parts[bisect_left(self._parts, time_s, key=lambda part: part.last_s)]
        times_s = self._times_in(part)
        return times_s[bisect_left(times_s, time_s)]

    def step_before(self, time_s: float) -> int | None:
        if not (count := bisect_left(self._parts, time_s, key=lambda part: part.first_s)):
            return None
        times_s = self._times_in(self._parts[count - 1])
        return times_s[bisect_left(times_s, time_s) - 1]

    def day_of(self, step_s: int) -> str:
        """The folder of an archived step."""
        return self._days[self._parts[bisect_left(self._parts, step_s, key=lambda x: x.last_s)]]

    def start_for(self, time_s: float) -> tuple[int, Path]:
        """The one that holds at a time. In a gap it is that of the step after it."""
        step_s = self.step_from(time_s)
        count = bisect_right(self._starts, step_s, key=lambda start: start[0])
        if not count or self._starts[count - 1][0] < self.parts_of(self.day_of(step_s))[0].first_s:
            day = self.archive / self.day_of(step_s)
            raise folders.ArchiveError(
                f"{day / self.name}: the state at the day's start is missing"
            )
        return self._starts[count - 1]

    def setup_for(self, time_s: float) -> Setup:
        return self._setup_in(self.start_for(time_s)[1])


def _read_times_s(part: folders.Part) -> list[int]:
    if (table := read_table(part.folder, "steps", part.first_s, part.last_s)) is None:
        raise folders.ArchiveError(f"{part.folder / 'steps.parquet'}: the table is missing")
    return [int(time_s) for time_s in seconds(table["time"]).to_pylist()]


@dataclass
class DayPlan:
    late_steps_s: dict[int, int] = field(default_factory=dict)  # by a record's time, rounded up
    new_steps_s: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class Plan:
    days: dict[str, DayPlan]  # the oldest first
    until_s: int  # Later records must wait, since the service has yet to archive their steps.
    max_late_s: float


def make_plan(archive: Path, files: list[Path]) -> Plan:
    past = RegionPast(archive, 0)
    others = range(1, past.setup_for(past.newest_s).regions) if past.newest_s else ()
    until_s = min([past.newest_s, *(RegionPast(archive, index).newest_s for index in others)])
    times_s = {math.ceil(x) for path in files for x in late.read_times_s(path) if x <= until_s}
    max_late_s = max(map(late.read_max_late_s, files))

    days: dict[str, DayPlan] = defaultdict(DayPlan)
    in_gaps: dict[int, set[int]] = defaultdict(set)  # by the step that ends the gap
    for time_s in sorted(times_s):
        next_s, settings = past.step_from(time_s), past.setup_for(time_s).site.settings
        step_s = step_of(time_s, settings.step_s) * settings.step_s
        if step_s < next_s:
            in_gaps[next_s].add(step_s)
        day = past.day_of(next_s) if step_s == next_s else _local_day(step_s, settings.timezone)
        days[day].late_steps_s[time_s] = step_s
        if (carried_s := past.step_before(step_s + CARRY_ON_S + 1) or 0) > step_s:
            days.setdefault(past.day_of(carried_s), DayPlan())
    for next_s, steps_s in in_gaps.items():
        settings = past.setup_for(next_s).site.settings
        ends_s = [x for x in (past.step_before(next_s), next_s) if x]
        for step_s in steps_s | _bridges_s(
            sorted([*ends_s, *steps_s]), settings.step_s, max_late_s
        ):
            days[_local_day(step_s, settings.timezone)].new_steps_s.add(step_s)
    return Plan(dict(sorted(days.items())), until_s, max_late_s)


def _bridges_s(times_s: list[int], step_s: int, max_late_s: float) -> set[int]:
    """The steps without records that the service would have gone through between these."""
    return {
        step * step_s
        for before, after in pairwise(time_s // step_s for time_s in times_s)
        if not is_gap(before, after, step_s, max_late_s)
        for step in range(before + 1, after)
    }


def _local_day(time_s: int, timezone: str) -> str:
    return folders.day_of(time_s, ZoneInfo(timezone)).isoformat()

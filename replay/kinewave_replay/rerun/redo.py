"""Brings the records that came too late into the archive's steps and summaries.

Each day is replaced whole. The late records go last of all, so a redo that is stopped finds them
again, and then changes only what it had not yet changed.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kinewave.feeds.records import Event, Measurement
from kinewave.road.grid import Grid
from kinewave.stream.archive import folders, late, replacing
from kinewave.stream.archive.reader import ArchiveReader
from kinewave.stream.archive.summarising import SummaryKeeper
from kinewave.stream.formats.batches import Arrival, Batch, StepFilter
from kinewave.stream.routing.by_region import split_by_region
from kinewave.writing.drafts import draft_in
from kinewave_replay.rerun.redo_events import PunctualEvents
from kinewave_replay.rerun.redo_plan import DayPlan, Plan, RegionPast
from kinewave_replay.rerun.redo_region import Outcome, RegionRedo
from kinewave_replay.rerun.region import cut

_ByRegion = dict[int, dict[int, dict[Measurement, float]]]  # and by step


@dataclass(frozen=True)
class RedoneDay:
    day: str
    late_records: int
    misfits: int  # of a detector, route or link that the site did not have at the time
    outcome: Outcome


def redo_days(
    archive: Path, files: list[Path], plan: Plan, on_step: Callable[[int], None]
) -> Iterator[RedoneDay]:
    """The caller holds the archive's lock."""
    for day, own in plan.days.items():
        past, outcome = RegionPast(archive, 0), Outcome()
        by_region, count, misfits = _sort_out(files, own, past)
        new_steps_s: dict[int, set[int]] = defaultdict(set)
        for time_s in own.new_steps_s:
            for index in range(past.setup_for(time_s).regions):
                new_steps_s[index].add(time_s)
        archived = (
            int(x.name.removeprefix("region-")) for x in folders.list_regions(archive / day)
        )
        events = _events(past, [*past.times_of(day), *own.new_steps_s], plan.max_late_s)
        with draft_in(archive) as draft:
            for index in sorted({*archived, *new_steps_s, *by_region}):
                region, steps_s = (
                    RegionPast(archive, index),
                    {*new_steps_s[index], *by_region[index]},
                )
                if steps_s or region.parts_of(day):
                    redo = RegionRedo(region, day, steps_s, draft, outcome)
                    redo.run(by_region[index], events, on_step)
            if outcome.steps_s:
                replacing.commit(archive, draft, day, min(outcome.steps_s), max(outcome.steps_s))
        yield RedoneDay(day, count, misfits, outcome)
    _summarise(archive, list(plan.days))
    late.forget(files, plan.until_s)


def _sort_out(files: list[Path], plan: DayPlan, past: RegionPast) -> tuple[_ByRegion, int, int]:
    """A day's late records as the router hands them out, their number, and that of the misfits."""
    span_s = min(plan.late_steps_s, default=0) - 1, max(plan.late_steps_s, default=0)
    by_start: dict[int, dict[Measurement, float]] = defaultdict(dict)
    starts_s = {x: past.start_for(x)[0] for x in set(plan.late_steps_s.values())}
    for record, received_s in late.read_records(files, *span_s).items():
        if step_s := plan.late_steps_s.get(math.ceil(record.time_s)):
            by_start[starts_s[step_s]][record] = received_s
    by_region: _ByRegion = defaultdict(lambda: defaultdict(dict))
    misfits = 0
    for start_s, records in by_start.items():
        setup = past.setup_for(start_s)
        known = StepFilter(setup.site).known(records)
        misfits += len(records) - len(known)
        batch = Batch([Arrival(record, records[record]) for record in known])
        for index, part in enumerate(split_by_region(cut(setup), batch)):
            for x in part.arrivals:
                assert not isinstance(x.record, Event)
                step_s = plan.late_steps_s[math.ceil(x.record.time_s)]
                by_region[index][step_s][x.record] = x.received_s
    return by_region, sum(map(len, by_start.values())), misfits


def _events(past: RegionPast, times_s: Sequence[int], max_late_s: float) -> PunctualEvents:
    """From the step before the day until a day after it, since an event may have come late too."""
    first_s, last_s = min(times_s), past.step_from(max(times_s))
    reader = ArchiveReader(past.archive, Grid(past.setup_for(last_s).site))
    versions = reader.events(past.step_before(first_s) or first_s, last_s + 86_400)
    return PunctualEvents(versions, max_late_s)


def _summarise(archive: Path, redone: Sequence[str]) -> None:
    """Also the day before each, whose last step is the next day's first."""
    days, keeper = folders.list_days(archive), SummaryKeeper(archive)
    for number, day in enumerate(days):
        if any(x.name in redone for x in days[number : number + 2]):
            keeper.update(day)

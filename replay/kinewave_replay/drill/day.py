"""The day on which a drill takes place: its demand, and when the drill starts."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinewave.calibration.days import Sample
from kinewave.calibration.screened import holes_expected, screen
from kinewave.decisions.period import DAY_S, in_words
from kinewave.errors import InputError
from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.planning_days import PlanningDays, UsualTraffic
from kinewave.estimation.simulation.outset import HOUR, INTERVAL_S, middles_s
from kinewave.estimation.simulation.run import Course
from kinewave.estimation.simulation.simulator import Simulator
from kinewave.feeds.files import read_files
from kinewave.feeds.records import Record
from kinewave.models.junctions import build_junctions
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.stream.archive.day import ArchivedDay, is_archived_day
from kinewave_replay.synthetic.conditions import Peak

_LEAD_IN, _LONGEST = 3 * HOUR, 8 * HOUR  # intervals before the start, and after it
_KNOWN = HOUR  # intervals after the start that the day must cover
_MADE_UP_LOAD = 0.8  # of the demand that would nearly fill the road


class Day(NamedTuple):
    words: str
    traffic_at: Callable[[Vector], UsualTraffic]
    span_s: tuple[int, int]  # in which to look for a start


class Stage(NamedTuple):
    """The course begins some hours before `start_s`, so that the day's own queues can form."""

    words: str
    course: Course
    start_s: int


def usual_day(grid: Grid, now_s: float) -> Day:
    """One of the last week's. A site with no history gets a steady demand that is made up."""
    until_s = int(now_s // DAY_S * DAY_S)
    span_s, days = (until_s - 7 * DAY_S, until_s), PlanningDays(SiteKnowledge(grid.site))
    if days.at(middles_s(span_s[0], 7 * 24 * HOUR)).is_counted.any():
        return Day("a usual day", days.at, span_s)
    peak = Peak(grid, build_junctions(grid).source_links.astype(int), np.random.default_rng(0))
    flow_vph = _MADE_UP_LOAD * peak.flow_vph[grid.detector_cell]

    def traffic_at(times_s: Vector) -> UsualTraffic:
        flows_vph = np.tile(flow_vph, (len(times_s), 1)).astype(np.float32)
        return _certain(flows_vph, np.full_like(flows_vph, np.nan))

    noon_s = until_s - DAY_S // 2
    return Day("made-up demand, since the site is not calibrated", traffic_at, (noon_s, until_s))


def read_day(paths: Sequence[Path], site: Site) -> Iterator[Record]:
    """From files of readings, and from days of an archive, which it only reads."""
    if files := [x for x in paths if not is_archived_day(x)]:
        yield from (record for record, _ in read_files(files, site))
    for day in map(ArchivedDay, filter(is_archived_day, paths)):
        for region in day.regions:
            yield from (x for step in day.steps(region) for x in step.measurements)


def recorded_day(site: Site, records: Iterable[Record]) -> Day:
    """What the working detectors counted, with holes where they did not."""
    sample = Sample(site)
    sample.add(records)
    if not sample.record_count:
        raise InputError("the files hold no reading of this site")
    with holes_expected():
        past = screen(sample, Chains(Grid(site)), SiteKnowledge(site))

    def traffic_at(times_s: Vector) -> UsualTraffic:
        rows = np.searchsorted(past.ends_s, times_s).clip(max=len(past.ends_s) - 1)
        is_held = np.abs(past.ends_s[rows] - past.round_s / 2 - times_s) <= past.round_s / 2
        hole = np.where(is_held, 0, np.nan).astype(np.float32)[:, None]
        return _certain(past.flow_vph[rows] + hole, past.speed_kmh[rows] + hole)

    span_s = int(past.ends_s[0]) - past.round_s, int(past.ends_s[-1])
    return Day("the recorded day", traffic_at, span_s)


def _certain(flow_vph: Singles, speed_kmh: Singles) -> UsualTraffic:
    count = len(flow_vph)
    return UsualTraffic(flow_vph, speed_kmh, np.zeros(count), np.ones(count), [""] * count)


def stage_of(simulator: Simulator, day: Day, start_s: float | None) -> Stage:
    """Without a start, it is that of the day's busiest hour."""
    start_s = int(start_s // INTERVAL_S * INTERVAL_S) if start_s else _busiest_s(day)
    begins_s = start_s - _LEAD_IN * INTERVAL_S
    traffic = day.traffic_at(middles_s(begins_s, _LEAD_IN + _LONGEST))
    flows = simulator.usual_flows(traffic, begins_s)
    if not flows or not flows.is_known[_LEAD_IN:][:_KNOWN].all():
        when = in_words(start_s, simulator.grid.site.settings.timezone)
        raise InputError(
            f"{day.words} has no counts for the hour from {when}; choose another --start"
        )
    return Stage(day.words, simulator.course(simulator.from_usual_day(begins_s, flows)), start_s)


def _busiest_s(day: Day) -> int:
    from_s, until_s = day.span_s
    flow_vph = day.traffic_at(middles_s(from_s, (until_s - from_s) // INTERVAL_S)).flow_vph
    hourly_vph = np.convolve(np.nansum(flow_vph, axis=1), np.ones(_KNOWN), "valid")
    return from_s + int(hourly_vph.argmax()) * INTERVAL_S

"""Say how files are read, so that a user can check it before trusting the results."""

import json
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kinewave.feeds.account import Account
from kinewave.feeds.checks.spacing import usual_spacing_s
from kinewave.feeds.decode import LOOP_VALUES, encode_record
from kinewave.feeds.detectors import mapped_detectors
from kinewave.feeds.inspection.survey import Survey
from kinewave.feeds.mapping.columns import ColumnMapping
from kinewave.feeds.reading import Deliveries, Reading
from kinewave.feeds.records import LoopReading, ProbeSpeed, TravelTime
from kinewave.road.network import Site
from kinewave.tables.times import format_time
from kinewave.tables.values import counted, quoted

_IDS_SHOWN = 8
_MOST_LANE_FLOW_VPH = 3000
_FREE_SPEED_RANGE_KMH = (70, 150)
_MOST_ZEROS_PCT = 50

Line = tuple[str, str]  # a label, and what is said of it


@dataclass
class _Group:
    """Files that are read in the same way, as are a day's minutes of one feed."""

    first: Reading
    mapping: ColumnMapping
    paths: list[Path] = field(default_factory=list)
    survey: Survey = field(default_factory=Survey)
    account: Account = field(default_factory=Account)
    strangers: Counter[str] = field(default_factory=Counter)


class Report:
    def __init__(self) -> None:
        self._groups: dict[object, _Group] = {}

    def take(self, reading: Reading, mapping: ColumnMapping, deliveries: Deliveries) -> None:
        """What was read before a file is refused stays in the report."""
        group = self._groups.setdefault((reading.format, id(mapping)), _Group(reading, mapping))
        group.paths.append(reading.path)
        try:
            group.survey.take(deliveries)
        finally:
            group.account.add(reading.account)
            group.strangers += reading.strangers

    def __str__(self) -> str:
        return "\n\n".join(map(_describe, self._groups.values()))


def _describe(group: _Group) -> str:
    more = f" and {len(group.paths) - 1:,} more" if group.paths[1:] else ""
    lines = (f"  {label:<14} {text}" for label, text in _lines(group))
    return "\n".join([f"{group.paths[0]}{more}", *lines])


def _lines(group: _Group) -> Iterator[Line]:
    reading, survey = group.first, group.survey
    yield "Format", reading.format
    if reading.lists_detectors and not group.account.total:
        if listed := mapped_detectors(reading.path, group.mapping):
            yield "Lists", _counted("detector", {x.detector_id for x in listed})
        return
    yield from _labelled("Takes", [f"{name}: {source}" for name, source in reading.taken.items()])
    if reading.unused_columns:
        yield "Ignores", _counted("column", reading.unused_columns)
    yield "Time zone", f"{reading.zone.key}, for times that name none"
    if survey.count:
        first, last = format_time(survey.first_s), format_time(survey.last_s)
        yield "Span", f"{first} to {last}, in {counted(survey.count, 'record')}"
    if survey.correction_count:
        yield "Corrections", f"{counted(survey.correction_count, 'record')} with a revision above 0"
    if survey.periods_s:
        yield "Period", _periods(survey, reading.site)
    yield from _ids(group)
    yield from _labelled("Plausibility", list(_plausibility(survey, reading.site)))
    records = [json.dumps(encode_record(x), ensure_ascii=False) for x in survey.first]
    yield from _labelled("First records", records)
    account = group.account
    yield "Values", f"{account.total:,} read, {account.used:,} used"
    for label, counts in (("Merged", account.merged), ("Dropped", account.dropped)):
        yield from _labelled(label, [f"{n:,} {reason}" for reason, n in (+counts).most_common()])


def _labelled(label: str, texts: Sequence[str]) -> Iterator[Line]:
    return (("" if place else label, text) for place, text in enumerate(texts))


def _counted(noun: str, names: Collection[str], what: str = "") -> str:
    shown = ", ".join(map(quoted, sorted(names)[:_IDS_SHOWN]))
    more = f" and {len(names) - _IDS_SHOWN:,} more" if len(names) > _IDS_SHOWN else ""
    return f"{counted(len(names), noun)}{what}: {shown}{more}"


def _periods(survey: Survey, site: Site) -> str:
    spacing_s = usual_spacing_s(survey.first_loops)
    step = f" of {site.settings.step_s} s" if site.links else ""
    return "; ".join(
        (f"{period_s:g} s" if period_s else f"not stated, so the site's step{step}")
        + (f", with readings {spacing_s[period_s]:g} s apart" if period_s in spacing_s else "")
        for period_s, _ in survey.periods_s.most_common(3)
    )


def _ids(group: _Group) -> Iterator[Line]:
    check, found = group.first.check, group.survey.ids
    on_site = " of the site" if check.site.links else ""
    for kind, names in found.items():
        yield "Known" if on_site else "Found", _counted(kind, names, on_site)
    if group.strangers:
        yield "Unknown", _counted("id", group.strangers, " that the site does not have")
    for kind, own in (("detector", check.detector_ids), ("route", check.route_ids)):
        if kind in found and (silent := own - found[kind]):
            yield "No data", _counted(kind, silent, on_site)


def _plausibility(survey: Survey, site: Site) -> Iterator[str]:
    sample = survey.sample()
    loops = [x for x in sample if isinstance(x, LoopReading)]
    link_lanes = {link.link_id: link.lanes for link in site.links}
    lanes = {x.detector_id: x.lanes or link_lanes[x.link_id] for x in site.detectors}
    flows = [
        (x.flow_vph, 1 if x.lane else lanes.get(x.detector_id))
        for x in loops
        if x.flow_vph is not None
    ]
    if per_lane := [flow / count for flow, count in flows if count]:
        usual, high = np.percentile(per_lane, (50, 95))
        doubt = ", more than a lane carries" if high > _MOST_LANE_FLOW_VPH else ""
        yield f"flow per lane: {usual:,.0f} veh/h as a rule, and up to {high:,.0f}{doubt}"
    elif flows:
        usual, high = np.percentile([flow for flow, _ in flows], (50, 95))
        yield f"flow over unknown lanes: {usual:,.0f} veh/h as a rule, and up to {high:,.0f}"
    if speeds := [x.speed_kmh for x in loops if x.speed_kmh]:
        free_kmh = np.percentile(speeds, 85)
        is_usual = _FREE_SPEED_RANGE_KMH[0] <= free_kmh <= _FREE_SPEED_RANGE_KMH[1]
        yield f"free speed: {free_kmh:.0f} km/h{'' if is_usual else ', unusual for a freeway'}"
    shares = {x: 100 * survey.zeros[x] / survey.given[x] for x in LOOP_VALUES if survey.given[x]}
    if shares:
        doubt = "; is 0 a code for missing?" if max(shares.values()) > _MOST_ZEROS_PCT else ""
        yield f"zeros: {', '.join(f'{pct:.0f}% of {name}' for name, pct in shares.items())}{doubt}"
    if probes := [x for x in sample if isinstance(x, ProbeSpeed)]:
        usual, high = np.percentile([x.speed_kmh for x in probes], (50, 95))
        points_pct = 100 * sum(x.from_km == x.to_km for x in probes) / len(probes)
        yield (
            f"probe speed: {usual:.0f} km/h as a rule, and up to {high:.0f}; "
            f"{points_pct:.0f}% are points, and the rest stretches"
        )
    if times_s := [x.travel_time_s for x in sample if isinstance(x, TravelTime)]:
        usual, high = np.percentile(times_s, (50, 95))
        yield f"travel time: {usual:,.0f} s as a rule, and up to {high:,.0f}"

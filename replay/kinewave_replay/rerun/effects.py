"""The delay that changed events add or save, simulated as in a review until the queues have gone.

The estimates cannot give this figure: the readings pull them back to what really happened.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.review.hindsight import Hindsight
from kinewave.decisions.review.history import as_they_acted, end_of, name_of
from kinewave.decisions.review.incidents import Incident, find_incidents
from kinewave.decisions.review.past import Past
from kinewave.decisions.review.place import Place
from kinewave.decisions.review.pricing import price
from kinewave.decisions.review.record import LEAD_IN_S, LONGEST_S, follow
from kinewave.decisions.review.scene import Scene
from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.controls import is_roadworks
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.simulation.run import Course
from kinewave.feeds.events.answers import is_dismissal
from kinewave.feeds.events.regions import events_in_region, regions_holding, touched_regions
from kinewave.feeds.records import CLOSURES, Event
from kinewave.road.regions import Regions
from kinewave.stream.archive import folders
from kinewave.stream.archive.day import ArchivedDay
from kinewave.stream.archive.lookback import Lookback
from kinewave_replay.rerun.events import Changes

_QUEUE_LASTS_S = 6 * 3600  # after an incident, at the very most


@dataclass(frozen=True)
class Effect:
    """Of the changes that act together."""

    names: list[str]
    from_s: float
    until_s: float
    extra_veh_h: Vector  # by member
    cut_short: bool  # The archive, or the simulation, ends before the queue does.
    unseen_ids: list[str]  # of the alerts whose incidents the simulation lacks


class _Change(NamedTuple):
    """A spell that is taken out, or one that is put in."""

    event: Event
    is_added: bool


class DayOfEvents:
    def __init__(self, day: ArchivedDay, regions: Regions, changes: Changes) -> None:
        """It refuses an id that the day does not have."""
        self._regions, self._changes, folder = regions, changes, day.regions[0].parent
        # With the days beside it, a queue can be followed over midnight.
        archive: Path = folder.parent if folder in folders.list_days(folder.parent) else folder
        self._lookback = lookback = Lookback(archive, regions)
        parts, step_s = folders.list_parts(day.regions[0]), regions.grid.site.settings.step_s
        self._first_s, self._last_s = first_s, last_s = parts[0].first_s - step_s, parts[-1].last_s
        around_s = first_s - LONGEST_S, last_s + LONGEST_S
        versions = lookback.event_versions(*around_s)
        self._spells = as_they_acted(versions)
        false_ids = {x.alert_id for x in versions if is_dismissal(x)}
        alerts = lookback.reader.alerts(*around_s)
        incidents = find_incidents(regions.grid, alerts, self._spells, false_ids)
        self._incidents = [x for x in incidents if x.start_s < last_s and x.end_s > first_s]
        own = [x for x in self._spells if x.start_s < last_s and end_of(x) > first_s]
        held = [*own, *lookback.reader.events(first_s + step_s, last_s)]
        ids = [name for x in held for name in (x.event_id, name_of(x))]
        changes.check([*ids, *(name for x in self._incidents for name in x.ids)])

        self.kept = [x for x in own if changes.keeps(x)]
        self.left_out = [x for x in own if not changes.keeps(x)]
        self._past = cache(self._open_past)

    def _open_past(self, index: int) -> Past:
        estimator = Estimator(self._regions.regions[index].site, index)
        return self._lookback.past(index, estimator, self._last_s)

    def effects(self) -> list[Effect]:
        """Changes during an incident are tried on that incident, as it was counted."""
        waiting = [_Change(x, False) for x in self.left_out]
        added = (x for x in self._changes.standing() if end_of(x) > self._first_s)
        waiting += [_Change(x, True) for x in added if x.start_s < self._last_s]
        works = (x for x in self.left_out if x.kind in CLOSURES and is_roadworks(x))
        brief = [Incident((), (x,)) for x in works if x.start_s >= self._first_s]
        found = []
        for incident in (*self._incidents, *brief):
            if tried := self._at_incident(incident, waiting):
                found.append(tried[0])
                waiting = [x for x in waiting if x not in tried[1]]
        found += [x for group in _overlapping(waiting) for x in self._elsewhere(group)]
        return sorted(found, key=lambda x: x.from_s)

    def _at_incident(
        self, incident: Incident, waiting: Sequence[_Change]
    ) -> tuple[Effect, list[_Change]] | None:
        is_gone = not {*incident.ids}.isdisjoint(self._changes.without_ids)
        from_s, to_s = incident.start_s - LEAD_IN_S, incident.end_s + _QUEUE_LASTS_S
        during = [x for x in waiting if from_s <= x.event.start_s < to_s]
        if not (is_gone or during) or not (cells := incident.cells(self._regions.grid)):
            return None
        index = int(self._regions.cell_owner[cells[-1]])
        past, spells = self._past(index), events_in_region(self._regions, index, self._spells)
        if not (scene := Scene.of(past, incident)):
            return None
        here = events_in_region(self._regions, index, [x.event for x in during])
        names = {x.event_id for x in here if x.start_s < scene.over_s and scene.is_near(x)}
        own = [x for x in during if x.event.event_id in names and x.event in here]
        if not (is_gone or own):
            return None
        ends_s = [min(end_of(x.event), self._last_s) for x in own]
        if max(ends_s, default=0) > scene.over_s:
            scene = Scene.of(past, incident, max(ends_s)) or scene
        first_s = min([scene.blockage.start_s, *(x.event.start_s for x in own)])
        if not (rebuilt := scene.rebuilt(past, spells, first_s)):
            return None
        hindsight, (closures, _) = rebuilt
        is_gone |= any(not x.is_added and x.event in incident.closures for x in own)
        added = [_as_counted(x.event, scene, closures) for x in own if x.is_added]
        removed = [x.event for x in own if not x.is_added and x.event not in incident.closures]
        common = [x for x in scene.others(spells) if x not in removed]
        common += [] if is_gone else closures
        removed = scene.ended(removed) + (closures if is_gone else [])
        names = {name_of(x.event) for x in own} or {incident.ids[0]}
        run = self._tried(hindsight.course, common, removed, added)
        return Effect(sorted(names), *run[:3], run[3] or not scene.record.has_gone, []), own

    def _elsewhere(self, group: Sequence[_Change]) -> Iterator[Effect]:
        """Only what lies within the day is changed, since works may last for months."""
        regions, events = self._regions, [x.event for x in group]
        indices = regions_holding(regions, events)[:1] or touched_regions(regions, events)
        oldest_s = self._lookback.reader.oldest_s() or 0
        from_s = max(min(x.start_s for x in events), self._first_s, oldest_s)
        to_s = min(max(map(end_of, events)), self._last_s)
        for index in indices:
            past, here = self._past(index), events_in_region(regions, index, events)
            grid, first = past.estimator.grid, here[0]
            place = Place(grid, grid.cells_between(first.link_id, first.from_km, first.to_km))
            state, record = past.state_before(from_s), follow(past, place, from_s, to_s)
            names = sorted({name_of(x) for x in here})
            if not (state and record):
                yield Effect(names, from_s, from_s, np.zeros(1), True, [])
                continue
            spells = events_in_region(regions, index, self._spells)
            course = Hindsight(past.estimator, state, record, spells).course
            if len(indices) > 1:
                weight = course.coarse.means(regions.regions[index].owned.astype(float))
                course = course._replace(yardsticks=course.yardsticks._replace(weight=weight))
            removed = [x.event for x in group if not x.is_added and x.event in here]
            common = [x for x in spells if x not in removed]
            common += [replace(x, start_s=to_s) for x in removed if end_of(x) > to_s]
            removed = [replace(x, end_s=min(end_of(x), to_s)) for x in removed]
            added = [x.event for x in group if x.is_added and x.event in here]
            run = self._tried(course, common, removed, added)
            unseen = [
                x.ids[0]
                for x in self._incidents
                if not x.closures and x.start_s < run[1] and x.end_s > from_s
                if np.isfinite(place.km[x.cells(grid)]).any()
            ]
            yield Effect(names, *run, unseen)

    def _tried(
        self, course: Course, common: list[Event], removed: list[Event], added: list[Event]
    ) -> tuple[float, float, Vector, bool]:
        added = [replace(x, end_s=self._last_s) if x.end_s is None else x for x in added]
        until_s = max(map(end_of, [*removed, *added]))
        prices = price(course, [[*common, *removed], [*common, *added]], until_s)
        before, after = (x.by_member_veh_h for x in prices.each)
        from_s = max(min(x.start_s for x in (*removed, *added)), course.phases.outset.time_s)
        return from_s, prices.until_s, after - before, prices.cut_short


def _as_counted(event: Event, scene: Scene, counted: Sequence[Event]) -> Event:
    """Where a new version of the incident's closure repeats the old one, the counts hold."""
    incident, blockage = scene.incident, scene.blockage
    if not (before := [x for x in incident.closures if x.event_id == event.event_id]):
        return event
    if event.start_s == before[0].start_s:
        event = replace(event, start_s=blockage.start_s)
    if event.end_s == before[-1].end_s:
        event = replace(event, end_s=blockage.end_s)
    is_same = (event.kind, event.lanes) == (before[0].kind, before[0].lanes)
    if is_same and event.kind == "lane_closure" and event.capacity_vph == before[0].capacity_vph:
        known_vph = (x.capacity_vph for x in counted if x.capacity_vph)
        event = replace(event, capacity_vph=min(known_vph, default=event.capacity_vph))
    return event


def _overlapping(changes: Sequence[_Change]) -> list[list[_Change]]:
    groups, until_s = list[list[_Change]](), -math.inf
    for change in sorted(changes, key=lambda x: x.event.start_s):
        if change.event.start_s > until_s + LEAD_IN_S:
            groups.append([])
        groups[-1].append(change)
        until_s = max(until_s, end_of(change.event))
    return groups

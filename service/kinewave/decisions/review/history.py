"""The events of the past as they acted, from all their versions."""

import math
from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from kinewave.estimation.core.controls import is_roadworks
from kinewave.feeds.records import Event

_MEASURES = "speed_limit", "ramp_metering", "shoulder_open", "turn_fraction", "diversion"


def end_of(event: Event) -> float:
    return math.inf if event.end_s is None else event.end_s


def name_of(event: Event) -> str:
    """The id by which operators know it."""
    return event.group_id or event.event_id


def is_measure(event: Event) -> bool:
    """Whether the centre chose it. Crashes, works, weather and crowds happen to the road."""
    if event.kind == "demand":
        return (event.factor or 0) < 1 and not event.flow_vph
    if event.kind == "road_closure":
        return bool(event.plan_id) and not event.alert_id
    return event.kind in _MEASURES


def as_they_acted(versions: Iterable[Event]) -> list[Event]:
    """One event for each spell without a change, the earliest first. Ids repeat.

    Each is entered as long before its start as its first spell was, which tells planned works.
    """
    by_id = defaultdict(list)
    for version in set(versions):
        by_id[version.event_id].append(version)
    spells = (x for own in by_id.values() for x in _spells(own))
    return sorted(spells, key=lambda x: (x.start_s, x.event_id))


def _spells(versions: list[Event]) -> list[Event]:
    spells: list[Event] = []
    before, ahead_s = None, 0.0
    for version in sorted(versions, key=lambda x: (x.time_s, x.withdrawn, -end_of(x), repr(x))):
        if not before or not is_roadworks(replace(before, time_s=before.start_s - ahead_s)):
            ahead_s = version.start_s - version.time_s
        from_s = version.time_s
        if not version.withdrawn and not (before and before.start_s == version.start_s):
            from_s = min(from_s, version.start_s)  # It is new, or its start was corrected.
        elif spells and before and _effect(before) == _effect(version):
            from_s = min(from_s, end_of(spells[-1]))  # It was prolonged after it had run out.
        spells = [replace(x, end_s=min(end_of(x), from_s)) for x in spells if x.start_s < from_s]
        start_s, before = max(version.start_s, from_s), None if version.withdrawn else version
        if before and start_s < end_of(version):
            if spells and spells[-1].end_s == start_s and _effect(spells[-1]) == _effect(version):
                start_s = spells.pop().start_s
            spells.append(replace(version, time_s=start_s - ahead_s, start_s=start_s))
    return spells


def _effect(event: Event) -> Event:
    return replace(event, time_s=0, start_s=0, end_s=None, description="")

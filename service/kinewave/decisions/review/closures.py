"""A blockage as closures for the simulator, each with the capacity that was counted."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.review.blockage import Blockage
from kinewave.decisions.review.hindsight import Hindsight
from kinewave.decisions.review.history import end_of
from kinewave.decisions.review.incidents import Incident
from kinewave.decisions.review.record import Record
from kinewave.estimation.core.controls import controls_at, is_in_force
from kinewave.estimation.simulation.outset import INTERVAL_S
from kinewave.estimation.simulation.run import Course
from kinewave.feeds.records import Event

_SHUT_VPH = 200.0  # A detector past a closed road may still count this many.


class Closures(NamedTuple):
    spells: list[Event]
    counted_vph: float | None  # the lowest flow past a queue


def counted_closures(
    hindsight: Hindsight,
    record: Record,
    incident: Incident,
    blockage: Blockage,
    others: Sequence[Event],
) -> Closures:
    grid, course = record.place.grid, hindsight.course
    beside = [
        x
        for x in others
        if x.kind in ("shoulder_open", "capacity")
        and record.place.head in grid.cells_between(x.link_id, x.from_km, x.to_km)
    ]
    spells, counted_vph = list[Event](), list[float]()
    for from_s, to_s in pairwise(_cuts_s(blockage, [*incident.closures, *beside])):
        closures = _reported(incident, from_s, to_s)
        if len(held_s := record.held_s(from_s, to_s + INTERVAL_S)):
            flow_vph = hindsight.passing_vph(blockage.detector, from_s, min(to_s, held_s[-1]))
            counted_vph += [] if flow_vph is None else [flow_vph]
        else:  # Without a queue, all that is known is that everybody got past.
            flow_vph = hindsight.highest_demand_vph(from_s, to_s)
            flow_vph = flow_vph if flow_vph > _capacity_vph(course, closures, beside) else None
        if flow_vph and (closures[0].kind != "road_closure" or flow_vph > _SHUT_VPH):
            closures = [replace(x, kind="lane_closure", capacity_vph=flow_vph) for x in closures]
            # The count includes an open shoulder or the rain, and the simulator adds those again.
            flow_vph *= _capacity_vph(course, closures, ()) / _capacity_vph(
                course, closures, beside
            )
            closures = [replace(x, capacity_vph=flow_vph) for x in closures]
        spells += closures
    return Closures(spells, min(counted_vph, default=None))


def _cuts_s(blockage: Blockage, events: Sequence[Event]) -> list[float]:
    """A new spell begins wherever the counts or an event changed, if it is long enough to count."""
    cuts_s = [blockage.start_s, blockage.end_s, *blockage.rises_s]
    for time_s in (y for x in events for y in (x.start_s, end_of(x))):
        is_apart = min(abs(time_s - x) for x in cuts_s) >= INTERVAL_S
        if is_apart and blockage.start_s < time_s < blockage.end_s:
            cuts_s.append(time_s)
    return sorted(cuts_s)


def _capacity_vph(course: Course, closures: Sequence[Event], beside: Sequence[Event]) -> float:
    middle_s = (closures[0].start_s + end_of(closures[0])) / 2
    placed, grid = course.coarse.placed([*closures, *beside]), course.coarse.chains.grid
    controls = controls_at(placed, grid, middle_s, course.lanes)
    discharge_vph = course.phases.under(controls).discharge_vph
    return float(np.median(discharge_vph[list(controls.closed_lanes)], axis=1).min())


def _reported(incident: Incident, from_s: float, to_s: float) -> list[Event]:
    """The closures of that time, or of the nearest time that has any, or one lane at the alert."""
    link_id, from_km, to_km = incident.place
    found = [Event(from_s, incident.ids[0], "lane_closure", link_id, from_s, None, from_km, to_km)]
    if closures := incident.closures:
        middle_s = (from_s + to_s) / 2
        nearest = min(closures, key=lambda x: max(x.start_s - middle_s, middle_s - end_of(x)))
        time_s = min(max(middle_s, nearest.start_s), end_of(nearest) - 1e-3)
        found = [x for x in closures if is_in_force(x, time_s)] or [nearest]
    # How early it was entered tells roadworks from a crash, so that is kept.
    return [
        replace(x, time_s=from_s + x.time_s - x.start_s, start_s=from_s, end_s=to_s) for x in found
    ]

"""When a blockage really began and ended, by the counts of the first detector past it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kinewave.decisions.review.counts import Counts
from kinewave.decisions.review.history import end_of
from kinewave.decisions.review.incidents import Incident
from kinewave.decisions.review.past import Past
from kinewave.decisions.review.place import Place
from kinewave.decisions.review.record import Record
from kinewave.traffic.rule import is_queued

_BEFORE_QUEUE_S = 1200
_MOST_EARLIER_S, _LATER_S = 5400, 900  # than the report: where the counts are searched for a start
_OVERRUN_S = 1800  # the same for an end
_PARTLY_OPEN_S = 900
_SAME_S = 90


@dataclass(frozen=True)
class Blockage:
    start_s: float
    end_s: float  # If it still stands, the end of the record.
    rises_s: tuple[float, ...]  # when more began to pass, before the end
    is_start_counted: bool  # If not, it is as reported.
    is_end_counted: bool
    detector: int | None  # the one that counts what passes


def counted_start_s(past: Past, place: Place, incident: Incident) -> float | None:
    """When the flow past it fell, if a queue followed. A report may be late by an hour or more."""
    grid, reported_s = place.grid, incident.start_s
    to_s = min(reported_s + _LATER_S, incident.end_s)
    if not (frames := list(past.frames(reported_s - _MOST_EARLIER_S, to_s))):
        return None
    step_s = grid.site.settings.step_s
    counts = Counts.of([x.time_s for x in frames], step_s, [x.counted_vph for x in frames])
    if (detector := counts.first_working(place.detectors(is_downstream=True))) is None:
        return None
    is_held = np.array([is_queued(grid, *x[1:3])[place.behind].any() for x in frames])
    free_s = counts.ends_s[~is_held & (counts.ends_s <= reported_s)].max(initial=0)
    if (fall_s := counts.change_s(detector, free_s - _BEFORE_QUEUE_S, to_s, -1)) is None:
        return None
    if not is_held[counts.ends_s > fall_s].any():
        return None
    entered_s = [x.start_s for x in incident.closures]
    return _or_entered(fall_s - place.driving_s(detector), entered_s, step_s)


def blockage_of(record: Record, incident: Incident, counted_s: float | None) -> Blockage:
    """A rise of the flow tells that lanes were opened only while a queue waits to use them."""
    place, counts = record.place, record.counts
    start_s, end_s = counted_s or incident.start_s, min(incident.end_s, record.until_s)
    detector, rises_s = counts.first_working(place.detectors(is_downstream=True)), list[float]()
    if detector is not None and record.last_queued_s:
        lag_s = place.driving_s(detector)
        to_s = min(end_s + _OVERRUN_S, record.last_queued_s + 180) + lag_s
        rises_s = [x - lag_s for x in _rises_s(counts, detector, start_s + lag_s, to_s)]
        rises_s = [x for x in rises_s if len(record.held_s(x - 300, x + counts.step_s))]
    is_end = bool(rises_s)
    if rises_s and incident.closures and rises_s[-1] < end_s - _PARTLY_OPEN_S:
        is_end = not len(record.held_s(end_s - counts.step_s, end_s))
    if is_end and incident.end_s <= record.until_s:
        end_s = _or_entered(rises_s.pop(), map(end_of, incident.closures), counts.step_s)
    else:
        is_end = False
    rises_s = [x for x in map(_to_the_minute, rises_s) if start_s < x < end_s]
    return Blockage(start_s, end_s, tuple(rises_s), counted_s is not None, is_end, detector)


def _rises_s(counts: Counts, detector: int, from_s: float, to_s: float) -> list[float]:
    if (rise_s := counts.change_s(detector, from_s, to_s, 1)) is None:
        return []
    before, after = (_rises_s(counts, detector, *x) for x in ((from_s, rise_s), (rise_s, to_s)))
    return [*before, rise_s, *after]


def _or_entered(counted_s: float, entered_s: Iterable[float], step_s: int) -> float:
    """A time that was entered, and that the counts bear out, is more exact than they are."""
    alike_s = (x for x in entered_s if abs(counted_s - x) <= max(_SAME_S, step_s / 2))
    return next(alike_s, _to_the_minute(counted_s))


def _to_the_minute(time_s: float) -> float:
    """Counts are no more exact than that."""
    return 60.0 * round(time_s / 60)

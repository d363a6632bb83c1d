"""An incident's queue and delay as they were estimated, until the queue has gone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kinewave.decisions.review.counts import Counts
from kinewave.decisions.review.past import Frame, Past
from kinewave.decisions.review.place import Place
from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.traffic.queues import chains_of, connected
from kinewave.traffic.rule import LONGEST_GAP_KM, in_queue, is_queued

LEAD_IN_S, LONGEST_S = 900, 86_400

_GONE_AFTER_S, _LONGEST_HOLE_S, _PIECE_S = 300, 900, 3600
_AFTERMATH_S = 3 * 3600  # Without the measures the queue would have met the demand of these hours.
_UNUSUAL_SHARE = 0.8  # of the usual speed: a queue that is no slower is not the incident's
_BLURRED_KM = 1.5


class _Row(NamedTuple):
    speed_kmh: Singles
    is_queued: Flags
    in_queue: Flags
    extra_veh_h: Singles


@dataclass(frozen=True)
class Record:
    """Arrays are [step, one of the place's segments]. It begins a little before the incident."""

    place: Place
    counts: Counts
    speed_kmh: Singles
    is_queued: Flags  # [step, detector]: for whatever reason
    in_queue: Flags  # in the incident's queue
    extra_veh_h: Singles  # the time spent beyond what the same distance takes on a usual day
    usual_share: float  # of the steps, for which history gave the usual speeds
    has_gone: bool  # Both the incident and its queue ended before the record does.

    @property
    def until_s(self) -> float:
        return float(self.counts.ends_s[-1])

    @property
    def queue_km(self) -> Vector:
        return np.asarray(self.in_queue @ self.place.grid.length_km[self.place.cells])

    @property
    def last_queued_s(self) -> float | None:
        ends_s = self.counts.ends_s[self.in_queue.any(axis=1)]
        return float(ends_s[-1]) if len(ends_s) else None

    @property
    def reach_km(self) -> float:
        """How far upstream the queue came."""
        return -float(self.place.km[self.place.cells][self.in_queue.any(axis=0)].min(initial=0))

    @property
    def leaves_the_map(self) -> bool:
        reached = self.place.cells[self.in_queue.any(axis=0)]
        return self.place.through[0] in reached

    @property
    def stretch(self) -> list[int]:
        """The segments that the queue reached, and those around them."""
        place = self.place
        reached = [*place.blocked, *place.cells[self.in_queue.any(axis=0)].tolist()]
        return sorted(
            place.grid.distances_km(reached, _BLURRED_KM).keys() & {*place.cells.tolist()}
        )

    def delay_veh_h(self, from_s: float, to_s: float) -> float:
        """Against a usual day, on the stretch."""
        rows = (self.counts.ends_s > from_s) & (self.counts.ends_s <= to_s)
        return float(self.extra_veh_h[rows][:, np.isin(self.place.cells, self.stretch)].sum())

    def held_s(self, from_s: float, to_s: float) -> Vector:
        """The ends of the steps in a range at which the queue stood right behind the incident."""
        ends_s, place = self.counts.ends_s, self.place
        is_held = self.in_queue[:, np.isin(place.cells, place.behind)].any(axis=1)
        return ends_s[is_held & (ends_s > from_s) & (ends_s <= to_s)]


def follow(
    past: Past, place: Place, start_s: float, end_s: float, least_until_s: float = 0
) -> Record | None:
    """None without an estimate of the incident's first minutes. `end_s` may be infinite."""
    grid, cells, step_s = place.grid, place.cells, place.grid.site.settings.step_s
    seen_s = np.full(grid.cell_count, -math.inf)  # when each segment was last in the queue
    times_s, counted_vph, rows, usual_steps = list[int](), list[Singles](), list[_Row](), 0
    for frame, usual_kmh, is_usual in _frames(past, place, start_s):
        time_s, queued = frame.time_s, is_queued(grid, frame.speed_kmh, frame.density_vpkm)
        origins = np.flatnonzero(seen_s >= time_s - max(_GONE_AFTER_S, step_s)).tolist()
        origins += place.behind.tolist() if start_s < time_s <= end_s + _GONE_AFTER_S else []
        near = grid.distances_km(origins, LONGEST_GAP_KM * max(step_s / 120, 1)).keys()
        unusual = in_queue(chains_of(grid), queued & (frame.speed_kmh < _UNUSUAL_SHARE * usual_kmh))
        unusual &= place.km <= LONGEST_GAP_KM
        for queue in connected(grid, unusual) if near else ():
            if not near.isdisjoint(queue):
                seen_s[list(queue)] = time_s
        lost_veh = frame.density_vpkm * grid.length_km * (1 - frame.speed_kmh / usual_kmh)
        extra_veh_h = (lost_veh[cells] * step_s / 3600).astype(np.float32)
        rows.append(
            _Row(
                frame.speed_kmh[cells],
                queued[grid.detector_cell],
                seen_s[cells] == time_s,
                extra_veh_h,
            )
        )
        times_s.append(time_s)
        counted_vph.append(frame.counted_vph)
        usual_steps += is_usual
        if time_s >= max(end_s, seen_s.max(), least_until_s) + _AFTERMATH_S:
            break
    if not times_s or times_s[-1] <= start_s:
        return None
    speed_kmh, queued, unusual, extra_veh_h = map(np.array, zip(*rows, strict=True))
    return Record(
        place,
        Counts.of(times_s, step_s, counted_vph),
        speed_kmh,
        queued,
        unusual,
        extra_veh_h,
        usual_share=usual_steps / len(times_s),
        has_gone=bool(times_s[-1] >= max(end_s, seen_s.max() + _GONE_AFTER_S)),
    )


def _frames(past: Past, place: Place, start_s: float) -> Iterator[tuple[Frame, Vector, bool]]:
    """Up to the first long hole. Each comes with the usual speeds, and whether history has them.

    Where it has none, the speeds before the incident stand in.
    """
    grid, chains = place.grid, chains_of(place.grid)
    first_s, before_kmh = math.floor(start_s - LEAD_IN_S), grid.free_speed_kmh
    last_s, step_s = start_s, grid.site.settings.step_s
    for from_s in range(first_s, first_s + LONGEST_S, _PIECE_S):
        if not (frames := list(past.frames(from_s, from_s + _PIECE_S - 1))):
            return
        if earlier := [x.speed_kmh for x in frames if x.time_s <= start_s]:
            before_kmh = np.maximum(np.median(earlier, axis=0), 5)
        usual = past.usual(np.array([x.time_s - step_s / 2 for x in frames]))
        for frame, known_kmh in zip(frames, usual.speed_kmh, strict=True):
            if frame.time_s > last_s + max(_LONGEST_HOLE_S, step_s):
                return
            last_s = max(last_s, frame.time_s)
            shares = known_kmh / grid.free_speed_kmh[grid.detector_cell]
            usual_kmh = grid.free_speed_kmh * chains.interpolate(shares, np.nan)
            is_known = usual_kmh > 0
            yield frame, np.where(is_known, usual_kmh, before_kmh), bool(is_known[place.head])

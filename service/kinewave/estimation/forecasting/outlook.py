"""What will become of each present queue: it is followed through every scenario.

Each part of the road belongs to the queue that reaches it first. So two queues that merge each
keep their own part, and their lengths add up to that of the whole.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.results import HORIZONS_S, Merge, Outlook, Tail
from kinewave.estimation.forecasting.scenarios import Scenarios
from kinewave.kernels.compile import kernel
from kinewave.road.chains import Chains
from kinewave.traffic.queues import Extent
from kinewave.traffic.rule import (
    LONGEST_GAP_KM,
    SHORTEST_QUEUE_KM,
    in_queue,
    least_density_vpkm,
    queue_below_kmh,
)

TAIL_LEADS_S = (900, 1800, 3600)

_LEVELS = (0.5, 0.1, 0.9)
_TAIL_LEVELS = (0.5, 0.05, 0.95)  # Real tails stray further, so only these hold 80% of them.
_LEAST_MERGE_CHANCE = 0.3
_FEWEST_FOR_A_TAIL = 3  # scenarios

Indices = NDArray[np.int64]


class Courses(NamedTuple):
    """[horizon, scenario, queue]. A queue that has cleared has no length, and stays cleared."""

    length_km: Vector
    upstream_km: Vector  # of its tail, from its present head
    tail: Indices
    touches: Indices  # another queue, or -1


class Outlooks:
    def __init__(self, chains: Chains) -> None:
        self._chains, self._grid = chains, chains.grid
        grid = chains.grid
        ways = [
            [*((x, 1) for x in before), *((x, -1) for x in after)]
            for before, after in zip(grid.previous_cells, grid.next_cells, strict=True)
        ]
        others, signs = np.array([x for each in ways for x in each], np.int64).reshape(-1, 2).T
        is_ramp = np.array([link.is_ramp for link in grid.site.links])[grid.link]
        firsts = np.cumsum([0, *map(len, ways)])
        self._road = firsts, others.copy(), signs.copy(), grid.length_km, is_ramp

    def of(
        self, queues: Sequence[Extent], scenarios: Scenarios, issued_s: int
    ) -> tuple[Outlook, ...]:
        if not queues:
            return ()
        least_vpkm = least_density_vpkm(self._grid)
        # Under this speed, the flow that is expected there is dense enough for a queue.
        dense_kmh = np.where(
            scenarios.density_vpkm > least_vpkm, np.inf, scenarios.flow_vph / least_vpkm
        )
        below_kmh = np.minimum(queue_below_kmh(self._grid), dense_kmh).astype(np.float32)
        courses = self.follow(queues, _slower(scenarios.speed_kmh, below_kmh))
        return tuple(
            self._outlook(queues, index, Courses._make(x[..., index] for x in courses), issued_s)
            for index in range(len(queues))
        )

    def follow(self, queues: Sequence[Extent], queued: Flags) -> Courses:
        """`queued` is [horizon, scenario, cell]."""
        count, cells = queued.shape[1:]
        owner, upstream_km = np.full((1, cells), -1, np.int16), np.zeros((1, cells), np.float32)
        now = np.zeros((1, cells), np.bool_)
        for index, queue in enumerate(queues):
            owner[0, queue.segments[0]], now[0, list(queue.segments)] = index, True
        _grow(owner, upstream_km, now, len(queues), *self._road)
        owner, upstream_km = owner.repeat(count, axis=0), upstream_km.repeat(count, axis=0)
        was = now.repeat(count, axis=0)
        found = []
        for flags in queued:
            was = in_queue(self._chains, flags, was)
            found.append(_grow(owner, upstream_km, was, len(queues), *self._road))
        return Courses(*map(np.array, zip(*found, strict=True)))

    def _outlook(
        self, queues: Sequence[Extent], index: int, own: Courses, issued_s: int
    ) -> Outlook:
        grid, queue, stands = self._grid, queues[index], own.length_km > 0
        times_s = [*(issued_s + lead_s for lead_s in HORIZONS_S), None]
        longest_km = own.length_km.max(axis=0).clip(grid.length_km[list(queue.segments)].sum())
        likely_km, least_km, most_km = longest_km[_typical(longest_km)].tolist()
        clears = stands.sum(axis=0)
        likely_s, first_s, last_s = (times_s[x] for x in clears[_typical(clears)])

        tails = []
        for at in map(HORIZONS_S.index, TAIL_LEADS_S):
            if stands[at].sum() >= _FEWEST_FOR_A_TAIL:
                upstream_km, cells = own.upstream_km[at, stands[at]], own.tail[at, stands[at]]
                cell = cells[(typical := _typical(upstream_km, _TAIL_LEVELS))[0]]
                place = grid.link_ids[cell], float(grid.from_km[cell])
                chance, time_s = float(stands[at].mean()), issued_s + HORIZONS_S[at]
                tails.append(Tail(time_s, chance, *place, *upstream_km[typical].tolist()))

        merge = None
        if (met := own.touches[own.touches >= 0]).size:
            other = int(np.bincount(met).argmax())
            touches = own.touches == other
            when = np.sort(touches.argmax(axis=0)[touches.any(axis=0)])
            if (chance := len(when) / len(clears)) >= _LEAST_MERGE_CHANCE:
                time_s = issued_s + HORIZONS_S[when[len(when) // 2]]
                merge = Merge(queues[other].queue_id or "", chance, time_s)
        lengths_km, clears_s = (likely_km, least_km, most_km), (likely_s, first_s, last_s)
        return Outlook(queue.queue_id or "", *lengths_km, *clears_s, tuple(tails), merge)


def _typical(values: Vector | Indices, levels: tuple[float, ...] = _LEVELS) -> Indices:
    """The places of the median, and of the ends of the 80% range."""
    ranks = (np.array(levels) * (len(values) + 1) - 1).round().clip(0, len(values) - 1)
    return np.asarray(np.argsort(values, kind="stable")[ranks.astype(int)])


@kernel
def _slower(speed_kmh: Singles, below_kmh: Singles) -> Flags:
    """[horizon, scenario, cell]"""
    horizons, cells, count = speed_kmh.shape
    found = np.empty((horizons, count, cells), np.bool_)
    for horizon in range(horizons):
        for cell in range(cells):
            for scenario in range(count):
                is_slower = speed_kmh[horizon, cell, scenario] < below_kmh[horizon, cell]
                found[horizon, scenario, cell] = is_slower
    return found


@kernel
def _grow(
    owners: NDArray[np.int16],
    upstreams_km: Singles,
    in_queues: Flags,
    count: int,
    firsts: Indices,
    others: Indices,
    signs: Indices,
    length_km: Vector,
    is_ramp: Flags,
) -> tuple[Vector, Vector, Indices, Indices]:
    """One horizon of Courses. It moves the first two arrays, [scenario, cell], on to that time.

    A queue spreads from its earlier cells through those that are queued now. To reach them it may
    cross a short stretch of free road, since a moving jam leaves its earlier cells.
    """
    shape = len(owners), count
    lengths_km, tails_km = np.zeros(shape), np.zeros(shape)
    tails, touches = np.full(shape, -1), np.full(shape, -1)
    reached, slack_km = np.empty(len(length_km), np.int64), np.empty(len(length_km))
    for scenario in range(len(owners)):
        owner, upstream_km, queued = owners[scenario], upstreams_km[scenario], in_queues[scenario]
        end = 0
        for cell in range(len(owner)):
            if owner[cell] >= 0:
                reached[end], slack_km[cell] = cell, 0 if queued[cell] else LONGEST_GAP_KM
                end += 1
        place = 0
        while place < end:
            cell = reached[place]
            place += 1
            for way in range(firsts[cell], firsts[cell + 1]):
                other = others[way]
                if owner[other] >= 0:
                    if owner[other] != owner[cell] and queued[cell] and queued[other]:
                        touches[scenario, owner[cell]] = owner[other]
                elif queued[other] or slack_km[cell] > length_km[other]:
                    slack_km[other] = 0 if queued[other] else slack_km[cell] - length_km[other]
                    owner[other], reached[end] = owner[cell], other
                    upstream_km[other] = upstream_km[cell] + signs[way] * length_km[other]
                    end += 1
        for cell in reached[:end]:
            if queued[cell]:
                at = scenario, owner[cell]
                lengths_km[at] += length_km[cell]
                tail, km = tails[at], upstream_km[cell] + length_km[cell]
                is_alike = is_ramp[cell] == is_ramp[tail]
                if tail < 0 or (km > tails_km[at] if is_alike else is_ramp[tail]):
                    tails[at], tails_km[at] = cell, km
        for cell in reached[:end]:
            if not queued[cell] or lengths_km[scenario, owner[cell]] < SHORTEST_QUEUE_KM:
                owner[cell] = -1
    return lengths_km * (lengths_km >= SHORTEST_QUEUE_KM), tails_km, tails, touches

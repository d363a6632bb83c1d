"""A run that starts from the estimate. Its demand goes from the present flows to the usual day."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.simulation import fitted
from kinewave.estimation.simulation.blockages import packed_behind
from kinewave.estimation.simulation.bottlenecks import BottleneckState
from kinewave.estimation.simulation.coarse import Coarse
from kinewave.estimation.simulation.outset import (
    INTERVAL_S,
    MEMBERS,
    Demand,
    Outset,
    Standing,
    chances,
    evenly,
)
from kinewave.estimation.simulation.start import Start, Starts
from kinewave.estimation.simulation.usual import UsualFlows
from kinewave.feeds.records import Event
from kinewave.models.ctm import CellTransmission, Road

_LEAST_USUAL_VPH = 200.0
_WANDER_INTERVALS = 288  # Then it repeats itself.


class Estimated(NamedTuple):
    """What the estimator knows at the end of a step. Arrays are by segment."""

    time_s: int
    road: Road | None  # as the filter has learnt it, without the events
    speed_kmh: Singles
    mean_kmh: Singles  # over the last minutes
    bottlenecks: BottleneckState
    discharge_vph: Vector  # by detector: what it usually counts past a queue
    stints: Sequence[Event]  # the events of the last minutes, for as long as each was in force
    incidents: Sequence[Event]  # unconfirmed, as limits on the flow with no end


class Presents:
    def __init__(self, coarse: Coarse, model: CellTransmission, lanes: Vector) -> None:
        self._coarse, self._grid, self._model = coarse, model.grid, model
        self._starts = Starts(coarse.chains, model, lanes)

    def outset(self, now: Estimated, intervals: int, usual: UsualFlows | None, draw: int) -> Outset:
        """`usual` starts with the interval before the first."""
        coarse = self._coarse
        road, bottlenecks = now.road and coarse.road(now.road), coarse.bottlenecks(now.bottlenecks)
        speed_kmh = packed_behind(coarse.segments, now.speed_kmh, now.incidents)
        speeds_kmh = coarse.means(speed_kmh), coarse.means(now.mean_kmh)
        stints, incidents = coarse.placed(now.stints), coarse.placed(now.incidents)
        start = self._starts.of(road, *speeds_kmh, bottlenecks, stints, incidents, now.time_s)

        discharge_vph = (1 - fitted.CAPACITY_DROP) * start.road.capacity_vph[:, 0]
        cells = self._grid.detector_cell
        least_vph = fitted.LEAST_DISCHARGE_SHARE * discharge_vph[cells]
        counted_vph = np.maximum(now.discharge_vph, least_vph)
        discharge_vph[cells] = np.fmin(discharge_vph[cells], counted_vph)
        # A flow that needs the open shoulder says nothing of the road without it.
        carried_vph = fitted.CARRIED_SHARE * start.flow_vph / np.maximum(start.widened, 1)
        discharge_vph = np.maximum(discharge_vph, carried_vph, dtype=np.float32)
        head_vph, widened = start.head_vph.astype(np.float32), start.widened.astype(np.float32)
        return Outset(
            now.time_s,
            start.road._replace(capacity_vph=discharge_vph[:, None]),
            start.density_vpkm.astype(np.float32),
            start.flow_vph.astype(np.float32),
            self._demand(start, intervals, usual, draw),
            Standing(bottlenecks, head_vph, widened, start.explained, start.blocked, stints),
            draw,
        )

    def _demand(self, start: Start, intervals: int, usual: UsualFlows | None, draw: int) -> Demand:
        ahead_min = (np.arange(intervals)[:, None] + 0.5) * INTERVAL_S / 60
        joining_vph = start.ramp_vph.copy()
        sources = self._grid.link_first_cell[self._model.source_links]
        joining_vph[sources] += start.road.inflow_vph[:, 0]
        growth_vph = start.growth_vph * np.exp(-ahead_min / fitted.GROWTH_FADES_MIN)
        shrinking = np.maximum(-growth_vph, 0) / np.maximum(start.flow_vph, 500)
        wander = _wander(draw)[np.arange(intervals) % _WANDER_INTERVALS]
        parts = [
            np.tile(joining_vph, (intervals, 1)),
            np.minimum(shrinking - start.road.ramp_gain[:, 0], 0.9),
            np.tile(start.road.turn_fraction[:, 0], (intervals, 1)),
            np.exp(fitted.DEMAND_SPREAD * chances(draw).demand + wander),
        ]
        if usual:
            wanted_vph = usual.wanted_vph + _LEAST_USUAL_VPH
            parts[0] *= wanted_vph[1:] / wanted_vph[:2].mean(axis=0)
            # Where history ends, demand stays as it then was.
            known_min = np.cumsum(usual.is_known[1:])[:, None] * INTERVAL_S / 60
            share = 1 - np.exp(-((known_min / fitted.PRESENT_FADES_MIN) ** 2))
            parts = [x + share * (y[1:] - x) for x, y in zip(parts, usual.demand, strict=True)]
        parts[0] += np.maximum(growth_vph, 0)
        return Demand(*(np.ascontiguousarray(x, np.float32) for x in parts))


@cache
def _wander(draw: int) -> Singles:
    """[interval, member]: how demand strays from its first level, in logarithms."""
    random, rows = np.random.default_rng(draw), [np.zeros(MEMBERS, np.float32)]
    kept = np.exp(-INTERVAL_S / 60 / fitted.WANDER_MEMORY_MIN)
    for _ in range(_WANDER_INTERVALS):
        rows.append(kept * rows[-1] + fitted.DEMAND_WANDER * evenly(random))
    return np.array(rows[1:], np.float32)

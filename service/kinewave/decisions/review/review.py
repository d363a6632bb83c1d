"""What an incident cost, what the responses saved, and what a quicker clearing would have saved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.outcomes import Cost
from kinewave.decisions.review.closures import Closures
from kinewave.decisions.review.hindsight import Hindsight
from kinewave.decisions.review.history import end_of, name_of
from kinewave.decisions.review.past import Past
from kinewave.decisions.review.pricing import price
from kinewave.decisions.review.scene import Scene
from kinewave.estimation.simulation.outset import INTERVAL_S
from kinewave.feeds.records import Event

SOONER_S = 600

_MOST_PRICED_APART = 8
_SETTLES_S = 300  # after the queue has gone, until its last vehicles have left the stretch
_AGREES_WITHIN_SHARE, _AGREES_WITHIN_VEH_H = 0.4, 10.0  # Estimates can miss a third of a delay.


@dataclass(frozen=True)
class Simulated:
    cost: Cost  # against the same day without the incident and the responses
    on_stretch_veh_h: float  # the part of it that the estimates can see
    saved_by_responses: Cost | None
    saved_by_each: dict[str, Cost]  # against having all the other responses only
    saved_by_clearing_sooner: Cost
    passing_vph: float | None  # the lowest capacity, if it was counted
    is_demand_counted: bool
    until_s: int
    cut_short: bool


@dataclass(frozen=True)
class Review:
    scene: Scene
    responses: list[Event]
    measured_veh_h: float
    simulated: Simulated | None

    @property
    def agrees(self) -> bool | None:
        """Whether the simulation shows the delay that was measured."""
        if not self.simulated:
            return None
        both = self.measured_veh_h, self.simulated.on_stretch_veh_h
        return bool(np.ptp(both) <= max(_AGREES_WITHIN_SHARE * max(both), _AGREES_WITHIN_VEH_H))


def review(past: Past, scene: Scene, spells: Sequence[Event]) -> Review:
    """`spells` are the events of the region as they acted."""
    responses, rebuilt = scene.responses(spells), scene.rebuilt(past, spells)
    background = [x for x in scene.others(spells) if x not in responses]
    return Review(
        scene,
        responses,
        scene.record.delay_veh_h(scene.blockage.start_s, scene.over_s + _SETTLES_S),
        rebuilt and _simulated(scene, *rebuilt, scene.ended(responses), background),
    )


def _simulated(
    scene: Scene,
    hindsight: Hindsight,
    counted: Closures,
    responses: list[Event],
    background: list[Event],
) -> Simulated:
    closures, cleared_s = counted.spells, scene.blockage.end_s - SOONER_S
    shorter = [
        replace(x, end_s=min(end_of(x), cleared_s)) for x in closures if x.start_s < cleared_s
    ]
    names = list(dict.fromkeys(map(name_of, responses)))
    apart = names if 1 < len(names) <= _MOST_PRICED_APART else []
    plans = [[], [*closures, *responses], closures, [*shorter, *responses]]
    plans += [[*closures, *(x for x in responses if name_of(x) != name)] for name in apart]
    until_s = max([scene.over_s, *map(end_of, responses)])
    prices = price(hindsight.course, [[*background, *x] for x in plans], until_s)
    usual, as_it_was, unanswered, sooner, *without_one = prices.each
    stretch = np.unique(hindsight.course.coarse.cell_of[scene.record.stretch])
    # While the queue stands, only what has been measured so far can be compared.
    seen_s = prices.until_s if scene.record.has_gone else scene.record.until_s
    lost_veh_h = (as_it_was.on_road_veh_h - usual.on_road_veh_h)[:, stretch].sum(axis=1)
    intervals = (seen_s - hindsight.course.phases.outset.time_s) / INTERVAL_S
    return Simulated(
        cost=as_it_was.beyond(usual),
        on_stretch_veh_h=float(lost_veh_h @ (intervals - np.arange(len(lost_veh_h))).clip(0, 1)),
        saved_by_responses=unanswered.beyond(as_it_was) if responses else None,
        saved_by_each={x: y.beyond(as_it_was) for x, y in zip(apart, without_one, strict=True)},
        saved_by_clearing_sooner=as_it_was.beyond(sooner),
        passing_vph=counted.counted_vph,
        is_demand_counted=hindsight.is_demand_counted(scene.blockage.start_s, scene.over_s),
        until_s=prices.until_s,
        cut_short=prices.cut_short,
    )

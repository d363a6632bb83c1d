"""Sets of events run side by side, until none has more queue than another."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.outcomes import Cost, cost_of
from kinewave.decisions.trial import has_more_queue
from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.simulation.account import Account
from kinewave.estimation.simulation.outset import INTERVAL_H, INTERVAL_S
from kinewave.estimation.simulation.run import Course, Run
from kinewave.feeds.records import Event

_INTERVALS_AT_ONCE = 3


class Priced(NamedTuple):
    """The time that one set of events loses."""

    by_member_veh_h: Vector
    on_road_veh_h: Vector  # [interval, cell], without waits to enter or longer ways

    def beyond(self, other: "Priced") -> Cost:
        return cost_of(self.by_member_veh_h - other.by_member_veh_h)


class Prices(NamedTuple):
    each: list[Priced]
    until_s: int
    cut_short: bool  # The queues still differ at the end of the course.


def run_of(course: Course, spells: Sequence[Event]) -> Run:
    """The spells of one event share its id, and the simulator wants each to have its own."""
    return Run(course, [replace(x, event_id=str(number)) for number, x in enumerate(spells)])


def price(course: Course, plans: Sequence[Sequence[Event]], least_until_s: float) -> Prices:
    runs, outset = [run_of(course, x) for x in plans], course.phases.outset
    least = math.ceil((least_until_s - outset.time_s) / INTERVAL_S)
    parts, done, was_level = list[list[Priced]](), 0, False
    while done < outset.intervals:
        count = min(_INTERVALS_AT_ONCE, outset.intervals - done)
        accounts, done = [x.advance(count) for x in runs], done + count
        parts.append([_priced(course, x) for x in accounts])
        more_veh = [x.queued_veh[-1] - accounts[0].queued_veh[-1] for x in accounts]
        is_level = done >= least and not any(has_more_queue(np.abs(x)) for x in more_veh)
        if is_level and was_level:  # The last vehicles have had time to drive on.
            break
        was_level = is_level
    sums = [
        Priced(np.sum([x[0] for x in own], axis=0), np.concatenate([x[1] for x in own]))
        for own in zip(*parts, strict=True)
    ]
    return Prices(sums, outset.time_s + done * INTERVAL_S, not was_level)


def _priced(course: Course, account: Account) -> Priced:
    by = course.yardsticks
    slow_vpkm = account.density_vpkm - account.flow_vph / by.free_speed_kmh
    cost_veh_h = account.cost_veh_h.sum(axis=0, dtype=np.float64)
    return Priced(cost_veh_h, slow_vpkm * by.length_km * INTERVAL_H)

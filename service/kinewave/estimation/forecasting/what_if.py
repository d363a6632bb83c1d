"""What other events would make of the coming hour's queues and delay."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from kinewave.errors import InputError
from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, Forecast
from kinewave.feeds.records import Event
from kinewave.road.grid import Grid
from kinewave.traffic.queues import Totals, summarise

MOST_ALTERNATIVES = 5

_INTERVAL_H = FORECAST_INTERVAL_S / 3600
_NOTABLE_VEH_H, _NOTABLE_SHARE = 0.5, 0.1  # of the largest change of delay on any stretch
_STRETCH_GAP_KM = 0.5


class Costed(NamedTuple):
    forecast: Forecast
    delay_veh_h: Singles  # [horizon, cell, member], by the traffic model


@dataclass(frozen=True)
class Shift:
    """A stretch on which an alternative adds or saves delay."""

    link_id: str
    from_km: float
    to_km: float
    delay_change_veh_h: float


@dataclass(frozen=True)
class Outcome:
    name: str
    delay_veh_h: float  # over the coming hour, with that of vehicles kept out of the network
    delay_change_veh_h: float  # against doing nothing
    delay_change_lo_veh_h: float  # a 90% interval
    delay_change_hi_veh_h: float
    alike: tuple[str, ...]  # the options whose delay cannot be told apart from this one's
    shifts: tuple[Shift, ...]  # the largest first
    longest_queue_km: float
    totals: tuple[Totals, ...]  # by horizon
    forecast: Forecast


@dataclass(frozen=True)
class Comparison:
    issued_s: int
    baseline: Outcome
    alternatives: tuple[Outcome, ...]


def compare_scenarios(
    grid: Grid,
    scenario_with: Callable[[Sequence[Event]], Costed],
    events: Iterable[Event],
    alternatives: Mapping[str, Sequence[Event]],
) -> Comparison:
    """Forecast each alternative beside doing nothing, on the same random numbers.

    An alternative's events join those in force, and replace any that have the same id.
    """
    if len(alternatives) > MOST_ALTERNATIVES:
        raise InputError(
            f"at most {MOST_ALTERNATIVES} alternatives can be compared, not {len(alternatives)}"
        )
    in_force = list(events)
    plans = [in_force]
    for changes in alternatives.values():
        replaced = {event.event_id for event in changes}
        plans.append([*(event for event in in_force if event.event_id not in replaced), *changes])
    forecasts, by_horizon, by_cell, by_member = zip(
        *(_sums(scenario_with(x)) for x in plans), strict=True
    )

    names, outcomes = ["do nothing", *alternatives], []
    for place, (name, forecast) in enumerate(zip(names, forecasts, strict=True)):
        totals = tuple(
            replace(summarise(grid, traffic), delay_veh_h_per_h=delay_veh_h / _INTERVAL_H)
            for traffic, delay_veh_h in zip(
                forecast.horizons, by_horizon[place].tolist(), strict=True
            )
        )
        low, high = np.quantile(
            by_member[place] - np.array(by_member), (0.05, 0.95), axis=1, method="hazen"
        )
        outcomes.append(
            Outcome(
                name=name,
                delay_veh_h=float(by_member[place].mean()),
                delay_change_veh_h=float(
                    np.mean(by_member[place] - by_member[0]).clip(low[0], high[0])
                ),
                delay_change_lo_veh_h=float(low[0]),
                delay_change_hi_veh_h=float(high[0]),
                alike=tuple(
                    x for n, x in enumerate(names) if n != place and low[n] <= 0 <= high[n]
                ),
                shifts=_shifts(grid, by_cell[place] - by_cell[0]),
                longest_queue_km=max(total.longest_queue_km for total in totals),
                totals=totals,
                forecast=forecast,
            )
        )
    return Comparison(forecasts[0].issued_s, outcomes[0], tuple(outcomes[1:]))


def _sums(scenario: Costed) -> tuple[Forecast, Singles, Singles, Singles]:
    """The delay by horizon, by cell and by member."""
    delay = scenario.delay_veh_h
    mean = delay.mean(axis=2, dtype=np.float64)
    return (
        scenario.forecast,
        mean.sum(axis=1),
        mean.sum(axis=0),
        delay.sum(axis=(0, 1), dtype=np.float64),
    )


def _shifts(grid: Grid, change_veh_h: Singles) -> tuple[Shift, ...]:
    per_km = np.abs(change_veh_h) / grid.length_km
    cells = np.flatnonzero(per_km > max(0.02 * per_km.max(), 0.01))
    follows = (np.diff(grid.link[cells]) == 0) & (np.diff(grid.from_km[cells]) < _STRETCH_GAP_KM)
    follows &= np.diff(np.sign(change_veh_h[cells])) == 0
    found = [
        Shift(
            grid.link_ids[x[0]],
            float(grid.from_km[x[0]]),
            float(grid.to_km[x[-1]]),
            float(change_veh_h[x].sum()),
        )
        for x in np.split(cells, np.flatnonzero(~follows) + 1)
        if len(x)
    ]
    found.sort(key=lambda shift: -abs(shift.delay_change_veh_h))
    least = max(_NOTABLE_VEH_H, _NOTABLE_SHARE * abs(found[0].delay_change_veh_h)) if found else 0
    return tuple(shift for shift in found if abs(shift.delay_change_veh_h) >= least)

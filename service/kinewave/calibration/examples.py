"""History as examples to learn from: what was known at a moment, and what came after it.

It gives the predictor just what the service would have, so it serves pretraining and tuning alike.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.calibration.profiles import PERIODS_PER_DAY, Readings, usual_tables
from kinewave.estimation.core.arrays import Flags, Singles
from kinewave.estimation.core.calibration import SLOTS_PER_DAY, between_slots
from kinewave.estimation.forecasting.predictor import lasting
from kinewave.estimation.forecasting.predictor.features import (
    FLOW_OFFSET_VPH,
    LAGS,
    LEADS,
    MINUTES,
    USUAL_PERIODS,
    Features,
    Inputs,
    Moment,
    Usual,
)
from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

WIDTH = 32  # stations in one example
_LEADS_AT_ONCE = 4
_CALM_SHARE = 0.15  # of the moments with no queue in sight, which teach little

Indices = NDArray[np.int64]


class Day(NamedTuple):
    """One day, and what was known before it."""

    readings: Readings
    usual: Usual  # [period, station]
    highest_vph: Singles  # as calibrated, or NaN
    is_weekend: bool
    before: Readings | None = None  # the day before
    minutes_kmh: Singles | None = None  # [minute, station]
    estimate_kmh: Singles | None = None  # by default, straight lines between the readings


class Examples(NamedTuple):
    """[example, WIDTH, ...]: a stretch of road at one moment, or a short road at several."""

    inputs: Inputs
    came_kmh: Singles  # [..., lead]; NaN where it is not known
    log_flow_ratio: Singles
    mixing: Singles  # [stretch, one of Features.mixing, WIDTH, WIDTH]
    stretch: Indices  # by example


def some_days(
    nearest: Indices, queues: Indices, count: int, random: np.random.Generator
) -> Indices:
    """Days to make a usual day of, from twice as many. `queues` has each day's amount of queue.

    Now and then they are the worst or the best, as history is in a holiday week or after it.
    """
    nearest, bias = nearest[: 2 * count], random.choice([-1, 0, 1], p=[0.22, 0.7, 0.08])
    return nearest[np.lexsort((random.random(len(nearest)), bias * queues[nearest]))[:count]]


def usual_day(stations: Stations, days: Readings, same_weekday: Flags) -> Usual:
    """[period, station], from some working days or some days off."""
    below_kmh = FREEWAY_QUEUE_KMH * stations.speed_scale
    own = usual_tables(days.of(same_weekday), below_kmh)
    tables = np.concatenate([usual_tables(days, below_kmh), np.delete(own, 1, axis=0)])
    slots, share = np.divmod((np.arange(PERIODS_PER_DAY) + 0.5) / 3 - 0.5, 1)
    before, after = (tables[:, (slots.astype(int) + n) % SLOTS_PER_DAY] for n in (0, 1))
    return Usual(*between_slots(before, after, share[:, None].astype(np.float32)))


def moments(stations: Stations, day: Day, periods: Indices) -> Moment:
    """At the ends of these periods, each of which has some reading."""
    speed_kmh, flow_vph = day.readings
    scale = stations.speed_scale.astype(np.float32)
    highest_vph = lasting.highest_vph(day.highest_vph, np.fmax.accumulate(flow_vph), scale)
    lags = periods[:, None] - np.arange(LAGS)
    filled_kmh = filled(stations, speed_kmh) if day.estimate_kmh is None else day.estimate_kmh
    minutes = 5 * periods[:, None] + 4 - np.arange(MINUTES)
    no_minutes = np.full((1, stations.count), np.nan, np.float32)
    usual_periods = (periods[:, None] + USUAL_PERIODS) % PERIODS_PER_DAY

    both = [x for x in (day.before, day.readings) if x]
    seen = [lasting.to_remember(*x, day.usual, highest_vph, scale) for x in both]
    is_heard = np.concatenate([np.isfinite(x.speed_kmh).any(axis=1) for x in both])
    heard = np.cumsum(is_heard)
    age = (heard[-PERIODS_PER_DAY:][periods, None] - heard[is_heard]).astype(np.float32)
    rate = 1 / lasting.MEMORY_PERIODS[:, None, None]
    weights = np.concatenate(rate * (1 - rate) ** np.abs(age) * (age >= 0))
    sums = weights @ np.concatenate(seen, axis=2)[:, :, is_heard]
    sums = sums.reshape(*sums.shape[:2], -1, len(periods), stations.count).swapaxes(2, 4)
    return Moment(
        _at(filled_kmh, lags),
        np.isfinite(_at(speed_kmh, lags)),
        _at(no_minutes if day.minutes_kmh is None else day.minutes_kmh, minutes),
        _at(flow_vph, lags),
        highest_vph[periods].T,
        Usual(*(_at(x, usual_periods) for x in day.usual)),
        lasting.recalled(sums.astype(np.float32)),
        (periods + 0.5) / 12 + 24 * day.is_weekend,
    )


def draw_examples(
    stations: Stations,
    features: Features,
    day: Day,
    came: Readings,
    share: float,
    random: np.random.Generator,
) -> Examples | None:
    """About `share` of a day's moments. They are chosen by what was known, never by what came."""
    scale = stations.speed_scale.astype(np.float32)
    in_sight = (day.readings.speed_kmh < 70 * scale) | (np.roll(day.usual.queue_share, -6, 0) > 0.1)
    known = came if day.estimate_kmh is not None else day.readings
    width = min(stations.count, WIDTH)
    side_by_side = WIDTH // width
    chosen: dict[int, Indices] = {}
    for first in sorted({*range(0, stations.count - width, WIDTH // 2), stations.count - width}):
        stretch = stations.order[first : first + width]
        chance = share * np.where(in_sight[:, stretch].any(axis=1), 1, _CALM_SHARE)
        chance *= np.isfinite(known.speed_kmh[:, stretch]).any(axis=1) / (1 + (width == WIDTH) / 2)
        drawn = random.permutation(np.flatnonzero(random.random(PERIODS_PER_DAY) < chance))
        if count := len(drawn) // side_by_side * side_by_side:
            chosen[first] = drawn[:count]
    if not chosen:
        return None

    periods = np.unique(np.concatenate(list(chosen.values())))
    leads = np.arange(_LEADS_AT_ONCE) * (each := LEADS // _LEADS_AT_ONCE)
    leads = leads + random.integers(each, size=(len(periods), _LEADS_AT_ONCE))
    inputs = features.of(moments(stations, day, periods), leads)
    ahead, flow_vph = periods[:, None] + 1 + leads, came.flow_vph + FLOW_OFFSET_VPH
    lately_vph = _at(flow_vph, periods[:, None] - np.arange(2)).mean(axis=-1, keepdims=True)
    targets = _at(came.speed_kmh / scale, ahead), np.log(_at(flow_vph, ahead) / lately_vph)

    def cut(values: Singles, spare: float) -> Singles:
        parts = [
            values[np.ix_(stations.order[first : first + width], np.searchsorted(periods, own))]
            for first, own in chosen.items()
        ]
        rows = np.concatenate(parts, axis=1).swapaxes(0, 1)
        rows = rows.reshape(-1, side_by_side * width, *values.shape[2:])
        found = np.full((len(rows), WIDTH, *values.shape[2:]), spare, np.float16)
        found[:, : rows.shape[1]] = rows
        return found  # type: ignore[return-value]

    counts = [len(x) // side_by_side for x in chosen.values()]
    return Examples(
        Inputs(*(cut(x, 0) for x in inputs)),
        cut(targets[0], np.nan),
        cut(targets[1], np.nan),
        np.array([features.mixing_within(first, width, WIDTH) for first in chosen]),
        np.repeat(np.arange(len(chosen)), counts),
    )


def joined(parts: Iterable[Examples | None]) -> Examples | None:
    if not (found := [x for x in parts if x]):
        return None
    firsts = np.cumsum([0, *(len(x.mixing) for x in found[:-1])])
    return Examples(
        Inputs(*map(np.concatenate, zip(*(x.inputs for x in found), strict=True))),
        np.concatenate([x.came_kmh for x in found]),
        np.concatenate([x.log_flow_ratio for x in found]),
        np.concatenate([x.mixing for x in found]),
        np.concatenate([x.stretch + first for x, first in zip(found, firsts, strict=True)]),
    )


def _at(values: Singles, periods: Indices) -> Singles:
    """[station, *periods' axes], and NaN for a period outside the day."""
    found = values.T[:, periods.clip(0, len(values) - 1)]
    found[:, (periods < 0) | (periods >= len(values))] = np.nan
    return found


def filled(stations: Stations, speed_kmh: Singles) -> Singles:
    """Holes are closed along the road, as the estimate closes them in service."""
    filled_kmh, order = speed_kmh.copy(), stations.order
    scale, axis_km = stations.speed_scale[order], stations.axis_km[order]
    known = np.isfinite(speed_kmh[:, order])
    for period in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        heard, row = known[period], speed_kmh[period, order] / scale
        filled_kmh[period, order] = scale * np.interp(axis_km, axis_km[heard], row[heard])
    return filled_kmh

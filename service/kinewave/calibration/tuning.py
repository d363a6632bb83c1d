"""Tunes the pretrained predictor on a site's own history."""

import numpy as np

from kinewave.calibration.examples import (
    Day,
    Examples,
    draw_examples,
    joined,
    some_days,
    usual_day,
)
from kinewave.calibration.learning import Schedule, descend
from kinewave.calibration.profiles import Days, Readings
from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.forecasting.predictor import weights
from kinewave.estimation.forecasting.predictor.features import Features
from kinewave.estimation.forecasting.predictor.network import Weights
from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

_EXAMPLES, _FEWEST_EXAMPLES = 6000, 100  # With fewer, a pattern cannot be told from chance.
_MOST_PASSES, _MOST_SHARE = 12, 0.7
_MOST_USUAL_DAYS = 20
_SCHEDULE = Schedule(steps=300, batch=24, rate=2e-3, decay=2.0)
_HALFWAY_DAYS = 1.5  # With this many, the weights move half of the way that they were tuned.


def tune(stations: Stations, days: Days, highest_vph: Singles) -> list[Weights] | None:
    """None if the history has too little to teach."""
    random, heard = np.random.default_rng(0), days.is_heard
    examples = _examples(
        stations, Days(days.readings.of(heard), days.kind[heard]), highest_vph, random
    )
    if not examples or len(examples.stretch) < _FEWEST_EXAMPLES:
        return None
    steps = min(_SCHEDULE.steps, 3 * len(examples.stretch) // _SCHEDULE.batch)
    share = np.float32(heard.sum() / (heard.sum() + _HALFWAY_DAYS))
    found = []
    for start in weights.pretrained():
        tuned = descend(start, start, examples, _SCHEDULE._replace(steps=steps), random)
        found.append({name: x + share * (tuned[name] - x) for name, x in start.items()})
    return found


def _examples(
    stations: Stations, days: Days, highest_vph: Singles, random: np.random.Generator
) -> Examples | None:
    """Each day is held against a usual day that is made of other days, as it is in service."""
    features, is_off, parts = Features(stations), days.is_off, []
    queues = (days.readings.speed_kmh < FREEWAY_QUEUE_KMH).sum(axis=(1, 2))
    share = min(_MOST_SHARE, _EXAMPLES / max(len(is_off), 1) / (10 * stations.count))

    def readings(chosen: np.typing.ArrayLike) -> Readings:
        return Readings(*map(stations.padded, days.readings.of(chosen)))

    for _ in range(_MOST_PASSES):
        for day, own_is_off in enumerate(is_off):
            alike = np.flatnonzero((is_off == own_is_off) & (np.arange(len(is_off)) != day))
            count = min(
                int(random.integers((len(alike) + 1) // 2, len(alike) + 1)), _MOST_USUAL_DAYS
            )
            alike = some_days(alike[np.argsort(np.abs(alike - day))], queues, count, random)
            usual = usual_day(stations, readings(alike), days.kind[alike] == days.kind[day])
            before = readings(day - 1) if day and is_off[day - 1] == own_is_off else None
            known = Day(readings(day), usual, highest_vph, own_is_off, before)
            parts.append(draw_examples(stations, features, known, known.readings, share, random))
        if sum(len(x.stretch) for x in parts if x) >= _EXAMPLES / 2:
            break
    return joined(parts)

"""Tunes the pretrained predictor on a site's own history.

A history with few queues is soon learnt by heart. So each neural network leaves out other days, and
those days decide how far all the weights move towards their tuned values.
"""

import numpy as np

from kinewave.calibration.descent import Schedule
from kinewave.calibration.examples import (
    Day,
    Examples,
    draw_examples,
    joined,
    some_days,
    usual_day,
)
from kinewave.calibration.learning import learn, loss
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
_SHARES, _MOST_JUDGING = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0), 600
_MORE_FOR_THE_MEAN = 0.15  # Each was judged alone, and their mean evens out what they memorize.
_HALFWAY_DAYS = 1.5  # With this many, the weights move at most half of the way.


def tune(stations: Stations, days: Days, highest_vph: Singles) -> list[Weights] | None:
    """None if the history has too little to teach."""
    random, heard, starts = np.random.default_rng(0), days.is_heard, weights.pretrained()
    drawn = _examples(
        stations, Days(days.readings.of(heard), days.kind[heard]), highest_vph, random
    )
    if sum(len(x.stretch) for _, x in drawn) < _FEWEST_EXAMPLES:
        return None
    ends, losses = [], np.zeros(len(_SHARES))
    for fold, start in enumerate(starts):
        own = joined(x for day, x in drawn if day % len(starts) != fold)
        steps = min(_SCHEDULE.steps, 3 * len(own.stretch) // _SCHEDULE.batch) if own else 0
        schedule = _SCHEDULE._replace(steps=steps)
        ends.append(learn(start, start, own, schedule, random) if own and steps else start)
        if left_out := joined(x for day, x in drawn if day % len(starts) == fold):
            count = len(left_out.stretch)
            batches = np.array_split(random.permutation(count)[:_MOST_JUDGING], min(count, 10))
            for place, share in enumerate(_SHARES):
                tried = _between(start, ends[-1], share)
                losses[place] += count * np.mean([loss(tried, left_out, x) for x in batches])
    share = min(
        _SHARES[losses.argmin()] + _MORE_FOR_THE_MEAN, heard.sum() / (heard.sum() + _HALFWAY_DAYS)
    )
    return [_between(start, end, share) for start, end in zip(starts, ends, strict=True)]


def _between(start: Weights, end: Weights, share: float) -> Weights:
    return {name: x + np.float32(share) * (end[name] - x) for name, x in start.items()}


def _examples(
    stations: Stations, days: Days, highest_vph: Singles, random: np.random.Generator
) -> list[tuple[int, Examples]]:
    """With their days. Each is held against a usual day made of other days, as in service."""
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
            if part := draw_examples(stations, features, known, known.readings, share, random):
                parts.append((day, part))
        if sum(len(x.stretch) for _, x in parts) >= _EXAMPLES * 2 / 3:
            break
    return parts

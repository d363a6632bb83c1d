"""Each day of a road, shown as other roads and other feeds might show it.

A few dozen roads are too few to teach what all roads share. So each is also shown with fewer
detectors, faster or slower, earlier or later, with holes, and with more or less history.
"""

from functools import cache

import numpy as np
from corpus import by_period
from invented import with_moving_jams, with_roadworks, with_waves

from kinewave.calibration.examples import Day, draw_examples, filled, some_days, usual_day
from kinewave.calibration.profiles import Readings
from kinewave.estimation.forecasting.predictor.features import Features
from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Detector, Link, Site

HISTORY_DAYS = (0, 0, 1, 1, 2, 3, 5, 7, 10, 14, 18)
MOST_DETECTORS, MOST_KM = 48, 90


@cache
def corridor(position_km):
    link = Link("road", "a", "b", position_km[-1] - position_km[0] + 0.4, 3)
    detectors = tuple(
        Detector(str(n), "road", km - position_km[0] + 0.2) for n, km in enumerate(position_km)
    )
    stations = Stations(Chains(Grid(Site((link,), detectors))))
    return stations, Features(stations)


def examples_of_a_day(road, share, random):
    day, kept = random.integers(len(road.dates)), some_detectors(road, random)
    stations, features = corridor(tuple(road.position_km[kept].tolist()))
    faster, periods_later = np.float32(random.uniform(0.88, 1.14)), 3 * round(random.normal(0, 3))
    if random.random() < 0.2:  # A rush at any hour, or a site with the wrong time zone.
        periods_later = 3 * random.integers(96)
    # A detector that never worked teaches what to say of a place that has only an estimate.
    works = stations.padded(holes(len(kept), random.choice([0, 0, 0, 0.2]), random))
    counts = works * holes(1, 0.25, random)

    def shown(values, per_period=1):
        return np.roll(stations.padded(values[..., kept]), per_period * periods_later, axis=-2)

    def readings(days):
        return Readings(faster * shown(road.speed_kmh[days]), shown(road.flow_vph[days]))

    def as_fed(found):
        return Readings(found.speed_kmh * works, found.flow_vph * counts)

    came, minutes_kmh = readings(day), None
    is_dense = np.median(np.diff(road.position_km[kept])) < 2.5
    if is_dense and random.random() < 0.15:
        minutes_kmh = with_waves(came.speed_kmh, stations.axis_km, random)
    elif road.minutes_kmh is not None and random.random() < 0.5:
        minutes_kmh = faster * shown(road.minutes_kmh[day], 5)
    has_minutes = minutes_kmh is not None
    if is_dense and (chance := random.random()) < 0.2:
        has_minutes |= random.random() < 0.5
        invent = with_moving_jams if chance < 0.12 else with_roadworks
        minutes_kmh, flow_vph = invent(came, minutes_kmh, stations.axis_km, random)
        came = Readings(1 / by_period(1 / minutes_kmh), flow_vph)
    if has_minutes:
        noise_kmh = random.normal(0, random.uniform(0, 5), minutes_kmh.shape)
        minutes_kmh = np.maximum(minutes_kmh + noise_kmh, 2, dtype=np.float32)
        came = came._replace(speed_kmh=1 / by_period(1 / minutes_kmh))

    heard = holes(came.speed_kmh.shape, random.choice([0, 0, 0.03, 0.15]), random)
    heard *= holes((len(heard), 1), random.choice([0, 0.05], p=[0.9, 0.1]), random)
    today, estimate_kmh = as_fed(Readings(*(x * heard for x in came))), None
    if (kind := random.random()) < 0.04 and stations.count == len(kept):  # Only probes or trips.
        error = random.normal(0, random.uniform(0, 0.1), heard.shape).astype(np.float32)
        estimate_kmh = filled(stations, came.speed_kmh * np.exp(error))
        today, has_minutes = Readings(np.nan * heard, np.nan * heard), False
    elif kind < 0.08:
        today, has_minutes = Readings(*map(by_quarter_hour, today)), False

    days = some_history(road, day, random)
    history = as_fed(readings(days))
    highest_vph = np.sort(np.nan_to_num(history.flow_vph).max(axis=0, initial=0), axis=0)[-12]
    has_day_before = len(days) and day and road.is_weekend[day] == road.is_weekend[day - 1]
    known = Day(
        today,
        usual_day(stations, history, (road.dates[days] - road.dates[day]).astype(int) % 7 == 0),
        np.where(highest_vph > 300, highest_vph, np.float32(np.nan)),
        road.is_weekend[day],
        as_fed(readings(day - 1)) if has_day_before and random.random() < 0.75 else None,
        minutes_kmh * works * heard.repeat(5, axis=0) if has_minutes else None,
        estimate_kmh,
    )
    return draw_examples(stations, features, known, came, share, random)


def holes(shape, share, random):
    """Ones, with NaN for this share."""
    return np.where(random.random(shape) < share, np.float32(np.nan), np.float32(1))


def some_detectors(road, random):
    count, gap_km = len(road.position_km), np.median(np.diff(road.position_km))
    strides = [1, 1, 2, 2, 3, 4] if gap_km < 0.6 else [1, 1, 1, 2] if gap_km < 1.2 else [1]
    stride = min(random.choice(strides), max(count // 4, 1))
    kept = np.arange(random.integers(stride), count, stride)
    most = int(min(MOST_DETECTORS, MOST_KM / gap_km))
    first = min(8 * random.integers(len(kept) // 8 + 1), max(len(kept) - most, 0))
    return kept[first : first + most]


def some_history(road, day, random):
    """It often lies some way off in time, as it does when holidays come."""
    alike = np.flatnonzero(road.is_weekend == road.is_weekend[day])
    alike = alike[alike != day]
    middle = day + random.normal(0, 10)
    nearest = alike[np.argsort(np.abs(alike - middle))]
    return some_days(nearest, road.queues, random.choice(HISTORY_DAYS), random)


def by_quarter_hour(values):
    """Each mean stands from the end of its quarter until the next."""
    means = values.reshape(-1, 3, values.shape[1]).mean(axis=1)
    return np.roll(means.repeat(3, axis=0), 2, axis=0)

"""Invented traffic on real days, of the kinds that the corpus has too little of.

Few of its roads report often enough to show their waves, and few have queues at roadworks.
"""

import numpy as np
from corpus import by_period

from kinewave.models.diagram import WAVE_SPEED_KMH

WAVES = 24  # of random lengths, which together make stop-and-go
JAM_TRAVELS_KM, WORKS_LAST_MIN = 9.0, 130.0  # at the median


def by_minute(speed_kmh):
    held = np.log(speed_kmh).repeat(5, axis=0)
    return np.exp(np.mean([np.roll(held, shift, axis=0) for shift in range(-2, 3)], axis=0))


def with_waves(speed_kmh, position_km, random):
    """[minute, station]: invented stop-and-go in a day's real queues."""
    smooth_kmh = by_minute(speed_kmh)
    per_minute = 2 * np.pi / np.exp(random.uniform(np.log(4), np.log(30), WAVES))
    # Each travels at its own speed, so their sum loses its shape on the way.
    wave_kmh = random.normal(random.normal(WAVE_SPEED_KMH, 1), random.uniform(0.5, 2), WAVES)
    phases = per_minute * 60 * position_km[:, None] / wave_kmh + random.uniform(0, 7, WAVES)
    swings = np.exp(1j * np.outer(np.arange(len(smooth_kmh)), per_minute)) @ np.exp(1j * phases).T
    size = random.uniform(0.15, 0.55) * np.clip((80 - smooth_kmh) / 35, 0, 1)
    found_kmh = smooth_kmh * np.exp(size * swings.real * (2 / WAVES) ** 0.5 + size**2 / 2)
    return np.minimum(found_kmh, np.maximum(smooth_kmh, 90))


def with_moving_jams(readings, minutes_kmh, position_km, random):
    """The speeds by minute and the flows, with single jams that run upstream through busy hours."""
    minutes_kmh = by_minute(readings.speed_kmh) if minutes_kmh is None else minutes_kmh
    busy = np.nan_to_num(readings.flow_vph).sum(axis=1, dtype=float) ** 3 + 1
    minute, inside = np.arange(len(minutes_kmh))[:, None] + 0.5, np.zeros(minutes_kmh.shape)
    for period in random.choice(len(busy), random.integers(4, 16), p=busy / busy.sum()):
        travelled_km = random.uniform(0, position_km.max() + 8) - position_km
        since_min = minute - 5 * period - 60 * travelled_km / random.normal(WAVE_SPEED_KMH, 1.2)
        left_km = JAM_TRAVELS_KM * random.lognormal(0, 0.9) - travelled_km
        half_min = random.uniform(0.8, 3.5) * np.minimum(travelled_km + 0.3, left_km).clip(0, 1)
        inside = np.maximum(
            inside, np.clip(half_min + 0.5 - np.abs(since_min), 0, 1) * (half_min > 0)
        )
    inside, jam_kmh = inside.astype(np.float32), np.minimum(minutes_kmh, random.uniform(10, 35))
    minutes_kmh = 1 / (inside / jam_kmh + (1 - inside) / minutes_kmh)
    return minutes_kmh, readings.flow_vph * (1 - 0.55 * by_period(inside))


def with_roadworks(readings, minutes_kmh, position_km, random):
    """The same, with a steady queue that grows to its length, stands, and then shrinks."""
    minutes_kmh = by_minute(readings.speed_kmh) if minutes_kmh is None else minutes_kmh
    since_min = np.arange(len(minutes_kmh))[:, None] - random.uniform(0, len(minutes_kmh) - 120)
    left_min = WORKS_LAST_MIN * random.lognormal(0, 0.6) - since_min
    length_km = np.minimum(
        np.minimum(since_min, left_min) / random.uniform(3, 10), random.uniform(1, 6)
    )
    upstream_km = random.uniform(position_km.min() + 1, position_km.max() + 1) - position_km
    inside = (upstream_km > 0) * np.clip((length_km - upstream_km) / 0.3, 0, 1).astype(np.float32)
    queue_kmh = np.minimum(minutes_kmh, random.uniform(15, 45))
    return 1 / (inside / queue_kmh + (1 - inside) / minutes_kmh), readings.flow_vph

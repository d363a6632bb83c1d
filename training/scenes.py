"""A few hours of traffic on a stretch of road, known at more places than a site would measure."""

from typing import NamedTuple

import numpy as np
import sumo_roads
from invented import by_minute, with_moving_jams, with_roadworks, with_waves

from kinewave.calibration.profiles import Readings
from kinewave.models.diagram import WAVE_SPEED_KMH
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

FINE_KM = 0.1


class Scene(NamedTuple):
    step_s: int
    position_km: np.ndarray  # by point
    lanes: np.ndarray
    speed_kmh: np.ndarray  # [step, point]
    flow_vph: np.ndarray
    is_exact: bool  # If not, its points are real stations, with their noise and their offsets.

    def coarser(self, steps):
        """Each new step is the mean of so many."""

        def means(values):
            whole = values[: len(values) // steps * steps]
            return np.nanmean(whole.reshape(-1, steps, values.shape[1]), axis=1)

        return self._replace(
            step_s=self.step_s * steps,
            speed_kmh=1 / means(1 / self.speed_kmh),
            flow_vph=means(self.flow_vph),
        )

    def part(self, steps=slice(None), points=slice(None)):
        return self._replace(
            position_km=self.position_km[points],
            lanes=self.lanes[points],
            speed_kmh=self.speed_kmh[steps, points],
            flow_vph=self.flow_vph[steps, points],
        )


def real(road, random):
    if road.minutes_kmh is not None and random.random() < 0.75:
        return _window(road, 60, 170, random)
    if random.random() < 0.04:
        return _window(road, 300, 150, random).coarser(3)
    return _window(road, 300, 90, random)


def with_invented_waves(road, random):
    """A real road's queues, filled in between its stations, with stop-and-go by the minute."""
    scene = _window(road, 300, 32, random)
    fine_km = np.arange(scene.position_km[0], scene.position_km[-1], FINE_KM)[:160]
    lanes = np.nanmedian(scene.lanes) if np.isfinite(scene.lanes).any() else 3.0
    speed_kmh = between(scene.position_km, scene.speed_kmh, fine_km, 100)
    flow_vph = between(scene.position_km, scene.flow_vph, fine_km, np.nan)
    if np.isnan(flow_vph).any():
        flow_vph = lanes * np.minimum(2300 * _flow_share(speed_kmh), random.uniform(1400, 1900))
    smooth_kmh, km = by_minute(speed_kmh), fine_km - fine_km[0]
    minutes_kmh = with_waves(speed_kmh, km, random)
    if (chance := random.random()) < 0.4:
        invent = with_moving_jams if chance < 0.3 else with_roadworks
        minutes_kmh, _ = invent(Readings(speed_kmh, flow_vph), minutes_kmh, km, random)
    minutes_vph = by_minute(flow_vph + 1) * _flow_share(minutes_kmh) / _flow_share(smooth_kmh)
    scene = Scene(60, km, np.full(len(km), lanes), minutes_kmh, minutes_vph, True)
    return _uneven(scene.part(slice(2, -2)), random)


def simulated(path, random):
    run = np.load(path)
    speed_kmh, flow_vph = run["speed_kmh"].clip(1), run["flow_vph"]
    km, lanes = FINE_KM * np.arange(speed_kmh.shape[1]), np.full(speed_kmh.shape[1], run["lanes"])
    scene = Scene(sumo_roads.STEP_S, km, lanes * 1.0, speed_kmh, flow_vph, True)
    steps = int(random.choice([1, 2, 4, 6, 12, 60], p=[0.22, 0.08, 0.08, 0.1, 0.42, 0.1]))
    if steps <= 2:  # Only short roads are measured so often.
        length = int(random.integers(6, 25))
        first = _where_queued(speed_kmh.T, length, random)
        scene = scene.part(points=slice(first, first + length))
    flow_vph, density = scene.flow_vph, scene.flow_vph / scene.speed_kmh
    scene = scene.coarser(steps)
    # Edie's speed, which weighs each moment by its vehicles.
    density = density[: len(scene.flow_vph) * steps].reshape(-1, steps, flow_vph.shape[1]).mean(1)
    speed_kmh = np.where(density > 1, scene.flow_vph / density.clip(1), scene.speed_kmh).clip(1)
    first = _where_queued(speed_kmh, 200, random)
    return _uneven(scene._replace(speed_kmh=speed_kmh).part(slice(first, first + 200)), random)


def between(position_km, values, at_km, otherwise):
    """[step, place of `at_km`], straight between the points that have a value."""
    return np.array(
        [
            np.interp(at_km, position_km[known], row[known])
            if known.any()
            else otherwise + 0 * at_km
            for row, known in zip(values, np.isfinite(values), strict=True)
        ]
    )


def queued(speed_kmh):
    """1 in a queue, and 0 in free flow."""
    return np.clip((85 - speed_kmh) / 45, 0, 1)


def smooth_noise(at, length, random):
    """With a variance of 1, and alike over about this length."""
    waves = random.normal(0, 1 / length, 16), random.uniform(0, 7, 16)
    return np.cos(np.outer(at, waves[0]) + waves[1]).sum(axis=1) / 8**0.5


def _flow_share(speed_kmh):
    """Of the capacity, on the congested side of a triangular diagram."""
    return np.minimum(speed_kmh / (speed_kmh + WAVE_SPEED_KMH) * (80 + WAVE_SPEED_KMH) / 80, 1)


def _uneven(scene, random):
    """Ramps, hills and bends give each place of a real road its own speed."""
    in_queue, when_free = (
        random.uniform(0, most) * smooth_noise(scene.position_km, random.uniform(0.4, 2), random)
        for most in (0.2, 0.05)
    )
    factor = np.exp(when_free + queued(scene.speed_kmh) * (in_queue - when_free))
    return scene._replace(speed_kmh=scene.speed_kmh * factor)


def _window(road, step_s, steps, random):
    """Days, stretches and hours with queues are chosen more often."""
    heard = np.isfinite(road.speed_kmh[:, :, :: max(len(road.position_km) // 4, 1)]).any((1, 2))
    chance = heard * (road.queues + 0.1 * road.queues.mean() + 1)
    day = random.choice(len(chance), p=chance / chance.sum())
    tables = (
        (road.minutes_kmh, road.minutes_vph) if step_s == 60 else (road.speed_kmh, road.flow_vph)
    )
    speed_kmh, flow_vph = (x[day].astype(np.float64) for x in tables)
    gap_km = np.diff(road.position_km).mean()
    count = int(np.clip(random.uniform(8, 26) / gap_km, 5, 45))
    first = _where_queued(speed_kmh.T, count, random)
    scene = Scene(step_s, road.position_km, road.lanes, speed_kmh, flow_vph, False)
    scene = scene.part(points=slice(first, first + count))
    # Some roads have only a few hours of each day.
    has = np.flatnonzero(np.isfinite(scene.speed_kmh).any(axis=1))
    spells = np.split(has, np.flatnonzero(np.diff(has) > 900 / step_s) + 1)
    spells = [scene.part(slice(x[0], x[-1] + 1)) for x in spells if len(x) >= 25]
    if not spells:
        return _window(road, step_s, steps, random)
    chance = np.array([(x.speed_kmh < FREEWAY_QUEUE_KMH).sum() + 5.0 for x in spells])
    scene = spells[random.choice(len(spells), p=chance / chance.sum())]
    first = _where_queued(scene.speed_kmh, steps, random)
    return scene.part(slice(first, first + steps))


def _where_queued(speed_kmh, length, random):
    """The first of so many rows."""
    queued = (speed_kmh < FREEWAY_QUEUE_KMH).sum(axis=1)
    if length >= len(queued):
        return 0
    chance = np.convolve(queued, np.ones(length), "valid")
    chance += 0.15 * chance.mean() + 1
    return int(random.choice(len(chance), p=chance / chance.sum()))

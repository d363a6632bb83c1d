"""A scene as a site and its feed would show it, with the speeds that they leave to be estimated.

Each scene is shown with other detectors hidden, stretched, faster or slower, with worse detectors,
and perhaps with travel times or probes. So a few dozen roads stand for many.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scenes import FINE_KM, between, queued, smooth_noise

from kinewave.estimation.core.step import step_of
from kinewave.feeds.records import LoopReading, ProbeSpeed, TravelTime
from kinewave.road.corridor import build_corridor
from kinewave.road.grid import Grid
from kinewave.road.network import Settings, Site

START_S = 1_700_006_400


class Trial(NamedTuple):
    site: Site
    steps: list  # each step's number and records
    cells: np.ndarray
    came_kmh: np.ndarray  # [step, one of `cells`]: what another measurement showed there


def trial_of(scene, random):
    # Short steps show the waves, whose speed is much the same on all roads.
    stretch = 1 + random.uniform(-1, 1) * (0.12 if scene.step_s >= 300 else 0.04)
    scene = scene._replace(
        position_km=stretch * (scene.position_km - scene.position_km[0]),
        speed_kmh=random.uniform(0.86, 1.14) * scene.speed_kmh,
    )
    is_dense = np.diff(scene.position_km).mean() < 0.7
    has_probes = is_dense and scene.step_s >= 20 and random.random() < 0.3
    shown = _shown(scene, has_probes, random)
    hidden = np.setdiff1d(np.arange(len(scene.position_km)), shown)
    route_km = _route_km(scene, random)
    stations, noise = _with_offsets(scene, random), Noise.of(scene, random)
    site = _site(stations, shown, route_km, random)

    # Some feeds report less often than the site is estimated.
    fed = stations.coarser(5) if scene.step_s <= 60 and random.random() < 0.08 else stations
    are_single = scene.step_s >= 20 and np.isfinite(scene.flow_vph).any() and random.random() < 0.2
    records = _loops(fed, shown, noise, are_single, random)
    if route_km:
        records += _travel_times(scene, route_km, random)
    if has_probes:
        records += _probes(scene, site, random)
    first = step_of(START_S + scene.step_s, scene.step_s)
    steps = {first + x: [] for x in range(len(scene.speed_kmh))}
    for record in records:
        steps.get(step_of(record.time_s, scene.step_s), []).append(record)

    # A few shown detectors are asked for too, or nothing would teach what holds beside one.
    asked = np.r_[
        random.permutation(hidden)[:14], random.permutation(shown)[: 1 + len(hidden) // 12][:2]
    ]
    came_kmh = noise.on(scene if has_probes else stations, asked, random)
    # The other measurement is of a kind that the site has.
    if are_single:
        came_kmh = came_kmh * random.lognormal(0, 0.07 + 0.28 * queued(came_kmh))
    if has_probes:
        came_kmh = came_kmh + random.normal(0, random.uniform(0, 9), came_kmh.shape)
    cells = [_cell(site, km) for km in scene.position_km[asked]]
    return Trial(site, list(steps.items()), np.array(cells), came_kmh.clip(1))


class Noise(NamedTuple):
    """Of one make of detector."""

    vehicle: float  # between single vehicles' speeds, as a share
    reading_kmh: float

    @classmethod
    def of(cls, scene, random):
        size = random.uniform(0.1, 1) if scene.is_exact else random.choice([0, 0, 0.6])
        return cls(*size * random.uniform(0, [0.15, 4]))

    def on(self, scene, points, random):
        speed_kmh = scene.speed_kmh[:, points]
        vehicles = np.nan_to_num(scene.flow_vph[:, points], nan=4000) * scene.step_s / 3600
        factor = random.lognormal(0, self.vehicle / vehicles.clip(2) ** 0.5)
        return (speed_kmh * factor + random.normal(0, self.reading_kmh, factor.shape)).clip(1)


def _with_offsets(scene, random):
    """As stations would read it that each have an error of their own, which drifts."""
    hours, count = scene.step_s / 3600 * np.arange(len(scene.speed_kmh)), len(scene.position_km)
    size = random.uniform(0, 1) * (random.random() < (0.7 if scene.is_exact else 0.5))
    drifts = np.array([smooth_noise(hours, 3, random) for _ in range(count)]).T
    share = 0.065 * (random.standard_t(6, count) + 0.3 * drifts)
    share = share + queued(scene.speed_kmh) * random.normal(0, random.uniform(0, 0.1), count)
    return scene._replace(speed_kmh=scene.speed_kmh * np.exp(size * share))


def _shown(scene, has_probes, random):
    km, count = scene.position_km, len(scene.position_km)
    if has_probes and random.random() < 0.12:
        return np.zeros(0, int)
    least_km, most_km = (0.35, 1.2) if scene.step_s < 20 else (1, 5) if has_probes else (0.4, 5)
    gap_km = np.exp(random.uniform(np.log(least_km), np.log(most_km)))
    stride = max(gap_km / np.diff(km).mean(), random.uniform(1.4, 2.6))
    places = np.cumsum(np.maximum(stride * random.lognormal(0, 0.3, count), 1))
    places = (places - random.uniform(0, places[0])).astype(int)
    ends = [0, count - 1] if random.random() < 0.85 else [places[0] % count]
    shown = np.unique(np.r_[places[places < count], ends])
    return shown if len(shown) < count else np.delete(shown, count // 2)


def _route_km(scene, random):
    if random.random() > 0.3:
        return None
    whole_km = scene.position_km[-1]
    length_km = min(random.uniform(3, 16), whole_km)
    from_km = random.uniform(0, whole_km - length_km)
    return from_km, min(from_km + length_km, whole_km)


def _site(scene, shown, route_km, random):
    """Its lanes and capacities are often wrong, so the filter is not always to be trusted."""
    has_lanes, wrong = random.random() < 0.85, random.choice([0, 0, 0.3])
    all_lanes = scene.lanes[shown] + random.normal(0, 1.5 * wrong, len(shown)).round()
    detectors = [
        (str(x), scene.position_km[x], int(lanes) if has_lanes and lanes > 0 else None)
        for x, lanes in zip(shown, all_lanes, strict=True)
    ]
    routes = [("timed", *route_km)] if route_km else []
    settings = Settings(
        step_s=scene.step_s,
        seed=int(random.integers(1000)),
        members=32,
        method="ekf" if scene.step_s >= 60 and random.random() < 0.04 else "denkf",
    )
    site = build_corridor(detectors, [*routes, ("whole", 0, scene.position_km[-1])], settings)
    site = replace(site, routes=tuple(x for x in site.routes if x.route_id == "timed"))
    if random.random() < 0.5:
        return replace(site, calibration=_calibration(scene, shown, wrong, random))
    return site


def _calibration(scene, shown, wrong, random):
    """The main figures that `calibrate` would have found on other days."""
    found = {}
    for x in shown:
        speed_kmh, flow_vph = scene.speed_kmh[:, x], scene.flow_vph[:, x]
        if len(free_kmh := speed_kmh[speed_kmh > 80]) > 10:
            factor = random.lognormal(0, 0.015)
            found[str(x)] = {
                "free_speed_kmh": float(factor * np.quantile(free_kmh, 0.85)),
                "mean_free_kmh": float(factor * free_kmh.mean()),
            }
            if (speed_kmh < 60).any() and (most_vph := np.nanquantile(flow_vph, 0.95)) > 1500:
                found[str(x)]["capacity_vph"] = float(most_vph * random.lognormal(0, wrong / 2))
    return {"detectors": found}


def _loops(scene, shown, noise, are_single, random):
    speed_kmh, flow_vph = noise.on(scene, shown, random), scene.flow_vph[:, shown]
    vehicles = flow_vph * scene.step_s / 3600
    if scene.is_exact:
        flow_vph = flow_vph * random.normal(1, 0.04, len(shown))
        flow_vph = (flow_vph * random.normal(1, 0.5 / vehicles.clip(1) ** 0.5)).clip(0)
    occupancy_pct, in_queue = np.full(speed_kmh.shape, np.nan), queued(speed_kmh)
    # All detectors may read high or low in a queue, which only vehicles' own times can show.
    speed_kmh = speed_kmh * np.exp(in_queue * random.normal(0, 0.04))
    if are_single:
        lanes = np.nan_to_num(scene.lanes[shown], nan=3)
        length_m = 6.5 * random.lognormal(0, 0.1, len(shown))
        hours = scene.step_s / 3600 * np.arange(len(speed_kmh))
        drifts = np.array([smooth_noise(hours, 0.5, random) for _ in shown]).T
        scatter = random.normal(0, 0.35 / np.nan_to_num(vehicles).clip(1) ** 0.5)
        slow = in_queue * (random.normal(random.normal(0, 0.15), 0.2, len(shown)) + 0.15 * drifts)
        length_m = length_m * np.exp(scatter + slow + random.uniform(0, 0.1) * drifts)
        occupancy_pct = (flow_vph / lanes / speed_kmh * length_m / 10).clip(0, 100)
        speed_kmh = np.nan * speed_kmh
    elif random.random() < (0.5 if scene.step_s < 20 else 0.12):
        flow_vph = np.nan * flow_vph
    heard = random.random(speed_kmh.shape) >= random.choice([0, 0, 0, 0.03, 0.15])
    if len(shown) > 3 and random.random() < 0.15:
        heard[random.integers(len(heard)) :, random.integers(len(shown))] = False
    values = np.stack([flow_vph, speed_kmh, occupancy_pct], axis=-1)
    return [
        LoopReading(
            START_S + (step + 1) * scene.step_s,
            str(shown[place]),
            *(None if np.isnan(x) else x for x in values[step, place].tolist()),
            scene.step_s,
        )
        for step, place in np.argwhere(heard & np.isfinite(values).any(axis=-1)).tolist()
    ]


def _drive(scene, from_km, left_s, factor):
    """Yields each moment's times, places and speeds, of vehicles that leave at `left_s`."""
    fine_km = np.arange(0, scene.position_km[-1] + FINE_KM, FINE_KM)
    field_kmh = between(scene.position_km, scene.speed_kmh, fine_km, 100)
    km, time_s, tick_s = from_km + 0 * left_s, left_s, min(scene.step_s, 5)
    while ((time_s < len(field_kmh) * scene.step_s) & (km < fine_km[-1])).any():
        step = np.minimum(time_s // scene.step_s, len(field_kmh) - 1).astype(int)
        speed_kmh = (
            factor * field_kmh[step, np.minimum(km / FINE_KM + 0.5, len(fine_km) - 1).astype(int)]
        )
        km, time_s = km + speed_kmh * tick_s / 3600, time_s + tick_s
        yield time_s, km, speed_kmh


def _travel_times(scene, route_km, random):
    duration_s = len(scene.speed_kmh) * scene.step_s
    are_means = scene.step_s >= 300 and random.random() < 0.6
    count = len(scene.speed_kmh) if are_means else len(scene.speed_kmh) * random.uniform(0.3, 4)
    left_s = np.sort(random.uniform(0, duration_s, int(count)))
    arrived_s = np.full(len(left_s), np.nan)
    for time_s, km, _ in _drive(scene, route_km[0], left_s, 1):
        arrived_s = np.where(km >= route_km[1], np.fmin(arrived_s, time_s), arrived_s)
    took_s, free_s = arrived_s - left_s, 36 * (route_km[1] - route_km[0])
    # Between a real road's stations, its queues are not known, and here they were guessed.
    guessed = 0.05 if scene.is_exact else 0.25
    took_s += (
        np.maximum(took_s - free_s, 0) * guessed * smooth_noise(left_s, 1200, random).clip(-2, 2)
    )
    took_s *= random.lognormal(random.normal(0, 0.03), 0.02 if are_means else 0.06, len(left_s))
    return [
        TravelTime(START_S + left + took, "timed", took, 10 if are_means else 1)
        for left, took in zip(left_s.tolist(), took_s.tolist(), strict=True)
        if np.isfinite(took)
    ]


def _probes(scene, site, random):
    def probe(time_s, from_km, to_km, speed_kmh):
        link = next(x for x in site.links if from_km <= x.end_km + 1e-6)
        return ProbeSpeed(
            START_S + time_s, link.link_id, from_km, min(to_km, link.end_km), speed_kmh
        )

    whole_km, bias = scene.position_km[-1] - 1e-3, random.normal(1, 0.03)
    if random.random() < 0.25:  # A provider's means.
        edges_km = np.r_[np.arange(0, whole_km - 0.2, random.uniform(0.4, 1.6)), whole_km]
        fine_km = np.linspace(edges_km[:-1], edges_km[1:], 8).T
        pace = 1 / between(scene.position_km, scene.speed_kmh, fine_km.ravel(), 100)
        means_kmh = bias / pace.reshape(len(pace), -1, 8).mean(axis=2)
        means_kmh *= random.lognormal(0, random.uniform(0.01, 0.1), means_kmh.shape)
        return [
            probe((step + 1) * scene.step_s, edges_km[x], edges_km[x + 1], speed_kmh)
            for (step, x), speed_kmh in np.ndenumerate(means_kmh)
        ]
    duration_s = len(scene.speed_kmh) * scene.step_s
    count = int(duration_s / max(scene.step_s, 60) * np.exp(random.uniform(-1.2, 1.5))) + 1
    left_s, every = random.uniform(0, duration_s, count), random.choice([3, 3, 6, 12])
    found, scatter = [], random.uniform(0.05, 0.3)
    for tick, (time_s, km, speed_kmh) in enumerate(
        _drive(scene, 0, left_s, random.normal(bias, 0.07, count))
    ):
        if tick % every == 0:
            # In a queue, one vehicle's speed says little of all lanes over a whole step.
            read_kmh = speed_kmh * random.normal(1, 0.03 + scatter * queued(speed_kmh)).clip(0.05)
            rows = np.c_[time_s, km, km, read_kmh][km < whole_km]
            found += [probe(*row) for row in rows.tolist()]
    return found


def _cell(site, km):
    link = next((x for x in site.links if km <= x.end_km), site.links[-1])
    return Grid(site).cell_at(link.link_id, km)

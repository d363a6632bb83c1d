"""Carries a stored state from each version to the next, in the store and the archive alike.

To change the state, append a function to MIGRATIONS. It gets the flat arrays of the version before
and the region's site. It spells out its names and values, since the estimator will change again.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Site

Arrays = dict[str, NDArray[Any]]

_NAMES_IN_2 = (
    (r"(newest_data_s|lanes|observer\..*)", r"sensing.\1"),
    (r"holding(\..*)", r"sensing.hold\1"),
    (r"faults(\..*)", r"sensing.fault_alerts\1"),
    (r"method\.(speed|recent_speed|spread|free_speed)", r"method.\1_kmh"),
    (r"method\.(mean|covariance)_(\d+)", r"method.\1s.\2"),
    (r"present(\..*)", r"fusion\1"),
    (r"incidents\.gaps(\..*)", r"incidents.pairs\1"),
    (r"history(\..*)", r"forecasting.history\1"),
    (r"trips(\..*)", r"forecasting.routes\1"),
    (r"hindsight(\..*)", r"verification\1"),
)


def _group_by_part(arrays: Arrays, site: Site) -> Arrays:
    def renamed(name: str) -> str:
        matches = ((re.fullmatch(pattern, name), new) for pattern, new in _NAMES_IN_2)
        return next((match.expand(new) for match, new in matches if match), name)

    arrays = dict(arrays)
    if site.settings.method == "ekf":
        rows = "density_vpkm", "speed_kmh", "capacity_vph", "free_speed_kmh", "ramp_gain"
        arrays["method.flow"] = np.array([arrays.pop(f"method.{row}") for row in rows])
    return {renamed(name): values for name, values in arrays.items()}


def _add_queue_forecasts(arrays: Arrays, site: Site) -> Arrays:
    """The weights and widths that were learnt belong to terms that are gone. The skill stays."""
    arrays = dict(arrays)
    rounds, sums = (arrays.pop(f"forecasting.history.{name}") for name in ("rounds", "sums"))
    detectors, speed_kmh = rounds.shape[-1], arrays["fusion.speed_kmh"]
    round_s = max(site.settings.step_s, 300)
    paces = sums.copy()
    paces[0, 0] = sums[1, 0] ** 2 / np.maximum(sums[0, 0], 1)
    recent = {
        "end_s": np.array(int(arrays["step"]) * site.settings.step_s // round_s * round_s),
        "rounds": rounds,
        "sums": paces,
        "memory": np.zeros((2, 2, 5, detectors), np.float32),
        "peak_vph": np.zeros(detectors, np.float32),
        "usual_day.means": np.full((3, 3, 96, detectors), np.nan, np.float16),
        "usual_day.days": np.zeros((3, 96, detectors), np.float16),
    }
    rates = "active_min", "present_vph", "usual_vph", "usual_min"
    bottlenecks = {name: np.zeros(detectors) for name in rates} | {
        "flow_vph": np.zeros_like(speed_kmh),  # The next step's estimate takes its place.
        "queued": np.array([speed_kmh < 58] * 2, np.float32),
        "restricted_s": np.zeros(len(speed_kmh), np.int64),
    }
    before = arrays["verification.waiting"]
    waiting = np.zeros((*before.shape[:2], 18, detectors), np.float16)
    waiting[:, :, [0, 1, 2, 4]], waiting[:, :, [3, 5]] = before[:, :, :4], np.nan
    verification = {
        "waiting": waiting,
        "queue_scores": np.zeros((4, 6)),
        "products": np.zeros((4, 6, 7)),
        "odds_products": np.zeros((4, 4, 5)),
        "log_widths": np.zeros((4, 2, 4)),
    }
    arrays["forecasting.routes.learnt_s"] = np.full((2, len(site.routes)), np.nan)
    arrays["incidents.unusual_min"] = np.zeros(detectors)
    parts: dict[str, dict[str, Any]] = {
        "forecasting.recent": recent,
        "forecasting.bottlenecks": bottlenecks,
        "verification": verification,
    }
    return arrays | {
        f"{part}.{name}": x for part, values in parts.items() for name, x in values.items()
    }


def _add_lanes_stations_and_probes(arrays: Arrays, site: Site) -> Arrays:
    """Nothing is known of them yet."""
    detectors, cells = len(arrays["fusion.live_s"]), len(arrays["fusion.speed_kmh"])
    return arrays | {
        "sensing.observer.lanes.key": np.zeros((10, detectors), np.int64),
        "sensing.observer.lanes.evidence_s": np.zeros((10, detectors), np.float32),
        "sensing.observer.lanes.judged": np.zeros((10, detectors), bool),
        "sensing.observer.lanes.last_values": np.zeros((2, 10, detectors), np.float32),
        "sensing.observer.hidden_lanes.suspected": np.zeros(detectors),
        "sensing.observer.hidden_lanes.evidence_s": np.zeros(detectors),
        "fusion.stations.free_kmh": np.zeros((2, detectors), np.float32),
        "fusion.probes.lasting_kmh": np.zeros((2, cells), np.float32),
        "fusion.probes.passing_kmh": np.zeros((2, cells), np.float32),
    }


def _add_widths(arrays: Arrays, site: Site) -> Arrays:
    """The next step's events fill them in."""
    width = np.ones(len(arrays["fusion.speed_kmh"]), np.float32)
    return arrays | {"forecasting.bottlenecks.width": width}


def _forecast_by_scenarios(arrays: Arrays, site: Site) -> Arrays:
    """The readings, the usual day and the skill stay. The weights of the old blend have no use."""
    arrays, count = dict(arrays), Stations(Chains(Grid(site))).count
    time_s, speed_kmh = int(arrays["step"]) * site.settings.step_s, arrays["fusion.speed_kmh"]

    def by_station(name: str, unknown: float) -> NDArray[Any]:
        old = arrays.pop(f"forecasting.recent.{name}")
        new = np.full((*old.shape[:-1], count), unknown, old.dtype)
        new[..., : old.shape[-1]] = old
        return new

    def with_weekdays(old: NDArray[Any], unknown: float) -> NDArray[Any]:
        weekdays = np.full((*old.shape[:-3], 5, *old.shape[-2:]), unknown, old.dtype)
        return np.concatenate([old, weekdays], axis=-3)

    rounds, minutes = by_station("rounds", np.nan), np.zeros((2, 15, 2, count), np.float32)
    minutes[:, 0] = by_station("sums", 0) * min(site.settings.step_s / 60, 5)
    if not minutes.any():  # The newest round has just ended.
        newest = np.array([1 / rounds[0, 0], rounds[1, 0]])
        minutes[:, :5] = np.array([np.nan_to_num(newest), np.isfinite(newest)])[:, None]
    memory = by_station("memory", 0)
    history = {
        "end_s": arrays.pop("forecasting.recent.end_s"),
        "periods": np.concatenate([rounds, np.nan * rounds[:1]]),
        "minutes": minutes,
        "lasting": np.moveaxis(np.concatenate([memory, 0 * memory[:, :, :1]], axis=2), 1, -1),
        "peak_vph": by_station("peak_vph", 0),
        "usual_day.means": with_weekdays(by_station("usual_day.means", np.nan), np.nan),
        "usual_day.days": with_weekdays(by_station("usual_day.days", 0), 0),
    }
    verification = {x: arrays[f"verification.{x}"] for x in ("issued_s", "scores", "queue_scores")}
    verification["waiting"] = arrays["verification.waiting"][:, :, :6]
    verification |= {"log_widths": np.zeros((4, 2)), "odds": np.zeros((4, 2))}
    now = {"time_s": np.array(time_s), "speed_kmh": speed_kmh, "mean_kmh": speed_kmh}
    now["excess"] = 0 * speed_kmh
    density_vpkm = arrays["forecasting.bottlenecks.flow_vph"] / np.maximum(speed_kmh, 3)
    sums = np.zeros((2, 5, 2, len(speed_kmh)), np.float32)
    sums[0, 0], sums[1, 0] = [1 / np.maximum(speed_kmh, 1), density_vpkm], 1
    parts: dict[str, dict[str, Any]] = {
        "queues": {"sums": sums, "marks": np.zeros((3, len(speed_kmh)), np.int64)},
        "forecasting.history": history,
        "ahead": {"fallback": np.array(0), "picture.scenarios": np.zeros((0, 0, 0), np.uint8)},
        "ahead.verification": verification,
        "ahead.picture.at_issue": now,
        "ahead.picture.now": now,
    }
    return arrays | {
        f"{part}.{name}": x for part, values in parts.items() for name, x in values.items()
    }


def _add_conflicts(arrays: Arrays, site: Site) -> Arrays:
    """The events in force are held against the readings from the next step on."""
    detectors = len(arrays["fusion.live_s"])
    return arrays | {
        "conflicts.stints": np.zeros(0, np.uint8),
        "conflicts.sums": np.zeros((2, 10, 2, detectors), np.float32),
        "conflicts.period_s": np.zeros(detectors),
        "conflicts.raised_s": np.zeros(detectors, np.int64),
    }


def _follow_excess_occupancy(arrays: Arrays, site: Site) -> Arrays:
    """A stuck loop that was counted in lanes becomes its share of the occupancy."""
    arrays, part, grid = dict(arrays), "sensing.observer.hidden_lanes", Grid(site)
    stuck = arrays.pop(f"{part}.suspected")
    stated = np.array([detector.lanes for detector in site.detectors], np.float64)
    lanes = np.where(np.isnan(stated), grid.lanes[grid.detector_cell], stated)
    unknown = "heard_s", "speed_kmh", "flow_vph", "ahead_vph"
    arrays[f"{part}.excess_pct"] = 100 * stuck / lanes
    arrays[f"{part}.sudden"] = stuck > 0
    return arrays | {f"{part}.{name}": np.full(len(stuck), np.nan) for name in unknown}


def _gather_evidence(arrays: Arrays, site: Site) -> Arrays:
    """The readings, the stations' means and the probes' misses stay. The rest is learnt anew."""
    old = {
        name.removeprefix("fusion."): x for name, x in arrays.items() if name.startswith("fusion.")
    }
    speed_kmh, now_kmh, single = old["speed_kmh"], old["recent_kmh"][:, 0], old["single"]
    sums = np.zeros((2, 12, len(now_kmh)), np.float32)
    sums[0, :3], sums[1, :3] = [now_kmh, now_kmh, old["scatter_kmh"]], 1
    sums[:, 3], sums[:, 11] = old["stations.free_kmh"], [np.nan_to_num(single), np.isfinite(single)]
    probes = np.zeros((2, 4, len(speed_kmh)), np.float32)
    probes[:, 0], probes[:, 1] = old["probes.passing_kmh"], old["probes.lasting_kmh"]
    ways = map(Grid(site).route_cells, site.routes)
    shown_s = [3600 * km @ (1 / np.maximum(speed_kmh[cells], 5)) + 1e-3 for cells, km in ways]
    evidence = {
        "detectors.recent_kmh": old["recent_kmh"],
        "detectors.live_s": old["live_s"],
        "detectors.sums": sums,
        "filtered": np.array([speed_kmh - old["smoothing_kmh"], 0 * speed_kmh]),
        "kriged": np.array([speed_kmh] * 3),
        "departure_kmh": np.zeros((3, len(speed_kmh)), np.float32),
        "probes": probes,
        "trips.shown_s": np.array(shown_s, np.float64),
        "trips.excess": np.zeros((2, 3, len(shown_s))),
        "trips.placed": np.zeros((2, len(speed_kmh)), np.float32),
    }
    fusion = {name: old[name] for name in ("speed_kmh", "half_width_kmh", "mean_kmh")}
    fusion |= {"share": 1 + 0 * speed_kmh} | {f"evidence.{x}": y for x, y in evidence.items()}
    others = {name: x for name, x in arrays.items() if not name.startswith("fusion.")}
    return others | {f"fusion.{name}": x for name, x in fusion.items()}


MIGRATIONS: tuple[Callable[[Arrays, Site], Arrays], ...] = (
    _group_by_part,
    _add_queue_forecasts,
    _add_lanes_stations_and_probes,
    _add_widths,
    _forecast_by_scenarios,
    _add_conflicts,
    _follow_excess_occupancy,
    _gather_evidence,
)

"""The evidence as the neural network's inputs. A change here needs a new network.VERSION.

Each input is scaled to about 1. Without detectors nearby, those that come from detectors are 0.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.fusion.detectors import free_share, lagged
from kinewave.estimation.fusion.evidence import Evidence, Gatherer
from kinewave.estimation.fusion.neighbours import Neighbours
from kinewave.estimation.fusion.stations import Stations
from kinewave.estimation.fusion.trip_misses import TripMemory

Rows = dict[str, NDArray[Any]]

_REACH_KM = 16.0  # A detector says less from half of this, and nothing beyond it.
_FORWARD_KMH = 80.0
AROUND = np.array([[-1], [0], [1]], np.float32)  # before, at and after a wave
_SCATTERS = (
    "filter_miss_kmh",
    "free_miss_kmh",
    "queue_miss_kmh",
    "offset_size_kmh",
    "offset_miss_kmh",
    "region_free_miss_kmh",
    "region_queue_miss_kmh",
    "region_change_kmh",
)


class Clues(NamedTuple):
    guess_kmh: Singles  # for all cells; the rest is for the chosen ones
    moves_kmh: Rows  # The neural network adds a share of each to the guess.
    context: Rows  # It also sees these when it chooses the shares.
    informed: Vector  # from 0 to 1: whether any detector or probe is near enough to tell


class Features:
    """For some chosen cells."""

    def __init__(self, gatherer: Gatherer, cells: NDArray[np.int64]) -> None:
        self._gatherer, self._stations, self._cells = gatherer, Stations(gatherer.chains), cells
        self._step_s = gatherer.chains.grid.site.settings.step_s
        axis_km = gatherer.chains.cell_axis_km
        self._axis_km = axis_km[gatherer.chains.cell_order]
        self._beside_km = axis_km[cells] + [[-0.3], [0.3]]

    def of(self, evidence: Evidence) -> Clues:
        cells, chains, all_kmh = self._cells, self._gatherer.chains, evidence.guess_kmh
        filtered, kriged, departure_kmh = (
            x.take(cells, axis=1)
            for x in (evidence.filtered, evidence.kriged, evidence.departure_kmh)
        )
        guess_kmh, around = all_kmh[cells], self.around(evidence)
        beside_kmh = np.interp(self._beside_km, self._axis_km, all_kmh[chains.cell_order])
        moves = {
            "filter": filtered[0] - guess_kmh,
            "kriged if free": kriged[1] - guess_kmh,
            "kriged in a jam": kriged[2] - guess_kmh,
            "just upstream": beside_kmh[0] - guess_kmh,
            "just downstream": beside_kmh[1] - guess_kmh,
            **numbered("departure", departure_kmh),
        }
        context = {
            "guess": (guess_kmh - 70) / 30,
            "slow": np.clip(2 - guess_kmh / 25, 0, 2),
            "spread": np.sqrt(filtered[1]) / 2 - 1,
            "step": np.full(len(cells), np.log(self._step_s / 100) / 1.5),
            **numbered("departed", np.sqrt(np.abs(departure_kmh[1:]) / 2)),
        }
        near = nearness(around)
        for more_moves, more_context in (
            self._of_detectors(evidence, guess_kmh, around, near),
            self.of_probes(evidence.probes, evidence),
            self.of_trips(evidence.trips, evidence),
        ):
            moves, context = moves | more_moves, context | more_context
        probed = np.minimum(2 * context["probes 3"], 1)
        return Clues(all_kmh, moves, context, np.maximum(near, probed))

    def around(self, evidence: Evidence) -> Neighbours:
        return self._gatherer.around.cells(evidence.detectors.live_s > 0).of(self._cells)

    def of_probes(self, sums: Singles, now: Evidence) -> tuple[Rows, Rows]:
        misses_kmh, known = self._gatherer.probes.nearby(sums, now.guess_kmh, self._cells)
        return numbered("probes' miss", misses_kmh), numbered("probes", 2 * known)

    def of_trips(self, trips: TripMemory, now: Evidence) -> tuple[Rows, Rows]:
        nearest_km = self._gatherer.around.cells(now.detectors.live_s > 0).nearest_km
        excess, known = self._gatherer.trips.by_cell(trips, now.kriged[0], nearest_km, self._cells)
        context = numbered("trips", 2 * known) | numbered("trips' excess", 4 * excess[:2])
        return numbered("trips' miss", now.kriged[0, self._cells] * np.expm1(-excess)), context

    def _of_detectors(
        self, evidence: Evidence, guess_kmh: Singles, around: Neighbours, near: NDArray[Any]
    ) -> tuple[Rows, Rows]:
        gatherer, memory = self._gatherer, evidence.detectors
        own = self._stations.compared(memory, gatherer.around.detectors(memory.live_s > 0))
        own, recent_kmh = {name: padded(x) for name, x in own.items()}, padded(memory.recent_kmh)
        now_kmh, (_, up, down, second_down) = recent_kmh[:, 0], around.detector
        km = np.minimum(np.abs(around.ahead_km), _REACH_KM)
        # How many steps ago the wave that is here now passed each detector.
        lag = 3600 * around.ahead_km / gatherer.wave_kmh / self._step_s
        blur = max(60 / self._step_s, 0.5) * (0.4 + km[2] / 2)
        speeds_kmh = {
            "straight": around.between(now_kmh),
            "straight in pace": 1 / around.between(1 / np.maximum(now_kmh, 3)),
            **numbered("now", now_kmh[around.detector]),
            **numbered("a step ago", recent_kmh[around.detector[1:3], 1]),
            **numbered("lately", own["speed_kmh"][around.detector[1:3]]),
            **numbered("longer", own["slow_speed_kmh"][around.detector[1:3]]),
            **numbered("wave", lagged(recent_kmh, down, lag[2] + blur * AROUND)),
            "wave further down": lagged(recent_kmh, second_down, lag[3]),
            "platoon": lagged(recent_kmh, up, 3600 * km[1] / _FORWARD_KMH / self._step_s),
            "region now": around.between(own["region_now_kmh"]),
            "region's queues": around.between(own["region_queue_kmh"]),
            "region when free": around.between(own["region_free_kmh"]),
        }
        limit = gatherer.limit_factor(speeds_kmh["straight"], around, self._cells)
        moves = {name: limit * x - guess_kmh for name, x in speeds_kmh.items()}
        moves["wave's change"] = now_kmh[up] - lagged(recent_kmh, down, lag[2] - lag[1])
        filter_kmh = padded(evidence.filtered[0, gatherer.chains.grid.detector_cell])
        moves["filter's miss"] = around.between(now_kmh - filter_kmh)
        free = free_share(guess_kmh)
        for name in ("offset_kmh", "own_offset_kmh"):
            moves[name] = free * around.between(own[name])
        moves["excess"] = (1 - free) * around.between(own["queue_excess_kmh"])

        sides = {
            "now": (now_kmh - 70) / 30,
            "change": np.sqrt(own["change_kmh"]) / 1.5,
            "filter's miss": np.sqrt(own["filter_miss_kmh"]) / 1.5,
            "excess": own["queue_excess_kmh"] / 10,
            "queue share": 2 * np.sqrt(own["queue_share"]),
            "offset": np.clip(own["offset_kmh"] / 6, -3, 3),
        }
        both = {
            "age": np.clip(padded(memory.live_s) - 180 - self._step_s, -300, 600) / 200,
            "single": 2 * own["single"],
            "alike": 3 * own["alike"],
            "waves hold in the region": 2 * own["region_waves_hold"],
            **{x: np.log1p(own[x]) for x in _SCATTERS},
        }
        context = {
            "near": np.ones(len(near)),
            "inside": around.inside,
            "share": 2 * around.share - 1,
            "waves hold": 2 * own["waves_hold"][up],
            "at": np.clip(2 - around.nearest_km / 0.06, 0, 1),
            **numbered("distance", np.log(km[1:3] + 0.15)),
            **{f"{name} upstream": x[up] for name, x in sides.items()},
            **{f"{name} downstream": x[down] for name, x in sides.items()},
            **dict(
                zip(both, around.between(np.array(list(both.values()), np.float32)), strict=True)
            ),
        }
        return _scaled(moves, near), _scaled(context, near)


def _scaled(rows: Rows, factor: NDArray[Any]) -> Rows:
    values = np.array(list(rows.values()), np.float32)
    values *= factor
    return dict(zip(rows, values, strict=True))


def numbered(name: str, rows: NDArray[Any]) -> Rows:
    return {f"{name} {number}": row for number, row in enumerate(rows)}


def nearness(around: Neighbours) -> NDArray[Any]:
    return np.clip(2 - 2 * around.nearest_km / _REACH_KM, 0, 1)


def padded(by_detector: NDArray[Any]) -> NDArray[Any]:
    """A site without detectors gets a row of zeros, for the cells to point to."""
    return by_detector if len(by_detector) else np.zeros((1, *by_detector.shape[1:]))

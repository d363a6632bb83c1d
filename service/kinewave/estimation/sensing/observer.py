"""From one step's readings and matches to what a method may believe, and how far."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Observations, Readings
from kinewave.estimation.sensing import fitted
from kinewave.estimation.sensing.hidden_lanes import HiddenLanes, HiddenLaneState
from kinewave.estimation.sensing.lane_screening import LaneScreening, LaneState
from kinewave.estimation.sensing.lanes import Lanes
from kinewave.estimation.sensing.matches import MatchFilter, MatchState
from kinewave.estimation.sensing.occupancy import OccupancyScale, OccupancyState
from kinewave.estimation.sensing.screening import LANE_FAULTY, OK, Screening, ScreeningState
from kinewave.feeds.records import TravelTime
from kinewave.road.chains import Chains

_BUSY_LANE_VPH = 1500.0
_DRIVERS_SCATTER = 0.1  # of single vehicles' speeds, as a share
_REAL_DIFFERENCE_KMH = 10.0  # neighbours on a real road differ by up to this in free flow


def excess_bias_kmh(bias_kmh: Vector) -> Vector:
    """The part of each detector's bias that is taken off its readings; 0 where it is unknown."""
    excess_kmh: Vector = bias_kmh - bias_kmh.clip(-_REAL_DIFFERENCE_KMH, _REAL_DIFFERENCE_KMH)
    return np.nan_to_num(excess_kmh)


@dataclass(frozen=True)
class ObserverState:
    screening: ScreeningState
    occupancy: OccupancyState
    matches: MatchState
    lanes: LaneState
    hidden_lanes: HiddenLaneState


class Observer:
    def __init__(
        self, chains: Chains, knowledge: SiteKnowledge, wants_density: bool = False
    ) -> None:
        grid = chains.grid
        self._lanes = grid.lanes[grid.detector_cell]
        self._wants_density = wants_density
        self._screening = Screening(chains, knowledge)
        self._occupancy = OccupancyScale(grid, knowledge)
        self._lane_screening = LaneScreening(chains)
        self._hidden_lanes = HiddenLanes(
            chains, self._occupancy.free_speed_kmh, self._occupancy.lanes
        )
        self._matches = MatchFilter(grid)
        self._speed_error_kmh = np.fmax(
            knowledge.by_detector("speed_noise_kmh"), fitted.SPEED_ERROR_KMH
        )
        self._flow_noise_vph = knowledge.by_detector("flow_noise_vph")
        # Where a detector's own noise is known, this floor stands for the model's error alone.
        doubt = np.where(np.isnan(self._flow_noise_vph), 1, min(grid.site.settings.model_noise, 1))
        self._lane_error_vph = fitted.LANE_FLOW_ERROR_VPH * doubt
        self._count_factor = np.nan_to_num(knowledge.by_detector("count_factor"), nan=1.0)
        excess_kmh = excess_bias_kmh(knowledge.by_detector("speed_bias_kmh"))
        free_kmh = knowledge.by_detector("free_speed_kmh")
        self._speed_factor = np.nan_to_num(1 - excess_kmh / free_kmh, nan=1.0)

    def start(self, time_s: int, before: ObserverState | None) -> ObserverState:
        if before is not None:  # A gap in all input is no detector's fault.
            return replace(before, screening=replace(before.screening, listening_since_s=time_s))
        return ObserverState(
            screening=self._screening.start(time_s),
            occupancy=self._occupancy.start(),
            matches=self._matches.start(),
            lanes=self._lane_screening.start(),
            hidden_lanes=self._hidden_lanes.start(),
        )

    def advance(
        self,
        state: ObserverState,
        time_s: int,
        lanes: Lanes,
        expected_lanes: Vector,
        matches: Iterable[TravelTime],
        expected_s: Vector,
    ) -> tuple[ObserverState, Readings, Observations, NDArray[np.uint8]]:
        """Also return each detector's fault. `expected_s` is each route's estimated time."""
        scale = state.occupancy
        lane_state, readings = self._lane_screening.advance(state.lanes, lanes, expected_lanes)
        hidden, readings, doubted = self._hidden_lanes.advance(
            state.hidden_lanes, readings, scale.occupancy_per_vpkm
        )
        occupancy_kmh = self._occupancy.speed_kmh(scale, readings)
        likely_kmh, likely_error = self._occupancy.likely_speed(readings, occupancy_kmh)
        occupancy_kmh = np.where(np.isnan(readings.speed_kmh), likely_kmh, occupancy_kmh)
        screening, fault, use_speed, use_flow = self._screening.advance(
            state.screening, time_s, readings, occupancy_kmh
        )
        use_speed &= ~doubted
        fault[(fault == OK) & (lane_state.judged.any(axis=0) | hidden.stuck)] = LANE_FAULTY
        speed_kmh, speed_error_kmh = self._speed(readings, occupancy_kmh, likely_error)
        speed_kmh = np.where(use_speed, speed_kmh, np.nan)
        flow_vph = np.where(use_flow, self._count_factor * readings.flow_vph, np.nan)
        busy_lanes = np.clip(flow_vph / _BUSY_LANE_VPH, 0.1 * self._lanes, self._lanes)
        flow_error_vph = np.fmax(self._lane_error_vph * np.sqrt(busy_lanes), self._flow_noise_vph)
        flow_error_vph *= np.sqrt(np.maximum(60 / readings.period_s, 0.5))
        # Beside a speed and a flow, a density would count the same vehicles twice.
        lacking = use_speed & use_flow & (np.isnan(speed_kmh + flow_vph) | self._wants_density)
        density_vpkm = np.where(lacking, self._occupancy.density_vpkm(scale, readings), np.nan)
        recent, travel_time_s, travel_time_error_s = self._matches.advance(
            state.matches, matches, expected_s
        )
        seen = Observations(
            speed_kmh=speed_kmh,
            speed_error_kmh=speed_error_kmh,
            flow_vph=flow_vph,
            flow_error_vph=flow_error_vph,
            density_vpkm=density_vpkm,
            density_error_vpkm=0.2 * density_vpkm + 2 * self._lanes,
            travel_time_s=travel_time_s,
            travel_time_error_s=travel_time_error_s,
        )
        learnt = self._occupancy.learn(scale, readings, ~hidden.stuck & ~doubted)
        return ObserverState(screening, learnt, recent, lane_state, hidden), readings, seen, fault

    def _speed(
        self, readings: Readings, occupancy_kmh: Vector, occupancy_error: Vector
    ) -> tuple[Vector, Vector]:
        """The speed and its error. `occupancy_error` is a share of `occupancy_kmh`."""
        single = np.isnan(readings.speed_kmh)
        speed_kmh = np.where(single, occupancy_kmh, readings.speed_kmh)
        # Detectors average over the vehicles that pass, and so read high in a queue.
        # Occupancy also counts the time that vehicles stand.
        weight = fitted.OCCUPANCY_WEIGHT * np.clip((70 - speed_kmh) / 50, 0, 1)
        ratio = np.clip(occupancy_kmh / np.maximum(speed_kmh, 0.1), 0.3, 1.5)
        speed_kmh = speed_kmh * np.nan_to_num(ratio, nan=1) ** weight * self._speed_factor
        vehicles = np.nan_to_num(readings.flow_vph * readings.period_s / 3600, nan=60).clip(1)
        variance = np.where(
            single, np.nan_to_num(occupancy_error) ** 2, _DRIVERS_SCATTER**2 / vehicles
        )
        return speed_kmh, np.sqrt(self._speed_error_kmh**2 + variance * speed_kmh**2)

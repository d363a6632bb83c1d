"""The first part of a step: merge the lanes, screen the readings, and hold the long ones."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import final

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Observations, Readings
from kinewave.estimation.core.results import Alert, DetectorHealth
from kinewave.estimation.core.step import Step
from kinewave.estimation.sensing.fault_alerts import (
    FaultAlertState,
    advance_fault_alerts,
    start_fault_alerts,
)
from kinewave.estimation.sensing.lanes import LaneMerger
from kinewave.estimation.sensing.observer import Observer, ObserverState
from kinewave.estimation.sensing.probes import merge_probes
from kinewave.estimation.sensing.sample_and_hold import HoldState, hold, start_hold
from kinewave.feeds.records import LoopReading, Measurement, ProbeSpeed, TravelTime, current
from kinewave.road.chains import Chains


@final
@dataclass(frozen=True)
class SensingState:
    newest_data_s: float  # minus infinity until there is any
    lanes: Vector  # by detector: the most that it is known to have
    observer: ObserverState
    hold: HoldState
    fault_alerts: FaultAlertState


@dataclass(frozen=True)
class Sensed:
    readings: Readings
    seen: Observations
    held: Observations  # `seen`, with the earlier readings whose period is not over
    fault: NDArray[np.uint8]
    heard_s: Vector
    newest_data_s: float | None
    alerts: list[Alert]

    def health(self, estimated_kmh: Singles) -> DetectorHealth:
        """`estimated_kmh` is by detector."""
        readings = self.readings
        bias_kmh = readings.speed_kmh - estimated_kmh
        shown = (readings.speed_kmh, readings.flow_vph, readings.occupancy_pct, bias_kmh)
        return DetectorHealth(self.fault, self.heard_s, *np.array(shown, np.float32))


class Sensing:
    def __init__(self, chains: Chains, knowledge: SiteKnowledge, wants_density: bool) -> None:
        self._chains, self._site = chains, chains.grid.site
        self._merger = LaneMerger(self._site)
        self._observer = Observer(chains, knowledge, wants_density)

    def advance(
        self,
        before: SensingState | None,
        step: Step,
        measurements: Iterable[Measurement],
        expected_s: Vector,
        before_kmh: Singles | None,
    ) -> tuple[SensingState, Sensed]:
        """`expected_s` is each route's travel time by the estimates, or NaN."""
        state = before if before and step.follows else self._start(before, step)
        records = set(current(measurements))
        by_lane = self._merger.merge([x for x in records if type(x) is LoopReading])
        matches = [x for x in records if type(x) is TravelTime]
        observer, readings, seen, fault = self._observer.advance(
            state.observer, step.end_s, by_lane, state.lanes, matches, expected_s
        )
        probes = [x for x in records if type(x) is ProbeSpeed]
        seen = replace(seen, probes=merge_probes(self._chains, probes, before_kmh))
        holding, held = hold(state.hold, seen, readings.period_s, step.length_s)
        faults, alerts = advance_fault_alerts(self._site, state.fault_alerts, step.end_s, fault)
        newest_s = max([state.newest_data_s, *(record.time_s for record in records)])
        lanes = np.fmax(state.lanes, readings.lanes)
        heard_s, data_s = observer.screening.heard_s, newest_s if newest_s > -np.inf else None
        return (
            SensingState(newest_s, lanes, observer, holding, faults),
            Sensed(readings, seen, held, fault, heard_s, data_s, alerts),
        )

    def _start(self, before: SensingState | None, step: Step) -> SensingState:
        detectors = self._site.detectors
        observer = self._observer.start(step.end_s, before and before.observer)
        holding = start_hold(len(detectors))
        if before:
            return replace(before, observer=observer, hold=holding)
        lanes = np.array([detector.lanes or 0 for detector in detectors], np.float64)
        return SensingState(-np.inf, lanes, observer, holding, start_fault_alerts(self._site))

"""The fourth part of a step: an alert for as long as the road has lost capacity unannounced."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.controls import Controls
from kinewave.estimation.core.method import Field
from kinewave.estimation.core.observations import Observations
from kinewave.estimation.core.results import Alert
from kinewave.estimation.core.step import Step
from kinewave.estimation.incidents import fitted
from kinewave.estimation.incidents.detector_pairs import DetectorPairs, PairState
from kinewave.estimation.incidents.queue_heads import (
    LASTING,
    MEMORY,
    STATION,
    Stations,
    fitted_values,
    weigh,
)
from kinewave.estimation.incidents.unusual_queues import UnusualQueues
from kinewave.feeds.records import Event, Measurement
from kinewave.road.chains import Chains

_SAME_INCIDENT_KM = 1.5
_CLEAR_AFTER_MIN = 3
_CLEAR_UNSEEN_AFTER_MIN = 15  # with the detectors silent, or inside another queue
_SUSTAINED_SHARE = 0.9  # of a calibrated capacity, that a road keeps up for minutes
# Rows of the open alerts: when raised, when begun, the detector ahead, and the loss.
_FACTS, _RAISED_S, _AHEAD = 4, 0, 2


@dataclass(frozen=True)
class IncidentState:
    """By detector in driving order."""

    memory: Vector  # [detector, field of MEMORY]
    facts: NDArray[np.int64]  # [fact, detector] of the open alerts
    quiet: Vector  # how far each alert has come towards being cleared, which it is at 1
    passing_vph: Vector  # what gets past each open incident; NaN elsewhere
    unusual_min: Vector
    pairs: PairState


class EarlyStep(NamedTuple):
    """A step that has not run yet, with the records that have come so far."""

    number: int
    records: Sequence[Measurement]
    events: Sequence[Event]


class IncidentDetection:
    """Arrays are by detector in driving order. An alert is kept at the detector behind it."""

    def __init__(self, chains: Chains, knowledge: SiteKnowledge) -> None:
        self._chains, self._knowledge = chains, knowledge
        self._fit = fitted_values()
        self._pairs = DetectorPairs(chains, knowledge)
        self._unusual = UnusualQueues(chains, knowledge)

    def _start(self, before: IncidentState | None) -> IncidentState:
        """`before` is from before a gap in the input. The next round clears its open alerts."""
        order = self._chains.detector_order
        memory = np.zeros((len(order), len(MEMORY)))
        if before is None:
            capacity_vph = np.nan_to_num(self._knowledge.by_detector("capacity_vph")[order])
            memory[:, MEMORY.index("capacity_vph")] = _SUSTAINED_SHARE * capacity_vph
            facts = np.zeros((_FACTS, len(order)), np.int64)
        else:
            memory[:, :LASTING], facts = before.memory[:, :LASTING], before.facts
        quiet = np.ones(len(order))
        return IncidentState(memory, facts, quiet, np.nan * quiet, 0 * quiet, self._pairs.start())

    def advance(
        self,
        before: IncidentState | None,
        step: Step,
        seen: Observations,
        field: Field,
        controls: Controls,
    ) -> tuple[IncidentState, list[Alert]]:
        state, time_s = before if before and step.follows else self._start(before), step.end_s
        pairs, stations = self._pairs.advance(state.pairs, time_s, seen, field, controls)
        if stations is None:
            return replace(state, pairs=pairs), []
        facts = state.facts.copy()
        is_open = facts[_RAISED_S] > 0
        # The memory leads each record, and is stored as a plain table of numbers.
        memory = stations.view(np.float64).reshape(-1, STATION.itemsize // 8)[:, : len(MEMORY)]
        memory[:], stations["alerted"] = state.memory, self._near(is_open)
        weigh(self._fit, stations)
        unusual = self._unusual.weigh(state.unusual_min, time_s - self._pairs.round_s / 2, stations)
        stations["blocked"] |= self._near(unusual.holds)
        found = (unusual.minutes >= fitted.UNUSUAL_FOR_MIN) & ~stations["confirmed"]
        stations["ahead"][found], stations["suspect_min"][found] = (
            unusual.free[found],
            unusual.minutes[found],
        )
        unseen = self._pairs.round_s / 60 / _CLEAR_UNSEEN_AFTER_MIN
        progress = np.where(stations["flowing"], stations["minutes"] / _CLEAR_AFTER_MIN, unseen)
        quiet = np.where(stations["blocked"], 0, state.quiet + progress)

        alerts = []
        for gap in np.flatnonzero(is_open & (quiet > 0.999)).tolist():
            alerts.append(self._alert(facts, gap, cleared_s=time_s))
            facts[:, gap] = stations["score"][gap] = 0
        # Of neighbouring gaps the last holds the queue's head.
        for gap in np.flatnonzero(stations["confirmed"] | found)[::-1].tolist():
            if not self._near(facts[_RAISED_S] > 0)[gap]:
                facts[:, gap], quiet[gap] = _new_facts(stations, gap, time_s), 0
                alerts.append(self._alert(facts, gap))
        # What gets past each open incident, evened out over the last few rounds.
        counted_vph = np.where(stations["counted"], stations["flow_vph"], np.nan)[facts[_AHEAD]]
        both_vph = np.array([state.passing_vph, counted_vph])
        passing_vph = (np.fmin.reduce(both_vph) + np.fmax.reduce(both_vph)) / 2
        passing_vph = np.where((facts[_RAISED_S] > 0) & (quiet < 0.3), passing_vph, np.nan)
        return IncidentState(
            memory.copy(), facts, quiet, passing_vph, unusual.minutes, pairs
        ), alerts

    def blockages(self, state: IncidentState, time_s: int) -> list[Event]:
        """The open incidents as limits on the flow, so that the model holds their queues."""
        found: list[Event] = []
        for gap in np.flatnonzero(np.isfinite(state.passing_vph)).tolist():
            alert = self._alert(state.facts, gap)
            limit = Event(
                time_s=time_s,
                event_id=alert.alert_id,
                kind="ramp_metering",
                link_id=alert.link_id,
                start_s=time_s,
                to_km=alert.position_km,
                flow_vph=float(state.passing_vph[gap]),
            )
            found.append(limit)
        return found

    def _near(self, flags: Flags) -> Flags:
        axis_km = self._pairs.axis_km
        return self._pairs.holds(axis_km[flags], axis_km, _SAME_INCIDENT_KM)

    def _alert(self, facts: NDArray[np.int64], gap: int, cleared_s: int | None = None) -> Alert:
        chains, grid = self._chains, self._chains.grid
        raised_s, start_s, ahead, lost_pct = facts[:, gap].tolist()
        first, last = (
            grid.site.detectors[x].detector_id for x in chains.detector_order[[gap, ahead]]
        )
        cell = int(np.abs(chains.cell_axis_km - self._pairs.axis_km[[gap, ahead]].mean()).argmin())
        return Alert(
            alert_id=f"incident-{first}-{raised_s}",
            kind="incident",
            time_s=raised_s,
            cleared_s=cleared_s,
            link_id=grid.link_ids[cell],
            position_km=round(float(grid.from_km[cell] + grid.to_km[cell]) / 2, 3),
            reason=f"traffic is held up between detectors {first} and {last}; "
            f"the flow there is {lost_pct}% below what this road normally carries",
            start_s=start_s,
            capacity_lost_pct=float(lost_pct),
        )


def _new_facts(stations: Stations, gap: int, time_s: int) -> list[int]:
    here = stations[gap]
    ahead = stations[here["ahead"]]
    lost_share = max(1 - ahead["flow_vph"] / max(ahead["capacity_vph"], 1), 0)
    return [
        time_s,
        time_s - round(60 * here["suspect_min"]),
        here["ahead"],
        round(100 * lost_share),
    ]

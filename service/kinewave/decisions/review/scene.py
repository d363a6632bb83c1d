"""One incident as it was recorded, with the events around it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.review.blockage import Blockage, blockage_of, counted_start_s
from kinewave.decisions.review.closures import Closures, counted_closures
from kinewave.decisions.review.hindsight import Hindsight
from kinewave.decisions.review.history import end_of, is_measure, name_of
from kinewave.decisions.review.incidents import Incident, is_on_ramp
from kinewave.decisions.review.past import Past
from kinewave.decisions.review.place import Place
from kinewave.decisions.review.record import Record, follow
from kinewave.estimation.core.controls import diversion_of, is_roadworks
from kinewave.feeds.records import Event

_BEYOND_QUEUE_KM, _DOWNSTREAM_KM = 10.0, 2.0  # where a measure can still be a response
_BEFORE_S = 120


@dataclass(frozen=True)
class Scene:
    incident: Incident
    record: Record
    blockage: Blockage

    @classmethod
    def of(cls, past: Past, incident: Incident, least_until_s: float = 0) -> "Scene | None":
        """None if there is no estimate of its place and time."""
        grid = past.estimator.grid
        if not (cells := incident.cells(grid)):
            return None
        place = Place(grid, cells)
        counted_s = counted_start_s(past, place, incident)
        start_s = counted_s or incident.start_s
        if not (record := follow(past, place, start_s, incident.end_s, least_until_s)):
            return None
        return cls(incident, record, blockage_of(record, incident, counted_s))

    @property
    def over_s(self) -> float:
        """When both the blockage and its queue had gone, or else the end of the record."""
        return max(self.blockage.end_s, self.record.last_queued_s or 0)

    def is_near(self, event: Event) -> bool:
        """Whether it acts on the traffic that came to the incident."""
        place, grid = self.record.place, self.record.place.grid
        cells = list(grid.cells_between(event.link_id, event.from_km, event.to_km))
        if event.kind == "diversion" and (ways := diversion_of(event, grid)):
            cells = list(ways.bypassed)
        km = place.km[cells]
        return bool(
            np.any((km >= -self.record.reach_km - _BEYOND_QUEUE_KM) & (km <= _DOWNSTREAM_KM))
        )

    def responses(self, spells: Sequence[Event]) -> list[Event]:
        """The measures nearby that began during the incident, and had not been planned before."""
        grid, from_s = self.record.place.grid, min(self.blockage.start_s, self.incident.start_s)
        earlier = {name_of(x) for x in spells if x.start_s < from_s - _BEFORE_S < end_of(x)}

        def is_response(x: Event) -> bool:
            on_ramp = is_on_ramp(grid, grid.cells_between(x.link_id)[0])
            is_chosen = is_measure(x) or (x.kind == "road_closure" and on_ramp and not x.alert_id)
            is_during = from_s - _BEFORE_S <= x.start_s < self.over_s and name_of(x) not in earlier
            return is_chosen and is_during and not is_roadworks(x) and self.is_near(x)

        others = self.others(spells)
        names = {name_of(x) for x in others if is_response(x)}
        return [x for x in others if name_of(x) in names and x.start_s >= from_s - _BEFORE_S]

    def others(self, spells: Sequence[Event]) -> list[Event]:
        """Those that are not the incident's own closures, and began before the record ended."""
        until_s = self.record.until_s
        return [x for x in spells if x not in self.incident.closures and x.start_s < until_s]

    def ended(self, spells: Sequence[Event]) -> list[Event]:
        """What is still in force is taken to end with the record."""
        return [replace(x, end_s=min(end_of(x), self.record.until_s)) for x in spells]

    def rebuilt(
        self, past: Past, spells: Sequence[Event], from_s: float = math.inf
    ) -> tuple[Hindsight, Closures] | None:
        """From before the blockage, and before `from_s`. None without a state to start from."""
        start_s = min(self.blockage.start_s, self.incident.start_s, from_s)
        if not (state := past.state_before(start_s - _BEFORE_S)):
            return None
        record, blockage, others = self.record, self.blockage, self.others(spells)
        hindsight = Hindsight(past.estimator, state, record, others, blockage)
        return hindsight, counted_closures(hindsight, record, self.incident, blockage, others)

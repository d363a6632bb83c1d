"""Which events are incidents, and when each member of the simulator takes them to clear."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.period import DAY_S
from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.simulation.blockages import INCIDENT_LASTS_MIN, INCIDENT_SPREAD
from kinewave.feeds.records import CLOSURES, Event

# In logarithms. In nine cases of ten, the time left is 0.66 to 1.5 times what was entered.
ENTERED_END_SPREAD = 0.25
_SUDDEN_S = 300  # A closure that is entered further ahead is planned, and so is its end.


def is_incident(event: Event, now_s: float) -> bool:
    """A closure that was not planned, is not over, and has not stood for a day."""
    is_open = not event.withdrawn and (event.end_s is None or event.end_s > now_s)
    is_sudden = now_s - DAY_S < event.start_s <= event.time_s + _SUDDEN_S
    return event.kind in CLOSURES and is_open and is_sudden


def with_likely_end(incident: Event, now_s: float) -> Event:
    end_s = incident.end_s or max(incident.start_s, now_s) + 60 * INCIDENT_LASTS_MIN
    return replace(incident, end_s=end_s)


def doubtful_ends_s(incidents: Sequence[Event], now_s: float, scores: Singles) -> dict[str, Vector]:
    """By id, and then by member. `scores` are standard normal."""
    found = {}
    for incident in incidents:
        from_s = max(incident.start_s, now_s)
        left_s = (with_likely_end(incident, now_s).end_s or 0) - from_s
        spread = INCIDENT_SPREAD if incident.end_s is None else ENTERED_END_SPREAD
        found[incident.event_id] = from_s + left_s * np.exp(spread * scores.astype(np.float64))
    return found

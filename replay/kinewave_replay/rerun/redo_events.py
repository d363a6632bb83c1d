"""The events of each step, had they all come on time. A gap has no steps that could tell."""

from collections.abc import Sequence

from msgspec.structs import replace

from kinewave.feeds.events.regions import events_in_region
from kinewave.feeds.records import Event, is_over
from kinewave.stream.regions.event_versions import EventVersions
from kinewave_replay.rerun.region import RegionEstimator


class PunctualEvents:
    def __init__(self, versions: Sequence[Event], max_late_s: float) -> None:
        self._max_late_s, self._by_step_s = max_late_s, dict[int, EventVersions]()
        entered = {x.event_id for x in versions if not x.withdrawn}
        # Of one that came and went within a gap, the archive has only the withdrawal.
        unseen = [
            replace(x, withdrawn=False, time_s=x.start_s)
            for x in versions
            if x.event_id not in entered and x.start_s < x.time_s and not x.alert_id
        ]
        self._versions = *versions, *unseen

    def at(self, time_s: int, archived: Sequence[Event], region: RegionEstimator) -> list[Event]:
        """Those that a step had, unless a newer version should have reached it."""
        step_s, held = region.step_s, {event.event_id: event for event in archived}
        if step_s not in self._by_step_s:
            self._by_step_s[step_s] = EventVersions(step_s, self._max_late_s)
            for event in self._versions:
                self._by_step_s[step_s].add(event, first_open=0)
        for event in self._by_step_s[step_s].at(time_s // step_s):
            known = held.get(event.event_id)
            if known.time_s < event.time_s if known else not is_over(event, time_s - 86_400):
                held.pop(event.event_id, None)
                if events_in_region(region.regions, region.setup.index, [event]):
                    held[event.event_id] = event
        return [held[event_id] for event_id in sorted(held)]

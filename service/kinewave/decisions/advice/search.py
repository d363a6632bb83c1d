"""Finds good responses on a testbed.

Devices are added one at a time, each time the one that saves most. After each, a pattern search
(Hooke and Jeeves, 1961) moves the settings and the times, in steps that grow smaller.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate

import numpy as np
from msgspec.structs import replace

from kinewave.decisions.advice.switches import Response, Switch
from kinewave.decisions.advice.testbed import Testbed
from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.simulation.outset import INTERVAL_S
from kinewave.feeds.records import Event

MOST_DEVICES = 5  # An operator must be able to take in the advice at a glance.
MOST_RESPONSES = 3
_AT_ONCE = 2  # runs, as there are threads
_SCREENED, _SCREENED_AGAIN = 12, 4  # devices for the first place, and for each further one
_INCIDENT_WEIGHT = 3  # An incident's queue comes before the everyday ones.
_STEPS = (4, 2), (2, 1)  # in intervals and in levels, for each round
_NOTABLE_SHARE = 0.1  # of a queue's greatest delay
_LEAD_S = 900  # A device may have to be on this long before its queue would form.


class Search:
    def __init__(self, bed: Testbed, switches: Mapping[str, Switch], from_s: int) -> None:
        """The switches are by their events' ids. Nothing can be switched before `from_s`."""
        self._bed, self._switches, self._from_s = bed, switches, from_s
        grid = bed.future.course.phases.model.grid
        self._reach = {name: x.reach(grid) for name, x in switches.items()}
        # What is on already, if only since this minute, keeps its start.
        self._on_since_s = {x.event_id: x.start_s for x in bed.present if x.start_s < from_s + 60}
        # Of each device, when it was last screened.
        self._gains, self._levels = dict[str, float](), dict[str, int]()

    def best_responses(self, starts: Iterable[Response] = ()) -> list[Response]:
        """The best one, and then those that need fewer devices, or only another one."""
        best = self._best([self._bed.present, *starts])
        found = [best]
        # The work may run out, so the large gains come first.
        for steps in _STEPS:
            found += self._grown(best, steps[0])
            best = self._best(found)
            found.append(best := self._refined(best, best, steps))
        by_devices = {frozenset(x.event_id for x in y): y for y in self._ranked(found)[::-1]}
        ranked = self._ranked(list(by_devices.values()))
        fewest = [math.inf, *accumulate(map(len, ranked), min)]
        ranked = [x for x, y in zip(ranked, fewest, strict=False) if len(x) < max(y, 2)]
        return list(dict.fromkeys(map(self._steadied, ranked[:MOST_RESPONSES])))

    def _steadied(self, response: Response) -> Response:
        """With each device that is on left as it is, unless the change is worth the trouble."""
        bed = self._bed
        for before in sorted(bed.present - response, key=lambda x: x.event_id):
            if changed := {x for x in response if x.event_id == before.event_id}:
                kept = response - changed | {before}
                if bed.score(kept) + bed.retuning_veh_h > bed.score(response):
                    response = kept
        return response

    def _grown(self, best: Response, step: int) -> list[Response]:
        found = []
        while len(best) < MOST_DEVICES and (guesses := self._screened(best)):
            tried = [best | {x} for x in guesses[:2]]
            if self._best([best, *tried]) == best:
                # A rough guess may hide a device's worth.
                tried = [self._refined(tried[0], guesses[:1], [step])]
            found += tried
            if (better := self._best([best, *tried])) == best:
                break
            best = better
        return found

    def stretched(self, response: Response, factor: float) -> Response:
        """With each device's time from now on longer by a factor."""
        now_s, latest_s = self._bed.now_s, self._bed.latest_s
        ends_s = {x: now_s + factor * ((x.end_s or latest_s) - now_s) for x in response}
        return frozenset(filter(None, (self._timed(x, x.start_s, y) for x, y in ends_s.items())))

    def _ranked(self, responses: Sequence[Response]) -> list[Response]:
        scores = self._bed.scores(responses)
        return [responses[x] for x in np.argsort(np.negative(scores), kind="stable")]

    def _best(self, responses: Sequence[Response]) -> Response:
        return self._ranked(responses)[0]

    def _screened(self, response: Response) -> list[Event]:
        """A first guess for each device that bears on a queue, the most promising first."""
        bed, used = self._bed, {x.event_id for x in response}
        queues_veh_h = bed.tried(response).queues_veh_h
        own_veh_h = np.maximum(queues_veh_h - bed.calm_queues_veh_h, 0)
        queues_veh_h = queues_veh_h + (_INCIDENT_WEIGHT - 1) * own_veh_h
        by_time = {x: queues_veh_h[:, y].sum(axis=1) for x, y in self._reach.items()}
        names = [x for x, y in by_time.items() if x not in used and y.sum() > bed.device_veh_h]
        names = [x for x in names if self._gains.get(x, 0) >= -bed.device_veh_h / 2]
        names.sort(key=lambda x: (-self._gains.get(x, 0), -by_time[x].sum()))
        found, (before,) = [], bed.scores([response])
        for name in names[: _SCREENED_AGAIN if self._gains else _SCREENED]:
            found += self._guesses(self._switches[name], by_time[name])
        scores = [
            score
            for first in range(0, len(found), _AT_ONCE)
            for score in bed.scores([response | {x} for x in found[first : first + _AT_ONCE]])
        ]
        ranked = sorted(zip(scores, found, strict=True), key=lambda x: x[0])
        best = {event.event_id: (score, event) for score, event in ranked if score > -math.inf}
        self._levels |= {x: self._switches[x].level_of(y) for x, (_, y) in best.items()}
        self._gains |= {name: score - before for name, (score, _) in best.items()}
        return [event for _, event in sorted(best.values(), key=lambda x: -x[0])]

    def _guesses(self, switch: Switch, queue_veh_h: Singles) -> list[Event]:
        """A diversion stays on while its queue grows, and any other device while it stands."""
        rows = np.flatnonzero(queue_veh_h > _NOTABLE_SHARE * queue_veh_h.max())
        is_diversion, now_s = switch.device.kind == "diversion", self._bed.now_s
        start_s = now_s + int(rows[0]) * INTERVAL_S - _LEAD_S
        end_s = now_s + (int(queue_veh_h.argmax() if is_diversion else rows[-1]) + 1) * INTERVAL_S
        event = self._timed(switch.event, start_s, max(end_s, self._from_s + INTERVAL_S))
        count = len(switch.levels)
        levels = [count // 3, count - 1] if is_diversion else [count // 2]
        if switch.event_id in self._levels:
            levels = [self._levels[switch.event_id]]
        return [switch.at_level(event, x) for x in levels] if event else []

    def _timed(self, event: Event, start_s: float, end_s: float) -> Event | None:
        """On round minutes of the clock. None if no time is left."""
        start_s = max(start_s // INTERVAL_S * INTERVAL_S, self._from_s)
        event = replace(event, start_s=self._on_since_s.get(event.event_id, start_s))
        end_s = min(math.ceil(end_s / INTERVAL_S) * INTERVAL_S, self._bed.latest_s)
        return replace(event, end_s=end_s) if end_s > max(event.start_s, self._from_s) else None

    def _refined(self, best: Response, events: Iterable[Event], steps: Sequence[int]) -> Response:
        """Only the devices of these events are moved."""
        names = sorted(x.event_id for x in events)
        for step in steps:
            before = None
            while best != before:
                before = best
                for name in names:
                    best = self._moved(best, name, step)
        return best

    def _moved(self, response: Response, name: str, step: int) -> Response:
        """By the first pair of moves that holds a better one."""
        for event in (x for x in response if x.event_id == name):
            for pair in self._moves(event, step):
                others = [response - {event} | ({x} if x else set()) for x in pair]
                if (best := self._best([response, *others])) != response:
                    return best
        return response

    def _moves(self, event: Event, step: int) -> Iterator[list[Event | None]]:
        switch, step_s = self._switches[event.event_id], step * INTERVAL_S
        level, end_s = switch.level_of(event), event.end_s or self._bed.latest_s
        levels = max(min(step, len(switch.levels) // 4), 1)

        def move(by_level: int, by_start: int, by_end: int) -> Event | None:
            moved = switch.at_level(event, level + by_level * levels) if by_level else event
            return self._timed(moved, event.start_s + by_start * step_s, end_s + by_end * step_s)

        yield [move(0, 0, -1), move(0, 0, 1)]
        if len(switch.levels) > 1:
            yield [move(-1, 0, 0), move(1, 0, 0)]
            # More for a shorter time does about as well as less for a longer one.
            yield [move(1, 0, -1), move(-1, 0, 1)]
        yield [move(0, -1, 0), move(0, 1, 0), None]

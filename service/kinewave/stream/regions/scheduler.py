"""One region's delayed filter. It has no clock and no socket: batches go in, results come out.

This is the provisional track, which runs each step when its wait is over and issues the forecasts.
It goes back only when the ledger says so. The final track follows it, `max_late_s` behind.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

import msgspec

from kinewave.estimation.core.results import Alert, StepResult
from kinewave.estimation.estimator import pretrained_digest
from kinewave.feeds.records import LoopReading, Measurement, TravelTime
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Batch
from kinewave.stream.regions.alerts import AlertBook, still_open
from kinewave.stream.regions.final_track import FinalTrack, Settled, with_issued
from kinewave.stream.regions.ledger import Ledger, SavedLedger, Work
from kinewave.stream.regions.lookout import Lookout
from kinewave.stream.regions.stepping import After, Carry, Era, Estimating, State, Stepping
from kinewave.stream.views.joining import alert_owner

# States are large. Of the open steps, one in so many keeps its own, and the rest are computed again
# when needed. With steps of a minute those precede the forecasts, which an event goes back to.
_STEPS_PER_STATE = 5


@dataclass(frozen=True)
class Computed:
    """A provisional result to publish."""

    step: int
    revision: int
    result: StepResult
    is_whole: bool  # If not, its forecast has been published already.


class SavedScheduler(msgspec.Struct):
    ledger: SavedLedger
    base: int | None
    head: int | None
    open_at_base: dict[str, Alert]
    alerts: AlertBook
    calibration_digest: str
    weights_digest: str | None = None  # None from an earlier release, whose results stand
    alerts_of_steps: dict[int, tuple[Alert, ...]] | None = None  # None: as in their results
    open_when_final: dict[str, Alert] | None = None  # None while the two tracks are one
    settled: int | None = None  # None: the base


def _owns(regions: Regions, index: int, record: Measurement) -> bool:
    if isinstance(record, LoopReading):
        return regions.detector_owner.get(record.detector_id) == index
    if isinstance(record, TravelTime):
        return regions.route_owner.get(record.route_id) == index
    if record.link_id not in regions.grid.link_index:  # It was taken before an edit.
        return False
    middle = regions.grid.cell_at(record.link_id, (record.from_km + record.to_km) / 2)
    return bool(regions.cell_owner[middle] == index)


class Scheduler(Generic[State]):
    def __init__(
        self,
        regions: Regions,
        index: int,
        estimator: Estimating[State],
        max_late_s: float,
        carry: Carry[State] | None = None,
        with_final: bool = True,
    ) -> None:
        """No provisional result depends on a final one, until the data's clock stands still."""
        region = regions.regions[index]
        self._index, self.step_s = index, region.site.settings.step_s
        self.ledger = Ledger(self.step_s, max_late_s, partial(_owns, regions, index))
        self.stepping = Stepping(index, Era(0, regions, estimator), self.ledger, carry)
        self.final, self._with_final = FinalTrack(self.stepping, self.ledger), with_final
        self._lookout = Lookout(self.stepping, self.ledger, self.step_s)
        self.head: int | None = None  # the newest computed step
        self.settled: int | None = None  # the newest final one
        self.base: int | None = None  # the newest final one with a state. All before is forgotten.
        self.states: dict[int, State] = {}  # always the base's and the head's
        # Of the steps after the base. Only a step that is computed whole gets another `ahead`.
        self.results: dict[int, StepResult] = {}
        self.aheads: dict[int, object] = {}
        self._restored: set[int] = set()  # those whose results are only the last ones published
        self._nowcast: tuple[State, After[State]] | None = None  # from where, and to where
        self.alerts = AlertBook()
        self._open_at_base: Mapping[str, Alert] = {}
        calibration = msgspec.json.encode(region.site.calibration, order="sorted")
        self._calibration_digest = hashlib.sha256(calibration).hexdigest()

    def begin(self, era: Era[State]) -> None:
        self.stepping.begin(era)
        self.ledger.owns = partial(_owns, era.regions, self._index)

    def go_on_from(
        self,
        old: "Scheduler[State]",
        after_s: int,
        start: tuple[int, State] | None,
        alert_ids: Set[str],
    ) -> list[Alert]:
        """Follow one that is closed, from a step and its state if any. Gives alerts to publish."""
        self.ledger.go_on_from(old.ledger, after_s)
        if start and (last := old.last_final()):
            staying = {x: y for x, y in last.open_alerts.items() if x in alert_ids}
            self.head = self.settled = start[0]
            self._move_base(After(*start, staying))
        self.alerts, reached_s = old.alerts, (old.base or 0) * old.step_s
        self.alerts.early.clear()
        alerts = self._reconcile_alerts(after_s // self.step_s, max(after_s, reached_s))
        if reached_s > after_s:
            self.alerts.go_back(after_s)
        return alerts

    def take(self, batch: Batch) -> Iterator[Computed | Settled[State] | Alert]:
        """All that a batch gives to publish. Call `run` once there is no further batch.

        A forecast is made from the estimate of its moment, so no step waits for a later batch.
        Only the revisions for a run of events do, so that they are made together.
        """
        ledger, marks = self.ledger, self.ledger.marks
        ledger.receive(batch)
        if batch.cut != "between":
            yield from self.run()
        before = marks.due, marks.final
        ledger.decide(batch)
        if ledger.rejoins and self.final.apart:
            self._move_base(self.final.apart)
            self.final.apart = None
        ledger.rejoins = False
        if batch.cut != "between" or before != (marks.due, marks.final):
            yield from self.run()
        if batch.cut == "tick" and (head := self.head) is not None:
            found = self._lookout.look(head, self.states[head])
            if self.alerts.add_early(found):
                yield from self._reconcile_alerts(head, head * self.step_s)

    def run(self) -> Iterator[Computed | Settled[State] | Alert]:
        """Compute every step that is new or stale, and then hand over those that are final."""
        ledger = self.ledger
        steps, published = sorted(ledger.stale), self.head
        for step in steps:
            work, before = ledger.stale[step], self.results.get(step)
            result = self._compute(step, work is Work.WHOLE)
            del ledger.stale[step]
            is_new = self.head is None or step > self.head
            ledger.counters["steps" if is_new else "revisions"] += 1
            if is_new:
                self.head = step
            has_diverged = before and before.restarted != result.restarted == "diverged"
            if result.restarted and (is_new or has_diverged):
                ledger.counters[f"restarts:{result.restarted}"] += 1
            if work > Work.STATE:
                yield Computed(step, ledger.revisions[step], result, work is Work.WHOLE)
            # A step that was out already can only tell of the past, unless it is the newest.
            if published is None or step > published or step == steps[-1]:
                yield from self._reconcile_alerts(step, step * self.step_s)
        yield from self._settle()

    def _settle(self) -> Iterator[Settled[State]]:
        for step in sorted(self.ledger.revisions):
            if not (self.settled or -math.inf) < step <= self.ledger.marks.final:
                continue
            if step in self._restored:
                self._compute(step, is_whole=False)
            if self._with_final:
                made = self.results[step], self.aheads[step], partial(self._before, step)
                yield self.final.follow(step, *made)
            self.settled = step
            if step in self.states:
                self._move_base(self._after(step))

    def _move_base(self, to: After[State]) -> None:
        self.base, self._open_at_base = to.step, to.open_alerts
        self.states = {x: y for x, y in self.states.items() if x > to.step} | {to.step: to.state}
        self.results = {x: y for x, y in self.results.items() if x > to.step}
        self.aheads = {x: y for x, y in self.aheads.items() if x > to.step}
        self._restored &= self.results.keys()
        self.ledger.forget(to.step)
        self.stepping.forget(to.step)

    def last_final(self) -> After[State] | None:
        return self.final.apart or (None if self.settled is None else self._after(self.settled))

    def nowcast(self, step: int) -> StepResult | None:
        """The newest estimate carried on to a later step, with such data as has come early.

        If only the clock has moved since the last nowcast, it goes on from that.
        """
        if self.head is None:
            return None
        start, last, result = self.states[self.head], self._nowcast, None
        at = After(self.head, start, {})
        if last and last[0] is start and last[1].step < step:
            at = last[1]
        for ahead in range(at.step + 1, step + 1):
            state, result = self.stepping.run(at, ahead, self.ledger.inputs.used(ahead), False)
            at = After(ahead, state, {})
        self._nowcast = (start, at) if result else None
        return result

    def _compute(self, step: int, is_whole: bool) -> StepResult:
        records = self.ledger.inputs.used(step)
        state, result = self.stepping.run(self._before(step), step, records, is_whole)
        if not is_whole:
            state = replace(state, ahead=self.aheads.get(step, state.ahead))
            result = with_issued(result, self.results[step])
        needed = self.base, self.head
        self.states = {
            x: y
            for x, y in self.states.items()
            if x in needed or x >= self.ledger.marks.waited or (x + 1) % _STEPS_PER_STATE == 0
        }
        self.states[step], self.aheads[step], self.results[step] = state, state.ahead, result
        self._restored.discard(step)
        return result

    def _before(self, step: int) -> After[State] | None:
        last = max((x for x in self.ledger.revisions if x < step), default=self.base)
        return None if last is None else self._after(last)

    def _after(self, step: int) -> After[State]:
        known = max((x for x in self.states if x <= step), default=-math.inf)
        for missing in sorted(x for x in self.results if known < x <= step):
            self._compute(missing, is_whole=False)
        return After(step, self.states[step], self._open_after(step))

    def _open_after(self, step: int) -> dict[str, Alert]:
        results = (self.results[x] for x in sorted(self.results) if x <= step)
        return still_open(self._open_at_base, (x for result in results for x in result.alerts))

    def _reconcile_alerts(self, step: int, time_s: int) -> list[Alert]:
        regions = self.stepping.era_at(step).regions
        wanted = self.alerts.with_early(self._open_after(step), time_s)
        ours = {x: y for x, y in wanted.items() if alert_owner(regions, y) == self._index}
        return self.alerts.reconcile(ours, time_s)

    def save(self) -> SavedScheduler:
        """All but states, results and measurements, which are large and mostly stored already."""
        assert not self.ledger.stale
        return SavedScheduler(
            self.ledger.save(),
            self.base,
            self.head,
            dict(self._open_at_base),
            self.alerts,
            self._calibration_digest,
            pretrained_digest(),
            {step: x.alerts for step, x in self.results.items() if x.alerts},
            dict(self.final.apart.open_alerts) if self.final.apart else None,
            self.settled,
        )

    def restore(
        self,
        saved: SavedScheduler,
        states: dict[int, State],
        final_state: State | None,
        aheads: Mapping[int, object],
        results: dict[int, StepResult],
        measurements: Mapping[int, dict[Measurement, float]],
    ) -> None:
        """`states` are the base's and the head's, and `aheads` of the steps that made scenarios."""
        self.ledger.restore(saved.ledger, measurements)
        self.base, self.head, self.states, self.results = saved.base, saved.head, states, results
        self._open_at_base, self.alerts = saved.open_at_base, saved.alerts
        self.aheads = {**aheads, **{x: y.ahead for x, y in states.items() if x in results}}
        self.settled = saved.base if saved.settled is None else saved.settled
        self._restored = set(results)
        if (alerts := saved.alerts_of_steps) is not None:
            self.results = {x: replace(y, alerts=alerts.get(x, ())) for x, y in results.items()}
        if final_state and self.settled is not None:
            self.final.apart = After(self.settled, final_state, saved.open_when_final or {})
        has_other_weights = saved.weights_digest not in (None, pretrained_digest())
        if has_other_weights or saved.calibration_digest != self._calibration_digest:
            # The open steps would come out otherwise now, so they must get a new revision.
            self.ledger.revise_from(-math.inf)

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
from kinewave.estimation.forecasting.predictor.weights import pretrained_digest
from kinewave.feeds.records import LoopReading, Measurement, TravelTime
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Batch
from kinewave.stream.regions.alerts import AlertBook, still_open
from kinewave.stream.regions.final_track import FinalTrack, Settled, with_issued
from kinewave.stream.regions.ledger import Ledger, SavedLedger, Work
from kinewave.stream.regions.lookout import Lookout
from kinewave.stream.regions.stepping import After, Carry, Era, Estimating, State, Stepping
from kinewave.stream.views.joining import alert_owner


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
        self.base: int | None = None  # the last settled step
        self.head: int | None = None  # the newest computed step
        # After a restart only the base's and the head's are here; the rest are computed on demand.
        self.states: dict[int, State] = {}
        self._aheads: dict[int, object] = {}  # No state gets another, unless its step is whole.
        self.results: dict[int, StepResult] = {}  # of the steps after the base
        self._restored: set[int] = set()  # those whose results are only the last ones published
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
        if start and old.final.last:
            staying = {x: y for x, y in old.final.last.open_alerts.items() if x in alert_ids}
            self.final.last, self.head = After(*start, staying), start[0]
            self._join_final_track()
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
        if ledger.rejoins:
            ledger.rejoins = False
            self._join_final_track()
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
            if step > self.ledger.marks.final:
                break
            self._recompute_up_to(step)
            if self._with_final:
                yield self.final.follow(step, self.states[step], self.results[step])
            self._open_at_base = self._open_after(step)
            del self.results[step]
            if self.base is not None:
                del self.states[self.base], self._aheads[self.base]
            self.base = step
            self.ledger.forget(step)
            self.stepping.forget(step)

    def _join_final_track(self) -> None:
        if last := self.final.last:
            self.base, self._open_at_base, self.final.is_apart = last.step, last.open_alerts, False
            self.states[last.step], self._aheads[last.step] = last.state, last.state.ahead

    def nowcast(self, step: int) -> StepResult | None:
        """The newest estimate carried on to a later step, with such data as has come early."""
        if self.head is None:
            return None
        state, result = self.states[self.head], None
        for ahead in range(self.head + 1, step + 1):
            records = self.ledger.inputs.used(ahead)
            state, result = self.stepping.run(After(ahead - 1, state, {}), ahead, records, False)
        return result

    def _compute(self, step: int, is_whole: bool) -> StepResult:
        last = max((x for x in self.ledger.revisions if x < step), default=self.base)
        before = None
        if last is not None:
            if last not in self.states:
                self._recompute_up_to(last)
            before = After(last, self.states[last], self._open_after(last))
        state, result = self.stepping.run(before, step, self.ledger.inputs.used(step), is_whole)
        if not is_whole:
            state = replace(state, ahead=self._aheads.get(step, state.ahead))
            result = with_issued(result, self.results[step])
        self.states[step], self._aheads[step], self.results[step] = state, state.ahead, result
        self._restored.discard(step)
        return result

    def _recompute_up_to(self, last: int) -> None:
        for step in sorted(x for x in self._restored if x <= last):
            self._compute(step, is_whole=False)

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
        final = self.final.last
        return SavedScheduler(
            self.ledger.save(),
            self.base,
            self.head,
            dict(self._open_at_base),
            self.alerts,
            self._calibration_digest,
            pretrained_digest(),
            {step: x.alerts for step, x in self.results.items() if x.alerts},
            dict(final.open_alerts) if final and self.final.is_apart else None,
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
        """`states` are the base's and the head's, and `aheads` those that issued scenarios."""
        self.ledger.restore(saved.ledger, measurements)
        self.base, self.head, self.states, self.results = saved.base, saved.head, states, results
        self._open_at_base, self.alerts = saved.open_at_base, saved.alerts
        self._aheads = {**aheads, **{step: x.ahead for step, x in states.items()}}
        self._restored = set(results)
        if (alerts := saved.alerts_of_steps) is not None:
            self.results = {x: replace(y, alerts=alerts.get(x, ())) for x, y in results.items()}
        if saved.base is not None and final_state:
            self.final.is_apart = saved.open_when_final is not None
            still = saved.open_at_base if saved.open_when_final is None else saved.open_when_final
            self.final.last = After(saved.base, final_state, still)
        has_other_weights = saved.weights_digest not in (None, pretrained_digest())
        if has_other_weights or saved.calibration_digest != self._calibration_digest:
            # The open steps would come out otherwise now, so they must get a new revision.
            self.ledger.revise_from(-math.inf)

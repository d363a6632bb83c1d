"""A scheduler behind a batcher, with no server, and what subscribers would get from it."""

from collections import Counter

import msgspec

from kinewave.estimation.core.results import Alert
from kinewave.road.regions import Regions
from kinewave.stream.formats.batches import Arrival
from kinewave.stream.regions.final_track import Settled
from kinewave.stream.regions.scheduler import SavedScheduler, Scheduler
from kinewave.stream.routing.batcher import Batcher
from support.streaming import START, START_S, Digest, corridor, readings

PAUSE_S, STANDSTILL_S = 2, 10


class Rig:
    def __init__(self, estimator=None, wait_s=60):
        self.estimator = estimator or Digest(corridor())
        self.regions = Regions(self.estimator.site)
        self.scheduler = Scheduler(self.regions, 0, self.estimator, 900)
        self.batcher = Batcher(self.estimator.site.settings.step_s, wait_s, 900)
        self.published, self.forecasts, self.alerts, self.settled = [], [], [], []
        self.shown, self.shown_forecasts = {}, {}  # by step: the speeds when its wait was over

    def deliver(self, records, clock_s, compute=True, silence_s=0, cut=True):
        """Without `cut`, the router has more to read. Without `compute`, the worker has."""
        batches = self.batcher.move_clock(clock_s)
        for record in records:
            self.batcher.add(Arrival(record, clock_s))
        for batch in batches + (self.batcher.cut(silence_s) if cut else []):
            self._keep(self.scheduler.take(batch))
            for shown, sent in (
                (self.shown, self.published),
                (self.shown_forecasts, self.forecasts),
            ):
                for step, _, speeds in reversed(sent[-40:]):
                    if step <= self.scheduler.ledger.marks.waited:
                        shown.setdefault(step, speeds)
        if compute:
            self._keep(self.scheduler.run())

    def _keep(self, results):
        for x in results:
            if isinstance(x, Alert):
                self.alerts.append(x)
                continue
            self.published.append((x.step, x.revision, x.result.estimate.speed_kmh.tolist()))
            if isinstance(x, Settled):
                self.settled.append(x)
            elif x.is_whole and x.result.forecast:
                speeds = x.result.forecast.horizons[0].speed_kmh.tolist()
                self.forecasts.append((x.step, x.revision, speeds))

    def on_time(self, minutes):
        for minute in minutes:
            self.deliver(readings([minute]), START_S + 60 * minute)

    def play(self, arrivals):
        for record, received_s in sorted(arrivals, key=lambda arrival: arrival[1]):
            self.deliver([record], received_s)

    def stand_still(self):
        self.deliver([], self.batcher.clock_s, silence_s=PAUSE_S)
        self.deliver([], self.batcher.clock_s, silence_s=STANDSTILL_S)

    def restart(self):
        """With no more than the store holds."""
        old, self.scheduler = self.scheduler, Scheduler(self.regions, 0, self.estimator, 900)
        saved = msgspec.msgpack.decode(msgspec.msgpack.encode(old.save()), type=SavedScheduler)
        states = {step: old.states[step] for step in (old.base, old.head) if step is not None}
        aheads = {x: y for x, y in old.aheads.items() if old.results[x].forecast}
        inputs = {x: dict(old.ledger.inputs.all(x)) for x in saved.ledger.steps_with_measurements}
        final = old.final.apart and old.final.apart.state
        self.scheduler.restore(saved, states, final, aheads, dict(old.results), inputs)

    @property
    def speeds(self):
        return highest_revisions(self.published)

    @property
    def final_speeds(self):
        return {x.step: x.result.estimate.speed_kmh.tolist() for x in self.settled}

    @property
    def times_published(self):
        return Counter(step for step, _, _ in self.published)

    @property
    def events_by_minute(self):
        return {x.step - START: x.events for x in self.settled}


def highest_revisions(published):
    """A subscriber takes a step again only with a higher revision."""
    kept = {}
    for step, revision, speeds in published:
        if revision > kept.get(step, (-1,))[0]:
            kept[step] = revision, speeds
    return {step: speeds for step, (_, speeds) in kept.items()}

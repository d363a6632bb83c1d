"""One future, on which responses are tried and scored. All of them meet the same chances."""

import math
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kinewave.decisions.advice.switches import Response
from kinewave.decisions.trial import GONE_UNDER_VEH
from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.simulation.account import Account, joined
from kinewave.estimation.simulation.outset import HOUR, INTERVAL_H, INTERVAL_S, Outset
from kinewave.estimation.simulation.run import Course, Run
from kinewave.feeds.records import Event

_BLOCK = HOUR // 2  # intervals between two looks at whether the queues have gone
_FREE_FLOW_LOSS = 0.25  # Traffic that loses a smaller share of its time is not in a queue.
_CALM_VEH = GONE_UNDER_VEH / 2
_LEAST_HOURS, _USUAL_QUEUES_HOURS = 1, 2
# What a device must save to be worth switching: once, and for each hour that it is on.
_DEVICE_VEH_H, _DEVICE_SHARE, _HOURLY_PART = 3.0, 0.015, 0.3
# An hour's price for a kilometre of shoulder. Free traffic gains up to 3 by it, which is no reason
# to take the refuge away.
_SHOULDER_KM_VEH_H = 4.0
_MARGIN = 0.5  # of that price, which a new device must save beyond it
_KEEPING_VEH_H = 0.5  # in place of that price, for a device that is on already
_RETUNING_VEH_H = 7.0  # Advice that moved an end for every small gain would never stand still.
_MOST_CHANCE_OF_HARM = 0.2
_AFTER_INCIDENTS_S = 3600
_OVERHEAD_CELLS = 300  # A run's fixed cost is that of so many cells.


class Future(NamedTuple):
    course: Course
    events: Sequence[Event]  # without those that the advice may change
    ends_s: Mapping[str, Vector]  # by member, for the incidents among them
    as_measured: Callable[[Sequence[Event]], list[Event]]

    @property
    def outset(self) -> Outset:
        return self.course.phases.outset

    def run(self, response: Response) -> Run:
        held = self.course.phases.model.grid.link_index
        events = self.as_measured([*self.events, *response])
        return Run(self.course, [x for x in events if x.link_id in held], self.ends_s)


class Tried(NamedTuple):
    cost_veh_h: Vector  # by member, until the horizon
    queues_veh_h: Singles  # [interval, cell]: the delay in queues
    work: int  # in cells times intervals


class Calm:
    """The same road with no incident and no response. Every run comes back to it in the end."""

    def __init__(self, future: Future) -> None:
        self._run, self._reaching = future.run(frozenset()), threading.Lock()
        self._length_km = future.course.yardsticks.length_km.astype(np.float32)
        self.account = self._run.advance(min(_BLOCK, self._run.outset.intervals))

    def reach(self, intervals: int) -> None:
        with self._reaching:  # Testbeds in several threads may share it.
            if (more := intervals - self._run.done) > 0:
                self.account = joined([self.account, self._run.advance(more)])

    def queues_veh_h(self, account: Account) -> Singles:
        spent_veh_h = account.density_vpkm * self._length_km * np.float32(INTERVAL_H)
        return np.maximum(account.delay_veh_h - np.float32(_FREE_FLOW_LOSS) * spent_veh_h, 0)


class Testbed:
    def __init__(
        self,
        future: Future,
        calm: Calm,
        present: Response,
        until: int | None,
        work: float,
        each: Callable[..., Iterable[Any]] = map,
    ) -> None:
        """Doing nothing keeps the `present` response. The horizon is `until` intervals, or else
        lies past the end of the queues. Once the `work` is spent, nothing new is tried. `each` maps
        a function over responses."""
        self.future, self._calm, self.present, self._each = future, calm, present, each
        self._on = {x.event_id for x in present}
        self.now_s, self.work = future.outset.time_s, work
        self.intervals = until or future.outset.intervals
        ends_s = [x.max() for x in future.ends_s.values()]
        self._settled_s = max(ends_s, default=self.now_s)
        # What is in force may keep the queues under the calm road's for good.
        account = self._account(present, lambda more_veh: more_veh < _CALM_VEH)
        self.is_cut_short = bool(self._more_veh(account)[-1].mean() >= _CALM_VEH)
        if not until:
            calm.reach(min(_USUAL_QUEUES_HOURS * HOUR, self.intervals))
            has_usual = (
                calm.account.queued_veh[: _USUAL_QUEUES_HOURS * HOUR].mean() > GONE_UNDER_VEH
            )
            least = (_USUAL_QUEUES_HOURS if has_usual else _LEAST_HOURS) * HOUR
            self.intervals = min(max(len(account.vehicles) + _BLOCK, least), self.intervals)
        calm.reach(self.intervals)
        self._tried: dict[Response, Tried] = {}
        self.nothing = self.tried(present)
        self.calm_queues_veh_h = calm.queues_veh_h(calm.account)[: self.intervals]
        usual_veh_h = calm.account.cost_veh_h[: self.intervals].sum(axis=0, dtype=np.float64)
        incidents_veh_h = float((self.tried(frozenset()).cost_veh_h - usual_veh_h).mean())
        self.device_veh_h = _DEVICE_VEH_H + _DEVICE_SHARE * max(incidents_veh_h, 0)
        self.retuning_veh_h = _RETUNING_VEH_H + self.device_veh_h
        more_veh = np.quantile(self._more_veh(account), 0.75, axis=1)
        self.gone_after = int(np.flatnonzero(more_veh > GONE_UNDER_VEH).max(initial=-1)) + 1

    @property
    def until_s(self) -> int:
        return self.now_s + self.intervals * INTERVAL_S

    @property
    def latest_s(self) -> float:
        """For a device's end. What lies further ahead is left to later advice."""
        ahead_s = max(self._settled_s + _AFTER_INCIDENTS_S, self.now_s + _USUAL_QUEUES_HOURS * 3600)
        return min(math.ceil(ahead_s / INTERVAL_S) * INTERVAL_S, self.until_s)

    def clearly_helps(self, response: Response, saving_veh_h: Vector) -> bool:
        """The saving is by member. It must pay for the devices and for the change, and be safe."""
        changed = {x.event_id for x in response - self.present}
        least_veh_h = self.retuning_veh_h * len(changed & self._on)
        least_veh_h += _MARGIN * self.device_veh_h * bool(changed - self._on)
        is_worth_it = saving_veh_h.mean() - self.price_veh_h(response) > least_veh_h
        return bool(is_worth_it) and self.chance_of_harm(saving_veh_h) <= _MOST_CHANCE_OF_HARM

    def chance_of_harm(self, saving_veh_h: Vector) -> float:
        return float((saving_veh_h < -self.device_veh_h).mean())

    def scores(self, responses: Sequence[Response]) -> list[float]:
        """The mean saving, less the price of the devices. A member that loses counts twice, so
        that a safe response beats a gamble."""
        new = [x for x in dict.fromkeys(responses) if x not in self._tried and self.work > 0]
        for response, tried in zip(new, self._each(self._try, new), strict=True):
            self._tried[response] = tried
            self.work -= tried.work
        return [self.score(x) if x in self._tried else -math.inf for x in responses]

    def tried(self, response: Response) -> Tried:
        if response not in self._tried:
            self._tried[response] = self._try(response)
        return self._tried[response]

    def saving_veh_h(self, response: Response) -> Vector:
        return self.nothing.cost_veh_h - self.tried(response).cost_veh_h

    def price_veh_h(self, response: Response) -> float:
        """Of the devices, beyond that of doing nothing."""
        return sum(map(self._price_veh_h, response)) - sum(map(self._price_veh_h, self.present))

    def _price_veh_h(self, event: Event) -> float:
        hourly_veh_h = _HOURLY_PART * self.device_veh_h
        if event.kind == "shoulder_open":
            grid = self.future.course.phases.model.grid
            cells = grid.cells_between(event.link_id, event.from_km, event.to_km)
            hourly_veh_h += _SHOULDER_KM_VEH_H * (event.lanes or 1) * grid.length_km[cells].sum()
        on_s = min(event.end_s or self.until_s, self.until_s) - max(event.start_s, self.now_s)
        once_veh_h = _KEEPING_VEH_H if event.event_id in self._on else self.device_veh_h
        return float(once_veh_h + hourly_veh_h * on_s / 3600)

    def score(self, response: Response) -> float:
        saving_veh_h = self.saving_veh_h(response)
        return float((saving_veh_h + saving_veh_h.clip(max=0)).mean()) - self.price_veh_h(response)

    def _try(self, response: Response) -> Tried:
        return self._summed(self._account(response, lambda more_veh: abs(more_veh) < _CALM_VEH))

    def _account(self, response: Response, is_calm: Callable[[float], bool]) -> Account:
        """It stops once `is_calm` holds for the vehicles that queue beyond the calm road's."""
        run = self.future.run(response)
        last_s = max([self._settled_s, *(x.end_s or math.inf for x in response)])
        first = math.ceil((min(last_s, self.until_s) - self.now_s) / INTERVAL_S) + 2
        account = run.advance(min(max(first, _BLOCK), self.intervals))
        while run.done < self.intervals and not is_calm(self._more_veh(account)[-1].mean()):
            account = joined([account, run.advance(min(_BLOCK, self.intervals - run.done))])
        return account

    def _more_veh(self, account: Account) -> Singles:
        self._calm.reach(intervals := len(account.queued_veh))
        return account.queued_veh - self._calm.account.queued_veh[:intervals]

    def _summed(self, account: Account) -> Tried:
        calm, (done, cells) = self._calm, account.delay_veh_h.shape
        rest = Account(*(x[done : self.intervals] for x in calm.account))
        return Tried(
            np.r_[account.cost_veh_h, rest.cost_veh_h].sum(axis=0, dtype=np.float64),
            np.r_[calm.queues_veh_h(account), calm.queues_veh_h(rest)],
            done * (cells + _OVERHEAD_CELLS),
        )

"""History of any length and order, boiled down to a bounded sample of days."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.results import FORECAST_INTERVAL_S
from kinewave.estimation.sensing.lanes import Lanes, lane_key
from kinewave.feeds.records import LoopReading, Record, TravelTime
from kinewave.road.calendar import Calendar
from kinewave.road.network import Site

_BATCH = 100_000
_BUDGET_BYTES = 200e6
_FEWEST_DAYS, _MOST_DAYS = 14, 84
_RECENT_DAYS = 90.0  # a day this much older is e times less likely to be in the sample
_RARE_DATES = 60  # A special kind with fewer dates is sampled as often as if it had this many.
_SUMS = 7  # the longest span of one record; flow, pace and occupancy, each with its weight
_VPKM_PER_PCT = 1.5  # in one lane
_TRIP = np.dtype([("time_s", "f8"), ("route", "i4"), ("travel_time_s", "f8"), ("samples", "i4")])
_cached_key = functools.lru_cache(256)(lane_key)


@dataclass
class Day:
    """Sums by round of a local day, which a change of the clocks makes longer or shorter."""

    ends_s: NDArray[np.int64]
    loops: dict[int, NDArray[np.float32]]  # [sum, round, detector], by the key of the lane
    trips: list[NDArray[np.void]]  # those that ended on it, one by one, to be screened in order


class Sample:
    def __init__(self, site: Site) -> None:
        self._site, self._calendar = site, Calendar.of(site.settings)
        self._dates_of_kind = Counter(
            self._calendar.special_kind(x.day) for x in site.settings.special_days
        )
        self.round_s = max(site.settings.step_s, FORECAST_INTERVAL_S)
        self._detector = {d.detector_id: index for index, d in enumerate(site.detectors)}
        self._route = {route.route_id: index for index, route in enumerate(site.routes)}
        self._day_bytes = 4 * _SUMS * 86400 / self.round_s * max(len(site.detectors), 1)
        self._room = _MOST_DAYS
        self._lanes: set[tuple[str, str]] = set()
        self._date_of = functools.lru_cache(4096)(self._local_date)
        self.days: dict[date, Day] = {}
        self.dates_seen: set[date] = set()
        self.record_count = 0
        self._make_room()

    def add(self, records: Iterable[Record]) -> None:
        records = iter(records)
        while batch := list(islice(records, _BATCH)):
            loops = [r for r in batch if type(r) is LoopReading and r.detector_id in self._detector]
            trips = [r for r in batch if type(r) is TravelTime and r.route_id in self._route]
            self.record_count += len(loops) + len(trips)
            self._add_loops(loops)
            self._add_trips(trips)
            self._make_room()

    def expected_lanes(self) -> Vector:
        seen = np.bincount(
            [self._detector[d] for d, _ in self._lanes], minlength=len(self._detector)
        )
        return np.maximum(seen, [detector.lanes or 0.0 for detector in self._site.detectors])

    def lanes(self, day: Day) -> Iterator[tuple[int, Lanes]]:
        """Each round that has any, as the estimator would have merged it."""
        keys = np.array(sorted(day.loops), np.int64)
        for index, end_s in enumerate(day.ends_s.tolist() if len(keys) else ()):
            sums = np.stack([day.loops[key][:, index] for key in keys.tolist()], axis=-1)
            detector, lane = np.nonzero(sums[0])
            if len(detector):
                sums = sums[:, detector, lane].astype(np.float64)
                flow_vph, pace, occupancy_pct = sums[1::2] / np.where(
                    sums[2::2] > 0, sums[2::2], np.nan
                )
                times = np.full(len(lane), float(end_s)), np.maximum(sums[0], self.round_s)
                yield (
                    end_s,
                    Lanes(detector, keys[lane], *times, flow_vph, 1 / pace, occupancy_pct, sums[4]),
                )

    def unscreened(self) -> tuple[Singles, Singles, Vector]:
        """Speeds and flows as [round, detector], and each round's local hour.

        Screening would hide a misplaced detector, since it disagrees with its neighbours. A single
        loop's speed is right but for a factor.
        """
        speeds, flows, hours = [], [], []
        for _, day in sorted(self.days.items()):
            none = np.zeros((_SUMS, len(day.ends_s), len(self._detector)), np.float32)
            sums = sum(day.loops.values(), none)
            flow_vph, pace, occupancy_pct = sums[1::2] / np.where(
                sums[2::2] > 0, sums[2::2], np.nan
            )
            density_vpkm = np.where(occupancy_pct > 0, occupancy_pct, np.nan) * _VPKM_PER_PCT
            has_speed = np.isfinite(pace).any(axis=0)
            speeds.append(np.where(has_speed, 1 / pace, flow_vph / density_vpkm))
            flows.append(flow_vph)  # A mean of its lanes serves as well as their sum.
            hours.append(np.arange(len(day.ends_s)) * self.round_s / 3600)
        return np.concatenate(speeds), np.concatenate(flows), np.concatenate(hours)

    def forget(self, detectors: list[int]) -> None:
        for day in self.days.values():
            for sums in day.loops.values():
                sums[..., detectors] = 0

    def trips(self, day: Day) -> Iterator[tuple[int, list[TravelTime]]]:
        """The end of each round in which any arrived, and those."""
        routes, rows = self._site.routes, np.concatenate([np.empty(0, _TRIP), *day.trips])
        rounds = np.searchsorted(day.ends_s, rows["time_s"]).clip(max=len(day.ends_s) - 1)
        for index in np.unique(rounds).tolist():
            arrived = rows[rounds == index].tolist()
            trips = [TravelTime(time_s, routes[x].route_id, *rest) for time_s, x, *rest in arrived]
            yield int(day.ends_s[index]), trips

    def _add_loops(self, loops: list[LoopReading]) -> None:
        self._lanes.update((r.detector_id, r.lane) for r in loops if r.lane is not None)
        step_s = self._site.settings.step_s
        time_s, detector, key, period_s, flow_vph, speed_kmh, occupancy_pct = np.array(
            [
                [r.time_s for r in loops],
                [self._detector[r.detector_id] for r in loops],
                [_cached_key(r.lane) for r in loops],
                [r.period_s or step_s for r in loops],
                [r.flow_vph for r in loops],
                [r.speed_kmh for r in loops],
                [r.occupancy_pct for r in loops],
            ],
            dtype=np.float64,
        )
        vehicles = np.nan_to_num(flow_vph, nan=1) * period_s
        means = (flow_vph, period_s), (1 / speed_kmh.clip(0.1), vehicles), (occupancy_pct, period_s)
        for day, chosen, rounds in self._by_day(time_s):
            for kind in np.unique(key[chosen]).astype(int).tolist():
                shape = (_SUMS, len(day.ends_s), len(self._detector))
                if kind not in day.loops:
                    day.loops[kind] = np.zeros(shape, np.float32)
                of_kind = key[chosen] == kind
                rows = chosen[of_kind]
                sums, where = day.loops[kind], (rounds[of_kind], detector[rows].astype(int))
                np.maximum.at(sums[0], where, period_s[rows].astype(np.float32))
                for place, (values, weights) in enumerate(means):
                    _add_mean(sums[1 + 2 * place :], where, values[rows], weights[rows])

    def _make_room(self) -> None:
        """Each lane takes as much memory as a detector's total, so fewer days fit."""
        lanes = len({key for day in self.days.values() for key in day.loops}) or 1
        trips = max((sum(x.nbytes for x in day.trips) for day in self.days.values()), default=0)
        fitting = _BUDGET_BYTES / (self._day_bytes * lanes + trips)
        self._room = min(self._room, int(max(fitting, _FEWEST_DAYS)))
        for when in sorted(self.days, key=self._priority)[: -self._room]:
            del self.days[when]

    def _add_trips(self, trips: list[TravelTime]) -> None:
        table = [(r.time_s, self._route[r.route_id], r.travel_time_s, r.samples) for r in trips]
        rows = np.array(table, _TRIP)
        for day, chosen, _ in self._by_day(rows["time_s"]):
            day.trips.append(rows[chosen])

    def _by_day(self, time_s: Vector) -> Iterator[tuple[Day, NDArray[np.int64], NDArray[np.int64]]]:
        """Each sampled day, the places of the times that fall on it, and their rounds."""
        ends_s, which = np.unique(
            np.ceil(time_s / self.round_s) * self.round_s, return_inverse=True
        )
        ordinals = np.array([self._date_of(end_s).toordinal() for end_s in ends_s.tolist()], int)
        for ordinal in np.unique(ordinals).tolist():
            if day := self._admit(date.fromordinal(ordinal)):
                chosen = np.flatnonzero(ordinals[which] == ordinal)
                rounds = np.searchsorted(day.ends_s, ends_s[which[chosen]])
                yield day, chosen, rounds.clip(max=len(day.ends_s) - 1)

    def _local_date(self, end_s: float) -> date:
        return datetime.fromtimestamp(end_s - 1, UTC).astimezone(self._calendar.zone).date()

    def _admit(self, when: date) -> Day | None:
        """A day that has lost its place never regains it, so those that stay are whole."""
        if when not in self.dates_seen:
            self.dates_seen.add(when)
            first, last = (x // self.round_s for x in self._calendar.span_s(when))
            ends_s = np.arange(first + 1, last + 1) * self.round_s
            self.days[when] = Day(ends_s, {}, [])
            if len(self.days) > self._room:
                del self.days[min(self.days, key=self._priority)]
        return self.days.get(when)

    def _priority(self, when: date) -> float:
        """Keeping the highest gives a weighted random sample, whatever the order they come in."""
        uniform = np.random.default_rng(when.toordinal()).uniform(1e-9, 1)
        kind = self._calendar.special_kind(when)
        weight = max(_RARE_DATES / self._dates_of_kind[kind], 1) if kind else 1
        return when.toordinal() / _RECENT_DAYS + math.log(weight) - math.log(-math.log(uniform))


def _add_mean(
    sums: NDArray[np.float32],
    where: tuple[NDArray[np.int64], NDArray[np.int64]],
    values: Vector,
    weights: Vector,
) -> None:
    weights = np.where(np.isnan(values), 0, weights)
    np.add.at(sums[0], where, (np.nan_to_num(values) * weights).astype(np.float32))
    np.add.at(sums[1], where, weights.astype(np.float32))

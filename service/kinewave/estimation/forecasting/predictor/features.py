"""What the neural networks are told of each station, and of each time ahead of it.

The same code feeds training and the service. Speeds are first scaled to a freeway's, so that a
ramp looks like any road. A change here needs a new `network.VERSION`, and training.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.results import HORIZONS_S
from kinewave.estimation.forecasting.predictor.stations import Pairs, Stations
from kinewave.models.diagram import WAVE_SPEED_KMH
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

LAGS, MINUTES, LEADS = 12, 15, len(HORIZONS_S)
# The five-minute periods, counted from the newest, for which the usual day is looked up.
USUAL_PERIODS = np.arange(1 - LAGS, LEADS + 5)
MIXING_KM = (0.3, 1.2, 4.0)  # over which a station hears its neighbours
FLOW_OFFSET_VPH = np.float32(300)  # keeps the ratio of two small flows tame

_NOW = LAGS - 1  # among USUAL_PERIODS
_WIDE_KM = 8.0
_TYPICAL_QUEUE_KMH, _TYPICAL_FREE_KMH = 38.0, 100.0


class Usual(NamedTuple):
    """The usual day. NaN where none is known."""

    speed_kmh: Singles
    flow_vph: Singles
    queue_share: Singles
    days: Singles  # how many lie behind it
    weekday_kmh: Singles  # the same, from this day of the week alone
    weekday_share: Singles
    weekday_days: Singles


class Lasting(NamedTuple):
    """Means that fade slowly. The last axis is for the last few hours, and for about a day."""

    queued: Singles
    usually_queued: Singles
    unusual_free_kmh: Singles
    unusual_load: Singles
    free_kmh: Singles
    queued_as_usual: Singles


class Moment(NamedTuple):
    """All that the predictor knows: [station, moment, ...]. Lags run back from the newest."""

    speed_kmh: Singles  # [..., lag]: the estimate where nothing was measured; NaN before the start
    measured: Flags  # [..., lag]
    minutes_kmh: Singles  # [..., minute]: NaN where a station does not report that often
    flow_vph: Singles  # [..., lag], as measured
    highest_vph: Singles
    usual: Usual  # [..., one of USUAL_PERIODS]
    lasting: Lasting
    clock: Vector  # [moment]: the local hour, plus 24 at the weekend


class Inputs(NamedTuple):
    """[station, moment, ...]. Anchors are plain guesses, which a network weighs.

    Weighing them carries from road to road better than a number of the network's own would.
    """

    station: Singles  # [..., feature]
    lead: Singles  # [..., lead, feature]
    free_anchors: Singles  # [..., lead, anchor], from `free_kmh`
    queue_anchors: Singles  # the same, from `queue_kmh`
    flow_anchors: Singles  # the same for the logarithm of the flow's ratio
    free_kmh: Singles  # the first guess of the speed without a queue
    queue_kmh: Singles  # and with one


def queued(speed_kmh: Singles) -> Singles:
    """From 0 to 1."""
    return np.asarray(0.5 + 0.5 * np.tanh((np.float32(FREEWAY_QUEUE_KMH) - speed_kmh) / 10))


class Features:
    def __init__(self, stations: Stations) -> None:
        count, sides = stations.count, (stations.upstream, stations.downstream)
        self._scale = stations.speed_scale.astype(np.float32)[:, None, None]
        self.mixing = [_mixing(pairs, km, count) for km in MIXING_KM for pairs in sides]
        self._order = stations.order
        self._within: dict[tuple[int, int, int], NDArray[np.float16]] = {}
        own = sparse.eye_array(count, dtype=np.float32)
        self._wide = [(4 * _mixing(pairs, _WIDE_KM, count) + own) / 5 for pairs in sides]
        self._near = (self.mixing[2] + self.mixing[3] + own) / 3
        self._road = (self._wide[0] + self._wide[1]) / 2
        self._waves, self._wave_reach = _wave_paths(stations.downstream, count)
        gaps_km = np.full((2, count), np.inf)
        for gap_km, pairs in zip(gaps_km, sides, strict=True):
            np.minimum.at(gap_km, pairs.station, pairs.km)
        self._geometry = np.c_[np.log(gaps_km.T.clip(0.2, 12)), np.isinf(gaps_km.T)][:, None]

    def mixing_within(self, first: int, width: int, rows: int) -> NDArray[np.float16]:
        """`mixing` among some stations in a row, repeated as often as fits into `rows`."""
        if (first, width, rows) not in self._within:
            stretch, used = self._order[first : first + width], rows // width * width
            found = np.zeros((len(self.mixing), rows, rows), np.float16)
            for block, means in zip(found, self.mixing, strict=True):
                block[:used, :used] = np.kron(
                    np.eye(rows // width), means[stretch][:, stretch].toarray()
                )
            self._within[first, width, rows] = found
        return self._within[first, width, rows]

    def of(self, moment: Moment, leads: NDArray[np.int64]) -> Inputs:
        """`leads` is [moment, lead]: places in HORIZONS_S."""
        scale, highest_vph = self._scale, moment.highest_vph[..., None]
        known = np.isfinite(moment.speed_kmh)
        speed = _held(moment.speed_kmh / scale)
        now, load = speed[..., :1], moment.flow_vph / highest_vph
        slow, half_hour = queued(speed), _mean(speed[..., :6])
        has_minutes = np.isfinite(moment.minutes_kmh)
        minutes = np.where(has_minutes, moment.minutes_kmh / scale, speed[..., :3].repeat(5, -1))

        usual, usual_load = moment.usual.speed_kmh / scale, moment.usual.flow_vph / highest_vph
        share, back = moment.usual.queue_share, slice(_NOW, None, -1)
        unusual, unusual_load = speed - usual[..., back], load - usual_load[..., back]
        share_near, share_road = _over(self._near, share), _over(self._road, share)
        weekday = moment.usual.weekday_kmh / scale
        weekday_more = moment.usual.weekday_share - share
        lasting = moment.lasting
        lasting_free = lasting.free_kmh / scale
        seen, expected, agreed = (
            _stacked([_over(x, values) for x in (self._near, self._road)])
            for values in (lasting.queued, lasting.usually_queued, lasting.queued_as_usual)
        )
        around = _stacked(
            [
                _spans(slow, 1, 3, 6, 12),
                _spans(share[..., back], 3, 12),
                _spans(load, 2, 6) - 0.6,
                3 * _spans(unusual_load, 3, 12),
                _spans(unusual, 3) / 20,
            ]
        )
        hour = 2 * np.pi / 24 * moment.clock[None, :, None]
        station = _stacked(
            [
                (_spans(speed, 1, 2, 3, 4, 6, 9, 12) - 85) / 30,
                (speed[..., 1:4] - now) / 10,
                2 * _spans(slow, 1, 2, 3, 6, 12),
                _mean(np.abs(np.diff(speed[..., :7]))) / 6,
                (speed[..., :6].min(-1, keepdims=True) - now) / 15,
                (minutes[..., :5] - now) / 8,
                _mean(np.abs(np.diff(minutes[..., :10]))) * has_minutes[..., :1] / 5,
                has_minutes[..., :1],
                ~moment.measured[..., :1],
                1 - _mean(moment.measured.astype(np.float32)),
                1 - _mean(known.astype(np.float32)),
                3 * (_spans(load, 1, 2, 3, 6, 12) - 0.6),
                np.isfinite(load[..., :1]),
                np.sqrt(np.abs(load[..., :1]) * 100 / np.maximum(now, 10)) * 2 - 1.5,
                6 * _spans(unusual_load, 1, 3, 12),
                np.isfinite(usual[..., _NOW, None]),
                np.maximum(moment.usual.days[..., _NOW, None], 1) ** -0.5,
                _spans(unusual, 1, 3, 6, 12) / 20,
                _spans(speed - weekday[..., back], 3, 12) / 20,
                _spans((weekday - usual)[..., back], 3, 12) / 15,
                np.sqrt(moment.usual.weekday_days[..., _NOW, None]),
                2 * _spans(share[..., back], 1, 6, 12),
                2 * _spans(share[..., _NOW + 1 :], 3, 6, 12),
                np.log((seen + 0.01) / (expected + 0.01)) / 2,
                2 * np.sqrt(np.abs(seen)),
                (6 * agreed - 1.5 * (seen + expected)) / (seen + expected + 0.02),
                lasting.unusual_free_kmh / scale / 4,
                10 * _over(self._road, lasting.unusual_load),
                (lasting_free - now) / 20,
                *(2 * _over(wide, around) for wide in self._wide),
                self._geometry,
                *(wave(n * hour) / 2 for n in (1, 2) for wave in (np.sin, np.cos)),
                moment.clock[None, :, None] >= 24,
            ]
        )

        def at(values: Singles, periods: NDArray[np.int64]) -> Singles:
            return values[:, np.arange(len(leads))[:, None], periods]

        then, before, after = (_NOW + 1 + leads + shift for shift in (0, -4, 4))
        swing = minutes - half_hour
        # A jam that has left a station again is on its way upstream.
        jammed = queued(minutes)
        passing = (
            minutes - 85,
            swing,
            swing * _mean(slow[..., :6]),
            jammed,
            jammed * (1 - jammed[..., :1]),
        )
        waves = np.stack(passing, -1).swapaxes(1, 2).reshape(len(speed) * MINUTES, -1)
        waves = (self._waves @ waves).reshape(len(speed), LEADS, -1, len(passing)).swapaxes(1, 2)
        wave_kmh, wave_swing, wave_queue_swing, wave_slow, wave_moving = np.moveaxis(
            at(waves, leads), -1, 0
        )
        reach = self._wave_reach[:, leads]
        to_wave = wave_kmh + reach * (85 - now)

        # Without the days on which it had a queue.
        usual_free: Singles = (usual - share * np.float32(_TYPICAL_QUEUE_KMH)) / (1 - share).clip(
            0.3
        )
        usual_free = np.clip(usual_free, 65, np.fmax(lasting_free[..., 1:] + 5, usual))
        free, in_queue = np.maximum(now, 70), np.minimum(_mean(speed[..., :2]), 45)
        free_change = at(usual_free, then) - _mean(usual_free[..., _NOW - 2 : _NOW + 1])
        to_usual = at(usual, then) - now
        free_anchors = [
            *(np.maximum(x, 70) - free for x in (_mean(speed[..., :3]), _mean(speed))),
            np.nan_to_num(lasting_free[..., :1], nan=_TYPICAL_FREE_KMH) - free,
            lasting_free[..., 1:] - free,
            at(usual_free, then) - free,
            *(np.maximum(at(x, then), 70) - free for x in (usual, weekday)),
            free_change,
            *np.split(lasting.unusual_free_kmh / scale, 2, -1),
            np.maximum(_mean(minutes[..., :2]), 70) - free,
            wave_swing,
        ]
        queue_anchors = [
            *(np.minimum(x, 55) - in_queue for x in (now, _mean(speed), at(usual, then))),
            _TYPICAL_QUEUE_KMH - in_queue,
            np.minimum(now + to_wave, 55) - in_queue,
            wave_queue_swing,
        ]
        flows, usual_flows = (
            np.log(x + FLOW_OFFSET_VPH) for x in (moment.flow_vph, moment.usual.flow_vph)
        )
        lately = _mean(flows[..., :2])
        usual_change = at(usual_flows, then) - _mean(usual_flows[..., _NOW - 1 : _NOW + 1])
        flow_anchors = [
            usual_change,
            at(usual_flows, then) - lately,
            *(x - lately for x in (flows[..., :1], _mean(flows[..., :6]), _mean(flows))),
        ]
        lead = [
            leads[None] / 4 - 1.4,
            2 / (1 + leads[None]),
            to_usual / 25,
            (at(usual, then) - usual[..., _NOW, None]) / 15,
            (at(usual, then) - 85) / 30,
            free_change / 5,
            *(2 * at(x, y) for x in (share, share_road) for y in (then, before, after)),
            2 * at(share_near, then),
            (at(weekday, then) - at(usual, then)) / 15,
            *(2 * at(x, then) for x in (weekday_more, _over(self._road, weekday_more))),
            np.isfinite(at(usual, then)),
            3 * (at(usual_load, then) - 0.6),
            6 * (at(usual_load, then) - _mean(usual_load[..., _NOW - 1 : _NOW + 1])),
            to_wave / 25,
            wave_swing / 8,
            wave_queue_swing / 5,
            2 * wave_slow,
            6 * wave_moving,
            reach,
        ]
        by_lead = lead, free_anchors, queue_anchors, flow_anchors
        tables = [_zero_if_unknown(_stacked([x[..., None] for x in each])) for each in by_lead]
        station, lead_table = (x.clip(-6, 6, out=x) for x in (_zero_if_unknown(station), tables[0]))
        return Inputs._make([station, lead_table, *tables[1:], free[..., 0], in_queue[..., 0]])


def _mixing(pairs: Pairs, reach_km: float, count: int) -> sparse.csr_array:
    """[station, other]: a mean over one side. The nearest station always counts."""
    nearest_km = np.full(count, np.inf)
    np.minimum.at(nearest_km, pairs.station, pairs.km)
    weight = pairs.share * np.exp((nearest_km[pairs.station] - pairs.km) / reach_km)
    weight *= weight > 0.1
    weight /= np.maximum(np.bincount(pairs.station, weight, count), 1e-9)[pairs.station]
    found = sparse.csr_array((weight.astype(np.float32), pairs[:2]), (count, count))
    found.eliminate_zeros()
    return found


def _wave_paths(pairs: Pairs, count: int) -> tuple[sparse.csr_array, Singles]:
    """[station and lead, other station and minute]: the readings whose wave arrives in that lead.

    Also each row's sum, which falls to 0 where no such reading exists.
    """
    age_min = np.arange(MINUTES) + 0.5
    arrival_min = 60 * pairs.km[:, None] / WAVE_SPEED_KMH - age_min
    pair, minute = np.nonzero((arrival_min > 0) & (arrival_min < 5 * LEADS))
    rows = pairs.station[pair] * LEADS + (arrival_min[pair, minute] // 5).astype(int)
    weight = pairs.share[pair] * np.exp(-age_min[minute] / 5)
    sums = np.bincount(rows, weight, count * LEADS)
    weight /= sums[rows] + 0.05
    places, shape = (rows, pairs.other[pair] * MINUTES + minute), (count * LEADS, count * MINUTES)
    paths = sparse.csr_array((weight.astype(np.float32), places), shape)
    return paths, (sums / (sums + 0.05)).astype(np.float32).reshape(count, LEADS)


def _over(means: sparse.csr_array, values: Singles) -> Singles:
    """Means over other stations, of the values that are known."""
    flat = values.reshape(len(values), -1)
    known = np.isfinite(flat)
    weight = means @ known.astype(np.float32)
    total = means @ np.where(known, flat, 0)
    return np.asarray(total / np.where(weight > 0, weight, np.nan)).reshape(values.shape)


def _held(speed_kmh: Singles) -> Singles:
    """A lag from before the start takes the value of the next newer one."""
    for lag in range(1, speed_kmh.shape[-1]):
        np.copyto(speed_kmh[..., lag], speed_kmh[..., lag - 1], where=np.isnan(speed_kmh[..., lag]))
    return speed_kmh


def _mean(values: Singles) -> Singles:
    return _spans(values, values.shape[-1])


def _spans(values: Singles, *ends: int) -> Singles:
    """Means of the known values over runs of the last axis, each up to one of `ends`."""
    run = np.searchsorted(ends, np.arange(values.shape[-1]), "right")
    members = (run[:, None] == np.arange(len(ends))).astype(np.float32)
    flat = values.reshape(-1, values.shape[-1])
    known = np.isfinite(flat)
    count = known.astype(np.float32) @ members
    means = np.where(known, flat, 0) @ members / np.where(count > 0, count, np.nan)
    return np.asarray(means).reshape(*values.shape[:-1], -1)


def _stacked(columns: list[NDArray[np.generic]]) -> Singles:
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in columns))
    whole = [np.broadcast_to(x, (*shape, x.shape[-1])) for x in columns]
    return np.concatenate(whole, -1, dtype=np.float32, casting="unsafe")


def _zero_if_unknown(values: Singles) -> Singles:
    values[np.isnan(values)] = 0
    return values

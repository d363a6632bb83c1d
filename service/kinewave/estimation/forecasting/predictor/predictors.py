"""The predictors: the neural networks, and two simple ones to fall back on."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.results import FORECAST_INTERVAL_S, HORIZONS_S
from kinewave.estimation.forecasting.predictor import network, weights
from kinewave.estimation.forecasting.predictor.features import (
    FLOW_OFFSET_VPH,
    LEADS,
    Features,
    Inputs,
)
from kinewave.estimation.forecasting.predictor.history import History, HistoryState
from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.estimation.forecasting.scenarios import LEVELS, NORMAL_SCORES
from kinewave.estimation.forecasting.verification import Corrections
from kinewave.kernels.compile import kernel
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH, speed_scale
from kinewave.traffic.waves import Waves

_LEADS_S = np.array(HORIZONS_S, np.float32)[:, None]
_SLOWEST_KMH = 2.0
_DETAIL_FADES_S = 1800.0  # what the estimate shows between the stations
_WAVE_TRUST = (0.7, 0.45, 0.25, 0.1)  # at the first horizons, against the neural networks
_PRESENT_FADES_S = 2400.0  # into the usual day
_FREE_SPREAD, _QUEUE_SPREAD = 0.06, 0.4  # in logarithms, half an hour ahead


class Present(NamedTuple):
    time_s: int
    history: HistoryState
    mean_kmh: Singles  # by cell: the estimate over the last five minutes
    smooth_kmh: Singles  # the same over long enough to hide the waves
    flow_vph: Singles  # and its flow
    corrections: Corrections


class Prediction(NamedTuple):
    ranked_kmh: Singles  # [horizon, cell, one of scenarios.LEVELS]: five-minute means
    flow_vph: Singles  # [horizon, cell]


class Predictor(Protocol):
    def predict(self, present: Present) -> Prediction:
        """How the speed will be distributed at each place and time, if no event changes it."""


class NeuralPredictor:
    def __init__(self, stations: Stations, history: History, knowledge: SiteKnowledge) -> None:
        self._stations, self._history = stations, history
        self._wave_kmh = knowledge.wave_speed_kmh
        self._tuned = weights.tuned(knowledge.calibration)
        self._scale = speed_scale(stations.chains.grid).astype(np.float32)

    @cached_property
    def _features(self) -> Features:
        return Features(self._stations)

    def predict(self, present: Present) -> Prediction:
        stations, features = self._stations, self._features
        moment = self._history.moment(present.history, present.time_s, present.mean_kmh)
        inputs = Inputs(*(x[:, 0] for x in features.of(moment, np.arange(LEADS)[None])))
        answers = [
            network.answer(each, inputs, lambda index, values: features.mixing[index] @ values)
            for each in self._tuned or weights.pretrained()
        ]
        said = network.Answer(*(sum(x) / len(x) for x in zip(*answers, strict=True)))
        if not all(np.isfinite(x).all() for x in said):
            raise FloatingPointError("the neural networks' answer is not finite")
        widening, log_odds = (np.tile(x, stations.count) for x in present.corrections)
        ranked_kmh = ranked_speeds_kmh(
            said._replace(log_odds=said.log_odds + log_odds[:, None]), widening
        )
        by_station = ranked_kmh.reshape(stations.count, LEADS, -1)

        mean_kmh = present.smooth_kmh / self._scale
        to_cells, between = stations.spread(present.history.is_silent())
        detail_kmh = between * (mean_kmh - to_cells @ mean_kmh[stations.cell])
        by_cell = np.array([to_cells @ by_station[:, lead] for lead in range(LEADS)])
        _add_detail(by_cell, detail_kmh * np.exp(-_LEADS_S / _DETAIL_FADES_S), self._scale)
        if stations.chains.grid.site.settings.step_s < FORECAST_INTERVAL_S:
            self._follow_waves(by_cell, present)
        growth = np.exp(to_cells @ said.log_flow_ratio.reshape(-1, LEADS).clip(-2, 2)).T
        flow_vph = growth * (present.flow_vph + FLOW_OFFSET_VPH) - FLOW_OFFSET_VPH
        return Prediction(by_cell, np.maximum(flow_vph, 0))

    def _follow_waves(self, ranked_kmh: Singles, present: Present) -> None:
        """In place. Between the stations, only the estimate knows where each wave is."""
        chains, smooth_kmh = self._stations.chains, present.smooth_kmh
        waves = Waves(chains, self._wave_kmh, present.mean_kmh, smooth_kmh)
        cells, count = np.flatnonzero(waves.queued), len(_WAVE_TRUST)
        own_kmh = ranked_kmh[:count, cells]
        wave_kmh = (smooth_kmh * np.exp(waves.at_each(HORIZONS_S[:count])))[:, cells]
        miss = np.log((wave_kmh + 1) / (own_kmh[..., len(LEVELS) // 2] + 1))
        miss *= np.outer(_WAVE_TRUST, waves.queued[cells])
        # A scenario in which the queue has cleared has no waves.
        in_queue = np.clip((90 - own_kmh / self._scale[cells, None]) / 30, 0, 1)
        ranked_kmh[:count, cells] = np.sort(own_kmh * np.exp(in_queue * miss[..., None]))


class UsualDayPredictor:
    """The present fades into the usual day."""

    def __init__(self, stations: Stations, history: History) -> None:
        self._stations, self._history = stations, history

    def predict(self, present: Present) -> Prediction:
        usual = self._history.usual(present.history, present.time_s + np.array(HORIZONS_S) - 150.0)
        change_kmh = np.nan_to_num(usual.speed_kmh - present.mean_kmh[self._stations.cell])
        change_kmh = (self._stations.spread().to_cells @ change_kmh.T).T
        change_kmh *= 1 - np.exp(-_LEADS_S / _PRESENT_FADES_S)
        return _around(np.maximum(present.mean_kmh + change_kmh, present.mean_kmh / 4), present)


class NoChangePredictor:
    def predict(self, present: Present) -> Prediction:
        return _around(np.tile(present.mean_kmh, (LEADS, 1)), present)


def _around(median_kmh: Singles, present: Present) -> Prediction:
    slower_kmh = np.minimum(median_kmh, present.mean_kmh)
    spread = np.interp(slower_kmh, (40, 100), (_QUEUE_SPREAD, _FREE_SPREAD))
    spread *= (_LEADS_S / 1800) ** 0.3
    ranked_kmh = median_kmh[..., None] * np.exp(spread[..., None] * NORMAL_SCORES)
    return Prediction(ranked_kmh.astype(np.float32), np.tile(present.flow_vph, (LEADS, 1)))


def ranked_speeds_kmh(said: network.Answer, widening: Vector) -> Singles:
    """[row, one of LEVELS]: the two parts of an answer as one distribution.

    `widening` is [below or above, row]. It stretches each part about its own median.
    """

    def part(quantiles_kmh: Singles, levels: tuple[float, ...]) -> Vector:
        ordered_kmh = np.sort(quantiles_kmh)
        apart_kmh = ordered_kmh - ordered_kmh[:, levels.index(0.5), None]
        factor = np.where(apart_kmh < 0, widening[0, :, None], widening[1, :, None])
        return np.asarray(ordered_kmh + apart_kmh * (factor - 1))

    queue_kmh = part(said.queue_kmh, network.QUEUE_LEVELS)
    free_kmh = part(said.free_kmh, network.FREE_LEVELS).clip(FREEWAY_QUEUE_KMH + 0.5)
    # The outermost quantiles go on for a little, and the two parts meet at the queue's speed.
    lowest_kmh, highest_kmh = (
        0.7 * queue_kmh[:, :1],
        1.5 * free_kmh[:, -1:] - free_kmh[:, -2:-1] / 2,
    )
    queue_kmh = np.c_[lowest_kmh, queue_kmh].clip(_SLOWEST_KMH, FREEWAY_QUEUE_KMH - 0.5)
    knots_kmh = np.c_[queue_kmh, np.full(len(free_kmh), FREEWAY_QUEUE_KMH), free_kmh, highest_kmh]
    chance = 1 / (1 + np.exp(-said.log_odds.clip(-12, 12).astype(np.float64)))
    in_queue, in_free_flow = [0, *network.QUEUE_LEVELS, 1], [*network.FREE_LEVELS, 1]
    return _at_levels(np.c_[chance * in_queue, chance + (1 - chance) * in_free_flow], knots_kmh)


@kernel
def _at_levels(levels: Vector, knots_kmh: Vector) -> Singles:
    found_kmh = np.empty((len(levels), len(LEVELS)), np.float32)
    for row in range(len(levels)):
        knot = 0
        for rank, level in enumerate(LEVELS):
            while levels[row, knot + 1] < level:
                knot += 1
            share = (level - levels[row, knot]) / (levels[row, knot + 1] - levels[row, knot])
            low_kmh = knots_kmh[row, knot]
            found_kmh[row, rank] = low_kmh + share * (knots_kmh[row, knot + 1] - low_kmh)
    return found_kmh


@kernel
def _add_detail(ranked_kmh: Singles, detail_kmh: Singles, scale: Singles) -> None:
    """In place. It also takes the speeds from a freeway's scale back to the cell's own."""
    for horizon in range(len(ranked_kmh)):
        for cell in range(ranked_kmh.shape[1]):
            row, more_kmh = ranked_kmh[horizon, cell], detail_kmh[horizon, cell]
            for rank in range(len(row)):
                row[rank] = scale[cell] * max(row[rank] + more_kmh, row[rank] * np.float32(0.5))

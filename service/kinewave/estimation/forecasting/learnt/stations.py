"""What the networks foresee at each working detector, spread over the cells between them."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.results import HORIZONS_S
from kinewave.estimation.forecasting import fitted
from kinewave.estimation.forecasting.learnt.features import (
    AROUND_LEAD_S,
    LEADS_S,
    Features,
    feature_names,
)
from kinewave.estimation.forecasting.learnt.networks import (
    THRESHOLDS_KMH,
    Answer,
    calibrated_networks,
    general_networks,
)
from kinewave.estimation.forecasting.learnt.recent import Recent, RecentState
from kinewave.estimation.forecasting.learnt.usual_day import Usual
from kinewave.road.chains import CHAIN_PITCH_KM, Chains

_FULL_REACH_KM, _NO_REACH_KM = 2.0, 5.0  # from the nearest detector


class Learnt(NamedTuple):
    """[..., horizon, cell]. A pair holds the networks' mix, and the site's lead over the rest."""

    speed_kmh: Vector  # a pair of medians
    log_odds: Vector  # a pair, of a queue
    steps_kmh: Vector  # between the quantiles
    to_usual_kmh: Vector  # from the first median
    usual_days: float  # how many lie behind the usual day
    # By cell.
    cover: Vector  # 1 near a working detector, and 0 where the networks can say nothing
    between: Vector  # 0 at a detector, and 1 halfway to the next


class AtDetectors(NamedTuple):
    table: Vector  # [row, horizon, detector]
    spread: "Spread"
    usual_days: float


class Stations:
    def __init__(self, chains: Chains, knowledge: SiteKnowledge) -> None:
        self._chains, self._features = chains, Features(chains)
        self.recent = Recent(chains.grid, knowledge)
        stored, days = knowledge.calibration.networks, knowledge.calibration.days
        self._own = stored and calibrated_networks(stored, len(feature_names()))
        self._own_share = days**2 / (days**2 + fitted.EQUAL_TRUST_DAYS**2)
        if stored:  # On a very regular road, a few days teach all that there is to know.
            regular = np.interp(stored.usual_error_share, fitted.REGULAR_ERROR_SHARES, (1, 0))
            self._own_share = max(self._own_share, float(regular))
        self._to_horizons = _linear(HORIZONS_S, LEADS_S)
        below_kmh = chains.grid.site.settings.queue_below_kmh
        self._to_threshold = _linear((below_kmh,), THRESHOLDS_KMH)[0]
        # The route times, the forecast and each what-if all ask about the same round.
        self._answered = WeakKeyDictionary[RecentState, AtDetectors]()

    def foresee(self, answer: AtDetectors, mean_kmh: Vector) -> Learnt:
        """`mean_kmh` is the estimate's recent mean by cell, which shows what lies between."""
        table, spread, usual_days = answer
        speed_kmh, log_odds, *steps_kmh, speed_lead, odds_lead, to_usual_kmh = spread.to_cells(
            table
        )
        detail_kmh = self._detail_kmh(spread, mean_kmh)
        return Learnt(
            np.array([np.maximum(speed_kmh + detail_kmh, speed_kmh / 2), speed_lead]),
            np.array([log_odds - detail_kmh / fitted.KMH_PER_LOG_ODDS, odds_lead]),
            np.array(steps_kmh),
            to_usual_kmh,
            usual_days,
            spread.cover,
            spread.between,
        )

    def speeds_kmh(self, state: RecentState, mean_kmh: Vector) -> Vector:
        """[horizon, cell]: only the first median, and `mean_kmh` where there is none."""
        table, spread, _ = self.at_detectors(state)
        speed_kmh = spread.to_cells(table[0])
        speed_kmh = np.maximum(speed_kmh + self._detail_kmh(spread, mean_kmh), speed_kmh / 2)
        return np.asarray(mean_kmh + spread.cover * (speed_kmh - mean_kmh))

    def _detail_kmh(self, spread: "Spread", mean_kmh: Vector) -> Vector:
        seen_kmh = spread.to_cells(mean_kmh[self._chains.grid.detector_cell])
        kept = np.exp(-np.array(HORIZONS_S)[:, None] / fitted.DETAIL_FADES_S)
        return np.asarray(kept * np.minimum(4 * spread.between, 1) * (mean_kmh - seen_kmh))

    def at_detectors(self, state: RecentState) -> AtDetectors:
        if state in self._answered:
            return self._answered[state]
        moment, usual_day = self.recent.moment(state), self.recent.usual_day
        middles_s = state.end_s - self.recent.round_s / 2 + np.add.outer(AROUND_LEAD_S, LEADS_S)
        usual = np.array(usual_day.at(state.usual_day, middles_s.ravel()))
        usual = usual.reshape(len(usual), *middles_s.shape, -1).swapaxes(0, 1)
        inputs = self._features.of(moment, LEADS_S, [Usual(*x) for x in usual])
        general = self._table(general_networks().answer(inputs))
        lead = 0 * general
        if self._own:
            lead = np.nan_to_num(self._table(self._own.answer(inputs)) - general)
        mixed, then = general + self._own_share * lead, Usual(*usual[0])
        to_usual_kmh = np.nan_to_num(then.speed_kmh - mixed[0])
        table = self._to_horizons @ np.concatenate([mixed, lead[:2], [to_usual_kmh]])
        spread = Spread(self._chains, np.isfinite(general[0, 0]))
        found = self._answered[state] = AtDetectors(
            table, spread, float(np.nanmax(then.days, initial=0))
        )
        return found

    def _table(self, answer: Answer) -> Singles:
        """[median, log odds or step; lead; detector]"""
        log_odds = np.tensordot(self._to_threshold, answer.log_odds, 1)
        return np.array([answer.median_kmh, log_odds, *answer.steps_kmh], np.float32)


class Spread:
    """Straight lines between detectors. The cells on both sides of one take its own value."""

    def __init__(self, chains: Chains, known: np.typing.NDArray[np.bool_]) -> None:
        order = chains.detector_order[known[chains.detector_order]]
        axis_km = np.r_[-CHAIN_PITCH_KM, chains.detector_axis_km[order], 1e12]
        after = np.searchsorted(axis_km, chains.cell_axis_km)
        apart_km = np.array(
            [chains.cell_axis_km - axis_km[after - 1], axis_km[after] - chains.cell_axis_km]
        )
        self._ends = np.r_[-1, order, -1][[after - 1, after]]
        behind_km, ahead_km = np.maximum(apart_km - chains.grid.length_km, 1e-6 * apart_km + 1e-12)
        alone = apart_km > CHAIN_PITCH_KM / 2
        self._share = np.where(alone.any(axis=0), alone[0], behind_km / (behind_km + ahead_km))
        nearest_km = np.minimum(behind_km, ahead_km)
        self.between = (
            2 * nearest_km / np.minimum(behind_km + ahead_km, 2 * nearest_km + _FULL_REACH_KM)
        )
        self.cover = np.interp(nearest_km, (_FULL_REACH_KM, _NO_REACH_KM), (1, 0))

    def to_cells(self, by_detector: Vector) -> Vector:
        none = np.zeros((*by_detector.shape[:-1], 1))
        padded = np.concatenate([np.nan_to_num(by_detector), none], axis=-1)
        behind, by_cell = (padded.take(ends, axis=-1) for ends in self._ends)
        by_cell -= behind
        by_cell *= self._share
        by_cell += behind
        return np.asarray(by_cell)


def _linear(wanted: tuple[float, ...], given: tuple[float, ...]) -> Vector:
    """[wanted, given]: the weights of a linear interpolation."""
    return np.array([np.interp(wanted, given, unit) for unit in np.eye(len(given))]).T

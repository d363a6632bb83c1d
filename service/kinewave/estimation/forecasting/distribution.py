"""How the speed in each cell will be distributed, and the one map that is drawn of that."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.forecasting import fitted
from kinewave.estimation.forecasting.learnt.networks import LEVELS
from kinewave.kernels.compile import kernel
from kinewave.kernels.lanes import WIDTH, filled, load, store
from kinewave.kernels.rows import member_means, sorted_columns
from kinewave.road.chains import CHAIN_PITCH_KM, Chains

_SCORES = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
_SOFT_KMH = 4.0  # A member this close to a queue's speed counts partly as one.
_LEAST_CHANCE = 1e-3
_PART_OF_A_QUEUE = 0.1  # Cells with this chance or more, side by side, belong to one queue.


class Distribution(NamedTuple):
    """[..., horizon, cell]"""

    median_kmh: Vector
    steps_kmh: Vector  # [step between two of LEVELS, ...]
    queue: Vector  # the chance of one

    def reach_kmh(self) -> Vector:
        """[below or above, ...]: from the median to the ends of the 90% interval."""
        return np.array([self.steps_kmh[:2].sum(axis=0), self.steps_kmh[2:].sum(axis=0)])

    def widened(self, half_kmh: Vector | Singles) -> "Distribution":
        """With an independent error of this 90% half width."""
        more_kmh = np.diff(_SCORES)[:, None, None] / _SCORES[-1] * half_kmh
        return self._replace(steps_kmh=np.hypot(self.steps_kmh, more_kmh))

    def at_scores(self, scores: Singles, cells: NDArray[np.int64]) -> Singles:
        """[horizon, one of the cells, member]: the speeds at these standard normal scores."""
        median_kmh, steps_kmh = (np.ascontiguousarray(x, np.float64) for x in self[:2])
        return _at_scores(median_kmh, steps_kmh, np.ascontiguousarray(scores, np.float32), cells)


@kernel
def _at_scores(
    median_kmh: Vector, steps_kmh: Vector, scores: Singles, cells: NDArray[np.int64]
) -> Singles:
    speeds_kmh = np.empty_like(scores)
    for horizon in range(len(scores)):
        for place, cell in enumerate(cells):
            median, steps = median_kmh[horizon, cell], steps_kmh[:, horizon, cell]
            for m in range(0, scores.shape[2], WIDTH):
                score, speed = load(scores[horizon], place, m), filled(median - steps[0] - steps[1])
                for n in range(len(steps)):
                    passed = (score - _SCORES[n]) * (1 / (_SCORES[n + 1] - _SCORES[n]))
                    speed += steps[n] * min(max(passed, 0), 1)
                store(speeds_kmh[horizon], place, m, max(speed, median / 4))
    return speeds_kmh


def chance(log_odds: Vector) -> Vector:
    return np.asarray(1 / (1 + np.exp(-log_odds.clip(-30, 30))))


def log_odds(chance: Vector) -> Vector:
    chance = chance.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
    return np.asarray(np.log(chance / (1 - chance)))


def of_members(speed_kmh: Singles, below_kmh: float) -> Distribution:
    """`speed_kmh` is [horizon, cell, member]."""
    count = speed_kmh.shape[-1]
    ranks = np.array(LEVELS) * count - 0.5
    picking = np.maximum(1 - np.abs(np.arange(count) - ranks[:, None]), 0).astype(np.float32)
    ranked_kmh = sorted_columns(np.ascontiguousarray(speed_kmh, np.float32).reshape(-1, count))
    quantiles = (picking @ ranked_kmh).reshape(-1, *speed_kmh.shape[:-1]).astype(np.float64)
    near_kmh = speed_kmh.clip(below_kmh - _SOFT_KMH, below_kmh + _SOFT_KMH) - np.float32(below_kmh)
    queue = (0.5 - member_means(near_kmh).astype(np.float64) / (2 * _SOFT_KMH)).clip(0, 1)
    return Distribution(quantiles[2], np.diff(quantiles, axis=0), queue)


def of_normal(median_kmh: Vector, reach_kmh: Vector, below_kmh: float) -> Distribution:
    """Each side is half a normal distribution, that reaches so far to hold 90%."""
    from scipy.special import ndtr  # The default method does without it.

    spread_kmh = np.maximum(reach_kmh, 0.1) / _SCORES[-1]
    steps_kmh = np.diff(_SCORES)[:, None, None] * spread_kmh[[0, 0, 1, 1]]
    score = (below_kmh - median_kmh) / np.where(below_kmh < median_kmh, *spread_kmh)
    return Distribution(median_kmh, steps_kmh, ndtr(score))


def drawn_kmh(chains: Chains, speeds: Distribution) -> Vector:
    """The median, but with each queue as long as it is expected to be.

    A median shows a queue only where that is more likely than not, so queues whose place is in
    doubt would melt away. Here the likeliest cells of each are drawn, up to its expected length.
    """
    order, below_kmh = chains.cell_order, chains.grid.site.settings.queue_below_kmh
    queue = speeds.queue[:, order]
    horizon, place = np.nonzero(queue >= _PART_OF_A_QUEUE)
    chance, cell = queue[horizon, place], order[place]
    follows = (np.diff(horizon) == 0) & (np.diff(place) == 1)
    follows &= np.diff(chains.cell_axis_km[cell]) < CHAIN_PITCH_KM / 2
    run = np.cumsum(np.r_[False, ~follows])[: len(cell)]
    length_km = chains.grid.length_km[cell]
    run_km, expected_km = np.bincount(run, length_km), np.bincount(run, chance * length_km)
    by_chance = np.lexsort((-chance, run))
    likelier_km = np.empty(len(cell))
    likelier_km[by_chance] = np.cumsum(length_km[by_chance]) - length_km[by_chance] / 2
    likelier_km -= (np.cumsum(run_km) - run_km)[run]
    drawn = (likelier_km < expected_km[run]) & (chance >= fitted.LEAST_DRAWN_CHANCE)
    speed_kmh, at = speeds.median_kmh.copy(), (horizon[drawn], cell[drawn])
    speed_kmh[at] = np.minimum(speed_kmh[at], fitted.DRAWN_SPEED_SHARE * below_kmh)
    return speed_kmh

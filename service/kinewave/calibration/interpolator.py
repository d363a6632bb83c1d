"""Tunes the interpolator to a site, by estimating detectors that are hidden from it.

A site has few stations, and a whole neural network would learn their errors by heart. So only the
mean share of each move and the intervals' width are tuned, and the fewer the stations, the less.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from kinewave.calibration.folds import choose_folds
from kinewave.calibration.hiding import NewestRecords, Steps, evidence_of, timed
from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge, TunedInterpolator
from kinewave.estimation.fusion import network
from kinewave.estimation.fusion.detectors import free_share
from kinewave.estimation.fusion.evidence import Gatherer
from kinewave.estimation.fusion.features import Features
from kinewave.estimation.sensing.sensing import Sensing
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

_MOST_STEPS, _MOST_CELL_STEPS = 600, 1_000_000
_FOLDS, _FEWEST_HIDDEN = 3, 4
_ENOUGH_S = 3600.0  # of one kind of traffic, for a station to count in full
_SHARE_PRICE_KMH = 1000.0  # what a squared share must gain, summed over the stations
# With this many stations, what they show of the shares and of the width counts half.
_SHARE_DOUBT_STATIONS, _DOUBT_STATIONS = 25.0, 16.0
_HELD_SHARE = 0.92  # A little over 90%, because doubtful readings have been screened out.
_LEAST_WIDTH, _MOST_WIDTH = 0.5, 2.0


def tune_interpolator(
    site: Site, chains: Chains, newest: NewestRecords
) -> TunedInterpolator | None:
    """`site` has the rest of its calibration. None if it has too few detectors to hide any."""
    folds, step_s = choose_folds(chains, _FOLDS), site.settings.step_s
    if sum(map(len, folds)) < _FEWEST_HIDDEN or not site.settings.smoothing:
        return None
    steps = newest.steps(step_s)
    read_kmh = _screened_kmh(site, chains, steps)
    # The stretch with the most queues has the most to teach.
    count = min(len(steps), _MOST_STEPS, _MOST_CELL_STEPS // chains.grid.cell_count)
    slow = np.convolve((read_kmh < FREEWAY_QUEUE_KMH).sum(axis=1), np.ones(count), "valid")
    chosen = slice(int(slow.argmax()), int(slow.argmax()) + count)
    found = np.concatenate([_estimates(site, chains, x, steps[chosen]) for x in folds], axis=1)
    miss_kmh = read_kmh[chosen][:, np.concatenate(folds)] - found[..., 0]
    free, known = free_share(found[..., 0]), np.isfinite(miss_kmh)
    lessons = []
    for seconds in (known * (1 - free) * step_s, known * free * step_s):
        weight = seconds / np.maximum(seconds.sum(axis=0), _ENOUGH_S)
        lessons.append(_lesson(found[weight > 0], miss_kmh[weight > 0], weight[weight > 0]))
    (queue_shares, queue_width), (free_shares, free_width) = lessons
    return TunedInterpolator(
        network.VERSION, (queue_shares, free_shares), (queue_width, free_width)
    )


def _screened_kmh(site: Site, chains: Chains, steps: Steps) -> Vector:
    """[step, detector]"""
    sensing, state, rows = Sensing(chains, SiteKnowledge(site), False), None, []
    no_trips = np.full(len(site.routes), np.nan)
    for step, records in timed(steps, site.settings.step_s):
        state, sensed = sensing.advance(state, step, records, no_trips, None)
        rows.append(sensed.seen.speed_kmh)
    return np.array(rows).reshape(len(steps), len(site.detectors))


def _estimates(site: Site, chains: Chains, hidden: list[int], steps: Steps) -> Singles:
    """[step; hidden detector; the speed, its reach below and above, and each move]

    The speed is NaN where the interpolator has no say, as on a ramp that has no other detector.
    """
    site = replace(
        site, detectors=tuple(x for n, x in enumerate(site.detectors) if n not in hidden)
    )
    gatherer, cells = (
        Gatherer(Chains(Grid(site)), SiteKnowledge(site)),
        chains.grid.detector_cell[hidden],
    )
    features, rows = Features(gatherer, cells), []
    for evidence, _ in evidence_of(gatherer, steps):
        inputs = network.inputs_of(clues := features.of(evidence), cells)
        speed_kmh, reach_kmh = network.pretrained("live").answer(inputs, None)
        speed_kmh[clues.informed < 1] = np.nan
        rows.append(np.c_[speed_kmh, reach_kmh.T, inputs.moves_kmh])
    return np.array(rows)


def _lesson(found: Singles, miss_kmh: Vector, weight: Vector) -> tuple[list[float], float]:
    """The shares and the factor for the width. Each station's weights add up to at most 1."""
    moves_kmh, stations = found[:, 3:].astype(np.float64), weight.sum()
    if not stations:
        return [0.0] * moves_kmh.shape[1], 1.0

    def cost(shares: Vector) -> tuple[float, Vector]:
        left_kmh = miss_kmh - moves_kmh @ shares
        size_kmh = np.hypot(left_kmh, 1)
        slope = 2 * _SHARE_PRICE_KMH * shares - (weight * left_kmh / size_kmh) @ moves_kmh
        return float(weight @ size_kmh + _SHARE_PRICE_KMH * shares @ shares), slope

    shares = optimize.minimize(cost, np.zeros(moves_kmh.shape[1]), jac=True, method="L-BFGS-B").x
    shares *= stations**2 / (stations**2 + _SHARE_DOUBT_STATIONS**2)
    needed = np.abs(miss_kmh) / np.where(miss_kmh < 0, found[:, 1], found[:, 2])
    width = np.quantile(needed, _HELD_SHARE, weights=weight, method="inverted_cdf")
    width = np.clip(width, _LEAST_WIDTH, _MOST_WIDTH) ** (stations / (stations + _DOUBT_STATIONS))
    return (shares.clip(-1, 1).round(4) + 0.0).tolist(), round(float(width), 3)

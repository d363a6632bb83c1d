"""How one of the predictor's networks learns from examples."""

from typing import Any

import autograd.numpy as anp
import numpy as np

from kinewave.calibration.descent import Schedule, descend
from kinewave.calibration.examples import WIDTH, Examples, Indices
from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.forecasting.predictor.features import Inputs
from kinewave.estimation.forecasting.predictor.network import (
    FREE_LEVELS,
    QUEUE_LEVELS,
    Weights,
    answer,
)
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH

_KMH_PER_LOSS = 14.0  # Summed over the quantiles, this counts as one unit of log loss.
_FLOW_WEIGHT = 1.0


def loss(weights: Weights, examples: Examples, chosen: Indices) -> Any:
    """The log loss of a queue, the quantile losses of the speed, and the flow's error."""

    def rows(values: Singles) -> Singles:
        return values[chosen].astype(np.float32).reshape(-1, *values.shape[2:])

    def mix(index: int, values: Any) -> Any:
        mixed = anp.matmul(mixing[:, index], values.reshape(len(chosen), WIDTH, -1))
        return mixed.reshape(values.shape)

    def pinball(quantiles: Any, came: Singles, levels: tuple[float, ...], counts: Any) -> Any:
        miss = np.nan_to_num(came) - quantiles
        return (miss * (counts * (np.array(levels, np.float32) - (miss < 0)))).sum()

    mixing = examples.mixing[examples.stretch[chosen]].astype(np.float32)
    said = answer(weights, Inputs(*map(rows, examples.inputs)), mix)
    came_kmh, ratio = (rows(x).reshape(-1, 1) for x in (examples.came_kmh, examples.log_flow_ratio))
    is_queue, is_free = came_kmh < FREEWAY_QUEUE_KMH, came_kmh >= FREEWAY_QUEUE_KMH
    known = is_queue | is_free
    total = (known * (anp.logaddexp(0, said.log_odds) - is_queue * said.log_odds)).sum()
    total += pinball(said.queue_kmh, came_kmh, QUEUE_LEVELS, is_queue) / _KMH_PER_LOSS
    total += pinball(said.free_kmh, came_kmh, FREE_LEVELS, is_free) / _KMH_PER_LOSS
    total += pinball(said.log_flow_ratio, ratio, (0.5,), np.isfinite(ratio)) * _FLOW_WEIGHT
    return total / np.float32(max(known.sum(), 1))


def learn(
    start: Weights,
    anchor: Weights,
    examples: Examples,
    schedule: Schedule,
    random: np.random.Generator,
) -> Weights:
    count = len(examples.stretch)
    return descend(start, anchor, lambda x, y: loss(x, examples, y), count, schedule, random)

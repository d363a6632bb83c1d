"""One neural network, and the files that hold several.

Each station's features pass through blocks that mix in what its neighbours upstream and downstream
hold. A small head then answers for each lead. The answer has two parts, because a speed is either
that of a queue or that of free traffic, and seldom in between: the odds of a queue, and the
quantiles of the speed with one and without.

Only array operators are used, so autograd can follow the same code to train it.
"""

import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.forecasting.predictor.features import Inputs

VERSION = 1  # of the features and the layers, which stored weights must fit
QUEUE_LEVELS, FREE_LEVELS = (0.05, 0.25, 0.5, 0.75), (0.03, 0.1, 0.25, 0.5, 0.75, 0.95)
BLOCKS = (0, 0, 1, 2)  # for each, its place in features.MIXING_KM

Weights = dict[str, Singles]
Mix = Callable[[int, Any], Any]  # applies one of `Features.mixing` to [row, channel]


class Answer(NamedTuple):
    """[row and lead, ...]"""

    log_odds: Any  # [..., 1], of a queue
    queue_kmh: Any  # [..., one of QUEUE_LEVELS]
    free_kmh: Any  # [..., one of FREE_LEVELS]
    log_flow_ratio: Any  # [..., 1]: the flow over that of the last ten minutes


def answer(weights: Weights, inputs: Inputs, mix: Mix) -> Answer:
    """The arrays of `inputs` have one axis of rows, in place of stations and moments."""

    def layer(name: str, values: Any) -> Any:
        values = values @ weights[name]
        values += weights[f"{name}_bias"]
        return values

    def rectified(values: Any) -> Any:
        return values * (values > 0)

    def by_lead(values: Singles) -> Singles:
        return values.reshape(rows * leads, -1)

    rows, leads = inputs.lead.shape[:2]
    hidden = layer("first", inputs.station)
    for block, reach in enumerate(BLOCKS):
        own = rectified(hidden)
        mixed = layer(f"own{block}", own)
        for side, name in enumerate(("upstream", "downstream")):
            mixed = mixed + mix(2 * reach + side, own) @ weights[f"{name}{block}"]
        hidden = hidden + layer(f"back{block}", rectified(mixed))

    shared = layer("shared", rectified(hidden)).reshape(rows, 1, -1)
    head = shared + (by_lead(inputs.lead) @ weights["lead"]).reshape(rows, leads, -1)
    head = rectified(layer("head", rectified(head.reshape(rows * leads, -1))))

    def weighed(name: str, anchors: Singles, unit: float) -> Any:
        sums = (layer(f"{name}_anchors", head) * by_lead(0.3 * anchors)) @ np.ones(
            (anchors.shape[-1], 1), np.float32
        )
        return sums + np.float32(unit) * layer(name, head)

    return Answer(
        layer("odds", head),
        weighed("queue", inputs.queue_anchors, 6) + inputs.queue_kmh.repeat(leads)[:, None],
        weighed("free", inputs.free_anchors, 6) + inputs.free_kmh.repeat(leads)[:, None],
        weighed("flow", inputs.flow_anchors, 0.2),
    )


def to_bytes(networks: list[Weights]) -> bytes:
    """NumPy's npz format, in half precision. Each array is stacked over the networks."""
    arrays: dict[str, Any] = {
        x: np.array([y[x] for y in networks], np.float16) for x in networks[0]
    }
    np.savez_compressed(file := io.BytesIO(), **arrays)
    return file.getvalue()


def from_bytes(content: bytes) -> list[Weights]:
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    count = len(arrays["first"])
    return [{x: y[n].astype(np.float32) for x, y in arrays.items()} for n in range(count)]

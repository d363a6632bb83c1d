"""Gradient descent on a neural network's weights, by autograd."""

from collections.abc import Callable
from typing import Any, NamedTuple

import autograd
import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles

Weights = dict[str, Singles]


class Schedule(NamedTuple):
    steps: int
    batch: int  # examples
    rate: float
    decay: float  # towards the anchor, for each unit of the rate


def descend(
    start: Weights,
    anchor: Weights,
    loss: Callable[[Weights, NDArray[np.int64]], Any],
    count: int,
    schedule: Schedule,
    random: np.random.Generator,
) -> Weights:
    """Adam with decoupled weight decay (Loshchilov and Hutter 2019).

    `loss` is given the weights, and some indices into the `count` examples.
    """
    # All weights stand in one vector. Autograd is slow with many arrays, and with slices.
    ends = np.cumsum([x.size for x in start.values()])
    places = dict(zip(start, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def named(vector: Any) -> Weights:
        return {name: vector[place].reshape(start[name].shape) for name, place in places.items()}

    vector, towards = (np.concatenate([x[name].ravel() for name in start]) for x in (start, anchor))
    gradient = autograd.grad(lambda vector, chosen: loss(named(vector), chosen))
    mean, square = np.zeros((2, len(vector)), np.float32)
    passes = -(-schedule.steps * schedule.batch // count)
    order = np.concatenate([random.permutation(count) for _ in range(passes)])
    for step in range(schedule.steps):
        slope = gradient(vector, order[step * schedule.batch :][: schedule.batch])
        mean += 0.1 * (slope - mean)
        square += 0.01 * (slope**2 - square)
        change = mean / (np.sqrt(square / (1 - 0.99 ** (step + 1))) + 1e-8)
        done = (step + 1) / schedule.steps
        rate = schedule.rate * min(20 * done, 1 - done)
        vector -= rate * (change + schedule.decay * (vector - towards))
    return named(vector)

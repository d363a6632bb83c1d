"""The interpolator: small neural networks that make a speed and its interval of a cell's clues.

The speed is the first guess plus a share of each move, so where all clues agree it is exactly what
they say. One network chooses the shares, and another gives the interval.
Only array operators are used, so autograd can follow the same code to train them.
"""

import io
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.errors import InputError
from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.core.calibration import TunedInterpolator
from kinewave.estimation.fusion.detectors import free_share
from kinewave.estimation.fusion.features import Clues

VERSION = 1  # of the features and the layers, which a site's tuning must fit
PRETRAINED_FILE, LAYERS = "pretrained.npz", 3
_SHARE_UNIT, _HELD_SHARE = 0.3, 0.7

Weights = dict[str, Singles]  # each [network, ...]: only training has several


class Inputs(NamedTuple):
    """[cell, ...]"""

    guess_kmh: Singles
    moves_kmh: Singles
    features: Singles


class Interpolator(NamedTuple):
    speed: Weights
    reach: Weights

    def answer(self, inputs: Inputs, tuned: TunedInterpolator | None) -> tuple[Singles, Singles]:
        """The speeds, and as [2, cell] how far their 90% intervals reach below and above."""
        found = shares(self.speed, inputs.features)[0]
        speed_kmh, factor = speed_of(inputs, found), np.float32(1)
        reach_kmh = reach_of(self.reach, reach_features(inputs, speed_kmh))[0].T
        if tuned:
            free = free_share(speed_kmh)
            in_queue, when_free = np.array(tuned.more_shares, np.float32)
            # Hindsight has further moves, which come after those that were tuned.
            moves_kmh = inputs.moves_kmh[:, : len(in_queue)]
            speed_kmh = (
                speed_kmh + (1 - free) * (moves_kmh @ in_queue) + free * (moves_kmh @ when_free)
            )
            factor = np.interp(free, (0, 1), tuned.width_factor)
        return np.maximum(speed_kmh, 1), factor * reach_kmh


def inputs_of(clues: Clues, cells: NDArray[np.int64]) -> Inputs:
    """`cells` are those that the clues were chosen for."""
    count = len(clues.moves_kmh)
    features = np.array([*clues.moves_kmh.values(), *clues.context.values()], np.float32)
    # At a detector, the first guess is close to its reading, and that should hold.
    moves_kmh = features[:count] * (1 - _HELD_SHARE * clues.context["at"]).astype(np.float32)
    features[:count] /= np.float32(0.35) * np.abs(features[:count]) + 7
    return Inputs(clues.guess_kmh[cells], moves_kmh.T, features.T)


def shares(weights: Weights, features: Singles) -> Any:
    """[network, cell, move]"""
    return np.float32(_SHARE_UNIT) * _through(weights, features)


def speed_of(inputs: Inputs, found_shares: Any) -> Any:
    return (found_shares * inputs.moves_kmh).sum(axis=-1) + inputs.guess_kmh


def reach_features(inputs: Inputs, speed_kmh: Singles) -> Singles:
    more = (speed_kmh - 70) / 30, (speed_kmh - inputs.guess_kmh) / 10
    return np.concatenate([inputs.features.T, more], dtype=np.float32).T


def reach_of(weights: Weights, features: Singles) -> Any:
    """[network, cell, below or above]"""
    return np.float32(np.e) ** (_through(weights, features) + 2)


def _through(weights: Weights, values: Any) -> Any:
    for layer in range(LAYERS):
        if layer:
            values *= values > 0
        values = values @ weights[f"{layer}"]
        values += weights[f"{layer}_bias"]
    return values


@cache
def shipped() -> bytes:
    return (files(__package__) / PRETRAINED_FILE).read_bytes()


@cache
def pretrained(use: str) -> Interpolator:
    """The `use` is "live" or "hindsight". Trained by training/pretrain_interpolator.py."""
    with np.load(io.BytesIO(shipped()), allow_pickle=False) as file:
        arrays = {tuple(name.split(".")): file[name].astype(np.float32) for name in file}
    return Interpolator(
        *(
            {x[2]: y for x, y in arrays.items() if x[:2] == (use, part)}
            for part in Interpolator._fields
        )
    )


def to_bytes(by_use: dict[str, Interpolator]) -> bytes:
    """NumPy's npz format, in half precision."""
    arrays: dict[str, Any] = {
        f"{use}.{part}.{name}": values.astype(np.float16)
        for use, interpolator in by_use.items()
        for part, weights in interpolator._asdict().items()
        for name, values in weights.items()
    }
    np.savez_compressed(file := io.BytesIO(), **arrays)
    return file.getvalue()


def tuning_of(stored: TunedInterpolator | None) -> TunedInterpolator | None:
    """None for that of another version, whose moves were others."""
    if stored is None or stored.version != VERSION:
        return None
    count = pretrained("live").speed[f"{LAYERS - 1}"].shape[-1]
    if any(len(x) != count for x in stored.more_shares):
        raise InputError(
            "calibration.json: interpolator is damaged; run `kinewave calibrate` again"
        )
    return stored

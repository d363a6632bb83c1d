"""The weights that a site forecasts with: its own if it was calibrated, or else those that ship."""

import base64
import zipfile
import zlib
from functools import cache
from importlib.resources import files

import numpy as np

from kinewave.errors import InputError
from kinewave.estimation.core.calibration import Calibration, TunedPredictor
from kinewave.estimation.forecasting.predictor import network
from kinewave.estimation.forecasting.predictor.network import Weights

PRETRAINED_FILE = "pretrained.npz"


@cache
def pretrained() -> list[Weights]:
    """Trained on real roads by training/pretrain.py."""
    return network.from_bytes(shipped())


def shipped() -> bytes:
    """An install that lacks the file can still estimate, and forecast by a fallback."""
    path = files(__package__) / PRETRAINED_FILE
    return path.read_bytes() if path.is_file() else b""


def as_stored(networks: list[Weights]) -> TunedPredictor:
    return TunedPredictor(network.VERSION, base64.b64encode(network.to_bytes(networks)).decode())


def tuned(calibration: Calibration) -> list[Weights] | None:
    """None also for weights of another version, which these features would mislead."""
    stored = calibration.predictor
    if stored is None or stored.version != network.VERSION:
        return None
    try:
        networks = network.from_bytes(base64.b64decode(stored.weights, validate=True))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        networks = []
    shapes = {name: values.shape for name, values in pretrained()[0].items()}
    if not networks or any(
        {name: x.shape for name, x in each.items() if np.isfinite(x).all()} != shapes
        for each in networks
    ):
        raise InputError("calibration.json: predictor is damaged; run `kinewave calibrate` again")
    return networks

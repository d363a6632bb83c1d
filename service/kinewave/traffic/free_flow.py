"""The speed that delay and free-flow travel times count from."""

from functools import lru_cache
from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

from kinewave.errors import InputError
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid

_LIGHT_TRAFFIC_SHARE = 0.95  # of a diagram's free speed, which is that of an empty road
_Speed = Annotated[float, msgspec.Meta(gt=0, le=1e6)]


class _Detector(msgspec.Struct):
    light_traffic_kmh: _Speed | None = None
    free_speed_kmh: _Speed | None = None  # Versions 1 and 2 have only this.


class _Calibration(msgspec.Struct):
    """What is needed here of calibration.json."""

    detectors: dict[str, _Detector] = {}


def free_flow_kmh(grid: Grid) -> NDArray[np.float64]:
    """By cell: the speed of light traffic by the calibration, but no more than the link states.

    A stated speed is often the limit, and a driver who keeps to it is not delayed.
    """
    known_kmh = _known_kmh(grid)
    return np.where(np.isnan(known_kmh), grid.free_speed_kmh, known_kmh)


def guessed_link_count(grid: Grid) -> int:
    """The links whose speed is neither stated nor calibrated."""
    return len(np.unique(grid.link[np.isnan(_known_kmh(grid))]))


@lru_cache(8)
def _known_kmh(grid: Grid) -> NDArray[np.float64]:
    stated_kmh = np.array([x.free_speed_kmh for x in grid.site.links], np.float64)[grid.link]
    measured_kmh = _measured_kmh(grid)
    if np.isnan(measured_kmh).all():
        return stated_kmh
    chains = Chains(grid)
    # As a share, so that a change of the limit between two detectors stays where it is.
    share = chains.interpolate(np.minimum(measured_kmh / stated_kmh[grid.detector_cell], 1), 1.0)
    return np.where(
        np.isnan(stated_kmh), chains.interpolate(measured_kmh, np.nan), share * stated_kmh
    )


def _measured_kmh(grid: Grid) -> NDArray[np.float64]:
    try:
        known = msgspec.convert(grid.site.calibration, _Calibration).detectors
    except msgspec.ValidationError as error:
        raise InputError(f"calibration.json: {error}") from error
    detectors = (known.get(x.detector_id, _Detector()) for x in grid.site.detectors)
    return np.array(
        [
            x.light_traffic_kmh or _LIGHT_TRAFFIC_SHARE * (x.free_speed_kmh or np.nan)
            for x in detectors
        ],
        np.float64,
    )

"""What a review needs of one region's past, wherever that is kept."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.planning_days import UsualTraffic
from kinewave.estimation.core.results import FAULTS, StepResult
from kinewave.estimation.estimator import Estimator
from kinewave.estimation.state import State
from kinewave.road.regions import Region

_OLDEST_DATA_S = 600
_COUNTS_WELL = np.array([x.name in ("ok", "speed_biased", "lane_faulty") for x in FAULTS])


class Frame(NamedTuple):
    """One step."""

    time_s: int
    speed_kmh: Singles  # as estimated, by segment
    density_vpkm: Singles
    counted_vph: Singles  # by detector; NaN without a reading that can be trusted


def frames_of(results: Iterable[StepResult], region: Region) -> Iterator[Frame]:
    """The results are of the whole site. Steps that only the model made are no record."""
    for result in results:
        estimate, health = result.estimate, result.detectors
        if estimate.time_s - (result.newest_data_s or 0) <= _OLDEST_DATA_S:
            counted_vph = np.where(_COUNTS_WELL[health.fault], health.flow_vph, np.nan)
            own = estimate.speed_kmh[region.cells], estimate.density_vpkm[region.cells]
            yield Frame(estimate.time_s, *own, counted_vph[region.detectors])


@dataclass(frozen=True)
class Past:
    """Every call blocks."""

    estimator: Estimator
    frames: Callable[[float, float], Iterable[Frame]]  # from and to, both included, in order
    usual: Callable[[Vector], UsualTraffic]
    state_before: Callable[[float], State | None]  # None if nothing is archived shortly before


def usual_of(estimator: Estimator, state: State | None) -> Callable[[Vector], UsualTraffic]:
    """Without a state, it has only the calibration."""
    return partial(estimator.usual_traffic, state or estimator.estimate(None, 1, (), ())[0])

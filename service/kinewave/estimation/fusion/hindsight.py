"""A fixed-lag smoother: each estimate again, by an interpolator that also sees the next steps."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Probes
from kinewave.estimation.fusion.detectors import free_share
from kinewave.estimation.fusion.estimate import FusionState
from kinewave.estimation.fusion.evidence import Gatherer
from kinewave.estimation.fusion.knots import Knots
from kinewave.estimation.fusion.later_features import LaterFeatures
from kinewave.road.chains import Chains
from kinewave.traffic.field import Traffic

Moment = tuple[FusionState, Probes | None, Traffic]  # with the estimate as it was live


class Hindsight:
    def __init__(self, chains: Chains, knowledge: SiteKnowledge) -> None:
        self._step_s = chains.grid.site.settings.step_s
        self._knots = Knots(chains, knowledge, "hindsight")
        self._features = LaterFeatures(Gatherer(chains, knowledge), self._knots.cells)

    def smooth(self, steps: Iterable[Moment]) -> Iterator[Traffic]:
        """A new estimate for each step, in order. Nothing reaches across a gap."""
        for _, run in groupby(enumerate(steps), lambda x: x[1][2].time_s - x[0] * self._step_s):
            window = deque[Moment]()
            for _, moment in run:
                window.append(moment)
                if len(window) == self._features.steps:
                    yield self._first_of(window)
                    window.popleft()
            while window:
                yield self._first_of(window)
                window.popleft()

    def _first_of(self, window: deque[Moment]) -> Traffic:
        fusion, _, live = window[0]
        clues = self._features.of([(x.evidence, probes) for x, probes, _ in window])
        speed_kmh, reach_kmh, _ = self._knots.answer(clues)
        # Where the filter's own speed was published, it stays.
        filter_kmh, share = fusion.evidence.filtered[0], fusion.share
        live_kmh = np.abs([live.speed_lo_kmh, live.speed_hi_kmh] - live.speed_kmh)
        return _at_speed(
            live,
            filter_kmh + share * (speed_kmh - filter_kmh),
            live_kmh + share * (reach_kmh - live_kmh),
        )


def _at_speed(live: Traffic, speed_kmh: Vector, reach_kmh: Vector) -> Traffic:
    """Mostly the density gives way, so that the flow stays. A queue is never packed tighter."""
    ratio = np.maximum(speed_kmh, 1) / np.maximum(live.speed_kmh, 1)
    free = free_share(live.speed_kmh.astype(np.float64))
    density_vpkm = live.density_vpkm / ratio ** np.where(ratio > 1, (1 + free) / 2, free)
    bounds_kmh = np.maximum(speed_kmh - reach_kmh[0], 0), speed_kmh + reach_kmh[1]
    rows = speed_kmh, *bounds_kmh, speed_kmh * density_vpkm, density_vpkm
    return Traffic(live.time_s, *np.array(rows, np.float32))

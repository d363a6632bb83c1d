"""A fixed-lag smoother: each estimate again, once the data after it is known.

A jam that passes between two detectors reaches the one behind only later, so the kriging is done
again with the readings on both sides of the moment. What the filter added to the live kriging is
kept. Then the probes from both sides correct the result.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby

import numpy as np

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.observations import Probes
from kinewave.estimation.fusion import fitted
from kinewave.estimation.fusion.estimate import FusionState, free_share
from kinewave.estimation.fusion.kriging import WaveKriging
from kinewave.estimation.fusion.probes import ProbeCorrection, corrected
from kinewave.road.chains import Chains
from kinewave.traffic.field import Traffic

_MOST_STEPS = 64  # on each side, which bounds the memory


@dataclass(frozen=True)
class _Moment:
    estimate: Traffic  # as it was live
    probes: Probes | None
    recent_kmh: Singles
    live: Flags
    kriged_kmh: Vector  # as it was live
    speed_kmh: Vector  # without the probes


class Hindsight:
    def __init__(self, chains: Chains, knowledge: SiteKnowledge) -> None:
        self._step_s, wave_kmh = chains.grid.site.settings.step_s, knowledge.wave_speed_kmh
        self._one_sided = WaveKriging(chains, wave_kmh)
        self._two_sided = WaveKriging(chains, wave_kmh, two_sided=True)
        self._probes = ProbeCorrection(chains, wave_kmh)
        self._probe_steps = min(round(fitted.PROBE_LASTING_S / self._step_s), _MOST_STEPS)

    def smooth(
        self, steps: Iterable[tuple[FusionState, Probes | None, Traffic]]
    ) -> Iterator[Traffic]:
        """A new estimate for each step, in order. Nothing reaches across a gap."""
        numbered = enumerate(self._moment(*step) for step in steps)
        for _, run in groupby(numbered, lambda x: x[1].estimate.time_s - x[0] * self._step_s):
            moments = _windows((moment for _, moment in run), self._two_sided.lags - 1)
            kriged = (self._by_later_readings(window[now:]) for window, now in moments)
            for window, now in _windows(kriged, self._probe_steps):
                speed_kmh = self._probes.in_hindsight(
                    [(x.probes, x.speed_kmh) for x in window], now
                )
                yield _at_speed(window[now].estimate, speed_kmh)

    def _moment(self, fusion: FusionState, probes: Probes | None, estimate: Traffic) -> _Moment:
        live = fusion.live_s > 0
        kriged_kmh = self._one_sided.interpolate(fusion.recent_kmh, live).speed_kmh
        speed_kmh = self._probes.without(fusion.probes, estimate.speed_kmh.astype(np.float64))
        return _Moment(estimate, probes, fusion.recent_kmh, live, kriged_kmh, speed_kmh)

    def _by_later_readings(self, later: Sequence[_Moment]) -> _Moment:
        """The first of these moments, with the speeds that all of them show."""
        now = later[0]
        # The newest has the later readings. At the end of the data, the last reading holds.
        known_kmh = later[-1].recent_kmh[:, : len(later)]
        held_kmh = np.repeat(known_kmh[:, :1], self._two_sided.lags - len(later), axis=1)
        readings_kmh = np.c_[held_kmh, known_kmh, now.recent_kmh[:, 1:]]
        kriged = self._two_sided.interpolate(readings_kmh, now.live)
        weight = np.exp(-np.arange(len(later)) * self._step_s / fitted.HINDSIGHT_MEMORY_S)
        added_kmh = np.array([x.speed_kmh - kriged.trust * x.kriged_kmh for x in later])
        terms_kmh = np.array(
            [
                kriged.trust * (kriged.speed_kmh - now.kriged_kmh),
                kriged.trust * (now.kriged_kmh - now.speed_kmh),
                weight @ added_kmh / weight.sum() - added_kmh[0],
            ]
        )
        free = free_share(now.speed_kmh + terms_kmh[0])
        queued_kmh, free_kmh = [
            fitted.HINDSIGHT_IN_QUEUE,
            fitted.HINDSIGHT_IN_FREE_FLOW,
        ] @ terms_kmh
        change_kmh = queued_kmh + free * (free_kmh - queued_kmh)
        return replace(now, speed_kmh=corrected(now.speed_kmh, change_kmh))


def _windows(moments: Iterable[_Moment], reach: int) -> Iterator[tuple[list[_Moment], int]]:
    """For each moment, those within `reach` steps of it, and its place among them."""
    window: deque[_Moment | None] = deque([None] * (2 * reach + 1), 2 * reach + 1)
    for moment in chain(moments, [None] * reach):
        window.append(moment)
        if window[reach]:
            held = list(window)
            yield [x for x in held if x], sum(x is not None for x in held[:reach])


def _at_speed(live: Traffic, speed_kmh: Vector) -> Traffic:
    """Mostly the density gives way, so that the flow stays. A queue is never packed tighter."""
    below_kmh, above_kmh = (
        fitted.HINDSIGHT_WIDTH * np.abs(x - live.speed_kmh)
        for x in (live.speed_lo_kmh, live.speed_hi_kmh)
    )
    ratio = np.maximum(speed_kmh, 1) / np.maximum(live.speed_kmh, 1)
    free = free_share(live.speed_kmh.astype(np.float64))
    density_vpkm = live.density_vpkm / ratio ** np.where(ratio > 1, (1 + free) / 2, free)
    bounds_kmh = np.maximum(speed_kmh - below_kmh, 0), speed_kmh + above_kmh
    rows = speed_kmh, *bounds_kmh, speed_kmh * density_vpkm, density_vpkm
    return Traffic(live.time_s, *np.array(rows, np.float32))

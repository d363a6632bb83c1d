"""What the detectors counted, and the moments at which a count clearly changed."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector

_LONGEST_PERIOD_S = 300  # of a reading that covers several steps
_LEAST_CHANGE_SHARE, _LEAST_CHANGE_SIGMAS, _LEAST_LASTS_S = 0.12, 3.0, 180
_WORKING_SHARE = 0.7


class Counts(NamedTuple):
    """Rows are steps."""

    ends_s: Vector
    step_s: int
    flow_vph: Singles  # [step, detector]; NaN is unknown

    @classmethod
    def of(cls, ends_s: Sequence[int], step_s: int, read_vph: Sequence[Singles]) -> "Counts":
        flow_vph = np.array(read_vph)
        for _ in range(_LONGEST_PERIOD_S // step_s - 1):
            flow_vph[:-1] = np.where(np.isnan(flow_vph[:-1]), flow_vph[1:], flow_vph[:-1])
        return cls(np.array(ends_s, np.float64), step_s, flow_vph)

    def first_working(self, detectors: Iterable[int]) -> int | None:
        is_working = np.isfinite(self.flow_vph).mean(axis=0) >= _WORKING_SHARE
        return next((x for x in detectors if is_working[x]), None)

    def between(self, detector: int, from_s: float, to_s: float) -> tuple[Vector, Vector]:
        """The ends and the flows of the known steps that lie mostly in a range."""
        flow_vph, slack_s = self.flow_vph[:, detector].astype(np.float64), self.step_s / 4
        rows = (self.ends_s - self.step_s >= from_s - slack_s) & (self.ends_s <= to_s + slack_s)
        rows &= np.isfinite(flow_vph)
        return self.ends_s[rows], flow_vph[rows]

    def mean_vph(self, detector: int, from_s: float, to_s: float) -> float | None:
        _, flow_vph = self.between(detector, from_s, to_s)
        return float(flow_vph.mean()) if len(flow_vph) else None

    def change_s(self, detector: int, from_s: float, to_s: float, sign: int) -> float | None:
        """When the flow rose, or with a negative sign fell, by more than chance explains."""
        ends_s, flow_vph = self.between(detector, from_s, to_s)
        least = math.ceil(_LEAST_LASTS_S / self.step_s)
        if not len(firsts := np.arange(least, len(flow_vph) - least + 1)):
            return None
        sums, others = np.cumsum(flow_vph)[firsts - 1], len(flow_vph) - firsts
        before, after = sums / firsts, (flow_vph.sum() - sums) / others
        # Vehicles that come at random scatter by the root of their number.
        chance_vph = np.sqrt(
            max(flow_vph.mean(), 1) * 3600 / self.step_s * (1 / firsts + 1 / others)
        )
        best = int((sigmas := sign * (after - before) / chance_vph).argmax())
        change_vph, first = after[best] - before[best], firsts[best]
        share = abs(change_vph) / max(before[best], after[best], 1)
        if sigmas[best] < _LEAST_CHANGE_SIGMAS or share < _LEAST_CHANGE_SHARE:
            return None
        # The step in which it changed has a flow between the two.
        late = np.clip((flow_vph[first - 1 : first + 1] - before[best]) / change_vph, 0, 1).sum()
        return float(ends_s[first - 1] + (1 - late) * self.step_s)

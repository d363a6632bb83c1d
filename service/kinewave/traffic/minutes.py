"""Means by the minute over the last few minutes, from steps of any length."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Sums = NDArray[np.float32]  # [sum or weight, minute, ...], the newest minute first


def add_step(sums: Sums, start_s: int, end_s: int, values: NDArray[Any]) -> Sums:
    """A value that is NaN adds nothing."""
    count, last = sums.shape[1], (end_s - 1) // 60
    begun = min(last - (start_s - 1) // 60, count)
    after = np.zeros_like(sums)
    after[:, begun:] = sums[:, : count - begun]
    seen = np.array([np.nan_to_num(values), np.isfinite(values)], np.float32)
    for age in range(min(last - start_s // 60 + 1, count)):
        inside_s = min(end_s, 60 * (last - age + 1)) - max(start_s, 60 * (last - age))
        after[:, age] += np.float32(inside_s / 60) * seen
    return after


def means(sums: Sums) -> NDArray[np.float32]:
    """From [sum or weight, ...]. NaN where nothing was added."""
    return np.asarray(sums[0] / np.where(sums[1] > 0, sums[1], np.nan))

import numpy as np
import pytest

from kinewave.kernels.rows import sorted_columns


@pytest.mark.parametrize("shape", [(1, 1), (37, 16), (16, 5), (20, 35)])
def test_rows_are_sorted_as_numpy_sorts_them(shape):
    values = np.random.default_rng(0).normal(size=shape).round(1).astype(np.float32)
    assert np.array_equal(sorted_columns(values), np.sort(values, axis=1).T)

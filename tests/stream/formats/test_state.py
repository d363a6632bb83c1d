"""The state's way into the store and back, from this release and from earlier ones."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from kinewave.estimation.estimator import Estimator
from kinewave.road.folder import load_site
from kinewave.stream.errors import Unusable
from kinewave.stream.formats.migrations import Arrays
from kinewave.stream.formats.packing import unpack
from kinewave.stream.formats.state import VERSION, flattened, restored
from support.released import RELEASES, unpacked

METHODS = ["denkf", "ukf", "ekf"]


def stored_by(release, method, folder):
    site = load_site(unpacked(release, f"embedded-{method}", folder) / "site")
    with closing(sqlite3.connect(folder / "data/kinewave.sqlite")) as database:
        (packed,) = database.execute("SELECT value FROM store WHERE name = 'head-state'").fetchone()
    return Estimator(site), unpack(packed, Arrays, "It")


def form(arrays):
    return {name: (values.dtype.str, values.shape) for name, values in arrays.items()}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_released_state_is_carried_over_into_the_present_form(release, method, tmp_path):
    """This fails when the state changes and no migration follows."""
    estimator, arrays = stored_by(release, method, tmp_path)
    state = restored(arrays, estimator.state_type, estimator.site, "It")
    assert state.step == arrays["step"]
    # No release stored scenarios, so it compares with a state before its first forecast.
    assert form(flattened(state)) == form(flattened(estimator.advance(None, 6, ())[0]))


@pytest.mark.parametrize("method", METHODS)
def test_a_state_comes_back_as_it_was_and_a_lost_array_is_named(method, tmp_path):
    estimator, _ = stored_by(RELEASES[-1], method, tmp_path)
    arrays = flattened(estimator.advance(None, 5, ())[0])
    assert arrays["version"] == VERSION
    back = restored(arrays, estimator.state_type, estimator.site, "It")
    np.testing.assert_equal(flattened(back), arrays)
    del arrays["fusion.mean_kmh"]
    with pytest.raises(Unusable, match=r"It lacks the array 'fusion\.mean_kmh'"):
        restored(arrays, estimator.state_type, estimator.site, "It")

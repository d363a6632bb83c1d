"""What is written to subscribers and to the store reads back as it was."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from kinewave.road.grid import Grid
from kinewave.road.network import Link, Site
from kinewave.road.regions import Regions
from kinewave.stream.errors import Unusable
from kinewave.stream.formats.messages import RegionMessages, rounded
from kinewave.stream.formats.migrations import Arrays
from kinewave.stream.formats.packing import Packer, unpack
from kinewave.stream.formats.segment_json import SegmentJson
from kinewave.traffic.field import QUANTITIES, Traffic
from support.streaming import START, Digest

AWKWARD_ID = '"\\</script>é道'
GRID = Grid(Site((Link(AWKWARD_ID, "a", "b", 1.234),)))
ROWS = SegmentJson(GRID, np.arange(GRID.cell_count))
VALUES = st.floats(-(2**29), 2**29, width=32) | st.sampled_from(
    [0.125, 9.995, 99.999, -0.004, 0.005]
)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(arrays(np.float64, (len(QUANTITIES), GRID.cell_count), elements=VALUES))
def test_the_compiled_rows_read_back_as_the_rounded_numbers(values):
    values = values.astype(np.float32)
    places = zip(GRID.from_km.tolist(), GRID.to_km.tolist(), strict=True)
    expected = [
        {"link_id": AWKWARD_ID, "from_km": from_km, "to_km": to_km}
        | dict(zip(QUANTITIES, row, strict=True))
        for (from_km, to_km), row in zip(places, rounded(values.T).tolist(), strict=True)
    ]
    for rows in (slice(None), slice(2, 5), slice(3, 3)):
        assert json.loads(ROWS.encode(Traffic(0, *values), rows)) == expected[rows]


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_a_number_that_is_not_sound_is_never_encoded(value):
    with pytest.raises(ValueError, match="not finite"):
        ROWS.encode(Traffic(0, *np.full((len(QUANTITIES), GRID.cell_count), value, np.float32)))


def test_every_part_fits_a_kafka_message_even_with_the_longest_ids_and_numbers():
    site = Site((Link("道" * 200, "a", "b", 150),))
    _, result = Digest(site).advance(None, START, [])
    longest = np.full((len(QUANTITIES), len(result.estimate.speed_kmh)), -999_999_900, np.float32)
    result = replace(result, estimate=Traffic(60 * START, *longest))
    parts = dict(RegionMessages(Regions(site), 0).estimates(result, 0, is_final=False))
    assert len(parts) > 1
    assert max(map(len, parts.values())) < 1_000_000
    assert sum(len(json.loads(x)["segments"]) for x in parts.values()) == longest.shape[1]


STATE = {
    "scalar": np.array(7),
    "flags": np.array([True, False, True]),
    "empty": np.zeros((0, 4), np.float32),
    "transposed": np.arange(6.0).reshape(2, 3).T,
    "strided": np.arange(9, dtype=np.float32)[::2],
    "last and empty": np.zeros(0),
}


def test_arrays_of_any_shape_and_layout_come_back_from_the_store_writable():
    packer = Packer("0" * 16)
    back = unpack(packer.pack(STATE), Arrays, "It")
    assert back.keys() == STATE.keys()
    for name, values in back.items():
        np.testing.assert_array_equal(values, STATE[name], strict=True)
        assert values.flags.writeable


def test_any_changed_byte_and_any_cut_is_noticed():
    packer = Packer("0" * 16)
    packed = packer.pack(STATE)
    for at in range(len(packed)):
        for damaged in (packed[:at], packed[:at] + bytes([packed[at] ^ 1]) + packed[at + 1 :]):
            with pytest.raises(Unusable, match="It is corrupt"):
                unpack(damaged, Arrays, "It")

"""Rows of segments as JSON, written by a compiled loop: a forecast has 50,000 of them."""

from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.results import is_sound
from kinewave.kernels.compile import kernel
from kinewave.road.grid import Grid
from kinewave.traffic.field import FORECAST_QUANTITIES, Traffic

Text = NDArray[np.uint8]
Indices = NDArray[np.int64]

_MOST_NUMBER_BYTES = len("-1000000000.00")
_ZERO, _POINT, _MINUS, _COMMA, _OPEN, _CLOSE, _END_OF_ROW = b"0.-,[]}"


def _joined(pieces: Sequence[bytes]) -> tuple[Text, Indices]:
    """The pieces in one array, and where each starts."""
    starts = np.cumsum([0, *map(len, pieces)], dtype=np.int64)
    return np.frombuffer(b"".join(pieces), np.uint8), starts


_LABELS = _joined([f',"{name}":'.encode() for name in FORECAST_QUANTITIES])


@kernel
def _copy(out: Text, at: int, text: Text, start: int, end: int) -> int:
    for index in range(end - start):  # An unsigned index needs no test for wrapping around.
        out[np.uint64(at + index)] = text[np.uint64(start + index)]
    return at + end - start


@kernel
def _write_number(out: Text, at: int, value: float) -> int:
    """With two decimals, so that it reads back as exactly what `rounded` gives."""
    hundredths = int(np.rint(np.float64(value) * 100))
    if hundredths < 0:
        out[at], at, hundredths = _MINUS, at + 1, -hundredths
    end, bound = at + len("0.00"), 1000
    while hundredths >= bound:
        end, bound = end + 1, bound * 10
    rest, ten = np.uint64(hundredths), np.uint64(10)
    for place in range(end - 1, at - 1, -1):
        if place == end - 3:
            out[place] = _POINT
        else:
            out[place], rest = np.uint64(_ZERO) + rest % ten, rest // ten
    return end


@kernel
def _write_rows(
    out: Text,
    heads: Text,
    head_starts: Indices,
    labels: Text,
    label_starts: Indices,
    values: NDArray[np.float32],  # [quantity, row]
) -> int:
    out[0], at = _OPEN, 1
    for row in range(values.shape[1]):
        if row:
            out[at], at = _COMMA, at + 1
        at = _copy(out, at, heads, head_starts[row], head_starts[row + 1])
        for quantity in range(values.shape[0]):
            at = _copy(out, at, labels, label_starts[quantity], label_starts[quantity + 1])
            at = _write_number(out, at, values[quantity, row])
        out[at], at = _END_OF_ROW, at + 1
    out[at] = _CLOSE
    return at + 1


class SegmentJson:
    """For some cells of a grid, whose values stand at `places` in the arrays given."""

    def __init__(self, grid: Grid, cells: Indices, places: Indices | None = None) -> None:
        self._places = cells if places is None else places
        rows = zip(cells, grid.from_km[cells].tolist(), grid.to_km[cells].tolist(), strict=True)
        fields = ({"link_id": grid.link_ids[x], "from_km": a, "to_km": b} for x, a, b in rows)
        self._heads, self._starts = _joined([msgspec.json.encode(x)[:-1] for x in fields])
        rest_bytes = len(_LABELS[0]) + len(FORECAST_QUANTITIES) * _MOST_NUMBER_BYTES + len("},")
        self.most_row_bytes = int(np.diff(self._starts).max(initial=0)) + rest_bytes

    def __len__(self) -> int:
        return len(self._places)

    def encode(self, traffic: Traffic, rows: slice = slice(None)) -> bytes:
        """A JSON array of all the rows, or of a run of them."""
        first, end, _ = rows.indices(len(self))
        places = self._places[first:end]
        values = np.array([x[places] for x in traffic.quantities().values()], np.float32)
        if not is_sound(values):  # The loop has room for no other numbers.
            raise ValueError("traffic that is not finite cannot be published")
        out = np.empty(len("[]") + len(places) * self.most_row_bytes, np.uint8)
        size = _write_rows(out, self._heads, self._starts[first : end + 1], *_LABELS, values)
        return out[:size].tobytes()

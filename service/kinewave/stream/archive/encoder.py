"""A step that can no longer be revised, as the files that the archive will hold."""

from collections.abc import Mapping, Sequence
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from kinewave.estimation.core.results import StepResult
from kinewave.estimation.state import State
from kinewave.feeds.records import Event, Measurement
from kinewave.road.regions import Regions
from kinewave.stream.archive import folders
from kinewave.stream.archive.starts import Setup, encode_start
from kinewave.stream.archive.tables import ResultTables, encode_tables, input_tables
from kinewave.stream.formats.migrations import Arrays
from kinewave.stream.formats.state import flattened


class EncodedStep(msgspec.Struct, frozen=True, tag="step"):
    """It waits in the store while the archive cannot be written."""

    time_s: int
    day: str
    tables: dict[str, bytes]
    start: bytes | None


class StepEncoder:
    def __init__(self, regions: Regions, index: int) -> None:
        self._setup = Setup(regions.grid.site, len(regions.regions), index)
        self._zone = ZoneInfo(regions.grid.site.settings.timezone)
        self._tables = ResultTables(regions, index)
        self._last_day = ""
        self._last_state: Arrays = {}

    def day_of(self, time_s: int) -> str:
        return folders.day_of(time_s, self._zone).isoformat()

    def skip(self) -> None:
        """The archive does not get a step from us, so the next must bring its own start."""
        self._last_state = {}

    def encode(
        self,
        state_before: State | None,
        state_after: State,
        measurements: Mapping[Measurement, float],
        events: Sequence[Event],
        result: StepResult,
        revision: int,
    ) -> EncodedStep:
        """What `advance` got and gave. Each measurement maps to when it was received."""
        time_s = result.estimate.time_s
        day, before = self.day_of(time_s), flattened(state_before) if state_before else {}
        follows = day == self._last_day and same_state(before, self._last_state)
        start = None if follows else encode_start(self._setup, before)
        tables = self._tables.of(result, revision) | input_tables(time_s, measurements, events)
        self._last_day, self._last_state = day, flattened(state_after)
        return EncodedStep(time_s, day, encode_tables(tables), start)


def same_state(one: Arrays, other: Arrays) -> bool:
    if not one or one.keys() != other.keys():
        return False
    return all(
        one[name] is other[name] or np.array_equal(one[name], other[name], equal_nan=True)
        for name in one
    )

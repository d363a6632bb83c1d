"""A step that can no longer be revised, as the files that the archive will hold."""

from collections.abc import Callable, Mapping, Sequence
from zoneinfo import ZoneInfo

import msgspec

from kinewave.estimation.core.results import StepResult
from kinewave.estimation.state import State
from kinewave.feeds.records import Event, Measurement
from kinewave.road.regions import Regions
from kinewave.stream.archive import folders
from kinewave.stream.archive.starts import Setup, encode_start
from kinewave.stream.archive.tables import ResultTables, encode_tables, input_tables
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

    def day_of(self, time_s: int) -> str:
        return folders.day_of(time_s, self._zone).isoformat()

    def skip(self) -> None:
        """The archive does not get a step from us, so the next must bring its own start."""
        self._last_day = ""

    def start(self, time_s: int, state_before: Callable[[], State | None]) -> bytes | None:
        """None if the step follows from the one before it. Ask for each step, in order."""
        if self._last_day == (day := self.day_of(time_s)):
            return None
        self._last_day, state = day, state_before()
        return encode_start(self._setup, flattened(state) if state else {})

    def encode(
        self,
        start: bytes | None,
        measurements: Mapping[Measurement, float],
        events: Sequence[Event],
        result: StepResult,
        revision: int,
    ) -> EncodedStep:
        """What `advance` got and gave. Each measurement maps to when it was received."""
        time_s = result.estimate.time_s
        tables = self._tables.of(result, revision) | input_tables(time_s, measurements, events)
        return EncodedStep(time_s, self.day_of(time_s), encode_tables(tables), start)

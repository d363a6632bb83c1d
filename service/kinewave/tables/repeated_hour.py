"""Which pass of autumn's repeated hour each row of a file means."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from zoneinfo import ZoneInfo

from kinewave.tables.times import HOUR_S, nearest_pass

# A row's line, its series (such as a detector's lane), and what its time may mean.
TimedRow = tuple[int, Hashable, Sequence[float]]
Folds = dict[int, int]  # by line: 0 for the first pass, 1 for the second


class RepeatedHour:
    def __init__(
        self, rows: Callable[[], Iterable[TimedRow]], zone: ZoneInfo, arrived_s: float | None
    ) -> None:
        """`rows` is called only when needed. `arrived_s` is when a live feed gave the file."""
        self._rows, self._zone, self._arrived_s = rows, zone, arrived_s

    def settle(
        self,
        line: int,
        candidates_s: Sequence[float],
        received_s: float | None = None,
        until_end_s: float = 0,
    ) -> float | None:
        """By the best evidence there is. `until_end_s` is for a time that starts its period."""

        def by_clock(came_s: float | None) -> float | None:
            return nearest_pass(candidates_s, came_s and came_s - until_end_s)

        def by_order(folds: Folds) -> float | None:
            return candidates_s[folds[line]] if line in folds else None

        # A series comes before the file's arrival, since a growing log is read again and again.
        # The order among series comes last, since the newest rows of a live feed have none.
        return (
            by_clock(received_s)
            or by_order(self._folds[0])
            or by_clock(self._arrived_s)
            or by_order(self._folds[1])
        )

    @cached_property
    def _folds(self) -> tuple[Folds, Folds]:
        """Those that the order of their own series settles, and those that all rows' does."""
        by_series, by_night = defaultdict(list), defaultdict(list)
        for line, series, candidates_s in self._rows():
            if candidates_s and (night := self._night_of_change(candidates_s[0])) is not None:
                row = line, candidates_s[0], len(candidates_s) > 1
                by_series[night, series].append(row)
                by_night[night].append(row)
        return _folds_of(by_series.values()), _folds_of(by_night.values())

    def _night_of_change(self, time_s: float) -> int | None:
        """A number for the autumn change of clocks within hours of this time, if there is one."""
        before, after = (
            datetime.fromtimestamp(time_s + hours * HOUR_S, self._zone) for hours in (-3, 3)
        )
        return before.year if before.utcoffset() > after.utcoffset() else None  # type: ignore[operator]


def _folds_of(sequences: Iterable[list[tuple[int, float, bool]]]) -> Folds:
    settled = (_settle(rows) or _settle(rows[::-1]) for rows in sequences)
    return {line: fold for folds in settled for line, fold in folds.items()}


def _settle(rows: list[tuple[int, float, bool]]) -> Folds:
    """Folds for rows (line, earliest time, whether repeated), if they are in order of time."""
    repeated = [(line, time_s) for line, time_s, is_repeated in rows if is_repeated]
    if not repeated:
        return {}
    back = [i for i, (a, b) in enumerate(pairwise(repeated), 1) if b[1] < a[1]]
    others_s = [time_s for _, time_s, is_repeated in rows if not is_repeated]
    before = any(time_s < repeated[0][1] for time_s in others_s)
    after = any(time_s > repeated[0][1] for time_s in others_s)
    if len(back) == 1:
        second_from = back[0]
    elif before and after and len(repeated) == 2 and repeated[0][1] == repeated[1][1]:
        second_from = 1  # hourly data
    elif not back and before != after:
        second_from = len(repeated) if before else 0  # the file ends or starts in this hour
    else:
        return {}
    folds = {line: int(i >= second_from) for i, (line, _) in enumerate(repeated)}
    times_s = [time_s + HOUR_S * folds.get(line, 0) for line, time_s, _ in rows]
    return folds if times_s == sorted(times_s) else {}

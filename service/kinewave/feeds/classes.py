"""One reading for all vehicles, from the values of each class of vehicle."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from kinewave.feeds.account import CLASSES, NO_VEHICLES, OF_ONE_CLASS
from kinewave.feeds.decode import RANGES
from kinewave.feeds.reading import Deliveries, Delivery, Reading
from kinewave.feeds.records import LoopReading, count_of_values

INCOMPLETE = "of vehicle classes that do not cover all traffic"
_ALL_VEHICLES = ("all", "any", "anyvehicle", "all vehicles", "total", "sum")
# A mean speed that leaves out more of the vehicles than this is some class's, not the traffic's.
_MOST_UNTIMED_SHARE = 0.2
_SECTIONS_HELD = 200_000

_Row = tuple[str | None, LoopReading, float | None]  # its class, values and time of receipt


def mean_of_classes(classes: Sequence[tuple[float | None, float | None]]) -> float | None:
    """From each class's mean and its number of vehicles, either of which may be unknown."""
    classes = [(mean, vehicles) for mean, vehicles in classes if vehicles != 0]
    if any(vehicles is None for _, vehicles in classes):
        classes = [(mean, 1) for mean, _ in classes]
    timed = [(mean, vehicles or 0) for mean, vehicles in classes if mean is not None]
    covered = sum(vehicles for _, vehicles in timed)
    if not timed or covered < (1 - _MOST_UNTIMED_SHARE) * sum(n or 0 for _, n in classes):
        return None
    return round(sum(mean * vehicles for mean, vehicles in timed) / covered, 3)


def is_all_vehicles(vehicle_class: str | None) -> bool:
    return (vehicle_class or "").lower() in _ALL_VEHICLES


class ClassSums:
    """Gathers a table's rows by detector, lane, period and revision, in any order."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._held: dict[tuple[object, ...], list[_Row]] = {}

    def add(self, vehicle_class: str | None, row: LoopReading, received_s: float | None) -> None:
        key = row.time_s, row.detector_id, row.lane, row.period_s, row.revision
        self._held.setdefault(key, []).append((vehicle_class, row, received_s))

    def overflow(self) -> Deliveries:
        return self._release(_SECTIONS_HELD // 2 if len(self._held) > _SECTIONS_HELD else 0)

    def rest(self) -> Deliveries:
        return self._release(len(self._held))

    def _release(self, count: int) -> Deliveries:
        for key in list(islice(self._held, count)):
            yield from self._sum(self._held.pop(key))

    def _sum(self, rows: list[_Row]) -> Iterator[Delivery]:
        # A row that is there twice counts once, if it says which class it is.
        once = {
            (name, row) if name else place: (name, row) for place, (name, row, _) in enumerate(rows)
        }
        named = [name for name, _ in once.values() if name]
        if len(set(named)) < len(named):
            self._reading.stop(
                f"{rows[0][1].detector_id!r} has rows that differ for one class, lane and time; "
                "name the column that tells them apart as lane, or choose among them with [keep]"
            )
        self._reading.merge(
            "repeated rows", _values(x for _, x, _ in rows) - _values(x for _, x in once.values())
        )
        totals = [row for name, row in once.values() if is_all_vehicles(name)]
        classes = [row for name, row in once.values() if not is_all_vehicles(name)]
        total = totals[0] if totals else LoopReading(0, "")
        self._reading.drop(OF_ONE_CLASS, _values(totals[1:]))
        flows = [row.flow_vph for row in classes]
        speeds = [row.speed_kmh for row in classes]
        if any(flow is not None for flow in flows):
            self._reading.drop(
                NO_VEHICLES,
                sum(q == 0 and v is not None for q, v in zip(flows, speeds, strict=True)),
            )
            speeds = [None if q == 0 else v for q, v in zip(flows, speeds, strict=True)]
        occupancies = [row.occupancy_pct for row in classes]
        values = (
            self._choose(total.flow_vph, _sum_of(flows, "flow_vph"), flows),
            self._choose(
                total.speed_kmh,
                mean_of_classes([(v or None, q) for v, q in zip(speeds, flows, strict=True)]),
                speeds,
            ),
            self._choose(total.occupancy_pct, _occupancy_pct(occupancies), occupancies),
        )
        if values != (None, None, None):
            first = rows[0][1]
            received_s = max((x for _, _, x in rows if x is not None), default=None)
            record = LoopReading(
                first.time_s, first.detector_id, *values, first.period_s, first.lane, first.revision
            )
            yield record, received_s

    def _choose(
        self, total: float | None, joined: float | None, parts: list[float | None]
    ) -> float | None:
        count = len(parts) - parts.count(None)
        if total is not None:
            self._reading.drop(OF_ONE_CLASS, count)
            return total
        if joined is None:
            self._reading.drop(INCOMPLETE, count)
        else:
            self._reading.merge(CLASSES, count - 1)
        return joined


def _values(rows: Iterable[LoopReading]) -> int:
    return sum(map(count_of_values, rows))


def _sum_of(parts: list[float | None], name: str) -> float | None:
    total = round(sum(part or 0 for part in parts), 6)
    return total if parts and None not in parts and total <= RANGES[name][1] else None


def _occupancy_pct(parts: list[float | None]) -> float | None:
    """Many tables repeat the lane's occupancy in each class's row, or give it in one."""
    given = [part for part in parts if part is not None]
    return given[0] if len(set(given)) == 1 else _sum_of(parts, "occupancy_pct")

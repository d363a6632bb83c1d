"""A simulation's folder: the inputs that a centre would get, and the truth that it would not."""

import gzip
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kinewave.feeds.records import LoopReading, TravelTime
from kinewave.road.grid import Grid
from kinewave.tables.times import format_time
from kinewave.tables.writer import CsvWriter
from kinewave.traffic.field import Traffic
from kinewave_replay.synthetic.conditions import Incident
from kinewave_replay.synthetic.sensors import Delivery, DetectorFault

SITE, LOOPS, MATCHES, PROBES = "site", "loops.csv.gz", "travel_times.csv.gz", "probes.csv.gz"
TRUTH, TRIPS = "truth.parquet", "truth_travel_times.csv"
INCIDENTS, FAULTS = "truth_incidents.csv", "truth_faults.csv"
VERSION_KEY, VERSION = b"kinewave_truth_version", b"1"

_TRUTH_SCHEMA = pa.schema(
    {
        "time": pa.timestamp("ms", "UTC"),
        "link_id": pa.string(),
        "from_km": pa.float64(),
        "to_km": pa.float64(),
        "speed_kmh": pa.float32(),
        "flow_vph": pa.float32(),
        "density_vpkm": pa.float32(),
    },
    metadata={VERSION_KEY: VERSION},
)
_ROWS_PER_GROUP = 200_000
_time_text = lru_cache(maxsize=4096)(format_time)


def write_truth(folder: Path, grid: Grid, steps: Iterable[Traffic]) -> None:
    places = [pa.array(values) for values in (grid.link_ids, grid.from_km, grid.to_km)]
    with pq.ParquetWriter(folder / TRUTH, _TRUTH_SCHEMA, compression="zstd") as writer:
        held = []
        for traffic in steps:
            times_ms = np.full(grid.cell_count, 1000 * traffic.time_s)
            values = (traffic.speed_kmh, traffic.flow_vph, traffic.density_vpkm)
            held.append(pa.table([times_ms, *places, *values], schema=_TRUTH_SCHEMA))
            if len(held) * grid.cell_count >= _ROWS_PER_GROUP:
                writer.write_table(pa.concat_tables(held))
                held = []
        if held:
            writer.write_table(pa.concat_tables(held))


def write_trips(folder: Path, trips: Iterable[tuple[str, int, float]]) -> None:
    with _table(folder / TRIPS, "departure,route_id,travel_time_s") as table:
        table.write_all(
            (_time_text(departure_s), route_id, round(travel_time_s, 1))
            for route_id, departure_s, travel_time_s in sorted(trips)
        )


def write_mishaps(
    folder: Path, incidents: Sequence[Incident], faults: Sequence[DetectorFault]
) -> None:
    with _table(folder / INCIDENTS, "start,end,link_id,position_km,capacity_lost_pct") as table:
        for incident in incidents:
            times = map(_time_text, (incident.start_s, incident.end_s))
            place = incident.link_id, incident.position_km
            table.write((*times, *place, round(100 * incident.capacity_lost)))
    with _table(folder / FAULTS, "start,end,detector_id,kind") as table:
        for fault in faults:
            times = map(_time_text, (fault.start_s, fault.end_s))
            table.write((*times, fault.detector_id, fault.kind))


class InputFiles(ExitStack):
    """The files of each kind of measurement, open for as long as the `with` lasts."""

    def __init__(self, folder: Path, with_matches: bool, with_probes: bool = False) -> None:
        super().__init__()
        columns = "time,detector_id,lane,period_s,flow_vph,speed_kmh,occupancy_pct,received"
        self._loops = self.enter_context(_table(folder / LOOPS, columns))
        if with_matches:
            columns = "time,route_id,travel_time_s,received"
            self._matches = self.enter_context(_table(folder / MATCHES, columns))
        if with_probes:
            columns = "time,link_id,from_km,to_km,speed_kmh,received"
            self._probes = self.enter_context(_table(folder / PROBES, columns))

    def write(self, deliveries: Iterable[Delivery]) -> None:
        for record, received_s in deliveries:
            time, received = _time_text(record.time_s), _time_text(received_s)
            if isinstance(record, LoopReading):
                source = record.detector_id, record.lane, record.period_s
                values = record.flow_vph, record.speed_kmh, record.occupancy_pct
                self._loops.write((time, *source, *values, received))
            elif isinstance(record, TravelTime):
                self._matches.write((time, record.route_id, record.travel_time_s, received))
            else:
                place = record.link_id, record.from_km, record.to_km
                self._probes.write((time, *place, record.speed_kmh, received))


@contextmanager
def _table(path: Path, header: str) -> Iterator[CsvWriter]:
    with (
        gzip.open(path, "xt", compresslevel=3, encoding="utf-8", newline="")
        if path.suffix == ".gz"
        else path.open("x", encoding="utf-8", newline="")
    ) as file:
        yield CsvWriter(file, header.split(","), line_end="\n")

"""Writes examples/export.csv.gz: two simulated hours, in the form of an NDW export."""

import gzip
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from kinewave.road.corridor import build_corridor
from kinewave.road.network import Settings
from kinewave_replay.synthetic.conditions import Conditions, Incident
from kinewave_replay.synthetic.sensors import Sensing
from kinewave_replay.synthetic.simulation import simulate_records

ZONE = ZoneInfo("Europe/Amsterdam")
START_S = int(datetime(2026, 3, 2, 6, 30, tzinfo=ZONE).timestamp())
HEADER = (
    "start_meetperiode;eind_meetperiode;naam_meetlocatie_mst;rijstrook_rijbaan;"
    "voertuigcategorie;gem_intensiteit;gem_snelheid"
)


def main():
    detectors = [(f"0131hrr{post:04}ra", post / 10, 3) for post in range(107, 163, 5)]
    blockage = Incident("main", 15.0, START_S + 6300, START_S + 7500, capacity_lost=0.6)
    sensing = Sensing(by_lane=True, missing_share=0, latency_s=0, late_share=0)
    site, lines = build_corridor(detectors, [], Settings()), [HEADER]
    for x, _ in simulate_records(site, START_S, 120, Conditions(incidents=(blockage,)), sensing):
        times = (f"{datetime.fromtimestamp(s, ZONE):%F %T}" for s in (x.time_s - 60, x.time_s))
        values = (str(round(-1 if y is None else y)) for y in (x.flow_vph, x.speed_kmh))
        lines.append(";".join([*times, x.detector_id, f"lane{x.lane}", "anyVehicle", *values]))
    packed = gzip.compress("\n".join([*lines, ""]).encode(), mtime=0)
    (Path(__file__).parents[2] / "examples" / "export.csv.gz").write_bytes(packed)


if __name__ == "__main__":
    main()

"""How fast feeds are read: a national DATEX II minute against a bare parse, and a day of CSV.

    python benchmarks/feeds.py [MEASURED SITE_TABLE]

With no files, it makes a minute and a site table as large as those of the Netherlands.
It exits with status 1 if the minute takes over 300 MB, or over twice the time of the bare parse.
"""

import gzip
import json
import logging
import random
import resource
import subprocess
import sys
import time
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

from lxml import etree

SITES, LANES = 17_000, (1, 2, 2)  # with three length classes at every other site
REPEATS = 5
_ROOT = (
    '<d2LogicalModel xmlns="http://datex2.eu/schema/2/2_0" '
    'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"><payloadPublication xsi:type="{}">'
)
_END = "</payloadPublication></d2LogicalModel>"
_ANY = "<vehicleType>anyVehicle</vehicleType>"
_CLASS = (
    "<lengthCharacteristic><comparisonOperator>lessThan</comparisonOperator>"
    "<vehicleLength>5.6</vehicleLength></lengthCharacteristic>"
)


def _indices(site):
    classes = [_CLASS] * 3 * (site % 2) + [_ANY]
    slots = [
        (lane, kind, vehicles)
        for lane in range(1, LANES[site % 3] + 1)
        for kind in ("Flow", "Speed")
        for vehicles in classes
    ]
    return enumerate(slots, 1)


def write_site_table(path):
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write(_ROOT.format("MeasurementSiteTablePublication"))
        file.write('<measurementSiteTable id="NDW01_MT" version="1">')
        for site in range(SITES):
            file.write(f'<measurementSiteRecord id="site{site}" version="1">')
            for index, (lane, kind, vehicles) in _indices(site):
                file.write(
                    f'<measurementSpecificCharacteristics index="{index}">'
                    "<measurementSpecificCharacteristics><accuracy>95</accuracy>"
                    f"<period>60</period><specificLane>lane{lane}</specificLane>"
                    f"<specificMeasurementValueType>traffic{kind}</specificMeasurementValueType>"
                    f"<specificVehicleCharacteristics>{vehicles}</specificVehicleCharacteristics>"
                    "</measurementSpecificCharacteristics></measurementSpecificCharacteristics>"
                )
            file.write("</measurementSiteRecord>")
        file.write("</measurementSiteTable>" + _END)


def write_minute(path):
    rng = random.Random(0)
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write(_ROOT.format("MeasuredDataPublication"))
        file.write('<measurementSiteTableReference id="NDW01_MT" version="1"/>')
        for site in range(SITES):
            parts = [
                f'<siteMeasurements>|<measurementSiteReference id="site{site}" version="1"/>',
                "<measurementTimeDefault>2024-07-09T11:00:00Z</measurementTimeDefault>",
            ]
            for index, (_, kind, _) in _indices(site):
                value = (
                    f"<vehicleFlow>|<vehicleFlowRate>{60 * rng.randrange(35)}</vehicleFlowRate>|"
                    "</vehicleFlow>"
                    if kind == "Flow"
                    else '<averageVehicleSpeed numberOfInputValuesUsed="9">|'
                    f"<speed>{rng.randrange(20, 130)}</speed>|</averageVehicleSpeed>"
                )
                parts.append(
                    f'<measuredValue index="{index}">|<measuredValue>|'
                    f'<basicData xsi:type="Traffic{kind}">|{value}|</basicData>|</measuredValue>|'
                    "</measuredValue>"
                )
            indented = "|".join([*parts, "</siteMeasurements>|"]).replace("|", "\n" + " " * 28)
            file.write(indented)
        file.write(_END)


def write_day(path):
    rng = random.Random(0)
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write("time,detector_id,flow_vph,speed_kmh,occupancy_pct\n")
        for minute in range(1440):
            file.writelines(
                f"2024-07-09T{minute // 60:02}:{minute % 60:02}:00Z,site{site},"
                f"{60 * rng.randrange(100)},{rng.uniform(20, 130):.1f},{rng.uniform(1, 40):.1f}\n"
                for site in range(590)
            )


def _site(ids):
    from kinewave.road.network import Detector, Link, Site

    return Site((Link("main", "a", "b", 1),), tuple(Detector(each, "main", 0) for each in ids))


def _timed(job):
    started = time.process_time()
    result = job()
    return time.process_time() - started, result


def bare_parse(path, name):
    """The usual streaming loop, which looks at nothing."""
    with path.open("rb") as raw:
        file = gzip.open(raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw  # noqa: SIM115
        for _, element in etree.iterparse(file, tag="{*}" + name):
            element.clear()
            while element.getprevious() is not None:
                del element.getparent()[0]


def measure_datex(measured, table):
    """Run in a process of its own, so that the peak memory is the reader's."""
    from kinewave.feeds.detectors import read_detector_file
    from kinewave.feeds.files import read_files

    site = _site(detector.detector_id for detector in read_detector_file(table))

    def read():
        return len(list(read_files([table, measured], site)))

    first_s, records = _timed(read)
    pairs = [
        (_timed(read)[0], _timed(lambda: bare_parse(measured, "siteMeasurements"))[0])
        for _ in range(REPEATS)
    ]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "records": records,
        "first_s": first_s,
        "read_s": min(read_s for read_s, _ in pairs),
        "bare_s": min(bare_s for _, bare_s in pairs),
        "bare_table_s": _timed(lambda: bare_parse(table, "measurementSiteRecord"))[0],
        "peak_mb": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    }


def report_minute(measured, table):
    from kinewave.tables.source import open_bytes

    command = [sys.executable, __file__, "--measure", measured, table]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    with open_bytes(measured) as stream:
        size_mb = sum(map(len, iter(lambda: stream.read(2**20), b""))) / 1e6
    ratio = found["read_s"] / found["bare_s"]
    both_s = found["bare_s"] + found["bare_table_s"]
    print(f"DATEX II minute of {size_mb:.0f} MB, {found['records']:,} records (CPU time)")
    print(f"  read {found['read_s']:.2f} s, bare parse {found['bare_s']:.2f} s: {ratio:.2f} times")
    print(
        f"  the first, with its site table {found['first_s']:.2f} s, "
        f"bare parse of both {both_s:.2f} s: {found['first_s'] / both_s:.2f} times"
    )
    print(f"  peak memory {found['peak_mb']:.0f} MB")
    return ratio <= 2 and found["peak_mb"] < 300


def report_day(day):
    """The same readings as CSV, as Parquet and as messages."""
    import msgspec
    from pyarrow import csv, parquet

    from kinewave.feeds.decode import decode_record, encode_record
    from kinewave.feeds.files import read_files
    from kinewave.tables.json_text import parse_json

    site = _site(f"site{number}" for number in range(590))
    columnar = day.with_name("day.parquet")
    parquet.write_table(csv.read_csv(day), columnar)
    for name, path in (("Gzipped CSV", day), ("Parquet", columnar)):
        day_s, count = _timed(lambda path=path: sum(1 for _ in read_files([path], site)))
        print(f"{name} of {count:,} readings: {day_s:.2f} s")
    records = islice(read_files([day], site), 100_000)
    messages = [msgspec.json.encode(encode_record(record)) for record, _ in records]
    zone = ZoneInfo("UTC")
    decode_s, _ = _timed(lambda: [decode_record(parse_json(message), zone) for message in messages])
    print(f"Decoding a message: {decode_s / len(messages) * 1e6:.1f} microseconds")


def main(arguments):
    logging.disable(logging.WARNING)
    if arguments[:1] == ["--measure"]:
        print(json.dumps(measure_datex(*map(Path, arguments[1:]))))
        return 0
    with TemporaryDirectory() as folder:
        measured, table, day = (Path(folder, name) for name in ("m.xml.gz", "t.xml.gz", "d.csv.gz"))
        if arguments:
            measured, table = map(Path, arguments)
        else:
            write_minute(measured)
            write_site_table(table)
        write_day(day)
        is_within_limits = report_minute(measured, table)
        report_day(day)
        return 0 if is_within_limits else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Record what a release stores, on invented traffic. Run it once for each release:

    git worktree add ../release COMMIT
    python tests/released/record.py ../release tests/released/stored/VERSION

It adds the archives that the folder lacks, and changes none. It drives that release from outside,
as its users do, and imports nothing of Kinewave.
"""

import argparse
import asyncio
import base64
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from time import sleep

import redis
from aiokafka import AIOKafkaConsumer, TopicPartition

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import servers
from support.processes import Served
from support.publisher import publisher
from support.released import simulated_records

START = datetime.fromisoformat("2026-03-02T06:00:00Z")
STOP_MINUTE, LAST_MINUTE = 47, 80  # The archive closes the hour of the upgrade.
SILENT, SILENT_MINUTES = "d1", (20, 55)
LATE, LATE_MINUTE = "d2", 44
EARLIER_DAY = "2026-02-27"
PREFIX = "released"
TOPICS = "loops travel-times events regions estimates forecasts alerts rejected".split()  # noqa: SIM905

CORRIDOR = {
    "detectors.csv": "detector_id,position_km,lanes\n"
    + "".join(f"d{n},{n / 2},3\n" for n in range(7)),
    "routes.csv": "route_id,from_km,to_km\nall,0,3\n",
}
NETWORK = {
    "site.toml": 'format_version = 1\ntimezone = "Europe/Amsterdam"\nmembers = 6\n'
    "unmapped_ramps = false\n",
    "links.csv": "link_id,from_node,to_node,length_km,lanes,free_speed_kmh,is_ramp,name,geometry\n"
    'main,a,b,3,3,110,0,Ring Süd,"LINESTRING (4 52, 4 52.027)"\n'
    'on,b,c,3,3,100,0,Ring Süd,"LINESTRING (4 52.027, 4 52.054)"\n'
    '\'007,b,x,0.3,1,70,1,,"LINESTRING (4 52.027, 4.003 52.029)"\n',
    "detectors.csv": "detector_id,link_id,position_km,lanes\n"
    + "".join(f"d{n},main,{n / 2},3\n" for n in range(6))
    + "".join(f"e{n},on,{n},3\n" for n in range(3)),
    "routes.csv": "route_id,link_ids\nall,main on\n",
    "turns.csv": "from_link_id,to_link_id,fraction\nmain,on,0.85\nmain,'007,\n",
}
MAPPING = """files = "export.csv"
version = 1
timezone = "Europe/Amsterdam"
time_marks = "start"
date_order = "day-first"
decimal_mark = ","
lookup = { file = "loops.csv", key = "loop" }

[columns]
time = { column = ["day", "start"] }
detector_id = "station"
period_s = { value = 60 }
flow_vph = { column = "count", unit = "count" }
speed_kmh = { column = "mph", unit = "mph" }

[skip]
status = ["bad"]
"""
MAPPED = {
    "mapping.toml": MAPPING,
    "loops.csv": "loop;station\n1;d0\n2;d1\n",
    "export.csv": "day;start;loop;count;mph;status\n02-03-2026;07:00;1;50;62,5;ok\n"
    "02-03-2026;07:00;2;40;50;ok\n02-03-2026;07:01;2;0;0;bad\n",
}


def minute(number):
    return (START + timedelta(minutes=number)).strftime("%Y-%m-%dT%H:%M:%SZ")


def kinewave(*arguments, check=True):
    command = [sys.executable, "-m", "kinewave", *map(str, arguments)]
    return subprocess.run(command, check=check, stdout=subprocess.PIPE, text=True).stdout


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return folder


def corridor(work, folder, method):
    given = write(work / "corridor", CORRIDOR)
    kinewave(
        *("init", "corridor", given / "detectors.csv", "--routes", given / "routes.csv"),
        *("--timezone", "Europe/Amsterdam", "--out", folder),
    )
    settings = (folder / "site.toml").read_text().replace('"denkf"', f'"{method}"')
    return write(folder, {"site.toml": settings.replace("members = 64", "members = 8")})


def traffic(site, out):
    """Records from before and after the upgrade. A blockage and a silence span it."""
    blockage = {"time": minute(0), "event_id": "crash", "kind": "lane_closure", "lanes": 2}
    blockage |= {"link_id": "main", "from_km": 2.2, "to_km": 2.3}
    events = write(out.parent, {"true.json": [blockage | {"start": minute(36), "end": minute(52)}]})
    kinewave(
        *("simulate", site, "--out", out, "--start", minute(0), "--minutes", LAST_MINUTE),
        *("--profile", "busy", "--demand", 0.7, "--incidents", 0, "--late", 0, "--missing", 0),
        *("--events", events / "true.json"),
    )
    before, after = [], []
    for record in simulated_records(out):
        source, time = record.get("detector_id"), record["time"]
        if source == SILENT and minute(SILENT_MINUTES[0]) < time < minute(SILENT_MINUTES[1]):
            continue
        is_late = (source, time) == (LATE, minute(LATE_MINUTE))
        (after if is_late or time > minute(STOP_MINUTE) else before).append(record)
    return before, after


def serve_until_the_upgrade(served, records):
    """What the release answers about its past, by path."""
    served.wait_until_ready()
    limit = {"event_id": "fog", "kind": "speed_limit", "link_id": "main", "speed_limit_kmh": 90}
    early = [record for record in records if record["time"] <= minute(10)]
    for posted, number in ((early, 10), (records[len(early) :], STOP_MINUTE)):
        served.post("/v1/readings", [*posted, {"time": "noon"}]).raise_for_status()
        served.wait_until(lambda n=number: served.get("/v1/status").json()["time"] == minute(n))
        if posted is early:
            served.post("/v1/events", limit | {"to_km": 0.3}).raise_for_status()
    served.wait_until(lambda: served.metric("kinewave_records_accepted_total") == len(records))
    span = f"from={minute(0)}&to={minute(STOP_MINUTE)}"
    paths = [f"/v1/{name}?{span}" for name in ("alerts", "events", "detectors/d2/readings")]
    paths += [f"/v1/history?{span}", "/v1/skill", "/v1/network", "/v1/routes"]
    for time in (minute(5), minute(STOP_MINUTE)):
        names = ("estimates", "forecasts", "detectors", "queues", "routes/all/travel-times")
        paths += [f"/v1/{name}?time={time}" for name in names]
    answers = {path: served.get(path).raise_for_status().json() for path in paths}
    assert served.terminate() == 0
    return answers


def record_service(work, folder, dump_servers=lambda: None, **settings):
    before, after = traffic(folder / "site", work / f"{folder.name}-simulated")
    settings |= {"clock": "data", "history_hours": 0.25}
    with Served(folder / "site", data=folder / "data", **settings) as served:
        answers = serve_until_the_upgrade(served, before)
    kept = {name: x for name, x in settings.items() if name not in ("kafka", "redis", "prefix")}
    write(folder, {"answers.json": answers, "later.json": after, "settings.json": kept})
    dump_servers()

    # What the release itself makes of the later records.
    data = shutil.copytree(folder / "data", work / "data")
    with Served(folder / "site", data=data, **settings) as served:
        served.wait_until_ready()
        served.post("/v1/readings", after).raise_for_status()
        served.wait_until(lambda: served.get("/v1/status").json()["time"] == minute(LAST_MINUTE))
        steps = served.get(f"/v1/history?from={minute(0)}&to={minute(LAST_MINUTE)}").json()["steps"]
    speeds_kmh = [[row["speed_kmh"] for row in step["segments"]] for step in steps]
    write(folder, {"speeds_kmh.json": speeds_kmh})


def record_embedded(work, folder, method):
    site = corridor(work, folder / "site", method)
    if method == "denkf":
        history = work / "history"
        kinewave(
            *("simulate", site, "--out", history, "--start", "2026-02-23T00:00:00"),
            *("--minutes", 3 * 1440, "--profile", "daily", "--incidents", 0),
        )
        kinewave("calibrate", site, history / "loops.csv.gz", history / "travel_times.csv.gz")
    record_service(work, folder)


def _text(value):
    return value and base64.b64encode(value).decode()


async def dump_topics(address):
    """For each topic, each partition's keys and values."""
    dumped = {}
    for topic in TOPICS:
        name = f"{PREFIX}.{topic}"
        async with AIOKafkaConsumer(bootstrap_servers=address) as consumer:
            await consumer.end_offsets([TopicPartition(name, 0)])
            dumped[topic] = []
            for number in sorted(consumer.partitions_for_topic(name)):
                consumer.assign([partition := TopicPartition(name, number)])
                consumer.seek(partition, 0)
                end = (await consumer.end_offsets([partition]))[partition]
                messages = [await consumer.getone(partition) for _ in range(end)]
                dumped[topic].append([[_text(x.key), _text(x.value)] for x in messages])
    return dumped


def dump_redis(url):
    with redis.Redis.from_url(url) as client:
        return {
            key.decode().removeprefix(f"{PREFIX}:"): {
                name.decode(): _text(value) for name, value in client.hgetall(key).items()
            }
            for key in client.scan_iter()
        }


@contextmanager
def on_servers(work, folder):
    """Gives the settings for Kafka and Redis, and a function that dumps both into the folder."""
    with servers.Kafka(work / "kafka") as kafka, servers.Redis(work / "redis") as store:

        def dump():
            topics = asyncio.run(dump_topics(kafka.address))
            write(folder, {"redis.json": dump_redis(store.url), "topics.json": topics})

        yield {"kafka": kafka.address, "redis": store.url, "prefix": PREFIX}, dump


def record_kafka_and_redis(work, folder):
    write(folder / "site", NETWORK)
    with on_servers(work, folder) as (settings, dump):
        record_service(work, folder, dump, region_segments=40, **settings)


def feed(served, records):
    total = served.metric("kinewave_records_accepted_total") + len(records)
    last = max(record["time"] for record in records if "detector_id" in record)
    served.post("/v1/readings", records).raise_for_status()
    served.wait_until(lambda: served.metric("kinewave_records_accepted_total") == total)
    served.wait_until(lambda: served.get("/v1/status").json()["time"] == last)


def operate(served):
    """What a control room leaves: plans in each state, and alerts with each kind of response."""

    def act(method, path, body=None, user="Zoë"):
        """It waits for the store, since a release may decide the next action from there."""
        headers, before = {"X-User": user.encode()}, served.get("/v1/status").json()
        answer = served.http.request(method, served.url + path, json=body, headers=headers)
        assert answer.is_success, answer.text
        version = before["events_version"]
        served.wait_until(lambda: served.get("/v1/status").json()["events_version"] != version)
        sleep(1)  # An action may be several entries.

    limit = {"kind": "speed_limit", "link_id": "main", "to_km": 1, "speed_limit_kmh": 80}
    works = {"kind": "lane_closure", "link_id": "main", "from_km": 2.8, "lanes": 1}
    works |= {"starts_after_s": 3600, "lasts_s": 1800, "description": "Sweeping"}
    for name in ("in force", "withdrawn", "replaced", "deleted"):
        act("PUT", f"/v1/plans/{name}", {"events": [limit, works]})
    act("PUT", "/v1/plans/replaced", {"events": [works]}, "desk 2")
    act("DELETE", "/v1/plans/deleted")
    for path in ("withdrawn/apply", "withdrawn/withdraw", "in force/apply"):
        act("POST", f"/v1/plans/{path}")
    alerts = {x["kind"]: x["alert_id"] for x in served.get("/v1/alerts").json()["alerts"]}
    incident = f"/v1/alerts/{alerts['incident']}"
    act("POST", f"{incident}/acknowledge")
    act("POST", f"{incident}/notes", {"note": "Police are there"}, "desk 2")
    act("POST", f"{incident}/confirm", {"lanes": 1, "end": minute(60)})
    act("POST", f"{incident}/confirm", {"lanes": 2, "end": minute(70), "note": "A lorry"})
    act("POST", f"/v1/alerts/{alerts['detector_fault']}/dismiss", {"note": "Being repaired"})
    return [f"/v1/alerts/{name}" for name in alerts.values()]


def record_operations(work, folder, dump_servers=lambda: None, **addresses):
    """Operators' actions, a backup with them, and the summary of a day that has expired."""
    site, archive = corridor(work, folder / "site", "denkf"), folder / "data/archive"
    before, after = traffic(site, work / "simulated")
    earlier = [x | {"time": EARLIER_DAY + x["time"][10:]} for x in before]
    settings = {"clock": "data", "history_hours": 0.25, "user_header": "X-User"}
    days = f"from={EARLIER_DAY}&to={EARLIER_DAY}"
    with Served(site, data=folder / "data", **settings, **addresses) as served:
        served.wait_until_ready()
        feed(served, earlier)
        feed(served, before)
        paths = operate(served)
        served.wait_until((archive / f"summaries/{START.date()}.npz").exists, "the summaries")
        shutil.rmtree(archive / EARLIER_DAY)  # as after archive_days
        paths += ["/v1/plans", "/v1/events", "/v1/event-changes", "/v1/alerts"]
        paths += [f"/v1/{name}?{days}" for name in ("delay", "reliability", "bottlenecks")]
        paths.append(f"/v1/typical-day?{days}&link_id=main&position_km=2")
        paths.append(f"/v1/estimates?time={minute(STOP_MINUTE)}")
        answers = {path: served.get(path).raise_for_status().json() for path in paths}
        flags = [word for name, x in addresses.items() for word in (f"--{name}", x)]
        kinewave("backup", site, "--out", folder / "backup", "--data", folder / "data", *flags)
        assert served.terminate() == 0
    write(folder, {"answers.json": answers, "later.json": after, "settings.json": settings})
    dump_servers()


def record_operations_on_servers(work, folder):
    with on_servers(work, folder) as (addresses, dump):
        record_operations(work, folder, dump, **addresses)


def record_files(work, folder):
    """A run with its truth, a mapping, and the database of a feed whose service went down."""
    site = corridor(work, folder / "site", "denkf")
    truth = folder / "simulated"
    kinewave("simulate", site, "--out", truth, "--start", minute(0), "--minutes", 40)
    inputs = truth / "loops.csv.gz", truth / "travel_times.csv.gz"
    kinewave("replay", site, *inputs, "--out", folder / "run", "--no-report")
    write(folder, {"score.json": kinewave("score", folder / "run", truth, "--json")})
    write(folder / "mapped", MAPPED)
    rows = ["time,detector_id,flow_vph\n", *(f"{minute(n)},d0,{n}00\n" for n in (1, 2))]
    os.environ["KINEWAVE_API_KEY"] = "secret"
    with publisher() as server:
        server.pages["/"] = "".join(rows[:2])
        command = ("feed", site, server.url, "--service", server.url, "--once")
        kinewave(*command, "--state", folder / "feed.sqlite")
        server.pages["/"], server.is_down = "".join(rows), True
        kinewave(*command, "--state", folder / "feed.sqlite", check=False)
        write(folder, {"feed.json": {"url": server.url, "page": server.pages["/"]}})


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="of the release")
    parser.add_argument("out", type=Path, help="the release's folder")
    arguments = parser.parse_args()
    packages = (arguments.checkout.resolve() / name for name in ("service", "replay"))
    os.environ["PYTHONPATH"] = os.pathsep.join(map(str, packages))
    arguments.out.mkdir(parents=True, exist_ok=True)
    recorders = {"files": record_files, "kafka-and-redis": record_kafka_and_redis} | {
        f"embedded-{method}": lambda *folders, method=method: record_embedded(*folders, method)
        for method in ("denkf", "ukf", "ekf")
    }
    recorders["operations-embedded"] = record_operations
    recorders["operations-kafka-and-redis"] = record_operations_on_servers
    for name, record in recorders.items():
        if (file := arguments.out / f"{name}.tar.xz").exists():
            continue
        with tempfile.TemporaryDirectory() as scratch:
            record(Path(scratch, "work"), Path(scratch, name))
            with tarfile.open(file, "w:xz") as archive:
                archive.add(Path(scratch, name), ".", filter=_anonymous)


if __name__ == "__main__":
    main()

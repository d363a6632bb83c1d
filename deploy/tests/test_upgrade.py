"""Each release's real processes are replaced by today's, while an incident is open."""

import compileall
import io
import json
import math
import os
import signal
import subprocess
import tarfile
from datetime import datetime, timedelta

import pytest
from containers import PROJECT, manifests

from support import servers
from support.released import RELEASES, simulated_records, unpacked

COMMITS = ["0a135ba", "602d3ee"]
START = datetime.fromisoformat("2026-03-02T06:00:00Z")
BLOCKED_MINUTE, ALERTED_MINUTE, LAST_MINUTE = 36, 44, 70
REGIONS, KEY = 2, "key-that-writes"
SCREEN = ["status", "estimates", "forecasts", "alerts", "events", "queues", "detectors"]


def minute(number):
    return (START + timedelta(minutes=number)).strftime("%Y-%m-%dT%H:%M:%SZ")


@pytest.fixture(scope="module", params=COMMITS)
def old_code(request, tmp_path_factory):
    """The environment in which the image runs that commit in place of its own code."""
    command = ["git", "archive", request.param, "service", "replay"]
    done = subprocess.run(command, cwd=PROJECT, capture_output=True)
    if done.returncode:
        pytest.skip(f"this checkout lacks commit {request.param}; try `git fetch --unshallow`")
    folder = tmp_path_factory.mktemp(request.param)
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extraction_filter = lambda member, path: member  # They are our own files.
        archive.extractall(folder)
    compileall.compile_dir(folder, quiet=1)  # as pip would
    return {"PYTHONPATH": os.pathsep.join(str(folder / x) for x in ("service", "replay"))}


@pytest.fixture(scope="module")
def addresses(tmp_path_factory):
    folder = tmp_path_factory.mktemp("servers")
    with servers.Kafka(folder / "kafka") as kafka, servers.Redis(folder / "redis") as store:
        yield {"KINEWAVE_KAFKA": kafka.address, "KINEWAVE_REDIS": store.url}


@pytest.fixture(scope="module")
def road(image, tmp_path_factory):
    """A site that every release reads, and its records with a blockage that lasts."""
    folder = unpacked(RELEASES[0], "kafka-and-redis", tmp_path_factory.mktemp("road"))
    crash = {"time": minute(0), "event_id": "crash", "kind": "lane_closure", "lanes": 2}
    crash |= {"link_id": "main", "from_km": 2.2, "to_km": 2.3, "start": minute(BLOCKED_MINUTE)}
    (folder / "true.json").write_text(json.dumps([crash]))
    command = [image.moved("/opt/kinewave/bin/kinewave"), "simulate", "site", "--out", "made"]
    command += ["--start", minute(0), "--minutes", str(LAST_MINUTE), "--events", "true.json"]
    command += ["--profile", "busy", "--demand", "0.7", "--incidents", "0"]
    command += ["--late", "0", "--missing", "0"]
    environment = {name: image.moved(value) for name, value in image.environment.items()}
    subprocess.run(command, cwd=folder, env=environment, check=True)
    return folder / "site", simulated_records(folder / "made")


class Cluster:
    def __init__(self, start, road, settings):
        self._start, (self._site, self._records), self._settings = start, road, settings
        self.minute, self.accepted = 0, 0

    def pods(self, role, count, code=None):
        environment = self._settings | {"KINEWAVE_ROLE": role} | (code or {})
        command = ["serve", str(self._site)], ["python", "-m", "kinewave"]
        pods = [self._start({}, environment, *command) for _ in range(count)]
        for pod in pods:
            pod.http.headers["Authorization"] = f"Bearer {KEY}"
        return pods

    def ready_pods(self, *how):
        pods = self.pods(*how)
        for pod in pods:
            pod.wait_for("/readyz")
        return pods

    def send(self, api, minutes=1):
        after, self.minute = minute(self.minute), self.minute + minutes
        records = [x for x in self._records if after < x["time"] <= minute(self.minute)]
        assert api.http.post("/v1/readings", json=records).json()["accepted"] == len(records)
        self.accepted += len(records)

    def wait_for_step(self, api):
        now = minute(self.minute)
        api.wait_until(lambda: get(api, "status")["time"] == now, f"the step at {now}")


def get(api, name, **query):
    return api.http.get(f"/v1/{name}", params=query).raise_for_status().json()


def metric(pod, name):
    lines = pod.http.get("/metrics").text.splitlines()
    return sum(float(x.split()[-1]) for x in lines if x.startswith(f"kinewave_{name}"))


def open_incidents(api):
    alerts = get(api, "alerts")["alerts"]
    return [x["alert_id"] for x in alerts if x["kind"] == "incident" and not x["cleared"]]


def shipped_strategy():
    """The number of workers, and how many more there may be during an update."""
    deployments = {x["metadata"]["name"]: x for x in manifests() if x["kind"] == "Deployment"}
    spec = deployments["kinewave-worker"]["spec"]
    rolling = spec["strategy"]["rollingUpdate"]
    assert rolling["maxUnavailable"] == 0
    return spec["replicas"], math.ceil(spec["replicas"] * int(rolling["maxSurge"][:-1]) / 100)


@pytest.mark.parametrize("order", ["as shipped", "one by one with mishaps"])
def test_a_rolling_update_loses_nothing(old_code, order, addresses, road, start):
    replicas, surge = shipped_strategy() if order == "as shipped" else (2, 1)
    settings = {"CLOCK": "data", "REGION_SEGMENTS": "40"}
    settings |= {"KAFKA_SESSION_TIMEOUT_S": "4", "WRITE_KEYS": KEY}
    settings["PREFIX"] = f"upgrade-{os.urandom(4).hex()}"
    cluster = Cluster(start, road, addresses | {f"KINEWAVE_{x}": y for x, y in settings.items()})
    old, new = cluster.ready_pods("worker", 1, old_code), []  # Alone, it compiles for the others.
    (old_api,), (new_api,) = cluster.pods("api", 1, old_code), cluster.pods("api", 1)
    old += cluster.ready_pods("worker", replicas - 1, old_code)
    for api in (old_api, new_api):
        api.wait_for("/readyz")
    assert "version" not in get(old_api, "status") and get(new_api, "status")["version"]
    cluster.send(old_api, ALERTED_MINUTE)
    cluster.wait_for_step(old_api)
    incidents = old_api.wait_until(lambda: open_incidents(old_api), "the alert")

    def goes_on():
        """Both Deployments roll at once, so either API may meet either release's workers."""
        cluster.send((old_api, new_api)[cluster.minute % 2])
        for api in (new_api, old_api):
            cluster.wait_for_step(api)
            assert open_incidents(api) == incidents
            for name in SCREEN:
                get(api, name)

    def operator_writes():
        """Each try has the same keys, as a client's retries would."""
        plan = {"events": [{"kind": "shoulder_open", "link_id": "main"}]}
        answers = [
            new_api.http.request(method, path, json=body, headers={"Idempotency-Key": path})
            for method, path, body in [
                ("PUT", "/v1/plans/shoulder", plan),
                ("POST", f"/v1/alerts/{incidents[0]}/notes", {"note": "Police called"}),
            ]
        ]
        return {"taken" if x.is_success else x.status_code for x in answers}

    while old:
        new += cluster.ready_pods("worker", surge)
        for pod in new:
            pod.wait_until(lambda pod=pod: "Standing by" in pod.log, "it to stand by")
            assert pod.http.get("/readyz").is_success and metric(pod, "owned_regions") == 0
        goes_on()
        assert operator_writes() == {503}  # An old router would drop them.
        leaving, old = old[:surge], old[surge:]
        cluster.send(new_api)  # They still have work as they leave.
        if old or order == "as shipped":
            for pod in leaving:
                pod.process.terminate()
            for pod in leaving:
                pod.finish()
            goes_on()
            continue
        # The last one hangs until it has been replaced, wakes up, and is restarted.
        (last,) = leaving
        last.process.send_signal(signal.SIGSTOP)
        goes_on()
        last.process.send_signal(signal.SIGCONT)
        for pod in (last, *cluster.pods("worker", 1, old_code)):
            pod.wait_until(lambda pod=pod: "InconsistentGroupProtocol" in pod.log, "its refusal")
            goes_on()
            assert pod.http.get("/readyz").status_code == 503

    new_api.wait_until(lambda: [metric(x, "owned_regions") for x in new] == [1, 1], "the shares")
    assert operator_writes() == operator_writes() == {"taken"}
    assert [x["plan_id"] for x in get(new_api, "plans")["plans"]] == ["shoulder"]
    assert len(get(new_api, f"alerts/{incidents[0]}")["responses"]) == 1
    limit = {"event_id": "fog", "kind": "speed_limit", "link_id": "on", "speed_limit_kmh": 90}
    old_api.http.post("/v1/events", json=limit).raise_for_status()
    new_api.wait_until(lambda: get(new_api, "events")["events"], "the old replica's event")
    if "/v1/plans" in old_api.http.get("/openapi.json").json()["paths"]:
        old_api.http.post(f"/v1/alerts/{incidents[0]}/acknowledge").raise_for_status()
        alert = f"alerts/{incidents[0]}"
        new_api.wait_until(lambda: get(new_api, alert)["acknowledged"], "its acknowledgement")
    goes_on()

    # What an old replica cannot read, it refuses to show.
    rain = {"event_id": "rain", "kind": "capacity", "link_id": "on", "factor": 0.9}
    new_api.http.post("/v1/events", json=rain).raise_for_status()
    new_api.wait_until(lambda: len(get(new_api, "events")["events"]) == 2, "a new kind of event")
    old_api.wait_until(lambda: old_api.http.get("/v1/events").status_code == 503, "its refusal")

    new_api.wait_until(lambda: metric(new_api, "records_accepted") == cluster.accepted, "them all")
    assert metric(new_api, "filter_restarts") == REGIONS  # their first starts
    assert metric(new_api, "states_set_aside") == metric(new_api, "records_rejected") == 0
    steps = get(new_api, "history", **{"from": minute(0), "to": minute(cluster.minute)})["steps"]
    assert [x["time"] for x in steps] == [minute(n + 1) for n in range(cluster.minute)]
    assert not [x for pod in new for x in pod.log.splitlines() if '"level": "error"' in x]

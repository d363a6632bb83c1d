"""The commands and settings of the Dockerfile, Compose and Kubernetes files, as plain processes.

deploy/check runs this. It is not in the main suite, as it installs and compiles from scratch.
"""

import json
import re
import shutil
from datetime import datetime

import pytest
from containers import PROJECT, manifests, output_of

from support import servers

READ_KEY, WRITE_KEY = "key-that-reads", "key-that-writes"
KEYS = {"KINEWAVE_READ_KEYS": READ_KEY, "KINEWAVE_WRITE_KEYS": WRITE_KEY}
MAY_LISTEN = [
    "python",
    "-c",
    "from kinewave.api.access import check_exposure\n"
    "from kinewave.stream.settings import load_settings\n"
    "check_exposure(load_settings())",
]


@pytest.fixture(scope="module")
def compose():
    config = output_of("docker-compose", "config", "--format", "json", REPLAY_SPEED="1e6", **KEYS)
    return json.loads(config)["services"]


@pytest.fixture
def addresses(compose, tmp_path):
    """Kafka and Redis with the Compose file's settings, by the names that it gives them."""
    kafka, controller, redis = (f"127.0.0.1:{port}" for port in servers.free_ports(3))
    settings = "".join(
        f"{name.removeprefix('KAFKA_').lower().replace('_', '.')}={value}\n"
        for name, value in compose["kafka"]["environment"].items()
    )
    settings = re.sub(
        r"\w*:(9092|9093)", lambda x: kafka if x[1] == "9092" else controller, settings
    )
    file = tmp_path / "server.properties"
    file.write_text(settings.replace("/var/lib/kafka", str(tmp_path)))
    java = ["java", "-Xmx512m", "-XX:TieredStopAtLevel=1", "-cp", f"{servers.kafka_jars()}/*"]
    output_of(
        *java, "kafka.tools.StorageTool", "format", "-t", "a2luZXdhdmUtZGVwbG95MQ", "-c", file
    )

    (redis_folder := tmp_path / "redis").mkdir()
    redis_command = [servers.redis_program(), *compose["redis"]["command"][1:]]
    redis_command += ["--bind", "127.0.0.1", "--port", redis.split(":")[1], "--dir", redis_folder]
    with (
        servers.Server(tmp_path, [*java, "kafka.Kafka", file], "Kafka Server started"),
        servers.Server(redis_folder, redis_command, "Ready to accept connections"),
    ):
        yield {"kafka:9092": kafka, "redis:6379": redis}


def stop_cleanly(containers, grace_s):
    for container in containers:
        container.process.terminate()
    for container in containers:
        container.finish(grace_s)
        lines = [json.loads(line) for line in container.log.splitlines()]
        assert not [line for line in lines if line["level"] == "error"]
        assert lines[-1]["message"] == "Stopped"
        assert "key-that" not in container.log


def with_key(api):
    assert api.http.get("/v1/status").status_code == 401
    assert api.http.post("/v1/readings", json=[], headers=bearer(READ_KEY)).status_code == 403
    assert api.http.post("/v1/readings", json=[], headers=bearer(WRITE_KEY)).status_code == 202
    api.http.headers.update(bearer(READ_KEY))


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def metrics_in_use():
    files = [*PROJECT.glob("deploy/grafana/dashboards/*"), PROJECT / "deploy/prometheus/rules.yml"]
    return {
        x for file in files for x in re.findall(r"\b(?:kinewave|process)_\w+", file.read_text())
    }


def test_compose_runs_its_replay_through_two_workers_and_the_api(image, compose, addresses, start):
    def up(name):
        service = compose[name]
        assert service["read_only"]
        parts = service.get("environment", {}), service["command"], service.get("entrypoint")
        return start(addresses, *parts)

    for _ in range(2):  # A second `up` finds the first one's files.
        up("simulate").finish()
    workers = [up("worker") for _ in range(compose["worker"]["deploy"]["replicas"])]
    api = up("api")
    for container in (*workers, api):
        container.wait_for("/readyz")
        assert container.execute(image.health_check) == container.execute(MAY_LISTEN) == 0
    for worker in workers:
        worker.wait_until(
            lambda worker=worker: "kinewave_owned_regions 1.0" in worker.http.get("/metrics").text,
            "a region of its own",
        )
    with_key(api)
    up("replay").finish()

    def hours_estimated():
        status = api.http.get("/v1/status").json()
        if not status["time"]:
            return 0
        oldest, newest = (datetime.fromisoformat(status[x]) for x in ("oldest_time", "time"))
        return (newest - oldest).total_seconds() / 3600

    api.wait_until(lambda: hours_estimated() > 3.9, "the whole replay")
    assert len(api.http.get("/v1/forecasts").json()["horizons"]) == 12
    assert len(list(image.root.glob("var/lib/kinewave/archive/*/region-*"))) == len(workers)
    scraped = api.http.get("/metrics").text + workers[0].http.get("/metrics").text
    assert metrics_in_use() <= set(re.findall(r"^\w+", scraped, re.MULTILINE))
    stop_cleanly([*workers, api], grace_s=60)


@pytest.fixture
def site(image, start):
    folder = "/var/lib/kinewave/made"
    start({}, {}, ["simulate", "interchange", "--minutes", "60", "--out", folder]).finish()
    shutil.move(image.moved(f"{folder}/site"), image.moved("/site"))


def test_the_pods_pass_their_probes_and_estimate_on_the_wall_clock(image, addresses, start, site):
    objects = manifests()
    sources = {x["metadata"]["name"]: x["data"] for x in objects if x["kind"] == "ConfigMap"}
    sources["kinewave-secrets"] = KEYS
    pods, probes = {}, []
    for deployment in (x for x in objects if x["kind"] == "Deployment"):
        pod = deployment["spec"]["template"]["spec"]
        [spec] = pod["containers"]
        assert image.user == "{runAsUser}:{runAsGroup}".format(**pod["securityContext"]) != "0:0"
        assert {*image.volumes, "/site"} == {mount["mountPath"] for mount in spec["volumeMounts"]}
        assert [port["containerPort"] for port in spec["ports"]] == [image.port]
        environment = {}
        for reference in (x for source in spec["envFrom"] for x in source.values()):
            environment |= sources[reference["name"]]
        environment |= {variable["name"]: variable["value"] for variable in spec["env"]}
        pods[environment["KINEWAVE_ROLE"]] = container = start(addresses, environment, spec["args"])
        probes += [(container, spec[x]["httpGet"]["path"]) for x in spec if x.endswith("Probe")]
    assert len(probes) == 6
    for container, path in probes:
        container.wait_for(path)
    assert [container.execute(MAY_LISTEN) for container in pods.values()] == [0, 0]
    with_key(pods["api"])
    pods["api"].wait_for("/v1/estimates")
    stop_cleanly(pods.values(), pod["terminationGracePeriodSeconds"])


def test_the_image_by_itself_serves_a_site_and_insists_on_keys(image, start, site):
    alone = start({}, KEYS)
    alone.wait_for("/readyz")
    assert alone.execute(image.health_check) == alone.execute(MAY_LISTEN) == 0
    assert alone.execute(["env", *(f"--unset={name}" for name in KEYS), *MAY_LISTEN]) != 0
    with_key(alone)
    alone.wait_for("/v1/estimates")
    stop_cleanly([alone], grace_s=60)

"""Shared fixtures. Each server is started once for a whole run, if a test asks for it."""

import os
import secrets

import pytest

from support import servers


@pytest.fixture(scope="session", autouse=True)
def _no_settings_from_the_shell():
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("KINEWAVE_") and not name.startswith("KINEWAVE_TEST_"):
                patch.delenv(name)
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") == "true" and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"In CI a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    with servers.Redis(tmp_path_factory.mktemp("redis")) as redis:
        yield redis.url


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """A broker of our own, for tests that restart it or use its secured listeners."""
    if not servers.can_run_kafka():
        pytest.skip(servers.NO_JAVA)
    with servers.Kafka(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.fixture(scope="session")
def kafka_address(request):
    return os.environ.get("KINEWAVE_TEST_KAFKA") or request.getfixturevalue("kafka").address


@pytest.fixture
def case(tmp_path):
    from support.inputs import Case

    return lambda name: Case(name, tmp_path)


@pytest.fixture
def prefix():
    """Topics and keys that no other test uses."""
    return f"test-{secrets.token_hex(4)}"


@pytest.fixture(params=["embedded", "servers"])
def backends(request, tmp_path, prefix):
    """The settings for each mode in turn."""
    if request.param == "embedded":
        return {"data": tmp_path}
    addresses = map(request.getfixturevalue, ("kafka_address", "redis_url"))
    return dict(zip(("kafka", "redis"), addresses, strict=True)) | {"prefix": prefix}


@pytest.fixture
def brisk(monkeypatch):
    """The service's waits are cut short, for tests that go through many of them."""
    for module in ("batcher", "timekeeper"):
        monkeypatch.setattr(f"kinewave.stream.routing.{module}.PAUSE_S", 0.1)
    monkeypatch.setattr("kinewave.stream.routing.batcher._STANDSTILL_S", 0.5)
    monkeypatch.setattr("kinewave.stream.formats.stored.HEARTBEAT_S", 0.5)
    monkeypatch.setattr("kinewave.stream.worker._RETRY_S", 0.1)
    monkeypatch.setattr("kinewave.stream.health._FAULTS_EVERY_S", {"log": 30, "store": 0.1})

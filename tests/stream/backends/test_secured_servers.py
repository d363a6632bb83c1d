"""TLS, SASL and passwords against real servers, and that no secret shows."""

import asyncio
import base64
import json
import logging
import time
from functools import partial

import httpx
import pytest
from aiokafka.protocol.admin import SaslAuthenticateRequest

from kinewave.errors import InputError
from kinewave.road.folder import save_site
from kinewave.stream.backends.kafka import KafkaLog
from kinewave.stream.errors import Unavailable
from kinewave.stream.logs import _Formatter
from kinewave.stream.settings import ServiceSettings, load_settings
from support import servers
from support.processes import Served
from support.servers import KAFKA_PASSWORD, KAFKA_USER
from support.streaming import START, DigestService, corridor, in_order, readings, running

SITE = corridor()
REDIS_PASSWORD = "redis-s3cret-value"


@pytest.fixture(scope="module")
def secured_redis(kafka, tmp_path_factory):
    folder = tmp_path_factory.mktemp("redis")
    with servers.Redis(folder, REDIS_PASSWORD, kafka.certificates) as server:
        yield server


@pytest.fixture
def secured(kafka, secured_redis, prefix):
    return {
        "prefix": prefix,
        "kafka": kafka.sasl_address,
        "kafka_ca_file": kafka.certificates.authority,
        "kafka_username": KAFKA_USER,
        "kafka_password": KAFKA_PASSWORD,
        "redis": secured_redis.url,
        "redis_password": REDIS_PASSWORD,
        "redis_ca_file": kafka.certificates.authority,
    }


@pytest.mark.parametrize("way", ["PLAIN", "SCRAM-SHA-512", "client certificate"])
def test_it_runs_over_tls_with_each_way_to_log_in(secured, kafka, way):
    if way == "client certificate":
        secured |= {"kafka": kafka.mutual_tls_address, "kafka_cert_file": kafka.certificates.both}
        secured |= {"kafka_username": None, "kafka_password": None, "redis_password": None}
        secured["redis"] = secured["redis"].replace("//", f"//:{REDIS_PASSWORD}@")
    else:
        secured["kafka_sasl_mechanism"] = way

    async def check():
        async with running(SITE, **secured) as service:
            await service.intake.submit_records(readings(range(4)))
            await service.reaches(in_order(SITE, readings(range(4)), range(START, START + 4)))

    asyncio.run(check())


def unsigned_token(lifetime_s):
    now_s = int(time.time())
    parts = {"alg": "none"}, {"sub": KAFKA_USER, "iat": now_s - 900, "exp": now_s + lifetime_s}
    encoded = (base64.urlsafe_b64encode(json.dumps(x).encode()).rstrip(b"=") for x in parts)
    return b".".join((*encoded, b"")).decode()


def test_it_logs_in_with_tokens_from_an_identity_provider_or_a_file(secured, tmp_path, monkeypatch):
    asked = []

    def provide(request):
        asked.append(request.content)
        login = base64.b64encode(f"{KAFKA_USER}:{KAFKA_PASSWORD}".encode()).decode()
        if request.headers["Authorization"] != f"Basic {login}":
            return httpx.Response(401)
        return httpx.Response(200, json={"access_token": unsigned_token(600), "expires_in": 600})

    async def connect(**changes):
        log = KafkaLog(ServiceSettings(**secured | changes, kafka_sasl_mechanism="OAUTHBEARER"), 1)
        try:
            await log.connect()
            assert await log.faults() == []
        finally:
            await log.close()

    transport = httpx.MockTransport(provide)
    monkeypatch.setattr(httpx, "AsyncClient", partial(httpx.AsyncClient, transport=transport))
    provider = {"kafka_oauth_token_url": "https://login.example/token", "kafka_oauth_scope": "a b"}
    asyncio.run(connect(**provider))
    assert asked == [b"grant_type=client_credentials&scope=a+b"]
    with pytest.raises(Unavailable, match="gives no token: it answers 401"):
        asyncio.run(connect(**provider, kafka_password="wrong"))

    (file := tmp_path / "token").write_text(unsigned_token(600) + "\n")
    asyncio.run(connect(kafka_oauth_token_file=file))
    file.write_text(unsigned_token(-600))
    with pytest.raises(Unavailable, match=f"refuses the OAuth token from {file}: it expired at"):
        asyncio.run(connect(kafka_oauth_token_file=file))


def test_a_token_that_is_refused_later_is_named_and_extensions_reach_the_broker(
    secured, tmp_path, monkeypatch
):
    (file := tmp_path / "token").write_text(unsigned_token(600))
    secured |= {"kafka_sasl_mechanism": "OAUTHBEARER", "kafka_oauth_token_file": file}
    sent, build = [], SaslAuthenticateRequest.__init__
    monkeypatch.setattr(
        SaslAuthenticateRequest, "__init__", lambda x, y: sent.append(y) or build(x, y)
    )

    async def check(log):
        client = (await log.connect()).client
        file.write_text("no-token")
        for connection in list(client._conns.values()):  # as a broker that restarts does
            connection.close()
        with pytest.raises(Unavailable, match=r"refuses the OAuth token.*invalid_token"):
            await log.check()
        file.write_text(unsigned_token(600))
        await log.check()
        await log.close()

    extensions = "logicalCluster=lkc-1, identityPoolId=pool-2"
    asyncio.run(check(KafkaLog(ServiceSettings(**secured, kafka_oauth_extensions=extensions), 1)))
    assert sent[0].endswith(b"\x01logicalCluster=lkc-1\x01identityPoolId=pool-2\x01\x01")
    for wrong in ("logicalCluster", "auth=x", "a_b=c", "a=\x01"):
        with pytest.raises(InputError, match="each must be NAME=VALUE"):
            load_settings(**secured, kafka_oauth_extensions=wrong)


def test_a_certificate_from_another_authority_is_not_trusted(secured, tmp_path):
    stranger = servers.Certificates(tmp_path).authority
    settings = ServiceSettings(**secured | {"kafka_ca_file": stranger, "redis_ca_file": stranger})

    async def problems():
        service = DigestService(SITE, settings)
        try:
            return " ".join(await service.problems())
        finally:
            await service.close()

    said = asyncio.run(problems())
    assert f"Kafka at {settings.kafka} is unavailable" in said
    assert "Redis is unavailable" in said
    assert said.count("certificate verify failed") == 2


def test_wrong_passwords_are_named_as_such_and_shown_nowhere(secured, tmp_path):
    save_site(SITE, tmp_path)
    del secured["redis_password"]
    secured["redis"] = secured["redis"].replace("//", "//:wrong%2Fs3cret@")
    with Served(
        tmp_path, **secured | {"kafka_password": "bad-s3cret"}, log_level="debug"
    ) as served:
        served.wait_until(lambda: "Authentication" in served.problems(), "Kafka's refusal")
        served.wait_until(lambda: "password" in served.problems().split("Redis")[-1], "Redis's")
        answers = [served.get(path) for path in ("/readyz", "/v1/estimates", "/metrics")]
        assert [answer.status_code for answer in answers] == [503, 503, 200]
        assert served.terminate() == 0
        assert "s3cret" not in served.log + "".join(answer.text for answer in answers)


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_a_secret_that_a_library_logs_is_taken_out(log_format):
    settings = ServiceSettings(
        redis="redis://:p%40ss-s3cret@127.0.0.1", write_keys='key"s3cret', log_format=log_format
    )
    record = logging.makeLogRecord({"msg": "with p@ss-s3cret", "given": 'key"s3cret', "region": 2})
    record.exc_info = ValueError, ValueError("redis://:p%40ss-s3cret@127.0.0.1"), None
    line = _Formatter(settings).format(record)
    assert "s3cret" not in line
    assert "with ***" in line
    assert json.loads(line)["region"] == 2 if log_format == "json" else "region=2" in line

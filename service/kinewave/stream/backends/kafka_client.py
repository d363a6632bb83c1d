"""Connections to Kafka: their security and their errors."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn, get_ip_port_afi
from aiokafka.errors import KafkaConnectionError, KafkaError

from kinewave.errors import InputError
from kinewave.stream.backends.kafka_oauth import TokenProvider
from kinewave.stream.backends.kafka_patches import patch_aiokafka
from kinewave.stream.errors import Unavailable
from kinewave.stream.logs import secrets_of, without
from kinewave.stream.settings import ServiceSettings

TIMEOUT_S = 20.0


def _tls_context(settings: ServiceSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.kafka_ca_file)
        if settings.kafka_cert_file:
            context.load_cert_chain(settings.kafka_cert_file, settings.kafka_key_file, password="")
    except ssl.SSLError as error:
        files = "kafka_ca_file, kafka_cert_file and kafka_key_file"
        raise InputError(f"{files} must be PEM files with no passphrase: {error}") from None
    return context


async def _close(client: Any) -> None:
    """While the broker is away, aiokafka's `stop` may hang, or end halfway in a CancelledError
    from one of its own tasks. That must neither end our task nor leave its connections open."""
    if isinstance(client, AIOKafkaAdminClient):
        await client.close()
        return
    stopping = asyncio.wait_for(client.stop(), 5)
    (failure,) = await asyncio.gather(stopping, return_exceptions=True)
    if failure:
        await (client.client if isinstance(client, AIOKafkaProducer) else client._client).close()


class Broker:
    def __init__(self, settings: ServiceSettings) -> None:
        assert settings.kafka is not None
        patch_aiokafka()
        self.settings, self._secrets = settings, secrets_of(settings)
        with_tls = bool(settings.kafka_tls or settings.kafka_ca_file or settings.kafka_cert_file)
        self._addresses = [address.strip() for address in settings.kafka.split(",")]
        self._options = {
            "bootstrap_servers": self._addresses,
            "client_id": settings.prefix,
            "metadata_max_age_ms": 30_000,
            "request_timeout_ms": int(max(TIMEOUT_S, 2 * settings.kafka_session_timeout_s) * 1000),
        }
        self._security: dict[str, Any] = {
            "security_protocol": "SSL" if with_tls else "PLAINTEXT",
            "ssl_context": _tls_context(settings) if with_tls else None,
        }
        login: dict[str, Any] = {}
        self._tokens = TokenProvider(settings)
        if settings.kafka_sasl_mechanism == "OAUTHBEARER":
            login["sasl_oauth_token_provider"] = self._tokens
        elif settings.kafka_password:
            login["sasl_plain_username"] = settings.kafka_username
            login["sasl_plain_password"] = settings.kafka_password.get_secret_value()
        if login:
            self._security |= login | {
                "security_protocol": "SASL_SSL" if with_tls else "SASL_PLAINTEXT",
                "sasl_mechanism": settings.kafka_sasl_mechanism,
            }

    def topic(self, name: str) -> str:
        return f"{self.settings.prefix}.{name}"

    @asynccontextmanager
    async def reaching(self, timeout_s: float = TIMEOUT_S) -> AsyncIterator[None]:
        """The client would retry some calls for ever, so each gets a deadline."""
        try:
            async with asyncio.timeout(timeout_s):
                yield
        except (KafkaError, OSError) as error:
            cause = without(self._secrets, self._tokens.problem or str(error))
            cause = cause or "it does not answer"
            raise Unavailable(f"Kafka at {self.settings.kafka} is unavailable: {cause}") from None

    @asynccontextmanager
    async def client(self, kind: Any, **options: Any) -> AsyncIterator[Any]:
        client = kind(**self._options, **self._security, **options)
        try:
            async with self.reaching():
                await self._start(client)
            yield client
        finally:
            await _close(client)

    async def _start(self, client: Any) -> None:
        try:
            await client.start()
        except KafkaConnectionError:
            # The client hides the cause, such as a refused password. One bare connection shows it.
            host, port, _ = get_ip_port_afi(self._addresses[0])
            (await create_conn(host, port, **self._security)).close()
            raise

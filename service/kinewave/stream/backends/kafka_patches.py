"""Two things that aiokafka does wrong for us, and has no option for."""

from functools import partial
from typing import Any

import aiokafka.admin.client
import aiokafka.client
import aiokafka.conn
from aiokafka.conn import AIOKafkaConnection, OAuthAuthenticator
from aiokafka.errors import SaslAuthenticationFailed
from aiokafka.protocol.metadata import MetadataRequest

from kinewave.stream.backends.kafka_oauth import TokenProvider


class _Authenticator(OAuthAuthenticator):  # type: ignore[misc]
    async def step(self, payload: bytes | None) -> Any:
        """A broker refuses a token by a challenge (RFC 7628), which aiokafka takes for consent."""
        if payload:
            raise SaslAuthenticationFailed(payload.decode(errors="replace"))
        return await super().step(payload)


class _Connection(AIOKafkaConnection):  # type: ignore[misc]
    def authenticator_oauth(self) -> _Authenticator:
        return _Authenticator(sasl_oauth_token_provider=self._sasl_oauth_token_provider)

    async def _do_sasl_handshake(self) -> None:
        """The client swallows a connection's error, so the provider keeps it."""
        if not isinstance(tokens := self._sasl_oauth_token_provider, TokenProvider):
            await super()._do_sasl_handshake()
            return
        try:
            await super()._do_sasl_handshake()
        except SaslAuthenticationFailed as error:
            tokens.note_refusal(str(error.args[0]))
            raise
        tokens.problem = ""


def patch_aiokafka() -> None:
    """It holds for the whole process, and may be repeated."""
    aiokafka.conn.AIOKafkaConnection = _Connection
    # A question about a missing topic would make the broker create it, with its own defaults.
    asking_only = partial(MetadataRequest, allow_auto_topic_creation=False)
    aiokafka.client.MetadataRequest = aiokafka.admin.client.MetadataRequest = asking_only

"""OpenID Connect tokens, checked against the keys that their issuer publishes."""

import asyncio
import logging
import math
import time
from typing import Any

import httpx
import jwt

from kinewave.api.token_errors import BadTokenError, IssuerAwayError

log = logging.getLogger("kinewave.api")

# With a shared secret or with none, whoever knows the public key could make a token.
_ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"]
_CLOCK_SKEW_S = 60
_KEYS_LAST_S = 600
_ASK_AGAIN_S = 5  # so that tokens with unknown keys cannot flood the issuer
_TIMEOUT_S = 5


class Issuer:
    def __init__(self, url: str, audience: str) -> None:
        self._url, self._audience = url, audience
        self._keys: list[jwt.PyJWK] = []
        self._asked_s = -math.inf
        self._asking = asyncio.Lock()

    async def claims(self, token: str) -> dict[str, Any]:
        try:
            header = jwt.get_unverified_header(token)
            if header.get("alg") not in _ALGORITHMS:
                raise BadTokenError("it is not signed with a public-key algorithm")
            return jwt.decode(
                token,
                (await self._key(header.get("kid"))).key,
                _ALGORITHMS,
                audience=self._audience,
                issuer=self._url,
                leeway=_CLOCK_SKEW_S,
                options={"require": ["exp", "sub"]},
            )
        except (jwt.PyJWTError, TypeError) as error:  # The last: a key of another algorithm.
            raise BadTokenError(str(error).lower()) from None

    def _known(self, key_id: str | None) -> jwt.PyJWK | None:
        return next((x for x in self._keys if key_id in (None, x.key_id)), None)

    async def _key(self, key_id: str | None) -> jwt.PyJWK:
        """While the issuer is away the known keys hold, so the control room goes on working."""
        if (key := self._known(key_id)) and time.monotonic() - self._asked_s < _KEYS_LAST_S:
            return key
        async with self._asking:
            if time.monotonic() - self._asked_s >= _ASK_AGAIN_S:
                self._asked_s = time.monotonic()
                await self._fetch_keys()
        if key := self._known(key_id):
            return key
        if not self._keys:
            raise IssuerAwayError("the identity provider's keys cannot be fetched: see the log")
        raise BadTokenError("the issuer has no such signing key")

    async def _fetch_keys(self) -> None:
        discovery = f"{self._url.rstrip('/')}/.well-known/openid-configuration"
        try:
            async with httpx.AsyncClient(timeout=_TIMEOUT_S) as client:
                keys_url = (await client.get(discovery)).raise_for_status().json()["jwks_uri"]
                if self._url.startswith("https:") and not keys_url.startswith("https:"):
                    raise ValueError("its jwks_uri is not https")
                listed = (await client.get(keys_url)).raise_for_status().json()
            keys = jwt.PyJWKSet.from_dict(listed).keys
            self._keys = [x for x in keys if x.public_key_use in (None, "sig")]
        except (httpx.HTTPError, jwt.PyJWTError, ValueError, LookupError, TypeError) as error:
            log.error("The keys of %s cannot be fetched: %r", self._url, error)

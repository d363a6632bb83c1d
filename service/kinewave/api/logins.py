"""People who are logged in elsewhere: a trusted proxy names them, or they bring a token."""

import ipaddress
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import Scope

from kinewave.errors import InputError
from kinewave.stream.settings import ServiceSettings

_MOST_NAME_CHARS = 100
_NAME_CLAIMS = ("preferred_username", "email", "sub")


@dataclass(frozen=True)
class Caller:
    """`name` goes into every record of a change. One with no role is turned away."""

    name: str
    role: Literal["viewer", "operator"] | None
    known_by: Literal["key", "proxy", "token"] | None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def user_in(headers: Headers, header: str | None) -> str:
    return _tidy(_text_in(headers, header))


def _text_in(headers: Headers, header: str | None) -> str:
    """HTTP has read it as Latin-1, but most proxies send UTF-8."""
    text = headers.get(header, "") if header else ""
    try:
        return text.encode("latin-1").decode()
    except UnicodeDecodeError:
        return text


def _composed(text: str) -> str:
    """Unicode has two ways to write a letter such as ö."""
    return unicodedata.normalize("NFC", text)


def _tidy(name: str) -> str:
    return "".join(filter(str.isprintable, _composed(name))).strip()[:_MOST_NAME_CHARS]


class Logins:
    def __init__(self, settings: ServiceSettings) -> None:
        self._settings, self._issuer = settings, None
        if (url := settings.oidc_issuer) and settings.oidc_audience:
            if url.startswith("http:") and not is_loopback(urlsplit(url).hostname or ""):
                raise InputError("oidc_issuer must start with https://")
            from kinewave.api.tokens import Issuer  # Its libraries take 20 MB.

            self._issuer = Issuer(url, settings.oidc_audience)

    @property
    def are_used(self) -> bool:
        return bool(self._issuer or self._settings.trusted_proxies)

    def by_proxy(self, scope: Scope) -> Caller | None:
        settings, headers = self._settings, Headers(scope=scope)
        if not (self._is_trusted(scope) and (name := user_in(headers, settings.user_header))):
            return None
        # A proxy that adds its header, and does not replace the client's, lets anyone be anyone.
        if any(
            len(headers.getlist(x)) > 1 for x in (settings.user_header, settings.groups_header) if x
        ):
            return None
        listed = _text_in(headers, settings.groups_header)
        return Caller(name, self._role([x.strip() for x in listed.split(",")]), "proxy")

    async def by_token(self, token: str) -> Caller | None:
        """None if it is no token at all. A bad one raises an error."""
        if not self._issuer or token.count(".") != 2:
            return None
        claims, claim = await self._issuer.claims(token), self._settings.oidc_groups_claim
        groups: object = claims
        for part in [claim] if claim in claims else claim.split("."):
            groups = groups.get(part) if isinstance(groups, Mapping) else None
        name = next((_tidy(str(claims[x])) for x in _NAME_CLAIMS if claims.get(x)), "no name")
        return Caller(name, self._role(groups if isinstance(groups, list) else [groups]), "token")

    def _is_trusted(self, scope: Scope) -> bool:
        if not (self._settings.trusted_proxies and scope.get("client")):
            return False
        peer = ipaddress.ip_address(scope["client"][0])
        peer = getattr(peer, "ipv4_mapped", None) or peer
        return any(peer in network for network in self._settings.trusted_proxies)

    def _role(self, groups: Collection[object]) -> Literal["viewer", "operator"] | None:
        names = {_composed(x) for x in groups if isinstance(x, str)}

        def is_in(wanted: list[str]) -> bool:
            return any(x == "*" or _composed(x) in names for x in wanted)

        if is_in(self._settings.operator_groups):
            return "operator"
        return "viewer" if is_in(self._settings.viewer_groups or ["*"]) else None

"""Connections to Redis: to one server, or to whichever its Sentinels name as the primary."""

from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

from redis.asyncio import BlockingConnectionPool, Connection, Redis, SSLConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from kinewave.errors import InputError
from kinewave.stream.backends.redis_sentinels import Address, Sentinels
from kinewave.stream.backends.redis_server import RedisServer
from kinewave.stream.settings import ServiceSettings

_SENTINEL_PORT = 26379
_BAD_URL = (
    "redis must be a URL such as redis://HOST:6379/0, rediss://HOST:6379/0, unix:///PATH or "
    "redis+sentinel://HOST:26379,HOST:26379/NAME, with special characters in a password "
    "percent-encoded"
)


def open_redis(settings: ServiceSettings) -> RedisServer | Sentinels:
    """Nothing connects yet."""
    assert settings.redis is not None
    url = settings.redis.get_secret_value()
    tls: dict[str, Any] = {}
    if url.startswith("rediss"):
        ca_file = settings.redis_ca_file and str(settings.redis_ca_file)
        tls = {"ssl_check_hostname": True, "ssl_ca_certs": ca_file}
    elif settings.redis_ca_file:
        raise InputError("redis_ca_file needs a URL that starts with rediss://")
    options: dict[str, Any] = {
        "max_connections": 64,
        "password": settings.redis_password and settings.redis_password.get_secret_value(),
        "socket_connect_timeout": 3,
        "socket_timeout": 30,
        "retry": Retry(NoBackoff(), 1),  # for a connection that died while it was idle
    }
    try:
        parts = urlsplit(url)
        if "@" in parts.path + parts.query + parts.fragment:  # Part of it would show as a host.
            raise ValueError
        if parts.scheme in ("redis+sentinel", "rediss+sentinel"):
            return _through_sentinels(url, settings, options, tls)
        make_pool: Any = partial(BlockingConnectionPool.from_url, url, **options, **tls)
        make_pool().make_connection()  # It refuses unknown options.
    except (ValueError, TypeError, RedisError):
        raise InputError(_BAD_URL) from None
    return RedisServer(make_pool)


def _through_sentinels(
    url: str, settings: ServiceSettings, options: dict[str, Any], tls: dict[str, Any]
) -> Sentinels:
    parts = urlsplit(url)
    hosts = [urlsplit(f"//{host}") for host in parts.netloc.rpartition("@")[2].split(",")]
    name, _, database = parts.path.strip("/").partition("/")
    if not name or parts.query or not all(host.hostname for host in hosts):
        raise ValueError
    password = settings.redis_sentinel_password
    asking: dict[str, Any] = tls | {"ssl": bool(tls), "retry": options["retry"]}
    asking["password"] = password and password.get_secret_value()
    clients = [Redis(host=x.hostname or "", port=x.port or _SENTINEL_PORT, **asking) for x in hosts]
    login = {"username": parts.username, "password": parts.password}
    options = options | tls | {key: unquote(value) for key, value in login.items() if value}
    options |= {"db": int(database or 0), "connection_class": SSLConnection if tls else Connection}

    def open_server(address: Address) -> RedisServer:
        host, port = address
        return RedisServer(partial(BlockingConnectionPool, host=host, port=port, **options))

    return Sentinels(clients, unquote(name), open_server)

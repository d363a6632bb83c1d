"""The store in Redis: one hash for each group, with its writer's token as one of the fields."""

import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from redis.exceptions import RedisError, ResponseError, WatchError

from kinewave.stream.backends.protocols import Fault
from kinewave.stream.backends.redis_client import open_redis
from kinewave.stream.errors import Fenced, Unavailable
from kinewave.stream.logs import secrets_of, without
from kinewave.stream.settings import ServiceSettings

Result = TypeVar("Result")

_TOKEN = "token"
# How long Redis may be silent. A person waits for a read, while a failed write restarts a region.
_READ_PATIENCE_S, _WRITE_PATIENCE_S = 1.5, 10.0


class RedisStore:
    def __init__(self, settings: ServiceSettings) -> None:
        self._redis = open_redis(settings)
        self._prefix, self._secrets = settings.prefix, secrets_of(settings)

    def _key(self, group: str) -> str:
        return f"{self._prefix}:{group}"

    @asynccontextmanager
    async def _reaching(self) -> AsyncIterator[None]:
        try:
            yield
        except (RedisError, OSError) as error:
            cause = without(self._secrets, str(error) or type(error).__name__)
            # In a transaction the server's words come last, after the whole command.
            cause = cause.rpartition("caused error: ")[2][:300]
            if "read only replica" in cause:
                await self._reconnect()
                cause = "it is a replica now. Its address must lead to the primary."
            elif "maxmemory" in cause:
                cause = "its memory is full. Raise maxmemory, or lower history_hours."
            raise Unavailable(f"Redis is unavailable: {cause}") from None

    async def _reconnect(self) -> None:
        with suppress(RedisError, OSError):
            await (await self._redis.primary(to_write=False)).reconnect()

    async def _read(self, work: Callable[[Any], Awaitable[Result]]) -> Result:
        async with self._reaching():
            return await (await self._redis.primary(to_write=False)).call(work, _READ_PATIENCE_S)

    async def _write(self, work: Callable[[Any], Awaitable[object]]) -> None:
        """If a failover began meanwhile, the write may be lost, so the new primary gets it too."""
        async with self._reaching():
            written_to = None
            while (primary := await self._redis.primary(to_write=True)) is not written_to:
                await primary.call(work, _WRITE_PATIENCE_S)
                written_to = primary

    async def claim(self, group: str) -> str:
        token = secrets.token_hex(8)
        await self._write(lambda redis: redis.hset(self._key(group), _TOKEN, token))
        return token

    async def commit(self, group: str, token: str, changes: Mapping[str, bytes | None]) -> str:
        # The token changes each time, so a Redis that is back from an older snapshot fences too.
        key, next_token = self._key(group), secrets.token_hex(8)
        written = {name: value for name, value in changes.items() if value is not None}

        async def transact(redis: Any) -> None:
            try:
                async with redis.pipeline() as transaction:
                    await transaction.watch(key)
                    found = await transaction.hget(key, _TOKEN)
                    if found == next_token.encode():  # The old primary has passed it on.
                        return
                    if found != token.encode():
                        raise Fenced
                    transaction.multi()
                    transaction.hset(key, mapping={**written, _TOKEN: next_token})
                    if deleted := changes.keys() - written.keys():
                        transaction.hdel(key, *deleted)
                    await transaction.execute()
            except WatchError:
                raise Fenced from None

        await self._write(transact)
        return next_token

    async def read(self, wanted: Mapping[str, Sequence[str]]) -> list[list[bytes | None]]:
        async def fetch(redis: Any) -> list[list[bytes | None]]:
            # A full Redis refuses transactions, and must still be read.
            pipeline = redis.pipeline(transaction=False)
            for group, names in wanted.items():
                pipeline.hmget(self._key(group), [_TOKEN, *names])  # It needs at least one.
            return [values[1:] for values in await pipeline.execute()]

        return await self._read(fetch)

    async def names(self, group: str) -> set[str]:
        names = await self._read(lambda redis: redis.hkeys(self._key(group)))
        return {name.decode() for name in names} - {_TOKEN}

    async def discard(self, group: str, names: Sequence[str]) -> None:
        # A full Redis refuses any transaction, even one that only deletes.
        await self._write(lambda redis: redis.hdel(self._key(group), *names))

    async def faults(self) -> list[Fault]:
        info = await self._read(_info)
        if info.get("role") == "slave":  # A process that only reads would never be refused.
            await self._reconnect()
        policy = info.get("maxmemory_policy", "")
        if not (policy.startswith("allkeys") and info.get("maxmemory")):
            return []
        has_evicted = bool(info.get("evicted_keys"))
        harm = "has deleted data" if has_evicted else "will delete data when it is full"
        reason = f"Redis has maxmemory-policy {policy}, and {harm}. Set it to noeviction."
        return [Fault(reason, has_evicted)]

    async def set_aside(self, group: str) -> str:
        kept = f"{self._prefix}:set-aside:{group}:{time.time_ns()}"
        await self._write(lambda redis: redis.rename(self._key(group), kept))
        return f"the Redis key {kept}"

    async def close(self) -> None:
        await self._redis.close()


async def _info(redis: Any) -> dict[str, Any]:
    try:
        return dict(await redis.info())  # Hosted servers forbid CONFIG, and allow this.
    except ResponseError:
        return {}

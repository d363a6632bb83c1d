"""One Redis server, and telling a call that is long from a server that hangs."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Self, TypeVar

from redis.asyncio import Redis
from redis.exceptions import RedisError
from redis.exceptions import TimeoutError as RedisTimeoutError

from kinewave.stream.errors import Unavailable

Result = TypeVar("Result")

_TICK_S = 0.1
_PING_AGAIN_S = 3


class RedisServer:
    """A call may take long, as long as the server answers a PING on another connection."""

    def __init__(self, make_pool: Callable[[], Any]) -> None:
        # Long calls can take every connection of their pool, so the PING has its own.
        self._client: Any = Redis.from_pool(make_pool())
        self._pinger: Any = Redis.from_pool(make_pool())
        self._listening: asyncio.Task[None] | None = None
        self._silent_s = 0.0
        self._tasks: set[asyncio.Future[Any]] = set()

    async def primary(self, to_write: bool) -> Self:
        """Without Sentinels, the address must lead to it."""
        return self

    async def call(self, work: Callable[[Any], Awaitable[Result]], patience_s: float) -> Result:
        """Gives up once the server has been silent for so long, and at once from then on."""
        if self._silent_s < patience_s:
            task = self._start(work(self._client))
            try:
                while self._silent_s < patience_s:
                    if (await asyncio.wait([task], timeout=_TICK_S))[0]:
                        return task.result()
                    if not self._listening or self._listening.done():
                        self._listening = asyncio.create_task(self._listen())
            finally:
                task.cancel()  # Not awaited: a transaction talks to the server as it cleans up.
        raise Unavailable("Redis does not answer.")

    def _start(self, work: Awaitable[Result]) -> asyncio.Future[Result]:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Future[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()  # Nobody may be waiting for it any more.

    async def _listen(self) -> None:
        ping = self._start(self._ping())
        # Ticks are counted, so that a pause of this process is not blamed on the server.
        while not (await asyncio.wait([ping], timeout=_TICK_S))[0]:
            self._silent_s += _TICK_S
        self._silent_s = 0.0

    async def _ping(self) -> None:
        """Until there is an answer. A refusal is one too."""
        while True:
            try:
                async with asyncio.timeout(_PING_AGAIN_S):
                    await self._pinger.ping()
                return
            except (TimeoutError, RedisTimeoutError):
                await self.reconnect()

    async def reconnect(self) -> None:
        """After a failover the old primary keeps its clients, while the name leads elsewhere."""
        with suppress(RedisError, OSError):
            await self._client.connection_pool.disconnect(inuse_connections=False)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        for client in (self._client, self._pinger):
            with suppress(RedisError, OSError):
                await client.aclose()

"""Which Redis is the primary, by the word of its Sentinels.

In a planned failover the old primary takes writes for about ten seconds more, and then drops them.
Nothing on its connections shows that. So the Sentinels are asked all the time, and all of them,
since at first only the one that leads the failover knows of it.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from redis.exceptions import RedisError, ResponseError
from redis.utils import str_if_bytes

from kinewave.stream.backends.redis_server import RedisServer

log = logging.getLogger("kinewave.store")

Address = tuple[str, int]

_FRESH_S = 0.1
_ANSWER_S = 0.5
_REST_S = 5  # for a Sentinel that has failed, so that it does not hold up every call
_MOST_PAUSE_S = 5
_ROLE_PATIENCE_S = 1.5
# In the later states of a failover, the Sentinel already gives the new address.
_CHOOSING = "wait_start", "select_slave", "send_slaveof_noone", "wait_promotion"


class _Word(NamedTuple):
    epoch: int  # It rises with each failover.
    address: Address
    is_choosing: bool


class Sentinels:
    def __init__(
        self, clients: Sequence[Any], name: str, open_server: Callable[[Address], RedisServer]
    ) -> None:
        self._clients, self._name, self._open_server = clients, name, open_server
        self._servers: dict[Address, RedisServer] = {}
        self._failed_s = dict.fromkeys(clients, -math.inf)
        self._address: Address | None = None
        self._is_choosing = False
        self._asked_s, self._failure = -math.inf, ""
        self._asking = asyncio.Lock()

    async def primary(self, to_write: bool) -> RedisServer:
        """A writer gets an answer that is newer than its call, and waits out a failover."""
        called_s = time.monotonic()
        await self._refresh(called_s if to_write else called_s - _FRESH_S)
        while to_write and self._is_choosing:
            if time.monotonic() - called_s > _MOST_PAUSE_S:
                raise RedisError("its Sentinels are choosing a new primary.")
            await asyncio.sleep(_FRESH_S)
            await self._refresh(time.monotonic())
        if self._address is None:
            raise RedisError(self._failure)
        return self._servers[self._address]

    async def _refresh(self, since_s: float) -> None:
        async with self._asking:
            if self._asked_s > since_s:
                return
            asked_s = time.monotonic()
            rested = [x for x in self._clients if asked_s - self._failed_s[x] > _REST_S]
            answers = await asyncio.gather(
                *map(self._ask, rested if self._address else self._clients)
            )
            # While no Sentinel answers, the last primary serves on.
            if words := [word for word in answers if word]:
                await self._follow(max(words).address)
            self._is_choosing = any(word.is_choosing for word in words)
            self._asked_s = asked_s

    async def _ask(self, client: Any) -> _Word | None:
        try:
            async with asyncio.timeout(_ANSWER_S):
                state = await client.sentinel_master(self._name)
                address = state["ip"], state["port"]
                if "failover-state" in state:
                    host, port = await client.sentinel_get_master_addr_by_name(self._name)
                    address = str_if_bytes(host), port
        except (RedisError, OSError) as error:
            cause = str(error) or "it does not answer."
            self._failure = f"no Sentinel names a primary for {self._name}: {cause}"
            self._failed_s[client] = time.monotonic()
            return None
        return _Word(int(state["config-epoch"]), address, state.get("failover-state") in _CHOOSING)

    async def _follow(self, address: Address) -> None:
        if address == self._address:
            return
        if address not in self._servers:
            self._servers[address] = self._open_server(address)
        place = "{}:{}".format(*address)
        with suppress(ResponseError):  # An ACL may forbid the question.
            role, *_ = await self._servers[address].call(lambda x: x.role(), _ROLE_PATIENCE_S)
            if role != b"master":
                raise RedisError(f"its Sentinels name {place}, which is a replica.")
        if self._address:
            log.warning("Redis has a new primary", extra={"address": place})
            await self._servers[self._address].reconnect()
        self._address = address

    async def close(self) -> None:
        for server in self._servers.values():
            await server.close()
        for client in self._clients:
            await client.aclose()

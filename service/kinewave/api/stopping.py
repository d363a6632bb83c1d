"""How the answers that are under way end when the process stops."""

import asyncio

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_STREAM_PATH = "/v1/stream"
_GRACE_S = 2.0
_LAST_WORDS_S = 0.5
ALL_ENDED_AFTER_S = 3


class Stoppable:
    """Streams never end by themselves, so they end at once. Other answers get a moment."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._grace_s: dict[asyncio.Timeout, float] = {}
        self._stopped_s: float | None = None

    def stop(self) -> None:
        self._stopped_s = asyncio.get_running_loop().time()
        for limit, grace_s in self._grace_s.items():
            limit.reschedule(self._stopped_s + grace_s)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        is_stream = scope["path"].endswith(_STREAM_PATH)
        grace_s, has_begun, has_ended = 0 if is_stream else _GRACE_S, False, False

        async def send_and_note(message: Message) -> None:
            nonlocal has_begun, has_ended
            await send(message)
            has_begun, has_ended = True, "body" in message and not message.get("more_body")

        limit = asyncio.timeout_at(self._stopped_s and self._stopped_s + grace_s)
        try:
            async with limit:
                self._grace_s[limit] = grace_s
                await self._app(scope, receive, send_and_note)
        except TimeoutError:
            if not limit.expired():
                raise
        finally:
            del self._grace_s[limit]
        if limit.expired() and not has_ended:
            await self._cut_short(scope, receive, send, has_begun, is_stream)

    async def _cut_short(
        self, scope: Scope, receive: Receive, send: Send, has_begun: bool, is_stream: bool
    ) -> None:
        """Any other answer that has begun is left broken, so that none takes it for whole."""
        try:
            async with asyncio.timeout(_LAST_WORDS_S):
                if not has_begun:
                    refusal = {"detail": "the service is stopping"}
                    await JSONResponse(refusal, 503, {"Retry-After": "5"})(scope, receive, send)
                elif is_stream:
                    await send({"type": "http.response.body", "body": b""})
        except TimeoutError:
            return  # The client has stopped reading.

"""Reading a request's body within the limits."""

import asyncio
from collections.abc import Mapping, Sized

from fastapi import HTTPException, Request
from pydantic import BaseModel
from starlette.requests import ClientDisconnect

from kinewave.api import limits
from kinewave.api.backend import Backend, problems
from kinewave.feeds.decode import Fields, parse_json
from kinewave.tables.values import quoted

BODY_PROBLEMS = problems(408, 413, 415)


async def read_json(
    request: Request, backend: Backend, most_bytes: int = limits.BODY_BYTES
) -> object:
    # A page can send other types to any address without the browser asking us first.
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type not in ("application/json", "application/geo+json"):
        raise HTTPException(415, "send JSON with the header 'Content-Type: application/json'")
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise HTTPException(415, "send the body without compression")
    too_large = HTTPException(413, f"a body may have at most {most_bytes:,} bytes")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and float(declared) > most_bytes:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(limits.BODY_WAIT_S):
            async for chunk in request.stream():
                body += chunk
                if len(body) > most_bytes:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"the body did not arrive in {limits.BODY_WAIT_S} s") from None
    return await backend.threads.run(parse_json, bytes(body))


async def read_object(request: Request, backend: Backend, shape: type[BaseModel]) -> Fields:
    """A small object with no fields but those of a shape. No body at all is an empty one."""
    headers = request.headers
    if headers.get("content-length", "0") == "0" and "transfer-encoding" not in headers:
        return {}
    with backend.uploads.held():
        body = await read_json(request, backend, limits.SCENARIO_BODY_BYTES)
    known = ", ".join(shape.model_fields)
    if not isinstance(body, Mapping):
        raise HTTPException(422, f"the body must be an object with {known}")
    if strange := sorted(body.keys() - shape.model_fields.keys()):
        raise HTTPException(422, f"the body has no field {quoted(strange[0])}; use {known}")
    return body


def check_batch(items: Sized, limit: int, what: str) -> None:
    if len(items) > limit:
        raise HTTPException(413, f"send at most {limit:,} {what} at once, not {len(items):,}")

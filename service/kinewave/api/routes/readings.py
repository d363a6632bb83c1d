"""Measurements coming in."""

from dataclasses import dataclass
from functools import partial

from fastapi import APIRouter, HTTPException, Request, Response

from kinewave.api import inputs, limits
from kinewave.api.access import author_of
from kinewave.api.acting import KEYED, act
from kinewave.api.answers import json_response
from kinewave.api.backend import Backend
from kinewave.api.bodies import BODY_PROBLEMS, check_batch, read_json
from kinewave.api.event_editor import EventEditor
from kinewave.api.warnings import warn_of_unknown_fields
from kinewave.feeds.records import Event

_RECORDS = [
    inputs.reference(x)
    for x in (inputs.LoopReadingInput, inputs.TravelTimeInput, inputs.ProbeSpeedInput)
]


@dataclass
class Rejection:
    """`index` is the item's place in the array, or among a feed's features, from 0."""

    index: int
    reason: str


@dataclass
class Receipt:
    accepted: int
    rejected: list[Rejection]


def reading_routes(backend: Backend) -> APIRouter:
    router = APIRouter(tags=["readings and events"])
    intake = backend.service.intake

    async def enter_once(request: Request, body: object, events: list[Event]) -> None:
        async def decide(editor: EventEditor) -> Response:
            editor.store_all([editor.note(editor.as_of_now(x)) for x in events])
            return Response(status_code=202)

        await act(request, backend, body, decide)

    @router.post(
        "/readings",
        status_code=202,
        response_model=Receipt,
        responses=BODY_PROBLEMS,
        dependencies=KEYED,
        openapi_extra=inputs.request_body(
            {"type": "array", "items": {"anyOf": _RECORDS}, "maxItems": limits.RECORDS_PER_BATCH}
        ),
    )
    async def post_readings(request: Request) -> Response:
        """Loop readings, travel times and probe speeds. The answer comes once they are stored."""
        with backend.uploads.held():
            items = await read_json(request, backend)
            if not isinstance(items, list):
                raise HTTPException(422, "the body must be a JSON array of records")
            check_batch(items, limits.RECORDS_PER_BATCH, "records")
            events = [x for x in items if isinstance(x, dict) and x.get("event_id") is not None]
            check_batch(events, limits.EVENTS_PER_BATCH, "events")
            # A repeat of a record with a time changes nothing anyway, and so needs no key.
            enter = partial(enter_once, request, items)
            receipt = await intake.submit(items, author_of(request, backend.settings), enter)
        await backend.threads.run(_warn_of_unused_fields, request, items)
        rejected = [Rejection(x.index, x.reason) for x in receipt.rejected]
        return json_response(Receipt(receipt.accepted, rejected), 202)

    return router


# By the field that tells a record's kind.
_FIELDS: dict[str | None, set[str]] = {
    "detector_id": {*inputs.LoopReadingInput.model_fields},
    "route_id": {*inputs.TravelTimeInput.model_fields},
    "event_id": {*inputs.Event.model_fields},
}


def _warn_of_unused_fields(request: Request, items: list[object]) -> None:
    """Each kind of record has its own fields: a travel time's `speed_kmh` is not used either."""
    layouts = dict.fromkeys(
        tuple(name for name, value in item.items() if value is not None)
        for item in items
        if isinstance(item, dict)
    )
    given: dict[str | None, dict[str, None]] = {}
    for names in layouts:
        kind = next((name for name in _FIELDS if name in names), None)
        given.setdefault(kind, {}).update(dict.fromkeys(names))
    for kind, used in given.items():
        warn_of_unknown_fields(request, used, _FIELDS.get(kind) or set().union(*_FIELDS.values()))

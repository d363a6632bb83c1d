"""Who created, changed or withdrew each event, and when."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from kinewave.api import inputs, shapes
from kinewave.api.answers import Answer
from kinewave.api.backend import Backend
from kinewave.api.event_editor import describe_event
from kinewave.api.paging import Paged
from kinewave.api.query import From, Until, read_time
from kinewave.stream.formats.stored import Action

EventId = Annotated[str | None, Query(description="Only this event's changes.")]


@dataclass
class EventChange:
    """`received` is by the machine's clock. `event` is the version that the change made."""

    received: datetime
    changed_by: str | None
    action: Action
    event: inputs.Event


@dataclass
class EventChanges:
    changes: list[EventChange]


def event_change_routes(backend: Backend) -> APIRouter:
    router = APIRouter(tags=["readings and events"])

    @router.get("/event-changes", response_model=EventChanges)
    async def get_event_changes(
        request: Request,
        page: Paged,
        event_id: EventId = None,
        start: From = None,
        to: Until = None,
    ) -> Response:
        """Who created, changed or withdrew events, and when. Newest first."""

        async def build() -> Answer:
            await backend.service.rebuilds.check_events(await backend.status.get())
            from_s = read_time(start, backend.zone, "from") or 0
            to_s = read_time(to, backend.zone, "to") or math.inf
            changes = [
                change
                for change in reversed(await backend.reader.event_changes())
                if from_s <= change.received_s <= to_s and event_id in (None, change.event.event_id)
            ]
            changes = page.of(
                changes, lambda x: (-x.received_s, f"{x.event.event_id}~{x.event.time_s}")
            )
            wanted = (
                {
                    "received": shapes.moment(round(change.received_s, 3)),
                    "changed_by": change.author,
                    "action": change.action,
                    "event": describe_event(backend.road, change.event),
                }
                for change in changes
            )
            return await backend.encode(lambda: {"changes": list(wanted)})

        return await backend.answer(request, build)

    return router

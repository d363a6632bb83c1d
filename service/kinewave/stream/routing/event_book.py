"""The router's part in the events: it stores them, with the record of who changed them."""

import logging

from msgspec.structs import replace

from kinewave.feeds.records import is_over
from kinewave.stream.claim import Claim
from kinewave.stream.formats import stored
from kinewave.stream.formats.stored import EventChange
from kinewave.stream.routing.desk import Desk, Version

log = logging.getLogger("kinewave.events")

_KEPT_S = 86_400  # after it is over, so that an older version that is sent again revives nothing


class EventBook:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._is_changed = True
        self._change_count = 0  # before those of the open page
        self._page: list[EventChange] = []

    async def restore(self, claim: Claim, change_count: int) -> None:
        page, on_page = divmod(change_count, stored.CHANGES_PER_PAGE)
        if on_page:
            self._page = await claim.load(stored.changes_name(page), list[EventChange])
        self._change_count = change_count - on_page

    @property
    def change_count(self) -> int:
        return self._change_count + len(self._page)

    def note(self, version: Version, received_s: float, clock_s: float) -> None:
        """`received_s` is by the machine that took it in, and `clock_s` by the service's clock."""
        (event, known, author), self._is_changed = version, True
        if not known and is_over(event, clock_s - _KEPT_S):
            return  # A feed may go on sending what has long been forgotten.
        is_new = not known or known.withdrawn
        action: stored.Action = (
            "withdrawn" if event.withdrawn else "created" if is_new else "changed"
        )
        self._page.append(EventChange(received_s, author, action, event))
        log.info("An event was %s", action, extra={"event_id": event.event_id, "by": author or ""})

    def forget_old(self, clock_s: float) -> None:
        for event in list(self._desk.events.values()):
            if is_over(event, clock_s - _KEPT_S):
                del self._desk.events[event.event_id]
                self._is_changed = True

    def date_back(self, from_s: float, to_s: float) -> None:
        """What was entered while the clock was ahead would otherwise wait for that date."""
        for event in list(self._desk.events.values()):
            if to_s < event.time_s <= from_s:
                start_s = to_s if to_s < event.start_s <= event.time_s else event.start_s
                self._desk.events[event.event_id] = replace(event, time_s=to_s, start_s=start_s)
                self._is_changed = True

    def changes(self) -> dict[str, object]:
        """For the next commit."""
        if not self._is_changed:
            return {}
        self._is_changed, size = False, stored.CHANGES_PER_PAGE
        changes: dict[str, object] = {stored.EVENTS: list(self._desk.events.values())}
        while self._page:
            page = self._change_count // size
            changes[stored.changes_name(page)] = self._page[:size]
            changes[stored.changes_name(page - stored.CHANGE_PAGES_KEPT)] = None
            if len(self._page) < size:
                break
            self._page, self._change_count = self._page[size:], self._change_count + size
        return changes

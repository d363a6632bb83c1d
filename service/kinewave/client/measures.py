"""Events and plans: what is in force, and what is kept ready."""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from kinewave.client.base import BaseClient, Time, path_of
from kinewave.client.rows import records_of
from kinewave.errors import InputError

_SET_BY_THE_SERVICE = ("time", "warning", "etag")
_PLACE = ("link_id", "from_km", "to_km")


class MeasureClient(BaseClient):
    def events(
        self,
        start: Time | None = None,
        end: Time | None = None,
        *,
        kind: str | None = None,
        route_id: str | None = None,
        link_id: str | None = None,
    ) -> list[dict[str, Any]]:
        """Those in force or planned, or all that acted in a range of at most 25 hours."""
        query = {"from": start, "to": end, "kind": kind, "route_id": route_id, "link_id": link_id}
        return list(self.get("/v1/events", **query)["events"])

    def event(self, event_id: str) -> dict[str, Any]:
        """An event's newest version, with its `etag`."""
        return dict(self.get(path_of("events", event_id)))

    def event_changes(
        self, start: Time | None = None, end: Time | None = None, *, event_id: str | None = None
    ) -> list[dict[str, Any]]:
        """Who created, changed or withdrew events, and when. Newest first."""
        query = {"from": start, "to": end, "event_id": event_id}
        return list(self.get("/v1/event-changes", **query)["changes"])

    def post_event(self, event: Mapping[str, Any], *, etag: str | None = None) -> dict[str, Any]:
        """Enter or change a closure or a control measure. Returns it as it now stands.

        Give the `etag` of the version that you saw. If somebody else has changed it since, this
        then raises `InputError` and changes nothing.
        """
        (fields,) = records_of(event)
        fields.setdefault("event_id", uuid.uuid4().hex[:12])  # Earlier releases know no key.
        return dict(self._connection.ask("POST", "/v1/events", {}, fields, etag)["events"][0])

    def edit_event(
        self, event_id: str, changes: Mapping[str, Any], *, etag: str | None = None
    ) -> dict[str, Any]:
        """Change some fields of an event or a group, and keep the others. None clears a field.

        It raises `InputError` if somebody else changes the event meanwhile, or has since `etag`.
        """
        found = self.event(event_id)
        etag, is_group = etag or found["etag"], found["event_id"] != event_id
        if is_group and not changes.get("place"):
            parts = [x for x in self.events() if x.get("group_id") == event_id] or [found]
            body = [_changed(x, changes) for x in parts]
            receipt = self._connection.ask("POST", "/v1/events", {}, body, etag)
            if receipt["rejected"]:
                raise InputError(f"{event_id}: {receipt['rejected'][0]['reason']}")
            return dict(receipt["events"][0])
        fields = _changed(found, changes) | {"event_id": event_id}
        return dict(self._connection.ask("PUT", path_of("events", event_id), {}, fields, etag))

    def withdraw_event(self, event_id: str, *, etag: str | None = None) -> dict[str, Any]:
        """End an event, or a whole group, from now on. With `etag`, only if it is unchanged."""
        path = path_of("events", event_id)
        return dict(self._connection.ask("DELETE", path, {}, None, etag))

    def plans(self) -> list[dict[str, Any]]:
        """The saved plans, each with its events and whether it is `in_force`."""
        return list(self.get("/v1/plans")["plans"])

    def plan(self, plan_id: str) -> dict[str, Any]:
        """One saved plan, with its `etag`."""
        return dict(self.get(path_of("plans", plan_id)))

    def save_plan(
        self, plan_id: str, events: Sequence[Mapping[str, Any]], *, etag: str | None = None
    ) -> dict[str, Any]:
        """Save or replace a plan. Its events' times are `starts_after_s` and `lasts_s`."""
        body = {"events": records_of(events)}
        return dict(self._connection.ask("PUT", path_of("plans", plan_id), {}, body, etag))

    def apply_plan(self, plan_id: str, *, etag: str | None = None) -> list[dict[str, Any]]:
        """Put a plan in force, unless it is already. Returns its events."""
        return list(
            self._connection.ask("POST", path_of("plans", plan_id, "apply"), {}, None, etag)[
                "events"
            ]
        )

    def withdraw_plan(self, plan_id: str) -> list[dict[str, Any]]:
        """Withdraw all of a plan's events that are in force or planned, and return them."""
        return list(self._post(path_of("plans", plan_id, "withdraw"), None)["events"])

    def delete_plan(self, plan_id: str, *, etag: str | None = None) -> dict[str, Any]:
        """Delete a plan, and return it. Its events that are in force stay."""
        return dict(self._connection.ask("DELETE", path_of("plans", plan_id), {}, None, etag))


def _changed(event: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    # A place in words is rounded, so the link and its kilometres are kept instead.
    dropped = {*_SET_BY_THE_SERVICE, *(_PLACE if changes.get("place") else ["place"])}
    return records_of({x: y for x, y in event.items() if x not in dropped} | dict(changes))[0]

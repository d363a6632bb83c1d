"""`kinewave.Client`."""

import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any, Literal, Self
from urllib.parse import quote
from zoneinfo import ZoneInfo

import pyarrow as pa

from kinewave.api import limits, shapes
from kinewave.client.connection import Connection
from kinewave.client.rows import Row, as_json, records_of, table_of
from kinewave.errors import InputError
from kinewave.progress import showing_progress
from kinewave.stream.formats.segment import ForecastSegment, Segment
from kinewave.tables.times import RepeatedHourError, format_time, parse_time
from kinewave.tables.values import BadValueError

Time = datetime | str  # Without a zone, it is in the site's.
Place = str | tuple[str, float]

_PAGE_ROWS = 100_000
_PAGE_RECORDS = 10_000


class Client:
    """A running Kinewave service.

    What it refuses raises `InputError`. While it cannot be reached or is not ready, a call tries
    again for `patience_s`, and then raises `ServiceError`.
    """

    def __init__(self, url: str, key: str | None = None, *, patience_s: float = 30) -> None:
        self._connection = Connection(url, key, patience_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """A `with` block does this at its end."""
        self._connection.close()

    def get(self, path: str, **query: Any) -> Any:
        """The JSON of any route, such as `/v1/events`."""
        return self._connection.ask("GET", path, {x: as_json(y) for x, y in query.items()})

    def status(self) -> dict[str, Any]:
        """The newest step, the age of the data, and what is wrong."""
        return dict(self.get("/v1/status"))

    def estimates(
        self, time: Time | None = None, *, route_id: str | None = None, link_id: str | None = None
    ) -> pa.Table:
        """The newest step, or the one at a time. The columns are those of a run's file."""
        return _segments([self.get("/v1/estimates", time=time, route_id=route_id, link_id=link_id)])

    def forecasts(
        self, time: Time | None = None, *, route_id: str | None = None, link_id: str | None = None
    ) -> pa.Table:
        """The newest forecast, or the one that was the newest at a time."""
        answer = self.get("/v1/forecasts", time=time, route_id=route_id, link_id=link_id)
        return _segments(answer["horizons"], ForecastSegment, issued=answer["issued"])

    def history(
        self,
        start: Time,
        end: Time | None = None,
        *,
        every_s: int | None = None,
        route_id: str | None = None,
        link_id: str | None = None,
    ) -> pa.Table:
        """The estimates from `start` to `end`, both included. The range may have any length."""
        where = {"route_id": route_id, "link_id": link_id}
        segments = len(self.get("/v1/estimates", format="columns", **where)["segments"])
        page_s = max(_PAGE_ROWS // max(segments, 1), 1) * (every_s or self._site["step_s"])
        pages = self._pages(start, end, min(page_s, limits.RANGE_S))
        tables = [_segments([])]
        with showing_progress(len(pages)) as update:
            for done, span in enumerate(pages):
                update(done, span["from"])
                steps = self.get("/v1/history", every_s=every_s, **span, **where)["steps"]
                tables.append(_segments(steps))
        return pa.concat_tables(tables, promote_options="default")

    def travel_times(self, route_id: str, time: Time | None = None) -> pa.Table:
        """For a departure now, or at a past time, and for those over the hour after it."""
        answer = self.get(f"/v1/routes/{quote(route_id, safe='')}/travel-times", time=time)
        return table_of(answer["travel_times"], shapes.TravelTime)

    def trip(self, start: Place, end: Place) -> pa.Table:
        """The time between two places, for a departure now and for those over the next hour.

        A place is in words, such as "A2 north, km 3.1", or is a link's id and a kilometre.
        """
        query: dict[str, Any] = {}
        for name, place in (("from", start), ("to", end)):
            if isinstance(place, str):
                query[name] = place
            else:
                query[f"{name}_link_id"], query[f"{name}_km"] = place
        return table_of(self.get("/v1/trips", **query)["travel_times"], shapes.TravelTime)

    def detectors(self, time: Time | None = None) -> pa.Table:
        """Each detector's health and reading, beside the estimate there."""
        return table_of(self.get("/v1/detectors", time=time)["detectors"], shapes.Detector)

    def queues(self, time: Time | None = None) -> pa.Table:
        """The queues with their outlooks, longest first."""
        return table_of(self.get("/v1/queues", time=time)["queues"], shapes.Queue)

    def alerts(self, start: Time | None = None, end: Time | None = None) -> pa.Table:
        """The open alerts, or all that were open at some time in a range. Newest first.

        In a response's `changes`, `before` and `after` are text, since a column has one type.
        """
        if start is None and end is not None:
            raise InputError("a range of alerts needs a start")
        rows = self.get("/v1/alerts")["alerts"] if start is None else self._alerts(start, end)
        for row in rows:
            _changes_as_text(row)
        return table_of(rows, shapes.Alert)

    def post_readings(self, records: Any) -> dict[str, Any]:
        """Send a table or a list of records, of any length, the oldest first.

        Returns `accepted`, a count, and `rejected`, each with its `index` and `reason`.
        """
        rows, accepted, rejected = records_of(records), 0, []
        order = sorted(range(len(rows)), key=self._sorting_s(rows).__getitem__)
        with showing_progress(len(order)) as update:
            for first in range(0, len(order), _PAGE_RECORDS):
                update(first, "Posting")
                page = order[first : first + _PAGE_RECORDS]
                receipt = self._post("/v1/readings", [rows[index] for index in page])
                accepted += receipt["accepted"]
                rejected += [x | {"index": page[x["index"]]} for x in receipt["rejected"]]
        return {"accepted": accepted, "rejected": sorted(rejected, key=lambda x: x["index"])}

    def post_event(self, event: Mapping[str, Any], *, etag: str | None = None) -> dict[str, Any]:
        """Enter or change a closure or a control measure. Returns it as it now stands.

        Give the `etag` of the version that you saw. If somebody else has changed it since, this
        then raises `InputError` and changes nothing.
        """
        (fields,) = records_of(event)
        fields.setdefault("event_id", uuid.uuid4().hex[:12])  # Earlier releases know no key.
        return dict(self._connection.ask("POST", "/v1/events", {}, fields, etag)["events"][0])

    def withdraw_event(self, event_id: str, *, etag: str | None = None) -> dict[str, Any]:
        """End an event, or a whole group, from now on. With `etag`, only if it is unchanged."""
        path = f"/v1/events/{quote(event_id, safe='')}"
        return dict(self._connection.ask("DELETE", path, {}, None, etag))

    def save_plan(
        self, plan_id: str, events: Sequence[Mapping[str, Any]], *, etag: str | None = None
    ) -> dict[str, Any]:
        """Save or replace a plan. Its events' times are `starts_after_s` and `lasts_s`."""
        body = {"events": records_of(events)}
        return dict(self._connection.ask("PUT", _plan(plan_id), {}, body, etag))

    def apply_plan(self, plan_id: str, *, etag: str | None = None) -> list[dict[str, Any]]:
        """Put a plan in force, unless it is already. Returns its events."""
        return list(
            self._connection.ask("POST", f"{_plan(plan_id)}/apply", {}, None, etag)["events"]
        )

    def withdraw_plan(self, plan_id: str) -> list[dict[str, Any]]:
        """Withdraw all of a plan's events that are in force or planned, and return them."""
        return list(self._post(f"{_plan(plan_id)}/withdraw", None)["events"])

    def respond(
        self,
        alert_id: str,
        action: Literal["acknowledge", "notes", "dismiss", "confirm"],
        *,
        note: str | None = None,
        lanes: int | None = None,
        end: Time | None = None,
        etag: str | None = None,
    ) -> dict[str, Any]:
        """Respond to an alert, and return it. To confirm an incident, give `lanes` and `end`."""
        (fields,) = records_of({"note": note, "lanes": lanes, "end": end})
        path = f"/v1/alerts/{quote(alert_id, safe='')}/{quote(action, safe='')}"
        return dict(self._connection.ask("POST", path, {}, fields, etag))

    def what_if(
        self,
        alternatives: Mapping[str, Sequence[Mapping[str, Any]]],
        *,
        route_id: str | None = None,
        start: Time | None = None,
        until: Time | None = None,
        until_clear: bool | None = None,
        self_diverting_share: float | None = None,
    ) -> dict[str, Any]:
        """Compare named lists of events with doing nothing. It changes nothing in the service.

        The period is the next hour, or from `start` to `until`. With `until_clear` it runs until
        the queues have gone. `self_diverting_share` of the drivers take a clearly faster way.
        """
        listed = [{"name": name, "events": records_of(x)} for name, x in alternatives.items()]
        period = {"start": start, "until": until, "until_clear": until_clear}
        (asked,) = records_of(
            {**period, "route_id": route_id, "self_diverting_share": self_diverting_share}
        )
        return dict(self._post("/v1/scenarios", {**asked, "alternatives": listed}))

    def work_windows(
        self,
        events: Sequence[Mapping[str, Any]],
        duration_min: int,
        earliest: Time,
        latest: Time,
        *,
        every_min: int | None = None,
        self_diverting_share: float | None = None,
    ) -> dict[str, Any]:
        """What roadworks cost at each starting time, cheapest first. It schedules nothing.

        `events` have no times, and `latest` is their latest end.
        """
        times = {"duration_min": duration_min, "earliest": earliest, "latest": latest}
        (asked,) = records_of(
            {**times, "every_min": every_min, "self_diverting_share": self_diverting_share}
        )
        return dict(self._post("/v1/work-windows", {**asked, "events": records_of(events)}))

    def stream(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """`("status", …)` at every change and every few seconds, and `("alert", …)`, for ever.

        After a broken connection it first tells of the alerts that were missed.
        """
        told: set[tuple[str, str | None]] = set()
        since, has_missed = None, False
        for message in self._connection.follow():
            if message is None:
                has_missed = since is not None
                continue
            name, content = message
            news = [content] if name == "alert" else []
            if has_missed and since:  # Only now, with the stream open again, can none slip by.
                missed = reversed(self._alerts(since, None))
                news[:0] = [x for x in missed if (x["cleared"] or x["time"]) >= since]
                has_missed = False
            for alert in news:
                if (key := (alert["alert_id"], alert["cleared"])) not in told:
                    told.add(key)
                    yield "alert", alert
            if name != "alert":
                since = content.get("time") or since
                yield name, content

    def _post(self, path: str, body: object) -> Any:
        return self._connection.ask("POST", path, {}, body)

    def _alerts(self, start: Time, end: Time | None) -> list[Row]:
        pages = self._pages(start, end, limits.ALERT_RANGE_S)
        found = {
            x["alert_id"]: x for span in pages for x in self.get("/v1/alerts", **span)["alerts"]
        }
        return sorted(found.values(), key=lambda alert: alert["time"], reverse=True)

    @cached_property
    def _site(self) -> Row:
        return dict(self.get("/v1/network")["site"])

    def _seconds(self, time: Time, name: str) -> float:
        try:
            return parse_time(str(as_json(time)), ZoneInfo(self._site["timezone"]), name)
        except BadValueError as error:
            raise InputError(str(error)) from None

    def _sorting_s(self, records: Sequence[Row]) -> list[float]:
        """The repeated hour stays in the given order, from which the service tells its passes."""
        zone, times_s = ZoneInfo(self._site["timezone"]), []
        for record in records:
            try:
                times_s.append(parse_time(str(record.get("time", "")), zone))
            except RepeatedHourError as error:
                times_s.append(error.hour_start_s)
            except BadValueError:
                times_s.append(math.inf)  # The service says what is wrong with it.
        return times_s

    def _pages(self, start: Time, end: Time | None, page_s: int) -> list[dict[str, str]]:
        """Ranges of whole seconds that follow each other, as far as the service has any results."""
        from_s = self._seconds(start, "start")
        to_s = math.inf if end is None else self._seconds(end, "end")
        if to_s < from_s:
            raise InputError("end is before start")
        status = self.status()
        if status["time"] is None:
            return []
        first_s = math.ceil(max(from_s, self._seconds(status["oldest_time"], "oldest_time")))
        last_s = int(min(to_s, self._seconds(status["time"], "time")))
        return [
            {"from": format_time(at_s), "to": format_time(min(at_s + page_s - 1, last_s))}
            for at_s in range(first_s, last_s + 1, page_s)
        ]


def _changes_as_text(alert: Row) -> None:
    for response in filter(None, (alert.get("acknowledged"), *alert.get("responses", ()))):
        for change in response.get("changes", ()):
            change |= {x: str(change[x]) for x in ("before", "after") if change[x] is not None}


def _plan(plan_id: str) -> str:
    return f"/v1/plans/{quote(plan_id, safe='')}"


def _segments(steps: Sequence[Row], shape: type = Segment, **leading: str) -> pa.Table:
    rows = [row for step in steps for row in step["segments"]]
    times = [step["time"] for step in steps for _ in step["segments"]]
    return table_of(rows, shape, **leading, time=times)

"""What-ifs, advice and reviews. None of them changes anything in the service."""

from collections.abc import Mapping, Sequence
from typing import Any

from kinewave.client.base import BaseClient, Time, path_of
from kinewave.client.rows import records_of


class DecisionClient(BaseClient):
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

    def advice(
        self,
        events: Sequence[Mapping[str, Any]] | None = None,
        until: Time | None = None,
        event_id: str | None = None,
        *,
        route_id: str | None = None,
        link_id: str | None = None,
    ) -> dict[str, Any]:
        """The best responses with the site's devices, as `alternatives`. It switches nothing.

        `events` are supposed to be in force too. On a site of several regions, `event_id` or
        `link_id` chooses one.
        """
        listed = None if events is None else records_of(events)
        where = {"event_id": event_id, "route_id": route_id, "link_id": link_id}
        (asked,) = records_of({"events": listed, "until": until, **where})
        return dict(self._post("/v1/advice", asked))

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

    def reviews(self, start: Time | None = None, end: Time | None = None) -> list[dict[str, Any]]:
        """The incidents that can be reviewed, newest first. By default, those of the last week."""
        return list(self.get("/v1/reviews", **{"from": start, "to": end})["incidents"])

    def review(self, incident_id: str, time: Time | None = None) -> dict[str, Any]:
        """A past incident's timeline, its queue, its cost and what the measures saved.

        If several incidents had this id, it is the one nearest to `time`, or else the newest.
        """
        return dict(self.get(path_of("reviews", incident_id), time=time))

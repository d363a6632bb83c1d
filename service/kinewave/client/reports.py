"""Reports over a period of days. Each answer also says which days it rests on."""

from datetime import date
from typing import Any, Literal

from kinewave.client.base import BaseClient

Day = date | str


class ReportClient(BaseClient):
    def bottlenecks(
        self, start: Day | None = None, end: Day | None = None, *, day_type: str = "all"
    ) -> dict[str, Any]:
        """The heads of recurring queues, ranked by delay. By default, over the last 30 days."""
        query = _days(start, end, day_type)
        return dict(self.get("/v1/bottlenecks", **query))

    def typical_day(
        self,
        link_id: str,
        position_km: float,
        start: Day | None = None,
        end: Day | None = None,
        *,
        day_type: str = "all",
    ) -> dict[str, Any]:
        """Median speeds by time of day, from 8 km before a point to 2 km after it."""
        query = _days(start, end, day_type) | {"link_id": link_id, "position_km": position_km}
        return dict(self.get("/v1/typical-day", **query))

    def reliability(
        self,
        start: Day | None = None,
        end: Day | None = None,
        *,
        route_id: str | None = None,
        by: Literal["period", "hour"] = "period",
        day_type: str = "all",
    ) -> dict[str, Any]:
        """Each route's travel time index, planning time index, buffer index and LOTTR."""
        query = _days(start, end, day_type) | {"route_id": route_id, "by": by}
        return dict(self.get("/v1/reliability", **query))

    def delay(
        self, start: Day | None = None, end: Day | None = None, *, day_type: str = "all"
    ) -> dict[str, Any]:
        """Vehicle-hours of delay by day, split into recurring and incident."""
        query = _days(start, end, day_type)
        return dict(self.get("/v1/delay", **query))

    def delay_comparison(
        self,
        before: tuple[Day, Day],
        start: Day | None = None,
        end: Day | None = None,
        *,
        day_type: str = "all",
    ) -> dict[str, Any]:
        """A mean day's delay against that from the first to the last day of `before`."""
        query = _days(start, end, day_type) | _before(before)
        return dict(self.get("/v1/delay/comparison", **query))

    def report(
        self,
        start: Day | None = None,
        end: Day | None = None,
        *,
        before: tuple[Day, Day] | None = None,
        day_type: str = "all",
    ) -> str:
        """All the reports as the text of one HTML file, made for printing."""
        query = _days(start, end, day_type) | (_before(before) if before else {})
        return self._text("/v1/report", **query)


def _days(start: Day | None, end: Day | None, day_type: str) -> dict[str, Any]:
    return {"from": _day(start), "to": _day(end), "day_type": day_type}


def _before(days: tuple[Day, Day]) -> dict[str, Any]:
    return {"before_from": _day(days[0]), "before_to": _day(days[1])}


def _day(day: Day | None) -> str | None:
    return day.strftime("%Y-%m-%d") if isinstance(day, date) else day

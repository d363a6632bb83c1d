"""Readings in, and estimates, forecasts and travel times out."""

import math
from collections.abc import Sequence
from typing import Any
from zoneinfo import ZoneInfo

import pyarrow as pa

from kinewave.api import limits, shapes
from kinewave.client.base import BaseClient, Time, path_of
from kinewave.client.rows import Row, records_of, table_of
from kinewave.progress import showing_progress
from kinewave.stream.formats.segment import ForecastSegment, Segment
from kinewave.tables.times import RepeatedHourError, parse_time
from kinewave.tables.values import BadValueError

Place = str | tuple[str, float]

_PAGE_ROWS = 100_000
_PAGE_RECORDS = 10_000


class TrafficClient(BaseClient):
    def estimates(
        self, time: Time | None = None, *, route_id: str | None = None, link_id: str | None = None
    ) -> pa.Table:
        """The newest step, or the one at a time. The columns are those of a run's file."""
        return _segments([self.get("/v1/estimates", time=time, route_id=route_id, link_id=link_id)])

    def nowcast(self, *, route_id: str | None = None, link_id: str | None = None) -> pa.Table:
        """The newest estimate carried on to the present, to bridge the feeds' delay."""
        return _segments([self.get("/v1/nowcast", route_id=route_id, link_id=link_id)])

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
        answer = self.get(path_of("routes", route_id, "travel-times"), time=time)
        return table_of(answer["travel_times"], shapes.TravelTime)

    def all_travel_times(self, time: Time | None = None) -> pa.Table:
        """Every route's time for a departure now, or at a past time."""
        return table_of(self.get("/v1/travel-times", time=time)["travel_times"], shapes.TravelTime)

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

    def detector(self, detector_id: str, time: Time | None = None) -> dict[str, Any]:
        """One detector's health and reading, beside the estimate there."""
        return dict(self.get(path_of("detectors", detector_id), time=time))

    def readings(self, detector_id: str, start: Time, end: Time | None = None) -> pa.Table:
        """One detector's readings beside the estimates. The range may have any length."""
        path, pages = (
            path_of("detectors", detector_id, "readings"),
            self._pages(start, end, limits.RANGE_S),
        )
        rows = [row for span in pages for row in self.get(path, **span)["readings"]]
        return table_of(rows, shapes.TimedReading)

    def queues(self, time: Time | None = None) -> pa.Table:
        """The queues with their outlooks, longest first."""
        return table_of(self.get("/v1/queues", time=time)["queues"], shapes.Queue)

    def skill(self) -> pa.Table:
        """By horizon, the errors of recent forecasts beside those of assuming no change."""
        return table_of(self.get("/v1/skill")["horizons"], shapes.HorizonSkill)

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


def _segments(steps: Sequence[Row], shape: type = Segment, **leading: str) -> pa.Table:
    rows = [row for step in steps for row in step["segments"]]
    times = [step["time"] for step in steps for _ in step["segments"]]
    return table_of(rows, shape, **leading, time=times)

"""Days whose queues are boxes in space and time, so that every figure can be worked out by hand."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from kinewave.road.calendar import Calendar
from kinewave.road.grid import Grid
from kinewave.road.network import Detector, Link, Route, Settings, Site
from kinewave.stream.archive.summarising import store_summary
from kinewave.summaries.day import summary_path
from kinewave.summaries.summariser import Blockage, Summariser
from kinewave.traffic.field import Traffic

MONDAY = date(2026, 3, 2)
ROAD = Site(
    links=(Link("main", "a", "b", 10.0, 3, 100.0, name="A1"),),
    detectors=(Detector("d", "main", 7.55),),  # It measures km 7.3 to 7.8.
    routes=(Route("all", ("main",), 0.0, 10.0),),
    settings=Settings(timezone="Europe/Amsterdam", step_s=900, holidays="NL"),
)


class Jam(NamedTuple):
    """At 20 km/h and 3,000 veh/h, each kilometre of it costs 120 vehicle-hours an hour."""

    from_km: float
    to_km: float
    from_hour: float
    to_hour: float
    is_incident: bool = False


MORNING = Jam(6, 8, 7, 9)  # 480 veh-h


def edited(site=ROAD, **settings):
    return replace(site, settings=replace(site.settings, **settings))


def later(days):
    return MONDAY + timedelta(days)


def steps(grid, day, jams=(), hours=(0, 24)):
    step_s, calendar = grid.site.settings.step_s, Calendar(grid.site.settings.timezone, "")
    start_s, end_s = calendar.span_s(day)
    middles_km = (grid.from_km + grid.to_km) / 2
    for time_s in range(start_s + step_s, end_s + 1, step_s):
        local = datetime.fromtimestamp(time_s - step_s, calendar.zone)
        hour = local.hour + local.minute / 60
        speed_kmh = grid.free_speed_kmh.astype(np.float32)
        for jam in jams:
            if jam.from_hour <= hour < jam.to_hour:
                speed_kmh[(jam.from_km < middles_km) & (middles_km < jam.to_km)] = 20
        flow_vph = np.full_like(speed_kmh, 3000)
        if hours[0] <= hour < hours[1]:
            yield Traffic(time_s, *[speed_kmh] * 3, flow_vph, flow_vph / speed_kmh)


def write_day(folder, day, jams=(), site=ROAD, hours=(0, 24), works=True):
    grid, (start_s, _) = Grid(site), Calendar(site.settings.timezone, "").span_s(day)
    blockages = [
        Blockage("main", x.to_km, start_s + 3600 * x.from_hour + 1, start_s + 3600 * x.to_hour)
        for x in jams
        if x.is_incident
    ]
    summariser = Summariser(grid, day, blockages)
    for traffic in steps(grid, day, jams, hours):
        summariser.add(traffic, site.settings.step_s, np.full(len(site.detectors), works))
    store_summary(folder, *summariser.finish())
    return summary_path(folder, day)

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from kinewave.api.road import Road
from kinewave.calibration.fit import fit
from kinewave.errors import InputError
from kinewave.road.grid import Grid
from kinewave.road.network import Detector, Link, Route, Site
from kinewave.traffic.field import Traffic
from kinewave.traffic.free_flow import free_flow_kmh, guessed_link_count
from kinewave.traffic.queues import summarise
from support.corridors import MONDAY_S, corridor, readings


def two_links(stated_kmh, measured_kmh, field="light_traffic_kmh"):
    """Only the first has a detector."""
    links = (
        Link("a", "0", "1", 2.0, free_speed_kmh=stated_kmh[0]),
        Link("b", "1", "2", 2.0, free_speed_kmh=stated_kmh[1]),
    )
    calibration = {"detectors": {"d": {field: measured_kmh}}}
    route = Route("r", ("a", "b"), 0.0, 2.0)
    return Grid(Site(links, (Detector("d", "a", 1.0),), (route,), calibration=calibration))


@pytest.mark.parametrize(
    ("stated_kmh", "measured_kmh", "expected_kmh", "guessed"),
    [
        ((None, None), None, (110, 110), 2),
        ((None, None), 80, (80, 80), 0),
        ((None, None), 122, (122, 122), 0),
        ((100, 100), 122, (100, 100), 0),
        ((80, 120), 76, (76, 114), 0),
        ((None, 120), 76, (76, 120), 0),
        ((100, None), None, (100, 110), 1),
    ],
)
def test_the_calibrated_speed_replaces_a_guess_and_never_exceeds_a_stated_speed(
    stated_kmh, measured_kmh, expected_kmh, guessed
):
    grid = two_links(stated_kmh, measured_kmh)
    assert free_flow_kmh(grid)[[0, -1]] == pytest.approx(expected_kmh)
    assert guessed_link_count(grid) == guessed


def test_an_older_calibration_serves_with_its_free_speed():
    assert free_flow_kmh(two_links((None, None), 100, "free_speed_kmh")) == pytest.approx(95)


def test_a_speed_that_is_no_number_is_refused():
    with pytest.raises(InputError, match=r"calibration\.json.*light_traffic_kmh"):
        free_flow_kmh(two_links((None, None), "fast"))


def test_a_routes_free_flow_time_counts_from_the_same_speed():
    assert Road(two_links((None, None), 80)).route("r").free_flow_travel_time_s == 180


@pytest.mark.parametrize("free_kmh", [70.0, 95.0, 125.0])
def test_a_calibrated_road_has_no_delay_in_free_flow(free_kmh):
    def day(km, minute):
        return free_kmh + 0 * km, 2000 - 1500 * np.cos(minute / 229) + 0 * km

    site = corridor(step_s=300)
    site = replace(site, links=tuple(replace(x, free_speed_kmh=None) for x in site.links))
    times_s = range(MONDAY_S + 300, MONDAY_S + 43200, 300)
    found = fit(site, [x for time_s in times_s for x in readings(site, day, time_s)])
    grid = Grid(replace(site, calibration=msgspec.to_builtins(found.calibration)))

    def delay_share(speed_kmh):
        speeds = np.full((3, grid.cell_count), speed_kmh)
        totals = summarise(grid, Traffic(0, *speeds, 20 * speeds[0], 20 + 0 * speeds[0]))
        return totals.delay_veh_h_per_h / totals.vehicles

    assert delay_share(free_kmh) < 0.01
    assert delay_share(free_kmh / 2) == pytest.approx(0.5, abs=0.01)

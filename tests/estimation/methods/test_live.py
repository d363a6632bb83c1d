"""Every method under the live service: its scheduler, store and API."""

from dataclasses import replace

import pytest

from support.api import DETECTOR, minute, running, small_site, traffic

CHOICES = [
    {"method": "denkf", "analysis": "serial", "inflation": 1.02},
    {"method": "enkf", "analysis": "tapered"},
    {"method": "open-loop"},
    {"method": "ukf", "delayed_filter": True},
    {"method": "uhf", "diagram": "greenshields"},
    {"method": "ekf", "diagram": "logarithmic"},
]


@pytest.mark.usefixtures("brisk")
@pytest.mark.parametrize("settings", CHOICES, ids=lambda settings: settings["method"])
def test_it_serves_intervals_and_forecasts_and_late_data_counts_in_full(settings, tmp_path):
    site = small_site(3.0)
    site = replace(site, settings=replace(site.settings, **settings))
    records = traffic(site, 1, 10)
    late = [x for x in records if x.get("detector_id") == DETECTOR and x["time"] <= minute(7)]
    with running(site, tmp_path / "punctual") as client:
        client.feed(records)
        punctual = client.json("/v1/estimates")["segments"]
        horizons = client.json("/v1/forecasts")["horizons"]
    assert [horizon["time"] for horizon in horizons] == [minute(x) for x in range(15, 71, 5)]
    for row in [*punctual, *horizons[-1]["segments"]]:
        assert 0 <= row["speed_lo_kmh"] < row["speed_kmh"] < row["speed_hi_kmh"]
        assert row["speed_kmh"] > 60

    with running(site, tmp_path / "late", max_late_s=480) as client:
        client.feed([x for x in records if x not in late and x["time"] <= minute(9)])
        client.feed([*late, *(x for x in records if x["time"] > minute(9))])
        client.feed(traffic(site, 11, 19))
        final = client.json("/v1/estimates", time=minute(10))
        assert (final["final"], final["segments"]) == (True, punctual)

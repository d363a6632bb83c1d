"""`/v1/devices`, and what an edit of devices.csv does to a service."""

from dataclasses import replace

from kinewave.road.folder import save_site
from kinewave.road.network import Device
from kinewave.stream.archive.starts import newest_regions
from support.api import minute, running, traffic
from support.commands import run
from support.incident import SITE

DEVICES = (
    Device("g", "speed_limit", "main-2", "Mill Lane", 1.5, 3.0, speed_limits_kmh=(60, 80)),
    Device("town", "diversion", "main-2", from_km=2.0, to_km=3.5, max_share=0.3, extra_min=6),
)


def test_new_devices_are_listed_and_the_filter_goes_on_as_if_nothing_had_changed(tmp_path, capsys):
    records, edited = traffic(SITE, 1, 12), replace(SITE, devices=DEVICES)
    first, rest = ([x for x in records if (x["time"] <= minute(6)) == y] for y in (True, False))
    with running(SITE, tmp_path / "unedited") as api:
        api.feed(first)
        api.feed(rest)
        expected = api.json("/v1/estimates")["segments"]

    with running(SITE, data := tmp_path / "data") as api:
        api.feed(first)
        assert api.json("/v1/devices") == {"devices": []}
    save_site(edited, tmp_path / "site")
    run("check", tmp_path / "site", "--data", data)
    assert "The service will go on from its state." in capsys.readouterr().out
    with running(edited, data) as api:
        api.feed(rest)
        assert api.json("/v1/estimates")["segments"] == expected
        gantry, town = api.json("/v1/devices")["devices"]
    assert gantry["place"] == "A9 northbound, km 1.5 to 3.0, near Mill Lane"
    assert (gantry["speed_limits_kmh"], gantry["max_share"]) == ([60, 80], None)
    assert (town["place"], town["extra_min"]) == ("A9 northbound, km 2.0, near Mill Lane", 6)


def test_the_archive_keeps_the_devices_of_its_day(tmp_path):
    with running(replace(SITE, devices=DEVICES), tmp_path, max_late_s=0) as api:
        api.feed(traffic(SITE, 1, 3))
    assert newest_regions(tmp_path / "archive").grid.site.devices == DEVICES

from dataclasses import replace

import pytest

from kinewave.errors import InputError
from kinewave.feeds import decode
from kinewave.road import device_table
from kinewave.road.folder import load_site, save_site, site_fingerprint
from kinewave.road.grid import Grid
from kinewave.road.network import Device, Link, Site
from kinewave.road.regions import cut_out

ROAD = Site(
    (
        Link("in", "a", "b", 2.0, 3),
        Link("main", "b", "c", 4.0, 3),
        Link("detour", "b", "c", 5.0, 1),
        Link("out", "c", "d", 2.0, 3),
        Link("exit", "b", "town", 0.3, 1, is_ramp=True),
        Link("slip", "village", "bend", 0.08, 1, is_ramp=True),
        Link("entry", "bend", "c", 0.2, 2, is_ramp=True),
    )
)
DEVICES = (
    Device("m", "ramp_metering", "entry", "Mill Lane", None, 0.1, 300, 1500, 40),
    Device("h", "shoulder_open", "main", from_km=1.0, to_km=3.5, lanes=1),
    Device("s", "speed_limit", "in", speed_limits_kmh=(100, 88.5, 60)),
    Device("d", "diversion", "in", max_share=0.6, via_link_ids=("detour",)),
    Device("u", "diversion", "in", max_share=0.2, to_link_id="main", extra_min=6, capacity_vph=900),
)


def loaded(folder, text):
    save_site(ROAD, folder)
    (folder / "devices.csv").write_text(text)
    return load_site(folder).devices


def one(folder, **cells):
    cells = {"device_id": "x"} | cells
    return loaded(folder, f"{';'.join(cells)}\n{';'.join(map(str, cells.values()))}\n")[0]


def test_saved_devices_load_unchanged(tmp_path):
    save_site(replace(ROAD, devices=DEVICES), tmp_path)
    assert load_site(tmp_path).devices == DEVICES


def test_only_the_columns_in_use_must_be_there(tmp_path):
    text = "device_id,kind,link_id,via_link_ids,max_share\nsign,diversion,in,detour,0.6"
    assert loaded(tmp_path, text) == (replace(DEVICES[3], device_id="sign"),)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({}, (480, 1800, 60)),  # two lanes of 200 m, and one of 80 m before them
        ({"to_km": 0.1}, (480, 1800, 35)),
        ({"link_id": "slip"}, (240, 900, 10)),
        ({"max_flow_vph": 400}, (400, 400, 60)),
        ({"min_flow_vph": 0, "storage_veh": 12}, (0, 1800, 12)),
    ],
)
def test_a_meter_takes_what_is_not_given_from_its_ramp(tmp_path, cells, expected):
    meter = one(tmp_path, **{"kind": "Ramp metering", "link_id": "entry"} | cells)
    assert (meter.min_flow_vph, meter.max_flow_vph, meter.storage_veh) == expected


@pytest.mark.parametrize("cell", ["60 88.5 100", "60,88.5,100", "60, 88,5, 100", "60/88.5/100/60"])
def test_a_signs_values_may_be_listed_in_any_usual_way(tmp_path, cell):
    sign = one(tmp_path, kind="speed_limit", link_id="in", speed_limits_kmh=cell)
    assert sign.speed_limits_kmh == (60, 88.5, 100)


METER = {"kind": "ramp_metering", "link_id": "entry"}
SIGN = {"kind": "speed_limit", "link_id": "in"}
DIVERSION = {"kind": "diversion", "link_id": "in", "max_share": 0.5}
MAPPED, UNMAPPED = DIVERSION | {"via_link_ids": "detour"}, DIVERSION | {"extra_min": 5}


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (METER | {"kind": "vms"}, "use one of ramp_metering, shoulder_open, speed_limit, diver"),
        (METER | {"device_id": "x" * 194}, "device_id is longer than 193"),
        (METER | {"link_id": "nowhere"}, "no link 'nowhere' in links.csv"),
        (METER | {"link_id": "main"}, "'main' is not a ramp"),
        (METER | {"link_id": "exit"}, "'exit' does not lead to a merge"),
        (METER | {"max_share": 0.5}, "max_share does not apply to a ramp_metering"),
        (METER | {"min_flow_vph": 900, "max_flow_vph": 600}, "900, which is above max_flow_vph"),
        (METER | {"storage_veh": 0}, "storage_veh is 0, but must be from 1"),
        (SIGN, "needs speed_limits_kmh"),
        (SIGN | {"speed_limits_kmh": "60-100"}, "not numbers with spaces between"),
        (SIGN | {"speed_limits_kmh": "6080"}, "has 6080, but each must be from 5 to 200"),
        (SIGN | {"to_km": 2.5}, "to_km is 2.5, but link 'in' runs from 0 to 2"),
        (SIGN | {"from_km": 1.5, "to_km": 1}, "to_km is before from_km"),
        (SIGN | {"kind": "shoulder_open", "lanes": 1.5}, "not a whole number"),
        (MAPPED | {"max_share": ""}, "needs max_share"),
        (MAPPED | {"max_share": 60}, "max_share is 60, .* Write 60% as 0.6"),
        (MAPPED | {"max_share": "60%"}, "Write 60% as 0.6"),
        (MAPPED | {"via_link_ids": "detour gone"}, "no link 'gone'"),
        (MAPPED | {"via_link_ids": "exit out"}, "link 'exit' does not lead to 'out'"),
        (MAPPED | {"via_link_ids": "exit"}, "bypasses nothing"),
        (MAPPED | {"extra_min": 5}, "either via_link_ids or extra_min"),
        (MAPPED | {"from_km": 1}, "either via_link_ids or from_km"),
        (DIVERSION, "needs via_link_ids, or extra_min"),
        (UNMAPPED | {"to_km": 1, "to_link_id": "out"}, "either to_km or to_link_id"),
        (UNMAPPED | {"to_link_id": "slip"}, "'slip' is not downstream of 'in'"),
        (UNMAPPED | {"from_km": 2}, "rejoins where it leaves"),
    ],
)
def test_a_bad_row_is_refused_with_its_line_and_cause(tmp_path, cells, cause):
    with pytest.raises(InputError, match=f"devices.csv: line 2: .*{cause}"):
        one(tmp_path, **cells)


def test_a_misspelt_column_is_named(tmp_path, caplog):
    assert one(tmp_path, **METER, max_rate=600, note="new").max_flow_vph == 1800
    assert caplog.messages[0].endswith("these columns are not read: 'max_rate'")


def test_the_limits_lie_within_those_of_events():
    own = device_table.RANGES | {"speed_limit_kmh": device_table.SPEED_LIMIT_RANGE_KMH}
    for name, (lowest, highest) in own.items():
        least, most = decode.RANGES[name.removeprefix("max_")]
        assert least <= lowest < highest <= most


def test_devices_are_no_part_of_the_fingerprint():
    assert site_fingerprint(replace(ROAD, devices=DEVICES)) == site_fingerprint(ROAD)


def test_a_part_of_a_site_keeps_the_devices_that_lie_on_it():
    grid = Grid(replace(ROAD, devices=DEVICES))

    def kept(*stretch):
        return [x.device_id for x in cut_out(grid, list(grid.cells_between(*stretch)))[0].devices]

    assert kept("in", 0, 1.5) == ["s"]
    assert kept("main", 0.2, 0.8) == []
    assert kept("main", 0.2, 3.0) == ["h"]

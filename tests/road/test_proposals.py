import math
from dataclasses import replace

import pytest

from kinewave.road.folder import load_site, save_site
from kinewave.road.network import Device, Junction, Link, Site
from kinewave.road.proposals import propose_devices
from kinewave_replay.synthetic.networks import build_interchange, build_region, build_road
from support.commands import run

GMNS_LINKS = """link_id,from_node_id,to_node_id,length_km,lanes,free_speed_kmh,facility_type
in,a,b,2,3,100,freeway
main,b,c,5,3,100,freeway
ring,b,c,10,2,100,freeway
entry,v,c,0.4,1,60,ramp
out,c,d,2,3,100,freeway
"""


@pytest.fixture
def kinewave(capsys):
    return lambda *words: run(*words) or capsys.readouterr().out


def road(*others, main_km=5.0):
    main = [("in", "a", "b", 2.0), ("main", "b", "c", main_km), ("out", "c", "d", 2.0), *others]
    links = (Link(*x[:4], 2, 100.0, is_ramp=len(x) > 4) for x in main)
    return Site(tuple(links), junctions=(Junction("Northfield", "in", 2.0),))


def ways(site):
    return [x.device.via_link_ids for x in propose_devices(site) if x.device.via_link_ids]


def test_a_parallel_road_is_proposed_with_what_it_costs():
    ((device, note),) = propose_devices(road(("ring", "b", "c", 10.0)))
    assert device == Device(
        "detour-in", "diversion", "in", "Northfield", max_share=0.3, via_link_ids=("ring",)
    )
    assert "by ring. It bypasses 5.0 km of Main road, and takes 3.0 min more" in note


@pytest.mark.parametrize(
    ("site", "expected"),
    [
        (road(("ring", "b", "c", 5.5)), [("main",), ("ring",)]),  # each for the other
        (road(("ring", "b", "c", 35.0)), []),  # 18 minutes more
        (road(("ring", "b", "c", 10.0), ("far", "b", "c", 12.0)), [("ring",)]),
        (road(("services", "b", "c", 2.2, "ramp"), main_km=2.0), []),
        (build_road(), []),
        (build_interchange(), []),
    ],
)
def test_only_detours_that_are_worth_a_sign_are_proposed(site, expected):
    assert ways(site) == expected


def test_meters_are_proposed_for_entries_and_not_for_connectors():
    link_ids = [x.device.link_id for x in propose_devices(build_interchange())]
    assert len(link_ids) == 8
    assert all("-entry-" in x for x in link_ids)


def test_what_is_listed_is_not_proposed_again_and_ids_stay_distinct():
    site = road(("ring", "b", "c", 10.0), ("slip", "v", "w", 0.2, "r"), ("on", "w", "c", 0.2, "r"))
    listed = (Device("detour-in", "ramp_metering", "slip"),)
    assert [x.device.device_id for x in propose_devices(site)] == ["detour-in", "meter-on"]
    assert [x.device.device_id for x in propose_devices(replace(site, devices=listed))] == [
        "detour-in-2"
    ]


def test_all_that_is_proposed_for_a_network_loads(tmp_path):
    site = build_region()
    save_site(site, tmp_path, proposals=(proposals := propose_devices(site)))
    assert load_site(tmp_path).devices == ()
    (tmp_path / "proposed-devices.csv").replace(tmp_path / "devices.csv")
    accepted = load_site(tmp_path)
    assert len(accepted.devices) == len(proposals) == 36
    assert propose_devices(accepted) == []


def test_init_proposes_and_check_follows_what_the_user_accepts(tmp_path, kinewave):
    (source := tmp_path / "map").mkdir()
    (source / "link.csv").write_text(GMNS_LINKS)
    site = tmp_path / "site"
    said = kinewave("init", "gmns", source, "--out", site)
    assert "Proposed, and not in devices.csv: 1 diversion, 1 ramp meter" in said
    assert f"The proposals are in {site / 'proposed-devices.csv'}" in said
    assert load_site(site).devices == ()

    header, detour, meter = (site / "proposed-devices.csv").read_text().splitlines()
    with (site / "devices.csv").open("a") as file:
        file.write(meter)
    said = kinewave("check", site)
    assert "meter-entry: meters 240 to 900 veh/h, with room for 50 vehicles. Entry to" in said
    assert "Proposed, and not in devices.csv: 1 diversion\n" in said
    assert kinewave("check", site, "--proposals").splitlines() == [header, detour]


def test_check_says_how_to_add_a_detour_to_a_corridor(tmp_path, kinewave):
    save_site(build_road(), tmp_path)
    example = kinewave("check", tmp_path).splitlines()[-1].partition("such as: ")[2]
    names, values = zip(*(x.split() for x in example.split(", ")), strict=True)
    (tmp_path / "devices.csv").write_text(f"{','.join(names)}\n{','.join(values)}\n")
    said = kinewave("check", tmp_path)
    assert said.endswith("town: diverts up to 30% off the map, for 8 min more. Main road, km 1.5\n")


def test_check_warns_of_a_diversion_that_no_region_holds(tmp_path, kinewave):
    long = Device("long", "diversion", "in", max_share=0.3, extra_min=5, to_link_id="out")
    short = Device("short", "diversion", "in", max_share=0.3, extra_min=5)
    save_site(replace(road(main_km=1500.0), devices=(long, short)), tmp_path)
    said = kinewave("check", tmp_path)
    assert "warning: the diversion long cannot be used: none of the site's 3 regions" in said
    assert "diversion short" not in said


def test_a_way_that_turns_back_on_the_same_road_is_not_proposed():
    def link(link_id, start, end, name, is_ramp=False):
        line = tuple((4 + x / 68, 52 + y / 111) for x, y in (start, end))
        km = math.dist(start, end)
        return Link(link_id, str(start), str(end), km, is_ramp=is_ramp, name=name, geometry=line)

    def site(name_after_the_loop):
        return Site(
            (
                link("in", (-2, 0), (0, 0), "A1"),
                link("main", (0, 0), (0, 5), "A2"),
                link("on", (0, 0), (3, 0), "A1"),
                link("loop", (3, 0), (3, 0.1), "", is_ramp=True),
                link("back", (3, 0.1), (1, 0.1), name_after_the_loop),
                link("across", (1, 0.1), (0, 5), "A3"),
                link("out", (0, 5), (0, 7), "A2"),
            )
        )

    assert ways(site("A1")) == []
    assert ways(site("A9")) == [("on", "loop", "back", "across")]

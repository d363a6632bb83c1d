"""`kinewave init`: make a site from a detector file or a map."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from kinewave.commands.check import check

if TYPE_CHECKING:
    from kinewave.feeds.listed import ListedDetector
    from kinewave.road.importers.detectors import Sighting
    from kinewave.road.importers.edges import RoadMap
    from kinewave.road.importers.merging import Network
    from kinewave.road.matching import LinkMatcher
    from kinewave.road.network import Detector, Route, Settings, Site
    from kinewave.road.site_tables import Unplaced

Out = Annotated[Path, typer.Option(metavar="SITE", help="The folder to write the site to.")]
Timezone = Annotated[
    str,
    typer.Option(metavar="ZONE", help="The zone of times that name none, such as Europe/Berlin."),
]
Step = Annotated[int, typer.Option(metavar="SECONDS", help="How often the road is estimated.")]

MarkerUnit = Annotated[
    Literal["km", "mi"], typer.Option(help="The unit of the roadside markers, for naming places.")
]

_MAPS = {
    "gmns": "The freeways and ramps of a folder of GMNS tables.",
    "sumo": "The motorways and ramps of a SUMO network (.net.xml).",
    "osm": "The motorways and ramps of an OpenStreetMap file (XML or PBF).",
}


def _settings(timezone: str, step_s: int, marker_unit: MarkerUnit, out: Path) -> "Settings":
    """Check the options before any large file is read."""
    from kinewave.road.folder import check_unused
    from kinewave.road.network import Settings
    from kinewave.road.settings import check_settings

    settings = Settings(timezone=timezone, step_s=step_s, marker_unit=marker_unit)
    check_settings(settings)
    check_unused(out)
    return settings


def corridor(
    out: Out,
    detectors: Annotated[
        Path | None,
        typer.Argument(
            metavar="DETECTORS",
            help="A table of detector_id, position_km and, if known, lanes, lat and lon; "
            "an NDW export; a DATEX II site table; PeMS metadata; or a column mapping. "
            "Leave it out for a road that has only probes or travel times.",
        ),
    ] = None,
    routes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of route_id, from_km and to_km.")
    ] = None,
    road: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="One carriageway, in a file of several: 'A13 R'."),
    ] = None,
    timezone: Timezone = "UTC",
    step: Step = 60,
    name: Annotated[
        str, typer.Option("--name", metavar="TEXT", help="What the road is called, such as I-880.")
    ] = "",
    direction: Annotated[
        str, typer.Option(metavar="TEXT", help="Its direction as signed, such as northbound.")
    ] = "",
    marker_unit: MarkerUnit = "km",
    first_marker: Annotated[
        float | None,
        typer.Option(metavar="NUMBER", min=0, help="The roadside marker at the first detector."),
    ] = None,
    last_marker: Annotated[
        float | None, typer.Option(metavar="NUMBER", min=0, help="And that at the last one.")
    ] = None,
    junctions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of name and position_km.")
    ] = None,
) -> None:
    """One road in one direction, from the positions of its detectors and routes."""
    from kinewave.errors import InputError
    from kinewave.feeds.detectors import corridor_detectors, read_detector_file
    from kinewave.road.corridor import CorridorDetector, build_corridor
    from kinewave.road.corridor_files import (
        read_corridor_detectors,
        read_corridor_routes,
        without_total,
    )
    from kinewave.road.corridor_signs import with_junctions, with_markers, with_name
    from kinewave.road.folder import save_site

    settings = _settings(timezone, step, marker_unit, out)
    if detectors is None:
        if routes is None or road:
            raise InputError("give DETECTORS, or for a road without any, only --routes")
        stations = []
    elif (listed := read_detector_file(detectors)) is not None:
        stations = [
            CorridorDetector(x.detector_id, x.offset_km or 0.0, x.lanes, x.lat, x.lon)
            for x in _listed(detectors, corridor_detectors(listed, road))
        ]
        stations = without_total(detectors, stations, "position_km")
    elif road:
        raise InputError(f"{detectors}: a plain detector table is one road; leave out --road")
    else:
        stations = read_corridor_detectors(detectors, may_be_empty=routes is not None)
    site = build_corridor(stations, read_corridor_routes(routes) if routes else (), settings)
    site = with_markers(with_name(site, name or road or "", direction), first_marker, last_marker)
    save_site(with_junctions(site, junctions) if junctions else site, out)
    check(out)


def _listed(path: Path, listed: Sequence["ListedDetector"]) -> list["Sighting"]:
    from kinewave.road.importers.detectors import Sighting, tidy_sightings

    return tidy_sightings(
        path,
        (
            Sighting(
                x.detector_id,
                x.lanes,
                None,
                x.position_km,
                x.lat,
                x.lon,
                x.bearing_deg,
                x.is_ramp,
                x.is_signed,
                x.is_partial,
            )
            for x in listed
        ),
    )


def _detectors(
    path: Path, road_map: "RoadMap", network: "Network", matcher: "LinkMatcher"
) -> tuple[list["Detector"], list["Unplaced"]]:
    from kinewave.feeds.detectors import read_detector_file
    from kinewave.feeds.listed import join_sections
    from kinewave.road.importers import detectors as placing
    from kinewave.road.importers.sumo_loops import is_loop_file, read_loops

    if is_loop_file(path):
        return placing.place_detectors(read_loops(path, road_map), network, matcher)
    if (listed := read_detector_file(path)) is None:
        return placing.place_detectors(placing.read_sightings(path), network, matcher)
    listed = join_sections(listed)
    near = placing.near_the_site(_listed(path, listed), matcher)
    print(f"{len(near):,} of the {len(listed):,} detectors in {path} lie on these roads")
    placed, unplaced = placing.place_detectors(near, network, matcher)
    return placing.widen_lane_detectors(placed, network.site.links), unplaced


def _routes(path: Path, network: "Network", site: "Site", matcher: "LinkMatcher") -> list["Route"]:
    from kinewave.feeds.detectors import read_route_file
    from kinewave.road.importers.routes import match_routes, read_routes

    if (listed := read_route_file(path)) is None:
        return read_routes(path, network, site, matcher)
    routes = match_routes({x.route_id: (x.start, x.end) for x in listed}, site, matcher)
    print(f"{len(routes):,} of the {len(listed):,} routes in {path} run along these roads")
    return routes


def _map_command(map_format: str) -> Callable[..., None]:
    def command(
        source: Annotated[Path, typer.Argument(metavar="SOURCE", help="The map.")],
        out: Out,
        detectors: Annotated[
            Path | None,
            typer.Option(
                metavar="FILE",
                help="A table of detector_id with link_id and position_km, or with lat, lon and "
                "direction; SUMO's loop file; a DATEX II site table; or PeMS metadata.",
            ),
        ] = None,
        routes: Annotated[
            Path | None,
            typer.Option(
                metavar="FILE",
                help="A table of route_id with link_ids, with from_detector_id and "
                "to_detector_id, or with from_lat, from_lon, to_lat and to_lon; "
                "or a DATEX II site table.",
            ),
        ] = None,
        box: Annotated[
            str | None,
            typer.Option(metavar="WEST,SOUTH,EAST,NORTH", help="Keep only this area, in degrees."),
        ] = None,
        road: Annotated[
            list[str] | None,
            typer.Option(metavar="NUMBER", help="Keep only this road, such as A7. Repeatable."),
        ] = None,
        trunk: Annotated[
            bool, typer.Option("--trunk", help="Keep trunk roads too, as if they were motorways.")
        ] = False,
        timezone: Timezone = "UTC",
        step: Step = 60,
        marker_unit: MarkerUnit = "km",
    ) -> None:
        from dataclasses import replace

        from kinewave.road.folder import save_site
        from kinewave.road.importers.merging import merge_edges, named_junctions
        from kinewave.road.importers.selection import describe_left_out, parse_box, select_edges
        from kinewave.road.matching import LinkMatcher
        from kinewave.road.proposals import PROPOSED, propose_devices
        from kinewave.road.site_tables import Notes

        settings = _settings(timezone, step, marker_unit, out)
        area = parse_box(box) if box else None
        road_map = import_module(f"kinewave.road.importers.{map_format}").read_map(source, trunk)
        edges = select_edges(road_map, area, road or ())
        for warning in road_map.warnings:
            print(f"warning: {source}: {warning}", file=sys.stderr)
        network = merge_edges(edges, road_map.movements, settings)
        if left_out := describe_left_out(road_map):
            print(left_out)
        if network.evened_km >= 0.005:
            print(
                f"{network.evened_km:,.2f} km took the lanes of the road next to them, "
                "since each piece is shorter than a segment"
            )
        matcher = LinkMatcher(network.site)
        placed, unplaced = (
            _detectors(detectors, road_map, network, matcher) if detectors else ([], [])
        )
        site = replace(network.site, detectors=tuple(placed))
        site = replace(site, junctions=named_junctions(site.links, road_map.node_names))
        if routes:
            site = replace(site, routes=tuple(_routes(routes, network, site, matcher)))
        proposals = propose_devices(site)
        save_site(site, out, Notes(network.link_notes, tuple(unplaced)), proposals)
        check(out)
        if proposals:
            print(
                f"The proposals are in {out / PROPOSED}. Copy the rows of those that exist to "
                "devices.csv: only that file is read"
            )

    return command


def register(app: typer.Typer) -> None:
    init = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    init.command()(corridor)
    for map_format, description in _MAPS.items():
        init.command(map_format, help=description)(_map_command(map_format))
    app.add_typer(init, name="init", help="Make a site from a detector file or a map.")

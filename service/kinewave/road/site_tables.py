"""The tables of a site folder: how they are written, and every check on reading them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from kinewave.errors import InputError
from kinewave.road import rows as cells
from kinewave.road.geometry import format_wkt, is_on_globe
from kinewave.road.network import Detector, Junction, Link, Route, Site, Turn
from kinewave.tables.id_lists import join_ids, parse_ids
from kinewave.tables.table import Row, open_table
from kinewave.tables.values import BadValueError
from kinewave.tables.writer import format_csv

LONGEST_LINK_KM = 5000
FREE_SPEED_RANGE_KMH = (5, 250)
LANE_CAPACITY_RANGE_VPH = (200, 4000)
_ROUNDING_KM = 0.001
_LAST_MARKER = 100_000


class Unplaced(NamedTuple):
    """A detector that is on no link. It stays in the table, so that a user can place it."""

    detector_id: str
    lanes: int | None
    lat: float | None
    lon: float | None
    note: str


@dataclass(frozen=True)
class Notes:
    """What a site's tables tell its user but not the estimator."""

    links: dict[str, str] = field(default_factory=dict)
    unplaced: tuple[Unplaced, ...] = ()


def format_tables(site: Site, notes: Notes) -> dict[str, str]:
    """The text of each table, by file name."""
    links = (
        (
            *(x.link_id, x.from_node, x.to_node, x.start_km, x.length_km, x.lanes),
            *(x.free_speed_kmh, x.lane_capacity_vph, int(x.is_ramp), x.name),
            *(notes.links.get(x.link_id), format_wkt(x.geometry)),
            *(x.direction, *(x.markers or (None, None))),
        )
        for x in site.links
    )
    detectors = [
        *(
            (x.detector_id, x.link_id, x.position_km, x.lanes, x.lat, x.lon, "")
            for x in site.detectors
        ),
        *((x.detector_id, "", None, x.lanes, x.lat, x.lon, x.note) for x in notes.unplaced),
    ]
    return {
        "links.csv": _format_csv(
            "link_id,from_node,to_node,start_km,length_km,lanes,free_speed_kmh,"
            "lane_capacity_vph,is_ramp,name,note,geometry,direction,start_marker,end_marker",
            links,
        ),
        "detectors.csv": _format_csv(
            "detector_id,link_id,position_km,lanes,lat,lon,note", detectors
        ),
        "routes.csv": _format_csv(
            "route_id,from_km,to_km,link_ids",
            ((x.route_id, x.from_km, x.to_km, join_ids(x.link_ids)) for x in site.routes),
        ),
        "turns.csv": _format_csv(
            "from_link_id,to_link_id,fraction",
            ((x.from_link_id, x.to_link_id, x.fraction) for x in site.turns),
        ),
        "junctions.csv": _format_csv(
            "name,link_id,position_km",
            ((x.name, x.link_id, x.position_km) for x in site.junctions),
        ),
    }


def _format_csv(header: str, rows: Iterable[Sequence[object]]) -> str:
    return format_csv(header.split(","), rows)


def split_ids(row: Row, column: str) -> tuple[str, ...]:
    if not (ids := parse_ids(cells.text(row, column), column)):
        raise BadValueError(f"{column} is missing")
    return ids


def read_links(path: Path) -> tuple[dict[str, Link], dict[str, str]]:
    """The links and their notes, by id."""
    notes = {}

    def parse(link_id: str, row: Row) -> Link:
        if not is_on_globe(geometry := cells.line(row)):
            raise BadValueError("geometry is not in degrees of longitude and latitude")
        if note := cells.text(row, "note"):
            notes[link_id] = note
        return Link(
            link_id=link_id,
            from_node=_node(row, "from_node"),
            to_node=_node(row, "to_node"),
            length_km=cells.required_number(row, "length_km", 0.0001, LONGEST_LINK_KM),
            lanes=cells.lanes(row),
            free_speed_kmh=cells.number(row, "free_speed_kmh", *FREE_SPEED_RANGE_KMH),
            lane_capacity_vph=cells.number(row, "lane_capacity_vph", *LANE_CAPACITY_RANGE_VPH),
            start_km=cells.kilometre(row, "start_km") if row.text("start_km") else 0.0,
            is_ramp=bool(cells.flag(row, "is_ramp")),
            name=cells.text(row, "name"),
            geometry=geometry,
            direction=cells.text(row, "direction"),
            markers=_markers(row),
        )

    table = open_table(path, ("link_id", "from_node", "to_node", "length_km"))
    if not (links := cells.parse_by_id(table, "link_id", parse, strict=True)):
        raise InputError(f"{path}: a site needs at least one link")
    return links, notes


def _markers(row: Row) -> tuple[float, float] | None:
    start, end = (cells.number(row, x, 0, _LAST_MARKER) for x in ("start_marker", "end_marker"))
    if (start is None) != (end is None):
        raise BadValueError("start_marker and end_marker go together")
    return None if start is None or end is None else (start, end)


def _node(row: Row, column: str) -> str:
    if not (node := cells.text(row, column)):
        raise BadValueError(f"{column} is missing")
    return node


def read_detectors(path: Path, links: Mapping[str, Link]) -> list[Detector | Unplaced]:
    def parse(name: str, row: Row) -> Detector | Unplaced:
        lanes, (lat, lon) = cells.lanes(row), cells.coordinates(row)
        if not row.text("link_id") and not row.text("position_km"):
            return Unplaced(name, lanes, lat, lon, cells.text(row, "note"))
        link = known_link(cells.identifier(row, "link_id"), links)
        return Detector(name, link.link_id, position_on(row, "position_km", link), lanes, lat, lon)

    table = open_table(path, ("detector_id", "link_id", "position_km"))
    return list(cells.parse_by_id(table, "detector_id", parse, strict=True).values())


def read_turns(path: Path, links: Mapping[str, Link]) -> list[Turn]:
    listed: dict[str, dict[str, float]] = defaultdict(dict)

    def parse(row: Row) -> Turn:
        source = known_link(cells.identifier(row, "from_link_id"), links)
        target = known_link(cells.identifier(row, "to_link_id"), links)
        _check_joined(source, target)
        fractions = listed[source.link_id]
        if target.link_id in fractions:
            raise BadValueError(
                f"the turn from {source.link_id!r} to {target.link_id!r} is repeated"
            )
        fraction = cells.number(row, "fraction", 0, 1)
        fractions[target.link_id] = fraction or 0.0
        if sum(fractions.values()) > 1.02:  # Room for fractions rounded to two places.
            raise BadValueError(
                f"the fractions that leave {source.link_id!r} add up to more than 1"
            )
        return Turn(source.link_id, target.link_id, fraction)

    return open_table(path, ("from_link_id", "to_link_id")).parse(parse, strict=True)


def read_routes(
    path: Path, links: Mapping[str, Link], following: Mapping[str, list[str]]
) -> list[Route]:
    def parse(route_id: str, row: Row) -> Route:
        link_ids = split_ids(row, "link_ids")
        way = [known_link(link_id, links) for link_id in link_ids]
        for source, target in pairwise(way):
            _check_joined(source, target)
            if target.link_id not in following[source.link_id]:
                raise BadValueError(f"no turn leads from {source.link_id!r} to {target.link_id!r}")
        first, last = way[0], way[-1]
        from_km = position_on(row, "from_km", first) if row.text("from_km") else first.start_km
        to_km = position_on(row, "to_km", last) if row.text("to_km") else last.end_km
        before_last_km = sum(link.length_km for link in way[:-1])
        if before_last_km + (to_km - last.start_km) <= from_km - first.start_km:
            raise BadValueError("to_km must lie beyond from_km")
        return Route(route_id, link_ids, from_km, to_km)

    table = open_table(path, ("route_id", "link_ids"))
    return list(cells.parse_by_id(table, "route_id", parse, strict=True).values())


def read_junctions(path: Path, links: Mapping[str, Link]) -> list[Junction]:
    def parse(row: Row) -> Junction:
        link = known_link(cells.identifier(row, "link_id"), links)
        position_km = position_on(row, "position_km", link)
        return Junction(cells.identifier(row, "name"), link.link_id, position_km)

    return open_table(path, ("name", "link_id", "position_km")).parse(parse, strict=True)


def known_link(link_id: str, links: Mapping[str, Link]) -> Link:
    if link_id not in links:
        raise BadValueError(f"there is no link {link_id!r} in links.csv")
    return links[link_id]


def _check_joined(source: Link, target: Link) -> None:
    if source.to_node != target.from_node:
        raise BadValueError(f"link {target.link_id!r} does not start where {source.link_id!r} ends")


def position_on(row: Row, column: str, link: Link) -> float:
    position_km = cells.kilometre(row, column)
    if not link.start_km - _ROUNDING_KM <= position_km <= link.end_km + _ROUNDING_KM:
        raise BadValueError(
            f"{column} is {position_km:g}, but link {link.link_id!r} runs from "
            f"{link.start_km:g} to {link.end_km:g} km"
        )
    return position_km

"""The road as the API describes it, and the segments that a request picks from it."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from fastapi import HTTPException
from numpy.typing import NDArray

from kinewave.api.refusals import Refusal
from kinewave.api.shapes import LineString
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.lanes import likely_lanes
from kinewave.road.chains import Chains
from kinewave.road.geometry import cut_line
from kinewave.road.grid import Grid
from kinewave.road.places import Places
from kinewave.stream.formats.segment_json import SegmentJson
from kinewave.stream.views.projection import source_cells
from kinewave.tables.values import quoted
from kinewave.traffic.free_flow import free_flow_kmh

Cells = NDArray[np.int64]


@dataclass(slots=True)
class RoadSegment:
    link_id: str
    from_km: float
    to_km: float
    lanes: int
    free_speed_kmh: float


@dataclass(slots=True)
class RoadFeature:
    type: Literal["Feature"]
    id: int
    geometry: LineString | None
    properties: RoadSegment


@dataclass(slots=True)
class SiteFacts:
    timezone: str
    step_s: int
    method: str
    has_coordinates: bool
    map_tiles_url: str | None
    map_attribution: str | None
    marker_unit: str


@dataclass(slots=True)
class Junction:
    name: str
    marker: float
    carriageway: str


@dataclass(slots=True)
class Link:
    """`road` and the markers name its places. Without `is_posted`, those are counted from the
    site's kilometres. The links of one `carriageway` share their junctions."""

    link_id: str
    name: str
    from_node: str
    to_node: str
    from_km: float
    to_km: float
    lanes: int
    is_ramp: bool
    first_segment: int
    segment_count: int
    next_link_ids: list[str]
    road: str
    start_marker: float
    end_marker: float
    is_posted: bool
    carriageway: str


@dataclass(slots=True)
class Network:
    type: Literal["FeatureCollection"]
    site: SiteFacts
    links: list[Link]
    features: list[RoadFeature]
    junctions: list[Junction]


@dataclass(slots=True)
class Route:
    route_id: str
    link_ids: list[str]
    from_km: float
    to_km: float
    length_km: float
    free_flow_travel_time_s: float
    segments: list[int]


@dataclass(slots=True)
class Routes:
    routes: list[Route]


def unknown(kind: str, name: str) -> HTTPException:
    wording = f"the service has no such {'road' if kind == 'link' else kind} now"
    return Refusal(404, f"there is no {kind} {quoted(name)}", wording)


class Road:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.site = grid.site
        self._routes = {route.route_id: route for route in grid.site.routes}
        self.detector_index = {x.detector_id: at for at, x in enumerate(grid.site.detectors)}

    @cached_property
    def posted_carriageways(self) -> set[str]:
        """Those whose markers stand at the roadside."""
        return {self.named.signing[x.link_id].carriageway for x in self.site.links if x.markers}

    @cached_property
    def places(self) -> list[tuple[str, float, float]]:
        """Each segment's link and kilometres."""
        grid = self.grid
        return list(zip(grid.link_ids, grid.from_km.tolist(), grid.to_km.tolist(), strict=True))

    @cached_property
    def named(self) -> Places:
        return Places(self.site)

    @cached_property
    def likely_lanes(self) -> NDArray[np.float64]:
        """By segment: as stated, or as guessed from the counts."""
        return likely_lanes(Chains(self.grid), SiteKnowledge(self.site))

    def segment_json(self, cells: Cells) -> SegmentJson:
        """The encoder for arrays that hold just these cells' values."""
        if np.array_equal(cells, np.arange(self.grid.cell_count)):
            return self._whole_json
        return SegmentJson(self.grid, cells, np.arange(len(cells)))

    @cached_property
    def _whole_json(self) -> SegmentJson:
        return SegmentJson(self.grid, np.arange(self.grid.cell_count))

    @cached_property
    def lines(self) -> list[LineString | None]:
        lines: list[LineString | None] = []
        for link, count in zip(self.site.links, np.diff(self.grid.link_first_cell), strict=True):
            for place in range(count):
                points = cut_line(link.geometry, place / count, (place + 1) / count)
                lines.append(LineString("LineString", list(points)) if points else None)
        return lines

    def pick(
        self, route_id: str | None, link_id: str | None, from_km: float | None, to_km: float | None
    ) -> Cells:
        """A route in driving order, a stretch of a link, or else the whole network."""
        has_stretch = from_km is not None or to_km is not None
        if route_id is not None:
            if link_id is not None or has_stretch:
                raise HTTPException(422, "route_id cannot be given with link_id, from_km or to_km")
            return np.array(self.route(route_id).segments, dtype=np.int64)
        if from_km is not None and to_km is not None and to_km < from_km:
            raise HTTPException(422, "to_km is before from_km")
        chosen = np.ones(self.grid.cell_count, dtype=np.bool_)
        if link_id is not None:
            if link_id not in self.grid.link_index:
                raise unknown("link", link_id)
            chosen &= self.grid.link == self.grid.link_index[link_id]
        elif has_stretch and not self.is_corridor:
            raise HTTPException(422, "from_km and to_km need a link_id on this site")
        if from_km is not None:
            chosen &= self.grid.to_km > from_km
        if to_km is not None:
            is_point = to_km == from_km
            chosen &= self.grid.from_km <= to_km if is_point else self.grid.from_km < to_km
        return np.flatnonzero(chosen)

    @cached_property
    def is_corridor(self) -> bool:
        """Whether one run of kilometres covers the whole site."""
        return bool(np.all(np.diff(self.grid.from_km) > 0))

    def route(self, route_id: str) -> Route:
        if not (route := self._routes.get(route_id)):
            raise unknown("route", route_id)
        cells, covered_km = self.grid.route_cells(route)
        free_flow_h = float(np.sum(covered_km / free_flow_kmh(self.grid)[cells]))
        return Route(
            route_id=route_id,
            link_ids=list(route.link_ids),
            from_km=route.from_km,
            to_km=route.to_km,
            length_km=round(float(covered_km.sum()), 3),
            free_flow_travel_time_s=round(free_flow_h * 3600, 1),
            segments=cells.tolist(),
        )

    def routes(self) -> Routes:
        return Routes([self.route(route_id) for route_id in self._routes])

    def _detector_position(self, index: int) -> tuple[float | None, float | None]:
        """Its longitude and latitude: as given, or else from its link's line."""
        detector = self.site.detectors[index]
        link = self.site.links[self.grid.link_index[detector.link_id]]
        if detector.lon is not None or not link.geometry:
            return detector.lon, detector.lat
        share = (detector.position_km - link.start_km) / link.length_km
        return cut_line(link.geometry, share, share)[0]

    @cached_property
    def detector_positions(self) -> list[tuple[float | None, float | None]]:
        return [self._detector_position(index) for index in range(len(self.site.detectors))]

    def network(self, map_tiles_url: str | None, map_attribution: str | None) -> Network:
        grid, settings = self.grid, self.site.settings
        next_link_ids: list[list[str]] = [[] for _ in self.site.links]
        for source, target, _ in sorted(grid.turns, key=lambda turn: -turn[2]):
            next_link_ids[source].append(self.site.links[target].link_id)
        first_cells = grid.link_first_cell.tolist()
        links = [
            Link(
                link_id=link.link_id,
                name=link.name,
                from_node=link.from_node,
                to_node=link.to_node,
                from_km=round(link.start_km, 6),
                to_km=round(link.end_km, 6),
                lanes=int(grid.lanes[first_cells[index]]),
                is_ramp=link.is_ramp,
                first_segment=first_cells[index],
                segment_count=first_cells[index + 1] - first_cells[index],
                next_link_ids=next_link_ids[index],
                is_posted=self.named.signing[link.link_id].carriageway in self.posted_carriageways,
                **asdict(self.named.signing[link.link_id]),
            )
            for index, link in enumerate(self.site.links)
        ]
        features = [
            RoadFeature(
                "Feature",
                cell,
                self.lines[cell],
                RoadSegment(
                    *place, int(grid.lanes[cell]), round(float(grid.free_speed_kmh[cell]), 2)
                ),
            )
            for cell, place in enumerate(self.places)
        ]
        facts = SiteFacts(
            timezone=settings.timezone,
            step_s=settings.step_s,
            method=settings.method,
            has_coordinates=any(link.geometry for link in self.site.links),
            map_tiles_url=map_tiles_url,
            map_attribution=map_attribution,
            marker_unit=settings.marker_unit,
        )
        junctions = [
            Junction(name, marker, carriageway)
            for carriageway, found in self.named.junctions.items()
            for marker, name in found
        ]
        return Network("FeatureCollection", facts, links, features, junctions)


@dataclass(frozen=True)
class Choice:
    """The segments that a request asks for."""

    route_id: str | None
    link_id: str | None
    from_km: float | None
    to_km: float | None

    def cells(self, road: Road) -> Cells:
        return road.pick(self.route_id, self.link_id, self.from_km, self.to_km)

    def cells_then(self, then: Road, now: Road) -> Cells:
        """A route that came with a later edit also has a past: that of the road under it."""
        try:
            return self.cells(then)
        except HTTPException:
            sources = source_cells(then.grid, now.grid)[self.cells(now)].tolist()
            return np.array([x for x in dict.fromkeys(sources) if x >= 0], np.int64)

"""Places in words that can be radioed: "I-880 northbound, mile 21.4, near Marina Blvd"."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from kinewave.road.geometry import heading_deg
from kinewave.road.network import Device, Link, Site
from kinewave.road.paths import following_links
from kinewave.tables.values import BadValueError, quoted

KM_PER_UNIT = {"km": 1.0, "mi": 1.609344}
_UNIT_WORDS = {"km": "km", "mi": "mile"}
_BOUND = ("northbound", "eastbound", "southbound", "westbound")
_HAS_DIRECTION = re.compile(r"\b((north|east|south|west)(bound)?|[nesw]b|[neswlr])$", re.IGNORECASE)
_CORRIDOR_LINK = re.compile(r"main(-\d+)?")
_NUMBER = r"(-?\d{1,6}(?:\.\d{1,6})?)"
_PLACE = re.compile(
    rf"(.*?[^,])(?:, ?| )(km|mile|mi) ?{_NUMBER}(?: to {_NUMBER})?(?:, near .*)?", re.IGNORECASE
)
_NEAR_KM = 3.0  # A junction that is further away does not help to find a place.
_ROUNDING = 0.0501  # Markers are spoken to a tenth.
_MOST_ROADS_NAMED = 12


class Part(NamedTuple):
    """The piece of a stretch that lies on one link, in the link's kilometres."""

    link_id: str
    from_km: float
    to_km: float


@dataclass(frozen=True)
class Signing:
    """What a link is called. A ramp has the marker of its fork or merge at both ends."""

    road: str  # with its direction
    start_marker: float
    end_marker: float
    carriageway: str  # the first link of the run that it belongs to


class Places:
    def __init__(self, site: Site) -> None:
        self._unit = site.settings.marker_unit
        self._links = {link.link_id: link for link in site.links}
        self.signing: dict[str, Signing] = {}  # each carriageway's links in driving order
        following = following_links(site)
        for run in _carriageways(self._links, following):
            self._sign(run)
        self._sign_ramps(following)
        self.junctions: dict[str, list[tuple[float, str]]] = defaultdict(list)  # by carriageway
        for x in site.junctions:
            marker = self.marker(x.link_id, x.position_km)
            self.junctions[self.signing[x.link_id].carriageway].append((marker, x.name))

    def _sign(self, run: list[Link]) -> None:
        """Without markers, a corridor keeps its kilometres, and links from a map count on."""
        name = _name(run[0])
        direction = next((x.direction for x in run if x.direction), None)
        if direction is None and name != run[0].link_id and not _HAS_DIRECTION.search(name):
            direction = _compass(run)
        road, end_km = f"{name} {direction}" if direction else name, 0.0
        # The posts of a corridor that count down are given with a minus sign.
        per_km = (-1 if run[-1].end_km <= 0 else 1) / KM_PER_UNIT[self._unit]
        for link in run:
            start_km = link.start_km or end_km
            end_km = start_km + link.length_km
            markers = link.markers or (start_km * per_km, end_km * per_km)
            self.signing[link.link_id] = Signing(road, *markers, run[0].link_id)

    def _sign_ramps(self, following: dict[str, list[str]]) -> None:
        preceding = defaultdict(list)
        for link_id, onward in following.items():
            for next_id in onward:
                preceding[next_id].append(link_id)
        main = [x for x, link in self._links.items() if not link.is_ramp]
        for words, neighbours in (("Exit from", following), ("Entry to", preceding)):
            for main_id in main:
                own = self.signing[main_id]
                marker = own.end_marker if neighbours is following else own.start_marker
                reached = list(neighbours[main_id])
                for link_id in reached:  # It grows on the way.
                    if link_id not in self.signing:
                        road = f"{words} {own.road}"
                        self.signing[link_id] = Signing(road, marker, marker, own.carriageway)
                        reached += neighbours[link_id]
        for link in self._links.values():
            if link.link_id not in self.signing:
                self._sign([link])

    def marker(self, link_id: str, km: float) -> float:
        link, signing = self._links[link_id], self.signing[link_id]
        share = (km - link.start_km) / link.length_km
        return signing.start_marker + share * (signing.end_marker - signing.start_marker)

    def at(self, link_id: str, km: float) -> str:
        return self.between(link_id, km, km)

    def between(self, link_id: str, from_km: float | None, to_km: float | None) -> str:
        """None is that end of the link."""
        if not (link := self._links.get(link_id)):  # An edit has taken it away.
            return link_id if from_km is None else f"{link_id}, km {from_km:.1f}"
        ends_km = (
            link.start_km if from_km is None else from_km,
            link.end_km if to_km is None else to_km,
        )
        markers, signing = [self.marker(link_id, km) for km in ends_km], self.signing[link_id]
        numbers = " to ".join(dict.fromkeys(f"{round(x, 1) + 0.0:.1f}" for x in markers))
        words = f"{signing.road}, {_UNIT_WORDS[self._unit]} {numbers}"
        name = self.junction_near(link_id, ends_km[0])
        return f"{words}, near {name}" if name else words

    def junction_near(self, link_id: str, km: float) -> str:
        """Its name, or an empty text."""
        marker = self.marker(link_id, km)
        junctions = self.junctions.get(self.signing[link_id].carriageway, ())
        away, name = min(((abs(x - marker), y) for x, y in junctions), default=(math.inf, ""))
        return name if away * KM_PER_UNIT[self._unit] <= _NEAR_KM else ""

    def of_device(self, device: Device) -> str:
        """The stretch that it acts on. Of a diversion, where its detour leaves."""
        if device.kind != "diversion":
            return self.between(device.link_id, device.from_km, device.to_km)
        link = self._links[device.link_id]
        from_km = link.start_km if device.from_km is None else device.from_km
        return self.at(link.link_id, link.end_km if device.via_link_ids else from_km)

    def find(self, place: str) -> list[Part]:
        """The links under a place in words, in driving order."""
        if not (found := _PLACE.fullmatch(" ".join(place.split()))):
            example = self.between(next(iter(self.signing)), None, None)
            raise BadValueError(f"place is {quoted(place)}; write it like {example!r}")
        road, unit, first, last = found.groups()
        scale = KM_PER_UNIT[unit.lower()[:2]] / KM_PER_UNIT[self._unit]
        low, high = sorted(scale * float(x) for x in (first, last or first))
        runs, slack = self._runs(road), _ROUNDING * max(scale, 1)
        fitting = [
            x for x in runs if _extent(x)[0] - slack <= low and high <= _extent(x)[1] + slack
        ]
        if not fitting:
            reach = "; ".join(
                "{:.1f} to {:.1f}".format(*_extent(x)) for x in runs[:_MOST_ROADS_NAMED]
            )
            word = _UNIT_WORDS[self._unit]
            raise BadValueError(f"{quoted(place)} is off the site, which has {word} {reach} there")
        if len(fitting) > 1:
            roads = sorted({signing.road for run in fitting for signing in run.values()})
            cure = f"write {' or '.join(roads)}" if len(roads) > 1 else "give its link_id"
            raise BadValueError(f"{quoted(place)} fits {len(fitting)} carriageways: {cure}")
        return self._parts(fitting[0], low, high)

    def _runs(self, road: str) -> list[dict[str, Signing]]:
        """The carriageways that answer to a name, which may lack its direction."""
        roads = {x.road for x in self.signing.values()}
        named = {x for x in roads if _plain(x) == _plain(road)} or {
            x
            for x in roads
            if _plain(road) in (_plain(x.rpartition(" ")[0]), _plain(x.removesuffix("bound")))
        }
        if not named:
            main = sorted({y.road for x, y in self.signing.items() if not self._links[x].is_ramp})
            known = ", ".join(main[:_MOST_ROADS_NAMED])
            raise BadValueError(f"the site has no road {quoted(road)}; it has {known}")
        runs: dict[object, dict[str, Signing]] = defaultdict(dict)
        for link_id, x in self.signing.items():
            if x.road in named and x.start_marker == x.end_marker:
                runs[x] = runs[x] or {link_id: x}  # Of a ramp, the link that meets the road.
            elif x.road in named:
                runs[x.carriageway][link_id] = x
        return list(runs.values())

    def _parts(self, run: dict[str, Signing], low: float, high: float) -> list[Part]:
        parts, misses = [], []
        for link_id, x in run.items():
            link, span = self._links[link_id], x.end_marker - x.start_marker
            shares = sorted((y - x.start_marker) / span for y in (low, high)) if span else (0, 1)
            ends_km = (link.start_km + min(max(y, 0), 1) * link.length_km for y in shares)
            parts.append(Part(link_id, *(round(km, 6) for km in ends_km)))
            misses.append(max(shares[0] - 1, -shares[1], 0) * abs(span))
        return [x for x in parts if x.from_km < x.to_km] or [parts[misses.index(min(misses))]]


def _extent(run: dict[str, Signing]) -> tuple[float, float]:
    markers = [y for x in run.values() for y in (x.start_marker, x.end_marker)]
    return min(markers), max(markers)


def _plain(road: str) -> str:
    return re.sub(r"[\s-]", "", road).casefold()


def _name(link: Link) -> str:
    """A map lists a road's numbers and names with semicolons between, and the first will do."""
    if link.name:
        return re.split(r";(?=.)", link.name)[0]
    return "Main road" if _CORRIDOR_LINK.fullmatch(link.link_id) else link.link_id


def _compass(run: list[Link]) -> str | None:
    if not (run[0].geometry and run[-1].geometry) or run[0].from_node == run[-1].to_node:
        return None
    degrees = heading_deg(run[0].geometry[0], run[-1].geometry[-1])
    return None if math.isnan(degrees) else _BOUND[round(degrees / 90) % 4]


def _carriageways(links: dict[str, Link], following: dict[str, list[str]]) -> list[list[Link]]:
    """The runs of links that keep one name, each in driving order."""
    left = {link_id: link for link_id, link in links.items() if not link.is_ramp}
    onward = {
        link_id: next(
            (x for x in following[link_id] if x in left and _name(left[x]) == _name(link)), ""
        )
        for link_id, link in left.items()
    }
    continued, runs = set(onward.values()), []
    for link_id in sorted(left, key=continued.__contains__):  # Starts first; a ring has none.
        run = []
        while link_id in left:
            run.append(left.pop(link_id))
            link_id = onward[link_id]
        runs += [run] if run else []
    return runs

"""The ramps by which traffic joins a road, and what a meter on one can do."""

from collections import defaultdict

from kinewave.road.grid import Grid
from kinewave.road.network import Link
from kinewave.road.paths import following_links

# One car for each green. The Caltrans Ramp Metering Design Manual gives these practical limits.
LEAST_RATE_PER_LANE_VPH, MOST_RATE_PER_LANE_VPH = 240.0, 900.0
_WAITING_VEHICLE_KM = 0.008  # with the gap before it


class Entries:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._links = grid, {x.link_id: x for x in grid.site.links}
        self._following = following_links(grid.site)
        self._preceding: dict[str, list[str]] = defaultdict(list)
        for link_id, ways_on in self._following.items():
            for other in ways_on:
                self._preceding[other].append(link_id)

    def _joins_main_road(self, link: Link) -> bool:
        ways_on = (self._links[x] for x in self._following[link.link_id])
        return any(not x.is_ramp and self._preceding[x.link_id][1:] for x in ways_on)

    def leads_to_merge(self, ramp: Link) -> bool:
        """At its end, or after further ramps."""
        waiting, seen = [ramp], {ramp.link_id}
        while waiting:
            if self._joins_main_road(link := waiting.pop()):
                return True
            onward = {x for x in self._following[link.link_id] if self._links[x].is_ramp} - seen
            waiting += [self._links[x] for x in onward]
            seen |= onward
        return False

    def from_streets(self) -> list[Link]:
        """The last ramp of each entry that carries no traffic from the site's main roads."""
        waiting = [x for x, link in self._links.items() if not link.is_ramp]
        fed = set(waiting)
        while waiting:
            onward = set(self._following[waiting.pop()]) - fed
            waiting += onward
            fed |= onward
        return [
            link
            for link_id, link in self._links.items()
            if link_id not in fed
            and fed.issuperset(self._following[link_id])
            and any(self._preceding[x][1:] for x in self._following[link_id])
            and self.leads_to_merge(link)
        ]

    def lanes(self, link: Link) -> float:
        return float(self._grid.lanes[self._grid.cell_at(link.link_id, link.end_km)])

    def storage_veh(self, ramp: Link, meter_km: float | None = None) -> float:
        """How many can wait at a meter before they block traffic that goes elsewhere."""
        lane_km = ((ramp.end_km if meter_km is None else meter_km) - ramp.start_km) * self.lanes(
            ramp
        )
        lane_km += sum(x.length_km * self.lanes(x) for x in self.only_feeding(ramp))
        return float(max(round(lane_km / _WAITING_VEHICLE_KM), 1))

    def only_feeding(self, ramp: Link) -> list[Link]:
        """The ramps before it that lead nowhere else."""
        found = [ramp]
        for link in found:
            before = (self._links[x] for x in self._preceding[link.link_id])
            found += [
                x
                for x in before
                if x.is_ramp and x is not ramp and not self._following[x.link_id][1:]
            ]
        return found[1:]

"""Diversions as the kernel follows them, and the detours that drivers may find by themselves."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Singles, Vector
from kinewave.estimation.core.controlled_road import turns_along
from kinewave.estimation.core.controls import Diversion, diversion_of, is_in_force
from kinewave.estimation.simulation.kernel_arrays import Vehicles, Ways
from kinewave.estimation.simulation.outset import MEMBERS, Demand, Outset
from kinewave.feeds.records import CLOSURES, Event
from kinewave.models.ctm import UNLIMITED_VPH, CellTransmission
from kinewave.road.detours import detours_of
from kinewave.road.grid import Grid

BY_CHOICE = "\0by choice"  # the group of diversions that no one has announced; no id can hold it
_FORK_WITHIN_KM, _REJOINS_WITHIN_KM = 20.0, 15.0
_MOST_LONGER_H = 0.5


class _Followed(NamedTuple):
    event: Event
    ways: Diversion
    extra_h: float  # what the detour takes longer on an empty road
    away_min: int


class Diversions:
    """Those of one run. The ones that were in force before it come first, and end at its start."""

    def __init__(self, model: CellTransmission, outset: Outset, events: Iterable[Event]) -> None:
        self._grid, self._model, self._outset = model.grid, model, outset
        self._crossing_h = model.length_km / outset.road.free_speed_kmh[:, 0]
        self._earlier = self._followed(outset.standing.stints if outset.standing else ())
        self._all = self._earlier + self._followed(events)
        self.extra_h = np.array([x.extra_h for x in self._all])
        # The time on a detour is booked on its first cell, or else where it leaves.
        self.cells = [(x.ways.detour or x.ways.bypassed)[1] for x in self._all]
        self.ways = self._ways()

    def _followed(self, events: Iterable[Event]) -> list[_Followed]:
        found = []
        for event in events:
            if event.kind == "diversion" and (ways := diversion_of(event, self._grid)):
                bypassed_h, detour_h = (self._crossing_h[list(x[1:])].sum() for x in ways[:2])
                extra_h = detour_h - bypassed_h if ways.detour else (event.extra_min or 0) / 60
                away_min = 0 if ways.detour else max(round(60 * (bypassed_h + extra_h)), 1)
                found.append(_Followed(event, ways, extra_h, away_min))
        return found

    def _ways(self) -> Ways:
        grid, junctions = self._grid, self._model.junctions
        each = [way for x in self._all for way in x.ways[:2]]
        first = np.cumsum([0, *map(len, each)], dtype=np.int64)
        cells = np.array([cell for way in each for cell in way], np.int64)
        within = np.diff(grid.link[cells], prepend=-1) == 0
        within[first[:-1][np.diff(first) > 0]] = False
        slot_of, usual = np.argsort(junctions.turn), self._outset.demand.turn_fraction[0]
        entries: list[tuple[int, int, float]] = []
        for number, way in enumerate(each):
            bypassed, detour, _ = self._all[number // 2].ways
            # Those who leave the map are taken out after the fork, so they turn there as usual.
            for place in range(not detour, len(way)):
                link = grid.link[way[place]]
                if place + 1 < len(way):
                    wanted = {grid.link[way[place + 1]]: 1.0}
                elif number % 2:  # They go on as they would have from the bypassed way.
                    turns = grid.turns_from[grid.link[bypassed[-1]]]
                    wanted = {grid.turns[x][1]: float(usual[x]) for x in turns}
                else:
                    continue
                turns = grid.turns_from[link]
                shares = [wanted.get(grid.turns[x][1], 0) for x in turns]
                if sum(shares) and way[place] == grid.link_first_cell[link + 1] - 1:
                    at = first[number] + place
                    entries += [
                        (at, slot_of[x], y / sum(shares))
                        for x, y in zip(turns, shares, strict=True)
                    ]
        places, slots, fractions = np.array(entries).reshape(-1, 3).T
        return Ways(
            first,
            cells,
            within.astype(np.float32),
            places.astype(np.int64),
            slots.astype(np.int64),
            fractions.astype(np.float32),
            np.array([x.event.group_id == BY_CHOICE for x in self._all], np.float32),
            np.array([x.away_min for x in self._all], np.int64),
            np.array([x.event.capacity_vph or UNLIMITED_VPH for x in self._all], np.float32),
        )

    def shares(self, demand: Demand, time_s: float) -> Singles:
        """[interval, diversion]: of all that leaves the fork, under the events of one moment."""
        shares = np.zeros((len(demand.factor), len(self._all)), np.float32)
        for number, each in enumerate(self._all):
            if number >= len(self._earlier) and is_in_force(each.event, time_s):
                shares[:, number] = self._share(demand, each.ways)
        return shares

    def _share(self, demand: Demand, ways: Diversion) -> Vector:
        turning = demand.turn_fraction[:, turns_along(self._grid, ways.bypassed)].prod(axis=1)
        staying = (1 - demand.leaving_share[:, ways.bypassed[1:]]).prod(axis=1)
        return np.asarray(ways.share * turning * staying)

    def vehicles(self, density_vpkm: Singles) -> Vehicles:
        """At the start of a run, with those who were diverted before it."""
        count, now_s = len(self._all), self._outset.time_s
        found = Vehicles(
            density_vpkm,
            np.zeros_like(density_vpkm),
            np.zeros((len(self.ways.cells), MEMBERS), np.float32),
            np.zeros((count, self.ways.away_min.max(initial=1), MEMBERS), np.float32),
            np.zeros((count, MEMBERS), np.float32),
            np.full_like(density_vpkm, UNLIMITED_VPH),
            np.zeros_like(density_vpkm),
        )
        flow_vph, mean_vpkm = self._outset.flow_vph, self._outset.density_vpkm
        pace_h = np.maximum(
            mean_vpkm / np.maximum(flow_vph, 100) * self._model.length_km, self._crossing_h
        )
        for number, (event, ways, _, away_min) in enumerate(self._earlier):
            diverted_vph = self._share(self._outset.demand, ways)[0] * flow_vph[ways.bypassed[0]]
            newest_h, oldest_h = ((now_s - x) / 3600 for x in (event.end_s or now_s, event.start_s))
            for side, way in enumerate(ways[:2]):
                cells = list(way[1:])
                driven_h, first = np.cumsum(pace_h[cells]), self.ways.first[2 * number + side] + 1
                marked_vpkm = diverted_vph * pace_h[cells] / self._model.length_km[cells]
                marked_vpkm *= (newest_h <= driven_h) & (driven_h < oldest_h)
                found.marked_vpkm[first:][: len(cells)] = (2 * side - 1) * marked_vpkm[:, None]
            gone_h = (away_min - np.arange(away_min)) / 60
            away = diverted_vph / 60 * ((newest_h <= gone_h) & (gone_h < oldest_h))
            found.away[number, :away_min] = away[:, None]
        return found


def chosen_detours(grid: Grid, events: Sequence[Event], share: float) -> list[Event]:
    """For each closed or narrowed link: the mapped way around it that loses least, if any."""
    detours, links, found = detours_of(grid), grid.site.links, {}
    closures = (x for x in events if x.kind in CLOSURES and share)
    for link in sorted({grid.link_index[x.link_id] for x in closures}):
        first, last = grid.link_first_cell[link], grid.link_first_cell[link + 1] - 1
        before = grid.distances_km([first], _FORK_WITHIN_KM, grid.previous_cells)
        after = grid.distances_km([last], _REJOINS_WITHIN_KM, grid.next_cells)
        forks = [x for x in np.unique(grid.link[list(before)]).tolist() if grid.turns_from[x][1:]]
        nodes = sorted({links[x].to_node for x in grid.link[list(after)].tolist()})
        options = [
            (detours.hours(way) - detours.hours(bypassed), len(way), fork, way)
            for fork in forks
            for node in nodes
            if (way := detours.fastest(fork, node, {link}))
            and link in (bypassed := detours.bypassed(fork, way))
            and set(way).isdisjoint(bypassed)
        ]
        if options and (best := min(options))[0] <= _MOST_LONGER_H:
            found[best[2:]] = Event(
                time_s=0,
                event_id=f"{BY_CHOICE} {link}",
                kind="diversion",
                link_id=links[best[2]].link_id,
                start_s=0,
                group_id=BY_CHOICE,
                share=share,
                via_link_ids=tuple(links[x].link_id for x in best[3]),
            )
    return list(found.values())

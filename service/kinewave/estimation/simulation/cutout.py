"""A part of the road by itself, for a search that needs many runs of one neighbourhood.

Traffic enters the part as it did in one run of the whole road, and leaves it freely.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.simulation.account import Yardsticks
from kinewave.estimation.simulation.blockages import Blockages
from kinewave.estimation.simulation.bottlenecks import BottleneckState
from kinewave.estimation.simulation.coarse import Coarse
from kinewave.estimation.simulation.outset import Demand, Outset, Standing
from kinewave.estimation.simulation.phases import Phases
from kinewave.estimation.simulation.run import Course
from kinewave.feeds.records import Event
from kinewave.models.ctm import CellTransmission
from kinewave.road.grid import Grid
from kinewave.road.network import Site

_OUTSIDE = "\0"  # No node's name can hold it.


class Cutout:
    def __init__(self, whole: Course, cells: Collection[int], flow_vph: Singles) -> None:
        """It has the links of these cells, and each link that touches one of them.

        `flow_vph` is [interval, cell], from a run over the whole of the course.
        """
        self._whole, grid = whole, whole.phases.model.grid
        site = _site_around(grid, {grid.site.links[grid.link[x]].link_id for x in cells})
        self._coarse = Coarse(Grid(site))
        self.grid = self._coarse.chains.grid
        links = np.array([grid.link_index[x.link_id] for x in site.links])
        self._cells = np.flatnonzero(np.isin(grid.link, links))
        self._model = CellTransmission(self.grid, whole.phases.model.shape)
        self._outset = self._cut_outset(links, flow_vph)

    def holding(self, events: Sequence[Event]) -> list[Event]:
        return [x for x in events if x.link_id in self.grid.link_index]

    def course(self, incidents: Sequence[Event]) -> Course:
        """As `Simulator.course` gives it for the whole road."""
        whole, cells, model, outset = self._whole, self._cells, self._model, self._outset
        layout = whole.layout._replace(
            junctions=model.junctions,
            link_first_cell=self.grid.link_first_cell.astype(np.uint64),
            length_km=whole.layout.length_km[cells],
            breakdown=np.ascontiguousarray(whole.layout.breakdown[:, cells]),
        )
        blockages = Blockages(self._coarse.chains, whole.lanes[cells], outset)
        phases = Phases(model, blockages, outset, self._coarse.placed(self.holding(incidents)))
        yardsticks = Yardsticks._make(x[cells] for x in whole.yardsticks)
        return Course(self._coarse, layout, phases, yardsticks, whole.lanes[cells])

    def _cut_outset(self, links: NDArray[np.int64], flow_vph: Singles) -> Outset:
        whole, cells, grid = self._whole.phases.outset, self._cells, self._whole.phases.model.grid
        joining_vph, leaving_share, turn_fraction, factor = whole.demand
        turns = [grid.turn_index[links[x], links[y]] for x, y, _ in self.grid.turns]
        joining_vph, sources = joining_vph.copy(), set(links[self._model.source_links].tolist())
        for turn, (before, link, _) in enumerate(grid.turns):
            if link in sources:
                turning_vph = (
                    flow_vph[:, grid.link_first_cell[before + 1] - 1] * turn_fraction[:, turn]
                )
                joining_vph[:, grid.link_first_cell[link]] += turning_vph / factor.mean(axis=1)
        parts = joining_vph[:, cells], leaving_share[:, cells], turn_fraction[:, turns], factor
        road = self._model.nominal_road()._replace(
            free_speed_kmh=whole.road.free_speed_kmh[cells],
            capacity_vph=whole.road.capacity_vph[cells],
            jam_vpkm=whole.road.jam_vpkm[cells],
        )
        return replace(
            whole,
            road=road,
            density_vpkm=whole.density_vpkm[cells],
            flow_vph=whole.flow_vph[cells],
            demand=Demand(*map(np.ascontiguousarray, parts)),
            standing=whole.standing and self._cut_standing(whole.standing, grid),
        )

    def _cut_standing(self, whole: Standing, grid: Grid) -> Standing:
        cells, state = self._cells, whole.bottlenecks
        detectors = np.isin(grid.detector_cell, cells)
        by_detector = state.active_min, state.present_vph, state.usual_vph, state.usual_min
        bottlenecks = BottleneckState(
            state.flow_vph[cells],
            state.queued[:, cells],
            state.restricted_s[cells],
            state.width[cells],
            *(x[detectors] for x in by_detector),
        )
        return Standing(
            bottlenecks,
            whole.head_vph[cells],
            whole.widened[cells],
            whole.explained[cells],
            whole.blocked[cells],
            self.holding(whole.stints),
        )


def _site_around(grid: Grid, link_ids: Collection[str]) -> Site:
    """A link that only touches the named ones gets an outer node of its own."""
    site = grid.site
    inner = {y for x in site.links if x.link_id in link_ids for y in (x.from_node, x.to_node)}
    links = {
        x.link_id: replace(
            x,
            from_node=x.from_node if x.from_node in inner else f"{_OUTSIDE}from {x.link_id}",
            to_node=x.to_node if x.to_node in inner else f"{_OUTSIDE}to {x.link_id}",
        )
        for x in site.links
        if not inner.isdisjoint((x.from_node, x.to_node))
    }
    turns = (x for x in site.turns if x.from_link_id in links and x.to_link_id in links)
    return Site(
        links=tuple(links.values()),
        detectors=tuple(x for x in site.detectors if x.link_id in links),
        turns=tuple(x for x in turns if links[x.from_link_id].to_node in inner),
        settings=replace(site.settings, cell_length_m=1000 * grid.shortest_cell_km),
    )

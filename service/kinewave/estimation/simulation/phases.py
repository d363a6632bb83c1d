"""Each member's road under the controls of one moment."""

from collections.abc import Sequence

import numpy as np

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.controlled_road import with_changed_capacity
from kinewave.estimation.core.controls import CAPACITY_BESIDE_CLOSURE, Controls
from kinewave.estimation.simulation import fitted
from kinewave.estimation.simulation.blockages import Blockages, incident_limits
from kinewave.estimation.simulation.kernel_arrays import Phase
from kinewave.estimation.simulation.meters import meters_of
from kinewave.estimation.simulation.outset import MEMBERS, Outset
from kinewave.feeds.records import Event
from kinewave.models.ctm import UNLIMITED_VPH, CellTransmission, Road

_QUEUED_SHARE = 0.93  # A cell is in a queue when it has room for less than this of its discharge.
_RAMP_VPH = 1800.0
_LEAST_MERGING_LOAD = 0.6
_LEAST_WIDENED = 0.1
_SPEED_AT_CAPACITY = 0.82  # as a share of the free speed
_KEPT_PHASES = 16
_BY_MEMBER = [x for x in Phase._fields if x not in ("slowing", "limit_cells", "meters")]


class Phases:
    def __init__(
        self,
        model: CellTransmission,
        blockages: Blockages,
        outset: Outset,
        incidents: Sequence[Event],
    ) -> None:
        """`incidents` are limits on the flow whose ends are not known."""
        self.model, self._blockages, self.outset = model, blockages, outset
        grid, drawn = model.grid, outset.chances
        self.capacity_factor = np.exp(fitted.CAPACITY_SPREAD * drawn.capacity)
        self._road = road = Road(*(np.repeat(x, MEMBERS, axis=1) for x in outset.road))
        road.capacity_vph[:] *= self.capacity_factor
        road.jam_vpkm[:] *= self.capacity_factor

        limits = incident_limits(grid, incidents, drawn)
        head_vph = outset.standing.head_vph if outset.standing else np.zeros(0)
        for cell in np.flatnonzero(np.isfinite(head_vph)).tolist():
            held_vph = head_vph[cell] * np.exp(fitted.HEAD_SPREAD * drawn.head)
            road.capacity_vph[cell] = np.maximum(road.capacity_vph[cell], held_vph)
            lasts_min = np.exp(drawn.head_duration) * np.float32(fitted.HEAD_LASTS_MIN)
            limits.append((cell, held_vph, lasts_min))
        self._limit_cells = np.array([x[0] for x in limits], np.int64)
        self._limit_vph, self._limit_ends_min = (
            np.array([x[n] for x in limits], np.float32).reshape(-1, MEMBERS) for n in (1, 2)
        )

        # At a junction, the junction shares out what the roads beyond it can take.
        self._next_cell = np.arange(1, grid.cell_count + 1)
        self._next_cell[grid.link_first_cell[1:] - 1] -= 1
        self._sources = grid.link_first_cell[model.source_links]
        busy_vph = np.maximum(outset.flow_vph, _LEAST_MERGING_LOAD * outset.road.capacity_vph[:, 0])
        self._per_room_vpkm = model.shape.wave_speed_kmh / (fitted.MERGING_SHARE * busy_vph)
        self._per_room_vpkm[self._sources] = 0
        self._kept: list[tuple[Controls, Phase]] = []

    def under(self, controls: Controls) -> Phase:
        """The last few are kept, since many runs may try the same works at other times."""
        found = next((phase for kept, phase in self._kept if kept == controls), None)
        if found is None:
            found = self._build(controls)
            self._kept = [(controls, found), *self._kept[: _KEPT_PHASES - 1]]
        return found

    def _build(self, controls: Controls) -> Phase:
        usual, shape = self._road, self.model.shape
        road = with_changed_capacity(usual, controls, self.model)
        widths = road.capacity_vph / usual.capacity_vph
        passing = self._blockages.passing_vph(controls)
        for cell, passing_vph in passing.items():
            passing_vph = passing_vph * controls.capacity_factor.get(cell, 1)
            road.capacity_vph[cell] = passing_vph.clip(
                max=controls.flow_limit_vph.get(cell, np.inf)
            )
            needed_vpkm = shape.jam_density_vpkm(road.free_speed_kmh[cell], passing_vph)
            road.jam_vpkm[cell] = np.maximum(road.jam_vpkm[cell], needed_vpkm)
        # What a closure or a meter lets through is the same with a queue and without.
        can_break_down = np.ones(len(road.jam_vpkm), np.float32)
        can_break_down[[*passing, *controls.flow_limit_vph]] = 0
        per_room_vpkm, most_vph = (
            self._per_room_vpkm.copy(),
            np.full_like(can_break_down, _RAMP_VPH),
        )
        most_vph[self._sources] = UNLIMITED_VPH
        per_room_vpkm[controls.closed_cells()] = most_vph[controls.closed_cells()] = 0

        # A standing bottleneck was measured under the events of that moment.
        limit_vph, cells = self._limit_vph, self._limit_cells
        if self.outset.standing:
            widened = self.outset.standing.widened[cells, None].clip(_LEAST_WIDENED)
            change = widths[cells] / widened
            gained_vph = (
                (change - 1) * widened * usual.capacity_vph[cells] * CAPACITY_BESIDE_CLOSURE
            )
            limit_vph = np.maximum(limit_vph * change, limit_vph + gained_vph)

        # Under a limit, drivers keep to the limit until the road is full.
        slowing, limited = np.ones_like(can_break_down), list(controls.speed_limit_kmh)
        kept = (road.free_speed_kmh / usual.free_speed_kmh)[limited, 0]
        slowing[limited] = np.interp(kept, (_SPEED_AT_CAPACITY, 1), (0, 1))
        own_vph = usual.capacity_vph * (road.jam_vpkm / usual.jam_vpkm)
        queued_vpkm = road.jam_vpkm - np.float32(_QUEUED_SHARE / shape.wave_speed_kmh) * own_vph
        return Phase(
            road.free_speed_kmh,
            road.jam_vpkm,
            road.capacity_vph,
            np.minimum(road.capacity_vph, road.capacity_vph[self._next_cell]),
            np.maximum(queued_vpkm, 0.2 * road.jam_vpkm),
            slowing,
            _for_each_member(can_break_down),
            _for_each_member(per_room_vpkm),
            _for_each_member(most_vph),
            self._limit_cells,
            limit_vph,
            self._limit_ends_min,
            meters_of(controls, self.model.grid, self.outset.road.capacity_vph[:, 0]),
        )


def _for_each_member(by_cell: Singles | Vector) -> Singles:
    return np.repeat(by_cell.astype(np.float32)[:, None], MEMBERS, axis=1)


def mixed(phase: Phase, members: Flags, other: Phase) -> Phase:
    """The first, with the other's road for some members. Only closures may differ between them."""
    names = (x for x in _BY_MEMBER if getattr(phase, x) is not getattr(other, x))
    return phase._replace(
        **{x: np.where(members, getattr(other, x), getattr(phase, x)) for x in names}
    )

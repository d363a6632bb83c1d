"""The demand and the road of a usual day, from what the detectors usually show.

Detectors count what was served. So the vehicles that gather between them, as when a queue grows,
are added to those that must have entered.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.lanes import likely_lanes
from kinewave.estimation.core.link_flows import LinkEquations, link_equations
from kinewave.estimation.core.planning_days import UsualTraffic
from kinewave.estimation.simulation import fitted
from kinewave.estimation.simulation.outset import INTERVAL_H, Demand, Outset, chances
from kinewave.models.ctm import CellTransmission
from kinewave.road.chains import Chains

_LEAST_VPH, _MOST_LEAVING = 50.0, 0.9
_GATHERING_WITHIN_KM = 5.0
_TURN_ROUNDS = 3
_UNKNOWN_DEMAND_SHARE = 0.7


class UsualFlows(NamedTuple):
    """[interval, ...]. An interval that history does not cover repeats the last known one."""

    is_known: Flags
    demand: Demand
    flow_vph: Singles  # [interval, cell], as served
    wanted_vph: Singles  # the same, with what gathers in the queues nearby
    density_vpkm: Singles
    count_factor: Vector  # by detector: what makes its counts fit its neighbours'; NaN if unused


class UsualDays:
    def __init__(self, chains: Chains, model: CellTransmission, knowledge: SiteKnowledge) -> None:
        self._chains, self._grid, self._model = chains, chains.grid, model
        self._knowledge, self._lanes = knowledge, likely_lanes(chains, knowledge)
        self._source_cells = self._grid.link_first_cell[model.source_links]
        self._planned = np.flatnonzero([bool(x.inflow_vph) for x in knowledge.links])
        self._solver = lru_cache(4)(self._build_solver)

    def flows(self, usual: UsualTraffic, middles_s: Vector, draw: int) -> UsualFlows | None:
        """None if no count is known at any of these times."""
        grid, plan = self._grid, self._knowledge.planned_inflow_vph
        planned_vph = np.zeros((len(middles_s), len(self._planned)))
        if len(self._planned):
            planned_vph = np.array([plan.at(x)[self._planned] for x in middles_s])
        is_sound = np.array([not x.fault for x in self._knowledge.detectors], bool)
        counts_vph = np.c_[np.where(is_sound, usual.flow_vph, np.nan), planned_vph]
        if not (filled := _without_holes(counts_vph)):
            return None
        is_known, used, counts_vph = filled
        detectors = used[used < len(is_sound)]
        count_factor = self._count_factors(detectors, counts_vph[:, : len(detectors)].mean(axis=0))
        counts_vph[:, : len(detectors)] *= count_factor[detectors]
        equations, solve, to_cells, cells = self._solver(used.tobytes())

        speed_kmh = usual.speed_kmh[_last_known(is_known)][:, detectors]
        speed_kmh = np.where(speed_kmh > 0, speed_kmh, grid.free_speed_kmh[cells[: len(detectors)]])
        density_vpkm = (to_cells @ (counts_vph[:, : len(detectors)] / speed_kmh).T).T
        gathering_vph = np.gradient(density_vpkm, INTERVAL_H, axis=0) * grid.length_km
        first, last = grid.link_first_cell[:-1], grid.link_first_cell[1:] - 1
        gathered_vph = np.cumsum(gathering_vph, axis=1)  # since the start of each link
        gathered_vph -= (gathered_vph - gathering_vph)[:, first[grid.link]]

        # As if counted where each link starts.
        counts_vph[:, : len(detectors)] += gathered_vph[:, cells[: len(detectors)]]
        wanted_vph, rows = equations.wanted_vph(counts_vph), equations.junction_rows
        wanted_vph[rows] += equations.system[rows].maximum(0) @ gathered_vph[:, last].T
        entering_vph = solve(wanted_vph).T.clip(0)
        turn_fraction = self._turn_fractions(entering_vph)
        flow_vph = entering_vph[:, grid.link] - gathered_vph
        if grid.site.settings.unmapped_ramps:
            left_vph = (counts_vph - entering_vph[:, grid.link[cells]])[:, : len(detectors)]
            flow_vph += (to_cells @ left_vph.T).T
        flow_vph = flow_vph.clip(0)

        arriving_vph = np.roll(flow_vph, 1, axis=1)
        source, target = self._turn_links()
        by_turn = flow_vph[:, last[source]] * turn_fraction
        arriving_vph[:, first] = _sums(by_turn, target, len(first))
        net_vph = flow_vph + gathering_vph - arriving_vph
        if not grid.site.settings.unmapped_ramps:
            net_vph *= np.isin(np.arange(grid.cell_count), self._source_cells)
        leaving = (-net_vph / np.maximum(arriving_vph, _LEAST_VPH)).clip(0, _MOST_LEAVING)
        parts = net_vph.clip(0), leaving, turn_fraction, _day_factors(usual, draw)
        wanted_vph = (flow_vph + self._nearby(gathering_vph)).clip(0)
        density_vpkm = np.where(density_vpkm > 0, density_vpkm, flow_vph / grid.free_speed_kmh)
        return UsualFlows(
            is_known,
            Demand(*map(_singles, parts)),
            _singles(flow_vph),
            _singles(wanted_vph),
            _singles(density_vpkm),
            count_factor,
        )

    def outset(self, time_s: int, flows: UsualFlows) -> Outset:
        """`flows` starts at this time."""
        chains, grid, known = self._chains, self._grid, self._knowledge.by_detector
        at_detectors_kmh = grid.free_speed_kmh[grid.detector_cell]
        free_kmh = grid.free_speed_kmh * chains.interpolate(
            known("free_speed_kmh") / at_detectors_kmh, 1.0
        )
        free_kmh = np.minimum(free_kmh, self._model.top_speed_kmh)
        highest_vph = chains.interpolate(known("highest_flow_vph") * flows.count_factor, 0.0)
        stated_vph = (1 - fitted.CAPACITY_DROP) * self._lanes * grid.lane_capacity_vph
        # The whole week's peak, so that the road is the same whichever hours are asked for.
        peak_vph = np.fmax.reduce(self._knowledge.usual_flow_vph.values, axis=(0, 1))
        peak_vph = chains.interpolate(peak_vph * flows.count_factor, 0.0)
        served_vph = np.maximum(flows.flow_vph.max(axis=0), peak_vph, dtype=np.float32)
        discharge_vph = np.max([stated_vph, highest_vph, fitted.ROOM_ABOVE_USUAL * served_vph], 0)
        jam_vpkm = self._model.shape.jam_density_vpkm(
            free_kmh, discharge_vph / (1 - fitted.CAPACITY_DROP)
        )
        # Past the head of a usual queue, a detector has counted what the bottleneck discharges.
        cells, counted_vph = grid.detector_cell, known("discharge_vph") * flows.count_factor
        counted_vph = np.maximum(counted_vph, fitted.ROOM_AT_A_BOTTLENECK * served_vph[cells])
        discharge_vph[cells] = np.fmin(discharge_vph[cells], counted_vph)
        road = self._model.nominal_road()._replace(
            free_speed_kmh=_singles(free_kmh[:, None]),
            capacity_vph=_singles(discharge_vph[:, None]),
            jam_vpkm=_singles(jam_vpkm[:, None]),
        )
        # No answer covers the hours without history, but no queue may build up in them either.
        share = np.where(flows.is_known, 1, _UNKNOWN_DEMAND_SHARE).astype(np.float32)
        demand = flows.demand._replace(factor=share[:, None] * flows.demand.factor)
        return Outset(time_s, road, share[0] * flows.density_vpkm[0], served_vph, demand)

    def _count_factors(self, detectors: NDArray[np.int64], mean_vph: Vector) -> Vector:
        """On a road with unmapped ramps, one odd count would pass for a ramp on and a ramp off."""
        factor = np.full(len(self._grid.detector_cell), np.nan)
        factor[detectors] = np.nan_to_num(
            self._knowledge.by_detector("count_factor")[detectors], nan=1
        )
        if self._grid.site.settings.unmapped_ramps:
            # By the calibration's whole day, so that the hours that are asked for change nothing.
            day_vph = self._knowledge.usual_flow_vph.values[0][:, detectors]
            if len(whole_vph := day_vph[np.isfinite(day_vph).all(axis=1)]):
                mean_vph = whole_vph.mean(axis=0)
            counted_vph = np.full(len(factor), np.nan)
            counted_vph[detectors] = np.maximum(mean_vph, 1)
            for chain in self._chains.chains:
                own = chain.detectors[np.isfinite(counted_vph[chain.detectors])]
                middle_vph = np.median(counted_vph[[own[:-2], own[1:-1], own[2:]]], axis=0)
                factor[own[1:-1]] = middle_vph / counted_vph[own[1:-1]]
        return factor

    def _build_solver(
        self, used_bytes: bytes
    ) -> tuple[LinkEquations, Any, sparse.csr_array, NDArray[np.int64]]:
        """Also the straight lines from the detectors to the cells, and each count's cell."""
        grid, used = self._grid, np.frombuffer(used_bytes, np.int64)
        cells = np.r_[grid.detector_cell, grid.link_first_cell[self._planned]][used]
        equations = link_equations(grid, grid.link[cells])
        weighed = equations.system.T @ sparse.diags_array(equations.error_vph**-2.0)
        factors = splu(sparse.csc_array(weighed @ equations.system))

        detectors = used[used < len(grid.detector_cell)]
        order = np.argsort(self._chains.detector_axis_km[detectors], kind="stable")
        rank = np.full(len(grid.detector_cell), np.nan)
        rank[detectors[order]] = np.arange(len(order))
        place = self._chains.interpolate(rank, np.nan)
        (reached,) = np.nonzero(np.isfinite(place))
        before, share = np.divmod(place[reached], 1)
        columns = order[np.r_[before, before + 1].astype(int).clip(max=len(order) - 1)]
        to_cells = sparse.csr_array(
            (np.r_[1 - share, share], (np.tile(reached, 2), columns)), (grid.cell_count, len(order))
        )
        return equations, lambda wanted: factors.solve(weighed @ wanted), to_cells, cells

    def _turn_links(self) -> NDArray[np.int64]:
        return np.array([x[:2] for x in self._grid.turns], np.int64).reshape(-1, 2).T

    def _turn_fractions(self, entering_vph: Vector) -> Vector:
        """The site's fractions, scaled in turn to what enters and to what leaves each link."""
        (source, target), links = self._turn_links(), entering_vph.shape[1]
        fraction = np.tile([x[2] for x in self._grid.turns], (len(entering_vph), 1))
        entering_vph = entering_vph + 1
        for _ in range(_TURN_ROUNDS):
            arriving_vph = _sums(fraction * entering_vph[:, source], target, links)
            fraction = fraction * (entering_vph / np.maximum(arriving_vph, 1e-6))[:, target]
            fraction /= _sums(fraction, source, links)[:, source]
        return fraction

    def _nearby(self, by_cell: Vector) -> Vector:
        """[interval, cell]: sums along each road, over some kilometres each way."""
        order, axis_km = self._chains.cell_order, self._chains.cell_axis_km
        sums = np.pad(np.cumsum(by_cell[:, order], axis=1), ((0, 0), (1, 0)))
        first, end = (
            np.searchsorted(axis_km[order], axis_km + sign * _GATHERING_WITHIN_KM)
            for sign in (-1, 1)
        )
        return np.asarray(sums[:, end] - sums[:, first])


def _without_holes(counts_vph: Vector) -> tuple[Flags, NDArray[np.int64], Vector] | None:
    """Which times are known, which columns are used, and those with their holes closed."""
    is_heard = np.isfinite(counts_vph)
    is_known = is_heard.sum(axis=1) >= max(is_heard.sum(axis=1).max() / 2, 1)
    if not is_known.any():
        return None
    (used,) = np.nonzero(is_heard[is_known].mean(axis=0) >= 0.5)
    is_known &= is_heard[:, used].any(axis=1)
    counts_vph = counts_vph[_last_known(is_known)][:, used].astype(np.float64)
    mean_vph = np.maximum(np.nanmean(counts_vph, axis=0), 1)
    level = np.nanmean(counts_vph / mean_vph, axis=1, keepdims=True)
    return is_known, used, np.where(np.isnan(counts_vph), level * mean_vph, counts_vph)


def _last_known(is_known: Flags) -> NDArray[np.int64]:
    places = np.maximum.accumulate(np.where(is_known, np.arange(len(is_known)), -1))
    return np.where(places < 0, is_known.argmax(), places)


def _day_factors(usual: UsualTraffic, draw: int) -> Vector:
    """[interval, member]. The usual day itself is in doubt too, the more the fewer its days."""
    spread = np.nan_to_num(usual.spread, nan=fitted.DAY_SPREAD)
    spread = (spread * np.sqrt(1 + 1 / np.maximum(usual.days, 1)))[:, None]
    return np.asarray(np.exp(spread * chances(draw).demand - spread**2 / 2))


def _sums(values: Vector, groups: NDArray[np.int64], count: int) -> Vector:
    """Over the columns of each group."""
    places = np.arange(len(groups))
    members = sparse.csr_array((np.ones(len(groups)), (groups, places)), (count, len(groups)))
    return np.asarray((members @ values.T).T)


def _singles(values: NDArray[Any]) -> Singles:
    return np.ascontiguousarray(values, np.float32)

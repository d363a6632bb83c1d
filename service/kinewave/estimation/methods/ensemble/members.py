"""What the ensemble's members take the road to be, and how the unknown disturbs them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.noise import SmoothNoise, centred_normal
from kinewave.estimation.core.observations import Observations
from kinewave.estimation.methods.ensemble import fitted
from kinewave.estimation.methods.ensemble.knots import Knots
from kinewave.estimation.methods.ensemble.layout import Layout
from kinewave.kernels.compile import kernel
from kinewave.kernels.lanes import WIDTH, load, store
from kinewave.kernels.rows import clip_rows
from kinewave.models.ctm import Array, CellTransmission, Road
from kinewave.road.chains import Chains


class Drift(NamedTuple):
    """How a parameter of the road wanders about its baseline."""

    spread: float
    length_gaps: float  # of the noise along the road, in detector gaps
    lowest: float
    highest: float


_TURN_LIMIT = 4.0
_KNOT_GAPS, _CLOSEST_KNOTS_KM = 0.5, 0.3


class Members:
    """Ensembles are [row, member], with the rows of `self.rows`."""

    def __init__(self, model: CellTransmission, chains: Chains, knowledge: SiteKnowledge) -> None:
        self._model, self._chains, self._knowledge = model, chains, knowledge
        self._grid = grid = chains.grid
        settings = grid.site.settings
        # Noise shorter than the gap between detectors could never be corrected by them.
        gap_km = np.clip(chains.interpolate(chains.gap_km, 1.0), 0.3, 5.0)
        self._knots = Knots(chains, np.maximum(_KNOT_GAPS * gap_km, _CLOSEST_KNOTS_KM))
        self.rows = rows = Layout(model, chains, self._knots)
        wave_km = fitted.DENSITY_LENGTH_KM * min(1.0, math.sqrt(settings.step_s / 60)) * gap_km**0.3
        self._waves = SmoothNoise(chains, wave_km)
        self._swells = SmoothNoise(chains, fitted.SWELL_GAPS * gap_km)
        gain_spread = fitted.RAMP_GAIN_SPREAD * (1 if settings.unmapped_ramps else 0.1)
        self._drifts = [
            (part, drift, SmoothNoise(chains, drift.length_gaps * gap_km, self._knots.cells))
            for part, drift in (
                (rows.width, Drift(fitted.WIDTH_SPREAD, 2.0, -1.5, 1.2)),
                (rows.capacity, Drift(fitted.CAPACITY_SPREAD, 1.0, -3.0, 0.3)),
                (rows.free_speed, Drift(fitted.FREE_SPEED_SPREAD, 2.0, -1.0, 0.5)),
                (rows.ramp_gain, Drift(gain_spread, 1.0, -1.0, 1.0)),
            )
        ]
        nominal = model.nominal_road()
        self._free_kmh = nominal.free_speed_kmh[:, 0].copy()
        self._doubt = doubt = min(settings.model_noise, 1)
        self._jam_vpkm = nominal.jam_vpkm[:, 0] * fitted.UNTESTED_JAM_SHARE**doubt
        self._capacity_vph = nominal.capacity_vph[:, 0] * fitted.UNTESTED_CAPACITY_SHARE**doubt
        # A link is at least as wide as the counts around it show, whatever its stated lanes.
        carried_vph = fitted.ROOM_ABOVE_PEAK * knowledge.by_link("peak_flow_vph")[grid.link]
        width = np.fmax(carried_vph / self._capacity_vph, 1).astype(np.float32)
        self._jam_vpkm, self._capacity_vph = width * self._jam_vpkm, width * self._capacity_vph
        self._turn_fraction = nominal.turn_fraction
        counted = np.isfinite(knowledge.by_link("mean_flow_vph"))[rows.turn_link, None]
        self._turn_spread = np.where(counted, fitted.COUNTED_TURN_SPREAD, fitted.TURN_SPREAD)
        self._length_km = grid.length_km.astype(np.float32)
        self._lanes = grid.lanes.astype(np.float32)[:, None]
        # For each source, the first detector on its link, or -1.
        first = {grid.link[grid.detector_cell[d]]: d for d in chains.detector_order[::-1]}
        self._counted_by = np.array([first.get(link, -1) for link in model.source_links], int)
        _, self._first_turn, self._turns = np.unique(
            rows.turn_link, return_index=True, return_counts=True
        )
        self._planned_vph = functools.lru_cache(32)(self._plan_vph)
        # Densities are bounded where they are disturbed, since the jam density is known there.
        self._bounds = np.full((rows.kept.stop, 2), (0, 1e5), np.float32)
        self._bounds[rows.density], self._bounds[rows.exit] = (-1e5, 1e5), (0, 1.3)
        self._bounds[rows.turn] = -_TURN_LIMIT, _TURN_LIMIT
        for part, drift, _noise in self._drifts:
            self._bounds[part] = drift.lowest, drift.highest

    def prior(self, flow_vph: Vector | float = np.nan) -> Array:
        """The parameters that the calibration and the first readings suggest."""
        rows, cell, known = self.rows, self._grid.detector_cell, self._knowledge.by_detector

        def at_knots(ratio: Vector) -> Vector:
            return self._chains.interpolate(np.log(ratio), 0)[self._knots.cells]

        capacity = known("capacity_vph") / self._capacity_vph[cell]
        jam = known("jam_density_vpkm") / self._jam_vpkm[cell]
        width = np.fmax(jam, np.where(np.isnan(jam), 1, 0.9) * capacity)
        # Elsewhere the road is like its neighbours, and at least as wide as its flow shows.
        alike = self._chains.interpolate(width, 1.0)[cell]
        carried = np.fmax(known("highest_flow_vph"), 0.9 * flow_vph) / self._capacity_vph[cell]
        width = np.where(np.isnan(width), np.fmax(alike, carried), width)
        prior = np.zeros(rows.parameters.stop, np.float32)
        prior[rows.width] = at_knots(width)
        prior[rows.capacity] = at_knots(capacity / width)
        prior[rows.free_speed] = at_knots(known("free_speed_kmh") / self._free_kmh[cell])
        prior[rows.turn] = self._counted_turns()
        return prior

    def _counted_turns(self) -> Vector:
        """Log odds against the site's fractions, where a way out has only this one way in."""
        source, target, fraction = np.array(self._grid.turns).reshape(-1, 3).T
        source, target = source.astype(int), target.astype(int)
        mean_vph = self._knowledge.by_link("mean_flow_vph")
        log_odds = np.log(mean_vph[target] / mean_vph[source] / np.maximum(fraction, 1e-3))
        alone = np.bincount(target)[target] == 1
        return np.asarray(np.nan_to_num(log_odds) * (alone & (fraction < 1)))

    def first(
        self, baseline: Array, seen: Observations, time_s: int, random: np.random.Generator
    ) -> Array:
        """An ensemble scattered about the readings, with straight lines between the detectors."""
        rows, members = self.rows, self._grid.site.settings.members
        ensemble = np.zeros((rows.kept.stop, members), np.float32)
        ensemble[rows.parameters] = baseline[:, None]
        for part, drift, noise in self._drifts:
            ensemble[part] += noise.draw(members, random, self._doubt * drift.spread)
        ensemble[rows.turn] += 0.3 * centred_normal(len(rows.turn_link), members, random)
        self.constrain(ensemble, rows.parameters)
        road = self.road(ensemble)
        speed_kmh = self._chains.interpolate(seen.speed_kmh, self._grid.free_speed_kmh)[:, None]
        light_vph = 0.3 * road.capacity_vph.mean(axis=1)
        flow_vph = self._chains.interpolate(seen.flow_vph, light_vph)[:, None]
        queued = speed_kmh < 0.7 * road.free_speed_kmh
        queue_vpkm = self._model.shape.density_vpkm(speed_kmh, road.free_speed_kmh, road.jam_vpkm)
        density_vpkm = np.where(queued, queue_vpkm, flow_vph / np.maximum(speed_kmh, 1))
        ensemble[rows.density] = density_vpkm * (1 + 0.15 * self._waves.draw(members, random))
        carried_vph = ensemble[rows.density] * speed_kmh
        inflow_vph = np.where(queued, road.capacity_vph, carried_vph)[rows.source_cells]
        planned_vph = self._planned_vph(time_s)
        scatter = 1 + 0.15 * centred_normal(len(planned_vph), members, random)
        ensemble[rows.inflow] = np.where(np.isnan(planned_vph), inflow_vph, planned_vph * scatter)
        exit_share = np.where(queued, carried_vph / road.capacity_vph, 1.1)
        ensemble[rows.exit] = exit_share[rows.sink_cells]
        for part, (cells, length_km) in zip(rows.elapsed, rows.routes, strict=True):
            elapsed_s = np.cumsum(3600 * length_km / np.maximum(speed_kmh[cells, 0], 5))
            ensemble[part] = elapsed_s[:, None] * (1 + 0.2 * centred_normal(1, members, random))
        return self.kept(ensemble)

    def road(self, ensemble: Array) -> Road:
        rows, knots, model = self.rows, self._knots, self._model
        width, free = np.exp(ensemble[rows.width]), np.exp(ensemble[rows.free_speed])
        at = knots.cells, None
        peak_vph = model.shape.peak_flow_vph(self._free_kmh[at] * free, self._jam_vpkm[at] * width)
        capacity = np.minimum(
            width * np.exp(ensemble[rows.capacity]), peak_vph / self._capacity_vph[at]
        )
        capacity_vph = knots.to_cells(capacity, self._capacity_vph)
        odds = self._turn_fraction * np.exp(ensemble[rows.turn])
        totals = np.add.reduceat(odds, self._first_turn)
        return Road(
            free_speed_kmh=knots.to_cells(free, self._free_kmh, model.top_speed_kmh),
            capacity_vph=capacity_vph,
            jam_vpkm=knots.to_cells(width, self._jam_vpkm),
            ramp_gain=knots.to_cells(ensemble[rows.ramp_gain], self._length_km),
            inflow_vph=ensemble[rows.inflow],
            exit_capacity_vph=ensemble[rows.exit] * capacity_vph[rows.sink_cells],
            turn_fraction=odds / np.repeat(totals, self._turns, axis=0),
        )

    def constrain(self, ensemble: Array, part: slice) -> None:
        """Keep some rows within what a road can be."""
        clip_rows(ensemble[part], self._bounds[part], ensemble[part])

    def kept(self, ensemble: Array) -> Array:
        """A constrained copy of the rows that outlast a step."""
        kept = np.empty_like(ensemble[self.rows.kept])
        clip_rows(ensemble, self._bounds, kept)
        return kept

    def disturb(
        self,
        ensemble: Array,
        baseline: Array,
        span_s: tuple[float, float],
        size: float,
        random: np.random.Generator,
    ) -> Road:
        """Add the noise of a span of time, `size` times the usual, and return the new roads."""
        rows, members = self.rows, ensemble.shape[1]
        minutes = (span_s[1] - span_s[0]) / 60
        model_size = size * self._grid.site.settings.model_noise
        kept = math.exp(-minutes * self._doubt**2 / fitted.DRIFT_MEMORY_MIN)
        fresh = math.sqrt(1 - kept**2)
        ensemble[rows.parameters] *= kept
        ensemble[rows.parameters] += (1 - kept) * baseline[:, None]
        for part, drift, noise in self._drifts:
            ensemble[part] += noise.draw(members, random, model_size * fresh * drift.spread)
        turn = ensemble[rows.turn]
        turn += size * fresh * self._turn_spread * centred_normal(len(turn), members, random)

        inflow_vph = ensemble[rows.inflow]
        before_vph, after_vph = map(self._planned_vph, span_s)
        growth = np.nan_to_num(
            (after_vph + fitted.INFLOW_VPH) / (before_vph + fitted.INFLOW_VPH), nan=1
        )
        inflow_vph *= growth
        inflow_vph += (1 - kept) * np.nan_to_num(after_vph - inflow_vph)
        change_vph = (
            fitted.INFLOW_SHARE * inflow_vph + fitted.INFLOW_VPH * self._lanes[rows.source_cells]
        )
        # Demand that nobody planned is unknown even where the model is right.
        change_vph *= math.sqrt(minutes) * np.where(np.isnan(after_vph), size, model_size)
        inflow_vph += change_vph * centred_normal(len(inflow_vph), members, random)

        root = model_size * math.sqrt(minutes)
        exit_share = ensemble[rows.exit]
        exit_share += (1 - math.exp(-minutes / fitted.EXIT_MEMORY_MIN)) * (1 - exit_share)
        exit_share += root * fitted.EXIT_SHARE * centred_normal(len(exit_share), members, random)
        for part in (rows.parameters, rows.inflow, rows.exit):
            self.constrain(ensemble, part)

        road = self.road(ensemble)
        np.minimum(inflow_vph, 1.3 * road.capacity_vph[rows.source_cells], out=inflow_vph)
        waves = self._waves.draw(members, random, root)
        swells = self._swells.draw(members, random, root)
        sizes = fitted.SWELL_SHARE, fitted.DENSITY_SHARE, fitted.DENSITY_VPKM
        _shake(ensemble[rows.density], waves, swells, self._lanes, road.jam_vpkm, sizes)
        halfway_vph = inflow_vph * (1 + 1 / growth) / 2
        return road._replace(inflow_vph=halfway_vph.astype(np.float32))

    def _plan_vph(self, time_s: float) -> Vector:
        """[source, 1]: a planning model's demand, else the usual one, else NaN."""
        planned_vph = self._knowledge.planned_inflow_vph.at(time_s)[self._model.source_links]
        usual_vph = np.append(self._knowledge.usual_flow_vph.at(time_s), np.nan)[self._counted_by]
        return np.where(np.isnan(planned_vph), usual_vph, planned_vph)[:, None]


@kernel
def _shake(
    density_vpkm: Array,
    waves: Array,
    swells: Array,
    lanes: Array,
    jam_vpkm: Array,
    sizes: tuple[float, float, float],
) -> None:
    swell_share, wave_share, wave_vpkm = sizes
    for cell in range(len(density_vpkm)):
        for m in range(0, density_vpkm.shape[1], WIDTH):
            wave = load(waves, cell, m)
            factor = 1 + swell_share * load(swells, cell, m) + wave_share * wave
            shaken = load(density_vpkm, cell, m) * factor + wave_vpkm * lanes[cell, 0] * wave
            store(density_vpkm, cell, m, min(max(shaken, 0), load(jam_vpkm, cell, m)))

"""Finds detectors whose readings belong to another place, or to the other carriageway.

Likeness fades along a road, so its negative logarithm adds up like a distance. By that distance, a
detector in its true place lies on the way from one neighbour to the other. Anywhere else it makes
a detour. Its own noise adds the same to every detour, so a poor detector is not a misplaced one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.calibration.likeness import likeness, tides, wave_leads
from kinewave.estimation.core.arrays import Flags, Singles, Vector
from kinewave.estimation.core.calibration import BetterPlace, Misplaced
from kinewave.road.chains import CHAIN_PITCH_KM, Chains

_UNRELATED = 0.1  # A likeness below this is chance.
_LEAST_SAVING = 0.35  # of the detour
_LEAST_LIKENESS, _LEAST_RISE = 0.4, 0.1  # in the better place
_FAR_KM = 1.0
_JUNCTION_KM = 3.0
_STRANGER_SHARE = 0.55  # of its neighbours' likeness with each other
_LEAST_TIDE = np.array([0.15, 0.15])  # by speed and by flow
_WAVE_RANGE_KMH = 12.0, 40.0
_LEAST_TIMED_KM = 0.5

Indices = NDArray[np.int64]


class _Gaps(NamedTuple):
    """Between the detectors that are believed, and beyond the outer ones, where -1 stands."""

    upstream: Indices
    downstream: Indices


def find_misplaced(
    chains: Chains, speed_kmh: Singles, flow_vph: Singles, hour: Vector, round_s: int
) -> dict[int, Misplaced]:
    """By the detector's index. The tables are [round, detector], and `hour` is the local one."""
    grid, alike = chains.grid, likeness(speed_kmh, flow_vph)
    np.fill_diagonal(alike, np.nan)
    # A ramp goes with the main road beside it, and has no neighbours to say otherwise.
    is_ramp = np.array([x.is_ramp for x in grid.site.links])[grid.link[grid.detector_cell]]
    believed = ~is_ramp & np.isfinite(alike).any(axis=1)
    alike = np.pad(alike, (0, 1), constant_values=np.nan)
    tide, found = tides(speed_kmh, flow_vph, hour), {}
    # One at a time, since a misplaced detector makes its neighbours look wrong too.
    while believed.any():
        stranger = _runs_against(chains, alike, believed, tide)
        only = stranger[0] if stranger else None
        if not (worst := _fits_elsewhere(chains, alike, believed, only) or stranger):
            break
        found[worst[0]], believed[worst[0]] = worst[1], False
    # Again without the others, of which one may have stood in its true place, or misled.
    for index in list(found):
        believed[index] = True
        if again := _fits_elsewhere(chains, alike, believed, index):
            found[index], believed[index] = again[1], False
        elif found[index].fits and not found[index].is_left_out:
            del found[index]
        else:
            believed[index] = False
    return found | dict(_out_of_time(chains, alike, believed, speed_kmh, round_s))


def _gaps(chains: Chains, believed: Flags) -> tuple[_Gaps, Indices, _Gaps]:
    """All gaps; the believed detectors; and the gap that each of those would leave."""
    rows = [np.r_[-1, x.detectors[believed[x.detectors]], -1] for x in chains.chains]

    def joined(first: int, end: int | None) -> Indices:
        return np.concatenate([x[first:end] for x in rows])

    return (
        _Gaps(joined(0, -1), joined(1, None)),
        joined(1, -1),
        _Gaps(joined(0, -2), joined(2, None)),
    )


def _fits_elsewhere(
    chains: Chains, alike: Vector, believed: Flags, only: int | None
) -> tuple[int, Misplaced] | None:
    gaps, detectors, own = _gaps(chains, believed)
    apart = -np.log(alike.clip(_UNRELATED))
    # The end of the road stands in as a detector as near as each one's nearest.
    apart[-1, :-1] = apart[:-1, -1] = np.nanmin(apart[:-1, :-1], axis=1) / 2

    def detour(of: Indices, gap: _Gaps) -> Vector:
        return np.asarray(apart[of, gap.upstream] + apart[of, gap.downstream] - apart[gap])

    def mean_likeness(of: Indices, gap: _Gaps) -> Vector:
        return np.asarray(np.nanmean([alike[of, x] for x in gap], axis=0))

    here, there = mean_likeness(detectors, own), mean_likeness(detectors[:, None], gaps)
    saving = detour(detectors, own)[:, None] - detour(detectors[:, None], gaps)
    is_better = (saving > _LEAST_SAVING) & (there > _LEAST_LIKENESS)
    is_better &= there > here[:, None] + _LEAST_RISE
    if only is not None:
        is_better[detectors != only] = False
    rows, columns = np.nonzero(is_better)
    for pair in np.argsort(-(saving + there)[rows, columns]):
        row, column = rows[pair], columns[pair]
        index, ends = int(detectors[row]), [int(x[column]) for x in gaps]
        axis_km = _place_km(chains, apart[index], *ends)
        shift_km = abs(axis_km - chains.detector_axis_km[index])
        if shift_km > CHAIN_PITCH_KM / 2 and _is_past_a_junction(chains, index, ends):
            continue
        # If it still goes with a neighbour's neighbour, the fault may be the neighbour's.
        around = detectors[max(row - 2, 0) : row + 3]
        offsets_km = abs(chains.detector_axis_km[around] - chains.detector_axis_km[index])
        nearby = np.nanmax(alike[index, around[offsets_km < CHAIN_PITCH_KM / 2]])
        is_sure = bool(shift_km > _FAR_KM and there[row, column] > nearby + _LEAST_RISE)
        finding = _finding(chains, index, [int(x[row]) for x in own], here[row], is_sure)
        finding.fits = _better_place(chains, axis_km, ends, there[row, column])
        return index, finding
    return None


def _out_of_time(
    chains: Chains, alike: Vector, believed: Flags, speed_kmh: Singles, round_s: int
) -> Iterator[tuple[int, Misplaced]]:
    """Waves run from one neighbour to the other at a steady speed, and so time a place between.

    A wrong clock looks the same, so such a detector is not left out.
    """
    _, detectors, own = _gaps(chains, believed)
    is_inner = np.minimum(*own) >= 0
    upstream, inner, downstream = (x[is_inner] for x in (own.upstream, detectors, own.downstream))
    leads_s = round_s * wave_leads(speed_kmh, np.r_[upstream, inner], np.r_[inner, downstream])
    behind_s, ahead_s = leads_s.reshape(2, -1)
    axis_km = chains.detector_axis_km
    span_km, span_s = axis_km[downstream] - axis_km[upstream], behind_s + ahead_s
    fastest_s, slowest_s = (3600 * span_km / x for x in _WAVE_RANGE_KMH[::-1])
    span_s = np.where((fastest_s < span_s) & (span_s < slowest_s), span_s, np.nan)
    timed_km = axis_km[upstream] + span_km * behind_s / span_s
    shift_km = np.nan_to_num(abs(timed_km - axis_km[inner]))
    while shift_km.max(initial=0) > _LEAST_TIMED_KM:
        row = int(shift_km.argmax())
        index, ends = int(inner[row]), [int(upstream[row]), int(downstream[row])]
        here = float(np.nan_to_num(alike[index, ends]).mean())
        others = detectors[detectors != index]
        others = others[abs(axis_km[others] - axis_km[index]) < CHAIN_PITCH_KM / 2]
        km = float(timed_km[row].clip(axis_km[others[0]], axis_km[others[-1]]))
        after = np.searchsorted(axis_km[others], km).clip(1)
        finding = _finding(chains, index, ends, here, False)
        finding.fits = _better_place(chains, km, others[after - 1 : after + 1].tolist(), here)
        finding.fits.by_waves = True
        yield index, finding
        shift_km[np.isin(inner, [index, *ends])] = 0


def _runs_against(
    chains: Chains, alike: Vector, believed: Flags, tide: Vector
) -> tuple[int, Misplaced] | None:
    """A stranger between two that agree, with its peak in the other half of the day."""
    _, detectors, own = _gaps(chains, believed)
    here, between = np.maximum(*(alike[detectors, x] for x in own)), alike[own]
    above_upstream, above_downstream = (tide[:, detectors] - tide[:, x] for x in own)
    above = np.median([above_upstream, above_downstream, 0 * above_upstream], axis=0)
    excess = np.nan_to_num(above / _LEAST_TIDE[:, None]).sum(axis=0)
    is_odd = (between > _LEAST_LIKENESS) & (here < _STRANGER_SHARE * between) & (abs(excess) > 1)
    if not is_odd.any():
        return None
    row = int(np.where(is_odd, between - here, 0).argmax())
    finding = _finding(chains, int(detectors[row]), [int(x[row]) for x in own], here[row], True)
    finding.heavier_in = "morning" if excess[row] > 0 else "evening"
    return int(detectors[row]), finding


def _place_km(chains: Chains, apart: Vector, upstream: int, downstream: int) -> float:
    """On the chains' axis: nearer to the one that it is more like, or at the outer detector."""
    axis_km = chains.detector_axis_km
    if min(upstream, downstream) < 0:
        return float(axis_km[max(upstream, downstream)])
    share = (apart[upstream] + 0.01) / (apart[upstream] + apart[downstream] + 0.02)
    return float(axis_km[upstream] + share * (axis_km[downstream] - axis_km[upstream]))


def _is_past_a_junction(chains: Chains, index: int, ends: list[int]) -> bool:
    """Roads that join or part share their traffic."""
    cells = chains.grid.detector_cell
    near = chains.grid.distances_km([cells[index]], _JUNCTION_KM)
    return any(cells[x] in near for x in ends if x >= 0)


def _finding(
    chains: Chains, index: int, neighbours: list[int], here: float, is_left_out: bool
) -> Misplaced:
    detectors = chains.grid.site.detectors
    ids = [detectors[x].detector_id for x in neighbours if x >= 0]
    stated = detectors[index]
    return Misplaced(stated.link_id, stated.position_km, ids, round(float(here), 2), is_left_out)


def _better_place(chains: Chains, axis_km: float, ends: list[int], there: float) -> BetterPlace:
    grid = chains.grid
    cell = int(np.abs(chains.cell_axis_km - axis_km).argmin())
    km = (grid.from_km[cell] + grid.to_km[cell]) / 2 + axis_km - chains.cell_axis_km[cell]
    upstream, downstream = (grid.site.detectors[x].detector_id if x >= 0 else None for x in ends)
    return BetterPlace(
        grid.link_ids[cell],
        round(float(km), 1) or 0.0,
        upstream,
        downstream,
        round(float(there), 2),
    )

"""Puts a calibration together from a site's history."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import get_args

import msgspec
import numpy as np

from kinewave.calibration.corrections import corrected
from kinewave.calibration.counts import balance
from kinewave.calibration.days import Sample
from kinewave.calibration.detectors import fit_detectors
from kinewave.calibration.hiding import NewestRecords
from kinewave.calibration.interpolator import tune_interpolator
from kinewave.calibration.odd_days import OddDays, odd_days
from kinewave.calibration.places import find_misplaced
from kinewave.calibration.profiles import (
    Days,
    as_profile,
    by_day,
    days_by_slot,
    days_of,
    slot_means,
    usual_tables,
    with_both_days_off,
)
from kinewave.calibration.screened import Screened, holes_expected, screen
from kinewave.calibration.special_days import add_special_days
from kinewave.calibration.spread import demand_spread
from kinewave.calibration.trips import travel_times_s
from kinewave.calibration.tuning import tune
from kinewave.errors import InputError
from kinewave.estimation.core.arrays import Flags
from kinewave.estimation.core.calibration import (
    DAY_TYPES,
    FORMAT_VERSION,
    BorrowedSlots,
    Calibration,
    DayOff,
    DetectorCalibration,
    LinkCalibration,
    Quantity,
    RouteCalibration,
    SiteKnowledge,
)
from kinewave.estimation.core.results import FAULTS
from kinewave.estimation.forecasting.predictor import weights
from kinewave.estimation.forecasting.predictor.stations import Stations
from kinewave.feeds.records import Record
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.traffic.rule import FREEWAY_QUEUE_KMH, speed_scale

FEWEST_TRAINING_DAYS = 2
_MOST_COUNT_FACTOR = 1.6


@dataclass(frozen=True)
class Fit:
    calibration: Calibration
    record_count: int
    days_seen: int
    odd_days: OddDays


def fit(site: Site, records: Iterable[Record]) -> Fit:
    """Of an earlier calibration, only what people enter themselves is kept."""
    entered = _entered(site)
    site = replace(site, calibration=msgspec.to_builtins(entered))
    sample, newest = Sample(site), NewestRecords()
    sample.add(newest.passing(corrected(records)))
    if not sample.record_count:
        raise InputError("the files hold no reading or travel time of this site")
    chains, knowledge = Chains(Grid(site)), SiteKnowledge(site)
    with holes_expected():
        misplaced = find_misplaced(chains, *sample.unscreened(), sample.round_s)
        sample.forget([index for index, x in misplaced.items() if x.is_left_out])
        past = screen(sample, chains, knowledge)
        trips_s = by_day(past, travel_times_s(sample, past, chains))
        sample.days.clear()
        all_days, is_ordinary = days_of(past), np.array([not x for x in past.special_kinds])
        odd = odd_days(all_days.readings.flow_vph, past.dates, knowledge.calendar)
        days = all_days.of(is_ordinary)
        trips_s = trips_s[is_ordinary]
        heard = np.asarray(np.isfinite(days.readings.speed_kmh).any(axis=(1, 2)))
        kinds = days.of_each_kind()
        trips_s = with_both_days_off(
            np.array([slot_means(trips_s[x]) for x in kinds[: len(DAY_TYPES)]])
        )
        covered = np.array([days_by_slot(days.readings.of(x)) for x in kinds])
        spread = [demand_spread(days.readings.flow_vph[x]) for x in kinds[: len(DAY_TYPES)]]
        calibration = msgspec.structs.replace(
            entered,
            format_version=FORMAT_VERSION,
            days=int(heard.sum()),
            days_by_type=[int(heard[x].sum()) for x in kinds],
            days_by_slot=as_profile(covered, 0),
            demand_spread=as_profile(np.array(spread), 3),
            detectors=_detectors(past, days, covered > 0, chains, knowledge),
            routes={
                route.route_id: RouteCalibration(as_profile(trips_s[..., index], 0))
                for index, route in enumerate(site.routes)
            },
        )
        for index, finding in misplaced.items():
            calibration.detectors[site.detectors[index].detector_id].misplaced = finding
        add_special_days(calibration, all_days, past.special_kinds)
        _add_balance(calibration, site, chains.grid)
        calibrated = replace(site, calibration=msgspec.to_builtins(calibration))
        calibration.interpolator = tune_interpolator(calibrated, chains, newest)
        if calibration.days >= FEWEST_TRAINING_DAYS:
            stations = Stations(chains)
            highest_vph = SiteKnowledge(calibrated).by_detector("highest_flow_vph")
            tuned = tune(stations, days, stations.padded(highest_vph))
            calibration.predictor = weights.as_stored(tuned) if tuned else None
    return Fit(calibration, sample.record_count, len(sample.dates_seen), odd)


def _entered(site: Site) -> Calibration:
    kept = {k: v for k, v in site.calibration.items() if k in ("wave_speed_kmh", "links")}
    entered = SiteKnowledge(replace(site, calibration=kept)).calibration
    entered.links = {
        x: LinkCalibration(y.inflow_vph) for x, y in entered.links.items() if y.inflow_vph
    }
    return entered


def _add_balance(calibration: Calibration, site: Site, grid: Grid) -> None:
    knowledge = SiteKnowledge(replace(site, calibration=msgspec.to_builtins(calibration)))
    if not (found := balance(grid, knowledge)):
        return
    for link, hourly_vph in zip(site.links, found.flow_vph.T, strict=True):
        if hourly_vph.mean() >= 1:
            known = calibration.links.setdefault(link.link_id, LinkCalibration())
            known.mean_flow_vph, known.peak_flow_vph = (
                round(hourly_vph.mean()),
                round(hourly_vph.max()),
            )
    # With ramps that the site does not show, an odd count may well be true.
    for index in () if site.settings.unmapped_ramps else found.odd_detectors():
        factor = found.fitted_vph[index] / max(found.counted_vph[index], 1)
        if 1 / _MOST_COUNT_FACTOR < factor < _MOST_COUNT_FACTOR:
            calibration.detectors[site.detectors[index].detector_id].count_factor = round(
                float(factor), 3
            )


def _detectors(
    past: Screened, days: Days, is_covered: Flags, chains: Chains, knowledge: SiteKnowledge
) -> dict[str, DetectorCalibration]:
    site = chains.grid.site
    fitted = fit_detectors(past, chains, knowledge.wave_speed_kmh, site.settings.step_s)
    below_kmh = FREEWAY_QUEUE_KMH * speed_scale(chains.grid)[chains.grid.detector_cell]
    tables = [
        usual_tables(days.readings.of(days.is_heard & x), below_kmh) for x in days.of_each_kind()
    ]
    joined = with_both_days_off(np.array(tables))
    speed_kmh, flow_vph, queue_share, _ = joined.swapaxes(0, 1)
    is_borrowed = np.isnan(tables) & np.isfinite(joined) & is_covered[:, None, :, None]
    found = {}
    for index, detector in enumerate(site.detectors):
        numbers = {name: float(f"{values[index]:.4g}") for name, values in fitted.items()}
        found[detector.detector_id] = DetectorCalibration(
            **{name: value for name, value in numbers.items() if np.isfinite(value)},
            fault=FAULTS[past.fault[index]].name if past.fault[index] else None,
            misplaced=None,
            speed_kmh=as_profile(speed_kmh[..., index], 1),
            flow_vph=as_profile(flow_vph[..., index], 0),
            queue_share=as_profile(queue_share[..., index], 2),
            special_speed_kmh={},
            special_flow_vph={},
            borrowed_slots=_borrowed_slots(is_borrowed[..., index]),
        )
    return found


def _borrowed_slots(is_borrowed: Flags) -> BorrowedSlots:
    """`is_borrowed` is [one of PROFILE_DAYS, speed or flow, slot]."""
    found: BorrowedSlots = {}
    for row, day in enumerate(get_args(DayOff), 1):
        for place, quantity in enumerate(get_args(Quantity)):
            if slots := np.flatnonzero(is_borrowed[row, place]).tolist():
                found.setdefault(quantity, {})[day] = slots
    return found

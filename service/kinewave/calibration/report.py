"""What a calibration found, and what it could not determine, in words."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

import msgspec

from kinewave.calibration.counts import odd_counts
from kinewave.calibration.fit import FEWEST_TRAINING_DAYS, Fit
from kinewave.calibration.odd_days import OddDays
from kinewave.calibration.place_words import misplaced_in_words
from kinewave.estimation.core.calibration import (
    DAY_TYPES,
    SLOT_S,
    DetectorCalibration,
    SiteKnowledge,
)
from kinewave.estimation.core.results import FAULTS
from kinewave.road.calendar import WEEKDAYS, Calendar
from kinewave.road.calendar_words import day_in_words
from kinewave.road.grid import Grid
from kinewave.road.network import Settings, Site

_MOST_NAMED = 8
_MOST_LINKS = 20
# The field, its name for people, its unit, and why history may not show it.
_FIGURES = (
    ("free_speed_kmh", "free speed", "km/h", "too little free flow"),
    ("capacity_vph", "capacity", "veh/h", "no flows, or no breakdown seen"),
    ("jam_density_vpkm", "jam density", "veh/km", "no flows, or no queue seen"),
    ("speed_bias_kmh", "speed bias", "km/h", "no free-flowing neighbour on each side"),
    ("speed_noise_kmh", "speed noise", "km/h", "too little free flow"),
    ("flow_noise_vph", "flow noise", "veh/h", "too little free flow, or no flows"),
    ("light_traffic_kmh", "speed of light traffic, for delay", "km/h", "too little free flow"),
)


def report(site: Site, fit: Fit) -> Iterator[str]:
    found = fit.calibration
    used = found.days + sum(kind.days for kind in found.special_days.values())
    yield f"Read {fit.record_count:,} records of {_count(fit.days_seen, 'day')}; used {used}."
    yield from _links(site, found.detectors)
    yield "Detectors (lowest, median, highest):"
    unknown = []
    for field, name, unit, why in _FIGURES:
        values = {key: getattr(detector, field) for key, detector in found.detectors.items()}
        if known := [value for value in values.values() if value is not None]:
            digits = 1 if unit == "km/h" else 0
            three = ", ".join(f"{v:.{digits}f}" for v in (min(known), median(known), max(known)))
            yield f"  {name}: {three} {unit}"
        if lacking := [key for key, value in values.items() if value is None]:
            unknown.append(f"{name} ({why}): {_named(lacking)}")
    for fault in FAULTS:
        if faulty := [key for key, each in found.detectors.items() if each.fault == fault.name]:
            yield f"  at fault, since {fault.reason}: {_named(faulty)}"
    calibrated = replace(site, calibration=msgspec.to_builtins(found))
    knowledge = SiteKnowledge(calibrated)
    odd = [*misplaced_in_words(site, knowledge), *odd_counts(Grid(site), knowledge)]
    yield from (f"Warning: {line}." for line in odd[:_MOST_NAMED])
    if len(odd) > _MOST_NAMED:
        yield f"`kinewave check` lists {len(odd) - _MOST_NAMED} more."
    for day_type in DAY_TYPES:
        profiles = [each.speed_kmh.get(day_type, []) for each in found.detectors.values()]
        slots = max((sum(value is not None for value in row) for row in profiles), default=0)
        if slots:
            yield f"The usual {day_type}: {slots * SLOT_S / 3600:g} of 24 hours."
        else:
            unknown.append(f"the usual {day_type} (no such day in the history)")
    yield from _odd_days(fit.odd_days, site.settings)
    for key, name in Calendar.of(site.settings).special_kinds.items():
        if kind := found.special_days.get(key):
            hours = sum(map(bool, kind.days_by_slot)) * SLOT_S / 3600
            yield f"The usual {name!r}: {hours:g} of 24 hours, from {_count(kind.days, 'day')}."
        else:
            unknown.append(f"the usual {name!r} (no such day in the history)")
    if found.interpolator:
        in_queues, when_free = found.interpolator.width_factor
        yield (
            f"Estimates: tuned by hiding detectors. Their intervals are {in_queues:.2f} times the"
            f" usual width in queues, and {when_free:.2f} times in free flow."
        )
    else:
        unknown.append("the estimate between detectors (too few detectors to hide any)")
    if found.predictor:
        yield "Forecasts: the predictor is now tuned to this site."
    else:
        days = FEWEST_TRAINING_DAYS
        unknown.append(f"the predictor's tuning (too few speeds, or under {days} days)")
    if unknown:
        yield "Not determined, so the filter starts from a guess and learns as it runs:"
        yield from (f"  {line}" for line in unknown)


def _odd_days(odd: OddDays, settings: Settings) -> Iterator[str]:
    calendar = Calendar.of(settings)
    for day in odd.worked_holidays:
        yield (
            f"Warning: {day_in_words(day)} counts as a Sunday ({calendar.holiday(day)}), but had "
            "the traffic of a working day."
        )
    for day in odd.like_sundays:
        yield (
            f"Warning: {day_in_words(day)} counts as a working day, but had no morning rush, "
            "like a Sunday."
        )
    if odd.like_sundays and not settings.holidays:
        yield "If a public holiday is the cause, set holidays in site.toml, and calibrate again."
    if odd.worked_holidays or odd.like_sundays:
        yield (
            "To correct a day, write its line under [special_days] in site.toml, add its dates of "
            "the coming years, and calibrate again:"
        )
        yield from (f'  {x} = "{WEEKDAYS[x.weekday()]}"' for x in odd.worked_holidays)
        yield from (f'  {x} = "sunday"' for x in odd.like_sundays)
    if odd.like_sundays:
        yield 'If a closure or snow was the cause, give the day another name, such as "disturbed".'


def _links(site: Site, detectors: dict[str, DetectorCalibration]) -> Iterator[str]:
    on_link = defaultdict(list)
    for detector in site.detectors:
        on_link[detector.link_id].append((detectors[detector.detector_id], detector.position_km))
    yield f"Diagrams, of the {_count(len(on_link), 'link')} with detectors:"
    for link_id, placed in list(on_link.items())[:_MOST_LINKS]:
        facts = []
        for field, name, unit, _ in (_FIGURES[0], _FIGURES[2]):
            if known := [value for each, _ in placed if (value := getattr(each, field))]:
                facts.append(f"{name} {median(known):.0f} {unit}")
        if limits := [(each.capacity_vph, km) for each, km in placed if each.capacity_vph]:
            facts.append("narrowest {:.0f} veh/h at km {:g}".format(*min(limits)))
        yield f"  {link_id}: {', '.join(facts) or 'not determined'}"
    if len(on_link) > _MOST_LINKS:
        yield f"  and {len(on_link) - _MOST_LINKS} more"


def _named(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"

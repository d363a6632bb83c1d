"""The simulator's minutes, compiled. The lanes are the members.

It is the cell transmission model with four additions. Traffic leaves a queue at less than the
road's capacity, which makes queues last. Vehicles that cannot enter wait, and none is lost.
Diverted vehicles are followed, so that they keep to their detour while the others turn as usual.
And ramp meters set their own rates.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags
from kinewave.estimation.simulation.kernel_arrays import (
    Arrivals,
    Layout,
    Means,
    Phase,
    Vehicles,
    Ways,
)
from kinewave.estimation.simulation.meters import JAM_OCCUPANCY_PCT, SET_POINT, next_rate_vph
from kinewave.kernels.compile import inlined, kernel
from kinewave.kernels.lanes import (
    LaneArray,
    Lanes,
    empty_lanes,
    filled,
    in_any_lane,
    load,
    store,
    where,
)
from kinewave.models import junctions as node
from kinewave.models.ctm_kernels import (
    CAPACITY,
    COLUMNS,
    DENSITY,
    DENSITY_SUM,
    FLOW_SUM,
    FREE_SPEED,
    GAIN,
    JAM,
    SLOWING,
    Form,
    demand_vph,
    half_slope,
    reach,
    supply_vph,
)
from kinewave.models.junctions import Array, junction_flows

MINUTES = 5  # in an interval
_ALL_COLUMNS, _RAMP_COLUMNS = COLUMNS + 3, 5
_DISCHARGE, _QUEUED, _OUT = range(COLUMNS, _ALL_COLUMNS)
_JOINING, _WAITING, _WAITING_SUM, _PER_ROOM, _MOST_JOINING = range(_RAMP_COLUMNS)
_CATCHING_UP = 1.3  # A ramp's own queue pushes on at up to this times its demand.
_EMPTY_VPKM, _MOST_MISSING = 0.05, 20.0
# The first drivers divert by themselves when they gain this much, and all of them at the second.
_CLEARLY_FASTER_MIN, _MUCH_FASTER_MIN = 3.0, 10.0
_ONE = np.uint64(1)
_next_rate_vph = inlined(next_rate_vph)


@inlined
def _sending_vph(table: LaneArray, cell: Any, form: Form) -> Lanes:
    is_queued = table[cell, DENSITY] > table[cell, _QUEUED]
    return where(is_queued, table[cell, _DISCHARGE], demand_vph(table, cell, form))


@inlined
def _joined_vph(
    ramps: LaneArray, cell: Any, room_vpkm: Lanes, room_vph: Lanes, step_h: Any
) -> Lanes:
    """What enters a cell from outside. The rest waits."""
    waiting, joining = ramps[cell, _WAITING], ramps[cell, _JOINING]
    # In a dense queue a ramp's vehicles merge in turn, so their flow falls with the road's.
    merging = min(max(room_vpkm, 0) * ramps[cell, _PER_ROOM], _CATCHING_UP)
    most = max(merging * joining, min(room_vph, ramps[cell, _MOST_JOINING]))
    joined = min(joining + waiting * (1 / step_h), most)
    ramps[cell, _WAITING_SUM] += waiting
    ramps[cell, _WAITING] = max(waiting + (joining - joined) * step_h, 0)
    return joined


@inlined
def _advance_links(
    table: LaneArray,
    ramps: LaneArray,
    has_ramp: Flags,
    ends: LaneArray,
    link_first_cell: NDArray[np.uint64],
    length_km: Array,
    step_h: np.float32,
    form: Form,
) -> None:
    """One time step, in the driving direction: each cell's supply is read before it moves."""
    for link in range(len(ends)):
        first, last = link_first_cell[link], link_first_cell[link + 1] - _ONE
        hours_per_km = filled(step_h / length_km[first])
        inflow, kept = ends[link, node.ENTERING], reach(hours_per_km, form)
        supply = supply_vph(table, first, form)
        next_supply = supply_vph(table, min(first + _ONE, last), form)
        for cell in range(first, last + _ONE):
            third_supply = supply_vph(table, min(cell + _ONE + _ONE, last), form)
            outflow = _sending_vph(table, cell, form)
            if cell == last:
                outflow = ends[link, node.LEAVING]
            elif in_any_lane(outflow > min(supply, next_supply)):
                slope = half_slope(supply - next_supply, next_supply - third_supply)
                room = min(next_supply + kept * slope, table[cell + _ONE, CAPACITY])
                outflow = min(outflow, room)
            density, inflow = table[cell, DENSITY], inflow * table[cell, GAIN]
            if has_ramp[cell]:
                inflow += _joined_vph(
                    ramps, cell, table[cell, JAM] - density, supply - inflow, step_h
                )
            table[cell, DENSITY_SUM] += density
            table[cell, FLOW_SUM] += outflow
            table[cell, _OUT] = outflow
            table[cell, DENSITY] = max(density + hours_per_km * (inflow - outflow), 0)
            inflow, supply, next_supply = outflow, next_supply, third_supply
        ends[link, node.SUPPLY] = supply_vph(table, first, form)
        ends[link, node.DEMAND] = _sending_vph(table, last, form)


@inlined
def _drop_capacity(table: LaneArray, ends: LaneArray, layout: Layout, phase: Phase) -> None:
    """From a queue, a link takes in no more than its discharge rate, as each of its cells does."""
    junctions, firsts = layout.junctions, layout.link_first_cell
    for way, link in enumerate(junctions.to_link):
        last = firsts[junctions.from_link[way] + _ONE] - _ONE
        is_queued = table[last, DENSITY] > table[last, _QUEUED]
        if in_any_lane(is_queued):
            supply = ends[link, node.SUPPLY]
            dropped = min(supply, load(phase.discharge_vph, firsts[link], 0))
            ends[link, node.SUPPLY] = where(is_queued, dropped, supply)


@inlined
def _begin_interval(
    table: LaneArray,
    ramps: LaneArray,
    has_ramp: Flags,
    given: tuple[Layout, Phase, Arrivals],
    minute: int,
    row: int,
) -> None:
    layout, phase, arrivals = given
    breakdown = layout.breakdown[minute // MINUTES % len(layout.breakdown)]
    factor = load(arrivals.factor, row, 0)
    for cell in range(len(table)):
        more = (load(breakdown, cell, 0) - 1) * load(phase.can_break_down, cell, 0)
        table[cell, CAPACITY] = load(phase.discharge_vph, cell, 0) * (1 + more)
        table[cell, _DISCHARGE] = load(phase.sending_vph, cell, 0)
        table[cell, GAIN] = filled(1 + arrivals.gain[row, cell])
        table[cell, DENSITY_SUM] = table[cell, FLOW_SUM] = ramps[cell, _WAITING_SUM] = filled(0)
        ramps[cell, _JOINING] = factor * arrivals.joining_vph[row, cell] + arrivals.added_vph[cell]
        has_ramp[cell] = in_any_lane(ramps[cell, _JOINING] + ramps[cell, _WAITING] > 0)
    for limit, cell in enumerate(phase.limit_cells):
        lasts = load(phase.limit_ends_min, limit, 0) > minute + MINUTES / 2
        for column in (CAPACITY, _DISCHARGE):
            lower = min(table[cell, column], load(phase.limit_vph, limit, 0))
            table[cell, column] = where(lasts, lower, table[cell, column])


@inlined
def _set_meters(
    table: LaneArray, ramps: LaneArray, layout: Layout, phase: Phase, vehicles: Vehicles
) -> None:
    meters = phase.meters
    for meter, cell in enumerate(meters.cells):
        merge, ramp, end = meters.first[2 * meter : 2 * meter + 3]
        spare = filled(1)  # A new queue stands in one cell, so the fullest one counts.
        for other in meters.watched[merge:ramp]:
            critical = min(layout.form.wave_kmh / table[other, FREE_SPEED], 0.5)
            spare = min(spare, SET_POINT * critical - table[other, DENSITY] / table[other, JAM])
        # A rate far above what arrives would take minutes to come down.
        arriving = table[cell, DENSITY] * table[cell, FREE_SPEED]
        rate, queue = min(load(vehicles.meter_vph, cell, 0), arriving), filled(0)
        for other in meters.watched[ramp:end]:
            standing_vpkm = max(table[other, DENSITY] - rate / table[other, FREE_SPEED], 0)
            queue += standing_vpkm * layout.length_km[other] + ramps[other, _WAITING]
        spare_pct = JAM_OCCUPANCY_PCT * spare
        growth = queue - load(vehicles.meter_queue_veh, cell, 0)
        rate = _next_rate_vph(rate, spare_pct, queue, growth, meters.storage_veh[meter])
        rate = min(max(rate, meters.least_vph[meter]), meters.most_vph[meter])
        store(vehicles.meter_vph, cell, 0, rate)
        store(vehicles.meter_queue_veh, cell, 0, queue)
        if meters.least_vph[meter] < meters.most_vph[meter]:
            table[cell, CAPACITY] = min(load(phase.discharge_vph, cell, 0), rate)
            table[cell, _DISCHARGE] = min(load(phase.sending_vph, cell, 0), rate)


@inlined
def _minutes_along(table: LaneArray, ways: Ways, way: int, length_km: Array) -> Lanes:
    """At the present speeds."""
    minutes = filled(0)
    for place in range(ways.first[way] + 1, ways.first[way + 1]):
        cell = ways.cells[place]
        density = table[cell, DENSITY]
        moving_kmh = table[cell, _OUT] / max(density, 1)
        speed_kmh = where(density > 5, moving_kmh, table[cell, FREE_SPEED])
        minutes += 60 * length_km[cell] / where(table[cell, CAPACITY] > 0, max(speed_kmh, 3), 0.1)
    return minutes


@inlined
def _begin_minute(
    table: LaneArray,
    ramps: LaneArray,
    taken: LaneArray,
    given: tuple[Layout, Ways, Vehicles, Arrivals],
    minute: int,
    row: int,
) -> None:
    """Set the share that takes each detour, and bring back those who have been off the map."""
    layout, ways, vehicles, arrivals = given
    for diversion in range(len(taken)):
        cell = ways.cells[ways.first[2 * diversion + 1] - 1]
        usual_vph = load(arrivals.factor, row, 0) * arrivals.joining_vph[row, cell]
        ramps[cell, _JOINING] = usual_vph + arrivals.added_vph[cell]
    for diversion in range(len(taken)):
        taken[diversion] = filled(arrivals.diverted[row, diversion])
        if ways.by_choice[diversion]:
            gained = _minutes_along(table, ways, 2 * diversion, layout.length_km)
            gained -= _minutes_along(table, ways, 2 * diversion + 1, layout.length_km)
            willing = (gained - _CLEARLY_FASTER_MIN) / (_MUCH_FASTER_MIN - _CLEARLY_FASTER_MIN)
            taken[diversion] *= min(max(willing, 0), 1)
        away_min = ways.away_min[diversion]
        if away_min:
            away = vehicles.away[diversion]
            held = load(vehicles.held, diversion, 0) + load(away, minute % away_min, 0)
            back = min(held, ways.away_vph[diversion] / 60)
            store(away, minute % away_min, 0, filled(0))
            store(vehicles.held, diversion, 0, held - back)
            cell = ways.cells[ways.first[2 * diversion + 1] - 1]
            ramps[cell, _JOINING] += back * 60


@inlined
def _steer(
    table: LaneArray,
    marks: LaneArray,
    shares: LaneArray,
    taken: LaneArray,
    given: tuple[Layout, Ways, Vehicles, Arrivals],
    row: int,
) -> None:
    """Before a time step: marked vehicles take no exit. `marks` gets each place's share of them,
    and its density."""
    layout, ways, vehicles, arrivals = given
    for place, cell in enumerate(ways.cells):
        marks[place, 1] = density = table[cell, DENSITY]
        share = load(vehicles.marked_vpkm, place, 0) / max(density, _EMPTY_VPKM)
        marks[place, 0] = min(max(share, -_MOST_MISSING), 1)
        table[cell, GAIN] = filled(1 + arrivals.gain[row, cell])
    for way in range(len(ways.first) - 1):
        if ways.first[way] < ways.first[way + 1]:
            marks[ways.first[way], 0] = taken[way // 2] * (1 if way % 2 else -1)
    for place in range(1, len(ways.cells)):
        cell = ways.cells[place]
        leaving = ways.within_link[place] * max(-arrivals.gain[row, cell], 0)
        table[cell, GAIN] = max(table[cell, GAIN] + marks[place - 1, 0] * leaving, 0)

    junctions, usual = layout.junctions, arrivals.turn_fraction[row]
    for slot in ways.turn_slots:
        shares[slot] = filled(usual[junctions.turn[slot]])
    for entry, slot in enumerate(ways.turn_slots):
        change = ways.turn_fractions[entry] - usual[junctions.turn[slot]]
        shares[slot] += marks[ways.turn_places[entry], 0] * change
    first = 0
    while first < len(ways.turn_slots):  # Each place lists all the turns of its link in a row.
        end, total = first, filled(1e-9)
        while end < len(ways.turn_slots) and ways.turn_places[end] == ways.turn_places[first]:
            total += max(shares[ways.turn_slots[end]], 0)
            end += 1
        for slot in ways.turn_slots[first:end]:
            shares[slot] = max(shares[slot], 0) / total
        first = end


@inlined
def _carry(
    table: LaneArray,
    marks: LaneArray,
    diverted: LaneArray,
    given: tuple[Layout, Ways, Vehicles, Arrivals],
    minute: int,
) -> None:
    """After a time step: the marked vehicles have moved as the others have."""
    layout, ways, vehicles, _ = given
    step_h = np.float32(1 / 60 / layout.steps)
    for way in range(len(ways.first) - 1):
        fork, diversion = ways.first[way], way // 2
        if fork == ways.first[way + 1]:
            continue
        inflow = marks[fork, 0] * table[ways.cells[fork], _OUT]
        if not way % 2:
            diverted[diversion] -= inflow
            away_min = ways.away_min[diversion]
            if away_min:
                cell, away = ways.cells[fork + 1], vehicles.away[diversion]
                gone = min(inflow * -step_h, table[cell, DENSITY] * layout.length_km[cell])
                table[cell, DENSITY] -= gone / layout.length_km[cell]
                store(away, minute % away_min, 0, load(away, minute % away_min, 0) + gone)
        for place in range(fork + 1, ways.first[way + 1]):
            cell, density = ways.cells[place], marks[place, 1]
            moving_kmh = table[cell, _OUT] / max(density, _EMPTY_VPKM)
            marked = load(vehicles.marked_vpkm, place, 0)
            outflow = marked * where(density > _EMPTY_VPKM, moving_kmh, table[cell, FREE_SPEED])
            marked += (inflow - outflow) * (step_h / layout.length_km[cell])
            store(vehicles.marked_vpkm, place, 0, marked)
            inflow = outflow


@inlined
def _add(into: Array, row: int, lanes: Lanes) -> None:
    store(into, row, 0, load(into, row, 0) + lanes)


@kernel
def run_minutes(
    layout: Layout,
    phase: Phase,
    ways: Ways,
    arrivals: Arrivals,
    vehicles: Vehicles,
    means: Means,
    first_minute: int,
    end_minute: int,
) -> None:
    """The first row of `arrivals` and of `means` is the interval of the first minute."""
    junctions, form, given = layout.junctions, layout.form, (layout, ways, vehicles, arrivals)
    cells, links, diversions = (
        len(layout.length_km),
        len(layout.link_first_cell) - 1,
        len(ways.away_min),
    )
    table, ends = empty_lanes((cells, _ALL_COLUMNS)), empty_lanes((links, node.END_COLUMNS))
    shares, marks = empty_lanes((len(junctions.turn),)), empty_lanes((len(ways.cells), 2))
    taken, diverted = empty_lanes((diversions,)), empty_lanes((diversions,))
    # Sources join as ramps do, and nothing holds up the ways out of the network.
    none = np.zeros((len(junctions.source_links), vehicles.waiting.shape[1]), np.float32)
    unlimited = np.full((len(junctions.sink_links), none.shape[1]), 1e6, np.float32)
    ramps, has_ramp = empty_lanes((cells, _RAMP_COLUMNS)), np.empty(cells, np.bool_)
    for cell in range(cells):
        ramps[cell, _PER_ROOM] = load(phase.per_room_vpkm, cell, 0)
        ramps[cell, _MOST_JOINING] = load(phase.most_joining_vph, cell, 0)
        table[cell, DENSITY] = load(vehicles.density_vpkm, cell, 0)
        ramps[cell, _WAITING] = load(vehicles.waiting, cell, 0)
        table[cell, FREE_SPEED] = load(phase.free_speed_kmh, cell, 0)
        table[cell, JAM] = load(phase.jam_vpkm, cell, 0)
        table[cell, SLOWING] = form.slowing * phase.slowing[cell] / table[cell, JAM]
        table[cell, _QUEUED] = load(phase.queued_vpkm, cell, 0)

    weight, step_h = np.float32(1 / (MINUTES * layout.steps)), np.float32(1 / 60 / layout.steps)
    firsts, length_km = layout.link_first_cell, layout.length_km
    for minute in range(first_minute, end_minute):
        row = minute // MINUTES - first_minute // MINUTES
        begins = minute == first_minute or minute % MINUTES == 0
        if begins:
            first_of_row = minute - minute % MINUTES
            _begin_interval(table, ramps, has_ramp, (layout, phase, arrivals), first_of_row, row)
        _set_meters(table, ramps, layout, phase, vehicles)
        if begins or len(phase.meters.cells):
            has_ramp[ways.cells] = True
            for slot in range(len(shares)):
                shares[slot] = filled(arrivals.turn_fraction[row, junctions.turn[slot]])
            for link in range(links):
                first, last = layout.link_first_cell[link], layout.link_first_cell[link + 1] - _ONE
                ends[link, node.SUPPLY] = supply_vph(table, first, form)
                ends[link, node.DEMAND] = _sending_vph(table, last, form)
                ends[link, node.CAPACITY] = table[last, CAPACITY]
            for meter, link in enumerate(phase.meters.links):  # Who has passed one merges as usual.
                if phase.meters.cells[meter] + 1 == layout.link_first_cell[link + 1]:
                    ends[link, node.CAPACITY] = filled(phase.meters.unmetered_vph[meter])
        for cell in ways.cells if minute == first_minute else ways.cells[:0]:
            table[cell, _OUT] = min(_sending_vph(table, cell, form), supply_vph(table, cell, form))
        _begin_minute(table, ramps, taken, given, minute, row)
        for diversion in range(diversions):
            diverted[diversion] = filled(0)
        for _ in range(layout.steps):
            if diversions:
                _steer(table, marks, shares, taken, given, row)
            _drop_capacity(table, ends, layout, phase)
            junction_flows(junctions, shares, none, unlimited, 0, ends)
            if form.parabolic:
                _advance_links(table, ramps, has_ramp, ends, firsts, length_km, step_h, form)
            else:  # The usual form is spelt out, so that it gets a loop without those branches.
                plain = Form(form.slowing, form.wave_kmh, False, True)
                _advance_links(table, ramps, has_ramp, ends, firsts, length_km, step_h, plain)
            if diversions:
                _carry(table, marks, diverted, given, minute)
        for diversion in range(diversions):
            _add(means.diverted_vph[row], diversion, diverted[diversion] * weight)
            _add(means.held[row], diversion, load(vehicles.held, diversion, 0) * (1 / MINUTES))
        if minute + 1 == end_minute or (minute + 1) % MINUTES == 0:
            density, flow, waiting = (
                means.density_vpkm[row],
                means.flow_vph[row],
                means.waiting[row],
            )
            for cell in range(cells):
                _add(density, cell, table[cell, DENSITY_SUM] * weight)
                _add(flow, cell, table[cell, FLOW_SUM] * weight)
                _add(waiting, cell, ramps[cell, _WAITING_SUM] * weight)
    for cell in range(cells):
        store(vehicles.density_vpkm, cell, 0, table[cell, DENSITY])
        store(vehicles.waiting, cell, 0, ramps[cell, _WAITING])

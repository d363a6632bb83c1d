"""Who loses time by a response, although all traffic together gains."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from kinewave.decisions.advice.switches import Response
from kinewave.estimation.core.controls import diversion_of
from kinewave.estimation.simulation.account import Account
from kinewave.estimation.simulation.meters import approach_of
from kinewave.road.grid import Grid

_NOTABLE_VEH_H = 1.0


class Payer(NamedTuple):
    """`diverted` are the drivers who take longer ways, `detour` all traffic on a detour that has
    become fuller, and `ramp` those who wait at a meter."""

    who: Literal["diverted", "detour", "ramp"]
    veh_h: float
    event_id: str | None = None
    vehicles: float | None = None


def payers(grid: Grid, response: Response, own: Account, nothing: Account) -> list[Payer]:
    """The one who pays most comes first."""
    found = (x for x in _all(grid, response, own, nothing) if x.veh_h >= _NOTABLE_VEH_H)
    return sorted(found, key=lambda x: -x.veh_h)


def _all(grid: Grid, response: Response, own: Account, nothing: Account) -> Iterator[Payer]:
    longer_veh_h = float((own.detour_veh_h - nothing.detour_veh_h).sum(axis=0).mean())
    vehicles = float((own.diverted_veh - nothing.diverted_veh).sum())
    yield Payer("diverted", longer_veh_h, vehicles=vehicles if vehicles > 1 else None)
    more_veh_h = (own.delay_veh_h - nothing.delay_veh_h).sum(axis=0)
    for event in response:
        if event.kind == "ramp_metering":
            meter = grid.cells_between(event.link_id, event.from_km, event.to_km)[-1]
            cells = approach_of(grid, meter).ramp
            yield Payer("ramp", float(more_veh_h[cells].sum()), event.event_id)
        elif event.kind == "diversion" and (ways := diversion_of(event, grid)):
            yield Payer("detour", float(more_veh_h[list(ways.detour[1:])].sum()), event.event_id)

"""Puts what events do into the scenarios. Only the traffic model knows that.

The model runs with the events and without, on the same random numbers. Where its traffic differs
clearly, a scenario takes the model's speed. Elsewhere it takes only the difference.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Flags, Singles
from kinewave.estimation.forecasting.model.members import MEMBERS, Members, Outset, Run
from kinewave.estimation.forecasting.scenarios import SCENARIOS, Scenarios
from kinewave.feeds.records import Event
from kinewave.kernels.compile import kernel
from kinewave.road.chains import CHAIN_PITCH_KM, Chains

_CLEAR_KMH, _CLEAR_FLOW_SHARE = 15.0, 0.08
# By horizon: how many scenarios take the model's word. On real roads, the predictor knows better
# than the model what becomes of an unconfirmed incident, except in its first minutes.
_FOR_AN_INCIDENT = np.array([26, 24, 14, 10, 8, 6, 5, 4, 4, 4, 4, 4])
_FOR_A_CAUSE, _FOR_AN_EVENT = (np.full_like(_FOR_AN_INCIDENT, x) for x in (26, SCENARIOS))


def with_events(
    chains: Chains,
    scenarios: Scenarios,
    members: Members,
    outset: Outset,
    events: Sequence[Event],
    incidents: Sequence[Event],
) -> tuple[Scenarios, Singles, Run]:
    """Also how far the model has taken over, from 0 to 1 by [horizon, cell], and its run."""
    given = members.run(outset, events, incidents)
    unannounced = members.run(outset, (), incidents) if events else given
    plain = members.run(outset, (), ()) if incidents else unannounced
    speed_kmh, taken = scenarios.speed_kmh.copy(), np.zeros_like(scenarios.flow_vph)
    explained, blocked = (
        x[members.cell_of] for x in (outset.start.explained, outset.start.blocked)
    )
    # The predictor does not know what holds these queues, nor when that will be cleared away.
    for cells, counts in ((explained, _FOR_A_CAUSE), (blocked, _FOR_AN_INCIDENT)):
        for horizon, count in enumerate(counts):
            modelled_kmh = plain.speed_kmh[horizon, cells][:, np.arange(count) % MEMBERS]
            speed_kmh[horizon, cells, :count], taken[horizon, cells] = (
                modelled_kmh,
                count / SCENARIOS,
            )
    if incidents:
        _add_effect(speed_kmh, plain.speed_kmh, unannounced.speed_kmh, _FOR_AN_INCIDENT, taken)
    if events:
        _add_effect(speed_kmh, unannounced.speed_kmh, given.speed_kmh, _FOR_AN_EVENT, taken)

    change = np.abs(given.flow_vph - plain.flow_vph) / np.maximum(plain.flow_vph, 100)
    trust = (_FOR_AN_EVENT if events else _FOR_AN_INCIDENT)[:, None] / np.float32(SCENARIOS)
    share = np.maximum(trust * np.minimum(change / _CLEAR_FLOW_SHARE, 1), taken, dtype=np.float32)
    share = np.maximum(share, _downstream_of(chains, explained))
    flow_vph, density_vpkm = (
        own + share * (modelled - own)
        for own, modelled in zip(scenarios[1:], (given.flow_vph, given.density_vpkm), strict=True)
    )
    return Scenarios(speed_kmh, flow_vph, density_vpkm), taken, given


@kernel
def _add_effect(
    speed_kmh: Singles,
    before_kmh: Singles,
    after_kmh: Singles,
    counts: NDArray[np.int64],
    taken: Singles,
) -> None:
    """To the first `counts` scenarios, in place. No speed moves against the effect."""
    for horizon in range(len(speed_kmh)):
        for cell in range(speed_kmh.shape[1]):
            total = 0.0
            for scenario in range(counts[horizon]):
                own = speed_kmh[horizon, cell, scenario]
                before = before_kmh[horizon, cell, scenario % MEMBERS]
                after = after_kmh[horizon, cell, scenario % MEMBERS]
                clear = min(abs(after - before) / _CLEAR_KMH, 1) if after > 0 else 1
                moved = clear * after + (1 - clear) * max(own + after - before, 0)
                moved = max(moved, own) if after > before else min(moved, own)
                speed_kmh[horizon, cell, scenario] = moved
                total += clear
            taken[horizon, cell] = max(taken[horizon, cell], total / SCENARIOS)


def _downstream_of(chains: Chains, flags: Flags) -> Flags:
    """By cell: whether its own road has one of the flags at or before it."""
    flagged_km = np.r_[-CHAIN_PITCH_KM, np.sort(chains.cell_axis_km[flags])]
    last_km = flagged_km[np.searchsorted(flagged_km, chains.cell_axis_km, "right") - 1]
    return np.asarray(chains.cell_axis_km - last_km < CHAIN_PITCH_KM / 2)

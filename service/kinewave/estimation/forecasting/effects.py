"""Puts what events do into the scenarios. Only the traffic model knows that.

The model runs with the events and without, on the same random numbers. Where its traffic differs
clearly, a scenario takes the model's speed. Elsewhere it takes only the difference.
"""

from collections.abc import Sequence

import numpy as np

from kinewave.estimation.core.arrays import Flags, Singles
from kinewave.estimation.forecasting.model.members import MEMBERS, Members, Outset, Run
from kinewave.estimation.forecasting.scenarios import SCENARIOS, Scenarios
from kinewave.feeds.records import Event
from kinewave.kernels.compile import kernel
from kinewave.road.chains import CHAIN_PITCH_KM, Chains

_CLEAR_KMH, _CLEAR_FLOW_SHARE = 15.0, 0.08
# So many scenarios take the model's word for the cause of a queue, and for an unconfirmed incident.
_TRUSTING = 26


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
    speed_kmh, explained = scenarios.speed_kmh.copy(), outset.start.explained[members.cell_of]
    # The predictor would keep a queue standing whose cause has been cleared away.
    from_model = np.arange(_TRUSTING) % MEMBERS
    speed_kmh[:, explained, :_TRUSTING] = plain.speed_kmh[:, explained][..., from_model]
    taken = np.tile(explained, (len(speed_kmh), 1)).astype(np.float32)
    for before, after, count in (
        (plain, unannounced, _TRUSTING),
        (unannounced, given, SCENARIOS),
    ):
        if before is not after:
            _add_effect(speed_kmh, before.speed_kmh, after.speed_kmh, count, taken)

    change = np.abs(given.flow_vph - plain.flow_vph) / np.maximum(plain.flow_vph, 100)
    share = np.maximum(np.minimum(change / _CLEAR_FLOW_SHARE, 1), taken)
    share = np.maximum(share, _downstream_of(chains, explained))
    flow_vph, density_vpkm = (
        own + share * (modelled - own)
        for own, modelled in zip(scenarios[1:], (given.flow_vph, given.density_vpkm), strict=True)
    )
    return Scenarios(speed_kmh, flow_vph, density_vpkm), taken, given


@kernel
def _add_effect(
    speed_kmh: Singles, before_kmh: Singles, after_kmh: Singles, count: int, taken: Singles
) -> None:
    """To the first `count` scenarios, in place. No speed moves against the effect."""
    for horizon in range(len(speed_kmh)):
        for cell in range(speed_kmh.shape[1]):
            total = 0.0
            for scenario in range(count):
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

"""A region's scheduler on its way into the store and back."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import msgspec

from kinewave.estimation.core.results import Alert, StepResult
from kinewave.estimation.state import State
from kinewave.stream.backends.protocols import Store
from kinewave.stream.claim import Claim
from kinewave.stream.errors import Unusable
from kinewave.stream.formats import stored
from kinewave.stream.formats.migrations import Arrays
from kinewave.stream.formats.packing import unpack
from kinewave.stream.formats.state import restored
from kinewave.stream.regions.edition import RegionEdition
from kinewave.stream.regions.scheduler import SavedScheduler, Scheduler


class Checkpoint(msgspec.Struct):
    offset: int
    scheduler: SavedScheduler
    new_alerts: list[Alert]  # They may not have been published yet.
    eras: list[tuple[int, str]] = []  # the first step of each edition that is still needed
    issuing: list[int] = []  # the open steps whose states are stored for their scenarios


def states_to_store(scheduler: Scheduler[State], kept: Mapping[str, State]) -> dict[str, State]:
    """By name. `kept` are those in the store. All others can be computed again from these."""
    wanted, states = {}, scheduler.states
    if final := scheduler.final.last:
        wanted[stored.BASE_STATE] = final.state
        if scheduler.final.is_apart:
            wanted[stored.PROVISIONAL_BASE_STATE] = states[final.step]
    if scheduler.head is not None:
        wanted[stored.HEAD_STATE] = states[scheduler.head]
    for step in scheduler.results:
        name = stored.issuing_state_name(step)
        old, new = kept.get(name), states.get(step)
        if old and (new is None or new.ahead is old.ahead):
            wanted[name] = old
        elif new and new.ahead.issued_s == step * scheduler.step_s:
            wanted[name] = new
    return wanted


async def restore_scheduler(
    scheduler: Scheduler[State],
    checkpoint: Checkpoint,
    status: stored.RegionStatus,
    claim: Claim,
    edition_at: Callable[[int], RegionEdition],
) -> dict[str, State]:
    """Gives the states in the store, by name."""
    saved, kept = checkpoint.scheduler, dict[str, State]()

    async def load(step: int, name: str) -> State:
        arrays, estimator = await claim.load(name, Arrays), edition_at(step).estimator
        kept[name] = restored(arrays, estimator.state_type, estimator.site, claim.place(name))
        return kept[name]

    states, final = {}, None
    if saved.base is not None:
        states[saved.base] = final = await load(saved.base, stored.BASE_STATE)
        if saved.open_when_final is not None:
            states[saved.base] = await load(saved.base, stored.PROVISIONAL_BASE_STATE)
    if saved.head is not None:
        states[saved.head] = await load(saved.head, stored.HEAD_STATE)
    aheads = {x: (await load(x, stored.issuing_state_name(x))).ahead for x in checkpoint.issuing}
    results: dict[int, StepResult] = {}
    for step in saved.ledger.revisions:
        results[step] = (await claim.load(stored.step_name(step), stored.Step)).result
        if step in status.forecasts:
            issued = await claim.load(stored.forecast_name(step), stored.IssuedForecast)
            results[step] = replace(results[step], forecast=issued.forecast)
    measurements = {}
    for step in saved.ledger.steps_with_measurements:
        inputs = await claim.load(stored.inputs_name(step), stored.Inputs)
        measurements[step] = dict(zip(inputs.records, inputs.received_s, strict=True))
    scheduler.restore(saved, states, final, aheads, results, measurements)
    return kept


async def make_room(store: Store, group: str, history_s: float, step_s: int) -> None:
    """Drop the history that is no longer wanted. A store that is full allows nothing else."""
    ((packed,),) = await store.read({group: [stored.STATUS]})
    try:
        status = unpack(packed, stored.RegionStatus, stored.STATUS)
    except Unusable:
        return
    status.step_s = status.step_s or step_s
    last_to_go = min(status.revisions, default=0) - 1
    if steps := list(status.trim(history_s, last_to_go)):
        await store.discard(group, [stored.step_name(step) for step in steps])

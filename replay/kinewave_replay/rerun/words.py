"""What a rerun says of the changed events."""

from collections.abc import Iterable, Iterator, Sequence

from kinewave.decisions.outcomes import cost_of
from kinewave.decisions.review.history import name_of
from kinewave.estimation.core.arrays import Vector
from kinewave.feeds.records import Event
from kinewave.tables.times import format_time
from kinewave.tables.values import quoted
from kinewave_replay.rerun.effects import Effect

_MOST_NAMED = 10


def about_all(left_out: Iterable[Event], kept: Iterable[Event]) -> str:
    names = [_listed(list(dict.fromkeys(map(name_of, x)))) for x in (left_out, kept)]
    return f"Left out: {names[0]}. Kept, since they happened to the road: {names[1]}."


def about_effects(effects: Sequence[Effect]) -> Iterator[str]:
    for x in effects:
        if x.until_s == x.from_s:
            yield f"{_listed(x.names)}: not counted, since the archive has no steps of that time."
            continue
        span = f"from {format_time(round(x.from_s))} to {format_time(x.until_s)}"
        yield f"{_listed(x.names)}, simulated {span}: {_amount(x.extra_veh_h, 's')}."
        if x.cut_short:
            yield "  It was not over at the end of the archive or the run, so this is not all."
        if x.unseen_ids:
            yield f"  The unconfirmed incident {_listed(x.unseen_ids)} is not simulated with it."
    if counted := [x.extra_veh_h for x in effects if x.until_s != x.from_s]:
        yield f"The changes {_amount(sum(counted[1:], counted[0]), '')}."
    elif not effects:
        yield "None of the changed events acts during these steps."


def _amount(extra_veh_h: Vector, ending: str) -> str:
    verb, sign = ("add", 1) if extra_veh_h.mean() >= 0 else ("save", -1)
    mean, low, high = cost_of(sign * extra_veh_h)
    return (
        f"{verb}{ending} {mean:,.1f} vehicle-hours of delay (90% range {low:,.0f} to {high:,.0f})"
    )


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(quoted, names[:_MOST_NAMED])) + more or "none"

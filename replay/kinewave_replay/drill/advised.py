"""The same incident with an operator who enters each report at once, and follows the advice."""

from collections.abc import Sequence

from msgspec.structs import replace

from kinewave.decisions.advice.advisor import Advisor
from kinewave.decisions.advice.switches import Switch
from kinewave.estimation.estimator import Estimator
from kinewave.feeds.records import Event
from kinewave_replay.drill.incident import Report
from kinewave_replay.drill.traffic import Traffic, World

_ASKS_EVERY_S = 900


def advised_measures(estimator: Estimator, world: World, reports: Sequence[Report]) -> list[Event]:
    """As they acted. The advice sees only the readings and the reports, as the trainee does."""
    site, traffic, state = estimator.site, Traffic(world), None
    # The service, too, revises its estimates back to the start of a closure that is entered late.
    closure, coming, asked_s = reports[0].closure, list(reports), None
    entered: dict[str, Event] = {}
    while site.devices and traffic.time_s < world.last_s:
        events = [closure, *entered.values()]
        records, now_s = traffic.step(events), traffic.time_s
        state, _ = estimator.advance(state, now_s // site.settings.step_s, records, events, False)
        is_on = any(not x.withdrawn and (x.end_s or now_s + 1) > now_s for x in entered.values())
        if not (coming or is_on):
            break
        news = [x for x in coming if x.time_s <= now_s]
        if news or (asked_s and now_s >= asked_s + _ASKS_EVERY_S):
            coming, asked_s = coming[len(news) :], now_s
            closure = replace(closure, end_s=news[-1].closure.end_s) if news else closure
            switches = [Switch(x, now_s) for x in site.devices]
            advisor = Advisor(estimator, state, [closure, *entered.values()], switches, now_s)
            entered |= {x.event_id: x for x in advisor.advise(False).responses[0].events}
    return traffic.measures

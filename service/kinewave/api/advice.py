"""The answer to a request for advice."""

from dataclasses import dataclass, fields, replace
from datetime import datetime
from typing import Any, Literal

import msgspec

from kinewave.api import comparisons, inputs, shapes
from kinewave.api.road import Road
from kinewave.decisions.advice import advisor
from kinewave.decisions.advice.words import Words
from kinewave.decisions.outcomes import Cost, Outcome
from kinewave.decisions.what_if import Comparison
from kinewave.feeds.decode import encode_record
from kinewave.feeds.records import Event


@dataclass
class Payer:
    """`diverted` are the drivers who take longer ways, `detour` all traffic on a detour that has
    become fuller, and `ramp` those who wait at a meter. The saving is what is left after this."""

    who: Literal["diverted", "detour", "ramp"]
    device_id: str | None
    extra_delay_veh_h: float
    summary: str


@dataclass
class AdvisedResponse(comparisons.Outcome):
    """An outcome as a what-if has it, with each incident ending as entered.

    `events` can be sent to /v1/events as they are. `saving_veh_h` and its 90% interval are from
    fresh random numbers, and allow for the incidents ending sooner or later. `chance_of_harm` is
    the share of those cases in which the response costs time.
    """

    events: list[inputs.EventInput]
    summary: str
    saving_veh_h: float
    saving_lo_veh_h: float
    saving_hi_veh_h: float
    chance_of_harm: float
    who_pays: list[Payer]


@dataclass
class IfItClears:
    """The best response if the incidents were known to clear so many minutes from now, and its
    saving. `advised_saving_veh_h` is what the first alternative would then save, left as it is."""

    after_min: int
    name: str
    events: list[inputs.EventInput]
    saving_veh_h: float
    saving_lo_veh_h: float
    saving_hi_veh_h: float
    advised_saving_veh_h: float


@dataclass
class InForce:
    """A device that earlier advice has switched on. `end` is as entered."""

    event_id: str
    device_id: str
    end: datetime | None
    advised_end: datetime | None
    summary: str


@dataclass
class Advice(comparisons.Comparison):
    """`alternatives` are the responses that clearly help, the best first. If there is none, the
    only one is named "do nothing", and has no events."""

    alternatives: list[AdvisedResponse]  # type: ignore[assignment]
    if_it_clears: list[IfItClears]
    in_force: list[InForce]


def describe_advice(
    road: Road,
    advice: advisor.Advice,
    words: Words,
    comparison: Comparison,
    doubts: list[str],
    newest_data_s: float | None,
) -> Advice:
    def response(advised: advisor.Advised, outcome: Outcome) -> Any:
        described = AdvisedResponse(
            **_fields(comparisons.describe_outcome(road, outcome, comparison.issued_s)),
            events=_events(advised.events),
            summary=words.summary(advised.events, advised.saving),
            **_saving(advised.saving),
            chance_of_harm=round(advised.chance_of_harm, 2),
            who_pays=[
                Payer(
                    x.who,
                    x.event_id and words.devices[x.event_id].device_id,
                    round(x.veh_h, 2),
                    words.payer(x),
                )
                for x in advised.payers
            ],
        )
        return msgspec.Raw(msgspec.json.encode(described))

    without = replace(comparison, alternatives=())
    common = comparisons.describe_comparison(road, without, doubts, newest_data_s)
    common.alternatives = list(map(response, advice.responses, comparison.alternatives))
    common.assumptions = [*words.assumptions(), *common.assumptions]
    changed = {x.event_id: x for x in advice.responses[0].events}
    return Advice(
        **_fields(common),
        if_it_clears=[
            IfItClears(
                x.after_min,
                words.response(x.events),
                _events(x.events),
                **_saving(x.saving),
                advised_saving_veh_h=round(x.advised_saving.veh_h, 2),
            )
            for x in advice.if_it_clears
        ],
        in_force=[
            _in_force(x, changed.get(x.event_id, x), advice.from_s, words) for x in advice.in_force
        ],
    )


def _in_force(event: Event, advised: Event, from_s: int, words: Words) -> InForce:
    end_s = from_s if advised.withdrawn else advised.end_s
    return InForce(
        event.event_id,
        words.devices[event.event_id].device_id,
        shapes.optional_moment(event.end_s),
        shapes.optional_moment(end_s),
        words.in_force(event, end_s),
    )


def _fields(described: Any) -> dict[str, Any]:
    return {x.name: getattr(described, x.name) for x in fields(described)}


def _saving(saving: Cost) -> dict[str, Any]:
    names = "saving_veh_h", "saving_lo_veh_h", "saving_hi_veh_h"
    return {name: round(x, 2) for name, x in zip(names, saving, strict=True)}


def _events(events: tuple[Event, ...]) -> list[Any]:
    """Without the time of entry, which is that of whoever enters them."""
    return [
        {name: x for name, x in encode_record(event).items() if name != "time" and x is not False}
        for event in events
    ]

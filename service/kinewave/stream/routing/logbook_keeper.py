"""The router's part in the logbook: it stores each entry, and tells the alerts' subscribers."""

import logging
import time

import msgspec

from kinewave.road.places import Places
from kinewave.stream.backends.protocols import ALERTS, Message
from kinewave.stream.claim import Context
from kinewave.stream.formats import stored
from kinewave.stream.formats.logbook import Plan, by_alert
from kinewave.stream.formats.messages import alert_message
from kinewave.stream.routing.desk import Desk, Outcome
from kinewave.stream.views.joining import alert_owner
from kinewave.stream.views.reader import Reader

log = logging.getLogger("kinewave.events")


class LogbookKeeper:
    def __init__(self, context: Context, desk: Desk) -> None:
        self._context, self._desk = context, desk
        self._changes: dict[str, object] = {}
        self._has_actions = True  # since the last commit; the first must store the sequencer
        self._answered: set[str] = set()  # alerts whose subscribers have yet to be told

    def note(self, outcome: Outcome) -> None:
        self._has_actions |= outcome.is_of_action
        if outcome.commit and (answer := outcome.commit.answer):
            self._changes[stored.answer_name(answer.key)] = answer
        for entry in outcome.entries:
            self._changes[stored.LOGBOOK] = self._desk.logbook
            if isinstance(entry, Plan):
                action = "saved" if entry.events else "deleted"
                details = {"plan_id": entry.plan_id, "by": entry.author}
                log.info("A plan was %s", action, extra=details)
            else:
                self._answered.add(entry.alert_id)
                details = {"alert_id": entry.alert_id, "by": entry.author, "action": entry.action}
                log.info("An alert got a response", extra=details)

    async def messages(self) -> list[Message]:
        """To be sent before the commit, so that a crash repeats them and loses none."""
        answered, self._answered = self._answered, set()
        if not (answered and self._context.log.has_subscribers):
            return []
        regions, responses = self._context.regions, by_alert(self._desk.logbook.responses)
        places = Places(regions.grid.site)
        return [
            Message(
                ALERTS,
                msgspec.json.encode(alert_message(x, places, responses.get(x.alert_id, []))),
                x.alert_id.encode(),
                alert_owner(regions, x),
            )
            for x in await Reader(self._context).alerts()
            if x.alert_id in answered
        ]

    def changes(self) -> dict[str, object]:
        """For the next commit."""
        changes, self._changes = self._changes, {}
        if self._has_actions:
            self._has_actions, changes[stored.SEQUENCER] = False, self._desk.sequencer
            forgotten = self._desk.sequencer.forget_answers(time.time())
            changes |= dict.fromkeys(map(stored.answer_name, forgotten))
        return changes

"""What a replay tells the person who runs it."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from kinewave.feeds.records import Event, source_of
from kinewave.progress import showing_progress
from kinewave.stream.formats.batches import Arrival
from kinewave.stream.routing.clock import Refusal
from kinewave.tables.times import format_time
from kinewave.tables.values import quoted
from kinewave_replay.player.order import ArrivalOrder

log = logging.getLogger("kinewave.replay")
_SHOWN_PER_CAUSE = 3


@contextmanager
def progress_bar(order: ArrivalOrder, wanted: bool = True) -> Iterator[Iterator[Arrival]]:
    """The same arrivals, with a bar that shows the replay's clock."""
    with showing_progress(order.count, wanted) as update:

        def counted() -> Iterator[Arrival]:
            shown_s = -math.inf
            for done, arrival in enumerate(order):
                if arrival.received_s >= shown_s + 60:
                    update(done, format_time(shown_s := int(arrival.received_s)))
                yield arrival

        yield counted()


class Refusals(Counter[str]):
    """Counts by cause, and warns of the first few of each."""

    def note(self, arrival: Arrival, refusal: Refusal) -> None:
        self[refusal.cause] += 1
        if self[refusal.cause] <= _SHOWN_PER_CAUSE and not isinstance(arrival.record, Event):
            kind, name = source_of(arrival.record)
            log.warning("left out a record of %s %s: %s", kind, quoted(name), refusal.reason)

"""Recorded arrivals as the service would have met them: in batches that end at its ticks."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from kinewave.estimation.core.step import step_of
from kinewave.feeds.records import Event
from kinewave.stream.formats.batches import Arrival, Batch
from kinewave.stream.routing.batcher import Batcher
from kinewave.stream.routing.clock import DataClock, Refusal, check_wall_time, witness_of

OnRefusal = Callable[[Arrival, Refusal], None]


def accepted(
    arrivals: Iterable[Arrival], max_late_s: float, on_refusal: OnRefusal
) -> Iterator[Arrival]:
    """Leave out what came too late or too early, and lone records far from all the others."""
    clock: DataClock[Arrival] = DataClock(max_late_s)
    events: deque[Arrival] = deque()  # They move no clock, so each waits for a later measurement.

    def with_events(released: list[tuple[float, Arrival]]) -> Iterator[Arrival]:
        for _, arrival in released:
            while events and events[0].received_s <= arrival.received_s:
                yield events.popleft()
            yield arrival
        while clock.refused:
            on_refusal(*clock.refused.pop(0))

    for arrival in arrivals:
        record = arrival.record
        if isinstance(record, Event):
            events.append(arrival)
        elif refusal := check_wall_time(record, arrival.received_s, max_late_s):
            on_refusal(arrival, refusal)
        elif arrival.received_s == clock.clock_s and not events:
            yield arrival  # as most do, since a step's readings come together
        else:
            yield from with_events(clock.offer(arrival.received_s, witness_of(record), arrival))
    yield from with_events(clock.finish())
    yield from events


def batches(arrivals: Iterable[Arrival], batcher: Batcher) -> Iterator[Batch]:
    """Up to the end of the step in which the last measurement arrives."""
    events: deque[Arrival] = deque()

    def with_events(ended: list[Batch]) -> Iterator[Batch]:
        for batch in ended:
            while events and events[0].received_s <= (batch.clock_s or 0):
                batch.arrivals.append(events.popleft())
            yield batch

    for arrival in arrivals:
        if isinstance(arrival.record, Event):
            events.append(arrival)
            continue
        if ended := batcher.move_clock(arrival.received_s):
            yield from with_events(ended)
        batcher.add(arrival)
    if batcher.clock_s is not None:
        end_s = step_of(batcher.clock_s, batcher.step_s) * batcher.step_s
        yield from with_events(batcher.move_clock(math.nextafter(end_s, math.inf)))


def to_the_end(batches: Iterable[Batch]) -> Iterator[Batch]:
    """After the last batch, no step has anything to wait for."""
    clock_s = None
    for batch in batches:
        yield batch
        clock_s = batch.clock_s
    if clock_s is not None:
        yield Batch([], clock_s, clock_s, cut="tick")

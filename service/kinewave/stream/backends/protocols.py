"""What the service needs of a log (Kafka or embedded) and of a store (Redis or embedded).

Every call raises `Unavailable` within a bounded time when its server cannot be reached.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

# Topics, without the prefix.
LOOPS, TRAVEL_TIMES, EVENTS, PROBES = INPUTS = "loops", "travel-times", "events", "probes"
ESTIMATES, FORECASTS, ALERTS, REJECTED = OUTPUTS = "estimates", "forecasts", "alerts", "rejected"
REGIONS = "regions"  # the router's batches, in one partition for each region


class Place(NamedTuple):
    topic: str
    partition: int


class Entry(NamedTuple):
    place: Place
    offset: int
    received_s: float
    value: bytes


class Message(NamedTuple):
    topic: str
    value: bytes
    key: bytes | None = None
    partition: int = 0  # It wraps around in a topic that has fewer.


class Page(NamedTuple):
    entries: list[Entry]
    next_offset: int


class Fault(NamedTuple):
    """Something about a server or a file that can lose data. The reason names the cure."""

    reason: str
    has_lost_data: bool = False


class Cursor(Protocol):
    async def ends(self) -> dict[Place, int]:
        """The offset after the last entry of each partition of the inputs."""

    async def end(self, place: Place) -> int: ...

    async def entry_at(self, place: Place, offset: int) -> Entry | None:
        """One from before the end, if it is still kept. This does not disturb the reading."""

    async def read(self, offsets: Mapping[Place, int], wait_s: float) -> dict[Place, Page]:
        """Some entries from each offset on, or from the oldest kept, as soon as there are any."""

    async def offset_at(self, place: Place, time_s: float) -> int:
        """Where the entries received since then begin."""

    async def remember(self, offsets: Mapping[Place, int], note: str) -> None:
        """Keep a copy of the router's position in the log, for when the store has lost it."""

    async def remembered(self, place: Place) -> tuple[int, str] | None: ...


class Membership(Protocol):
    """This process among the workers."""

    async def regions(self) -> set[int]:
        """The regions that are ours. It waits a moment, and must be called all the time."""

    async def confirm(self, region: int) -> bool:
        """Ask the log itself, since a process that was paused may believe what is long over."""

    async def report(self, region: int, offset: int) -> None:
        """Tell the log how far a region has come."""

    async def reported(self, region: int) -> int: ...


class Log(Protocol):
    has_subscribers: bool

    async def send(self, messages: Sequence[Message]) -> None:
        """When this returns they are stored for good, in order within each partition."""

    def cursor(self, region: int | None = None) -> AbstractAsyncContextManager[Cursor]:
        """On one region's batches, or on the inputs."""

    def membership(self) -> AbstractAsyncContextManager[Membership]: ...

    async def started(self) -> set[Place]:
        """The inputs that a router has committed, and the regions that have taken a batch."""

    async def why_no_probes(self) -> str | None:
        """A cluster may lack their topic. All else works without it."""

    async def check(self) -> None:
        """That it can be reached. A topic that has been deleted is made again."""

    async def faults(self) -> list[Fault]: ...

    async def close(self) -> None: ...


class Store(Protocol):
    """Named values in groups. Each group has one writer: the router, or a region's worker."""

    async def claim(self, group: str) -> str:
        """Become the group's writer. The token that the last writer holds is then void."""

    async def commit(self, group: str, token: str, changes: Mapping[str, bytes | None]) -> str:
        """Write all or nothing (None deletes), and give the next token; or raise `Fenced`."""

    async def read(self, wanted: Mapping[str, Sequence[str]]) -> list[list[bytes | None]]:
        """Some values of some groups. Those of each group are of one moment."""

    async def names(self, group: str) -> set[str]: ...

    async def discard(self, group: str, names: Sequence[str]) -> None:
        """Delete values that no writer needs any more. This works even in a store that is full."""

    async def faults(self) -> list[Fault]: ...

    async def set_aside(self, group: str) -> str:
        """Move a group out of the way, and say where it is kept."""

    async def close(self) -> None: ...

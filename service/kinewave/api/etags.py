"""The version of a measure, a plan or an alert, by which a stale edit is told from a fresh one."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable

import msgspec
from fastapi import HTTPException, Request
from msgspec.structs import replace

from kinewave.feeds.decode import encode_record
from kinewave.feeds.records import Event
from kinewave.stream.formats.logbook import AlertResponse, Plan


def _etag(content: object) -> str:
    return f'"{hashlib.sha256(msgspec.json.encode(content)).hexdigest()[:24]}"'


def plan_etag(plan: Plan) -> str:
    """Saving the same measures again keeps it."""
    return _etag(
        [encode_record(replace(x, time_s=0, event_id="", group_id=None)) for x in plan.events]
    )


def alert_etag(alert_id: str, responses: list[AlertResponse]) -> str:
    """It follows what operators do, and not what the detectors say."""
    return _etag([alert_id, *(response.entry_id for response in responses)])


class EventEtags:
    """The parts of a measure share one, since an edit may add parts or take some away."""

    def __init__(self, events: Iterable[Event]) -> None:
        self._parts: dict[str, list[Event]] = defaultdict(list)
        for event in events:
            self._parts[event.group_id or event.event_id].append(event)
        self._etags: dict[str, str] = {}

    def of(self, event: Event) -> str:
        if (name := event.group_id or event.event_id) not in self._etags:
            parts = sorted(self._parts[name], key=lambda part: part.event_id)
            standing = [x for x in parts if not x.withdrawn] or parts
            self._etags[name] = _etag([encode_record(x) for x in standing])
        return self._etags[name]


def check_version(request: Request, what: str, etags: Iterable[str]) -> None:
    """`etags` are of all that the request would change, and none if that does not exist."""
    present = set(etags)
    if (wanted := _listed(request, "if-match")) is not None:
        if not present:
            raise HTTPException(412, f"{what} no longer exists")
        if "*" not in wanted and not present <= wanted:
            raise HTTPException(412, f"{what} has been changed meanwhile; look at it again")
    unwanted = _listed(request, "if-none-match") or set()
    if present and ("*" in unwanted or present & unwanted):
        raise HTTPException(412, f"{what} exists already")


def _listed(request: Request, header: str) -> set[str] | None:
    if not (lines := request.headers.getlist(header)):
        return None
    # A proxy that compresses an answer marks its tag as weak, and it is still the same version.
    given = (x.strip().removeprefix("W/").strip('"') for x in ",".join(lines).split(","))
    return {x if x == "*" else f'"{x}"' for x in given}

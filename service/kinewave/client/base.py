"""What all parts of the client share: the connection, the service's state and its times."""

import math
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property
from typing import Any, Self
from urllib.parse import quote
from zoneinfo import ZoneInfo

from kinewave.client.connection import Connection
from kinewave.client.rows import Row, as_json
from kinewave.errors import InputError
from kinewave.tables.times import format_time, parse_time
from kinewave.tables.values import BadValueError

Time = datetime | str  # Without a zone, it is in the site's.


class BaseClient:
    def __init__(self, url: str, key: str | None = None, *, patience_s: float = 30) -> None:
        self._connection = Connection(url, key, patience_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """A `with` block does this at its end."""
        self._connection.close()

    def get(self, path: str, **query: Any) -> Any:
        """The JSON of any route, such as `/v1/events`."""
        return self._connection.ask("GET", path, _plain(query))

    def status(self) -> dict[str, Any]:
        """The newest step, the age of the data, and what is wrong."""
        return dict(self.get("/v1/status"))

    def me(self) -> dict[str, Any]:
        """Your name as it is recorded with a change, and your role."""
        return dict(self.get("/v1/me"))

    def _text(self, path: str, **query: Any) -> str:
        return self._connection.read(path, _plain(query))

    def _post(self, path: str, body: object) -> Any:
        return self._connection.ask("POST", path, {}, body)

    @cached_property
    def _site(self) -> Row:
        return dict(self.get("/v1/network")["site"])

    def _seconds(self, time: Time, name: str) -> float:
        try:
            return parse_time(str(as_json(time)), ZoneInfo(self._site["timezone"]), name)
        except BadValueError as error:
            raise InputError(str(error)) from None

    def _pages(self, start: Time, end: Time | None, page_s: int) -> list[dict[str, str]]:
        """Ranges of whole seconds that follow each other, as far as the service has any results."""
        from_s = self._seconds(start, "start")
        to_s = math.inf if end is None else self._seconds(end, "end")
        if to_s < from_s:
            raise InputError("end is before start")
        status = self.status()
        if status["time"] is None:
            return []
        first_s = math.ceil(max(from_s, self._seconds(status["oldest_time"], "oldest_time")))
        last_s = int(min(to_s, self._seconds(status["time"], "time")))
        return [
            {"from": format_time(at_s), "to": format_time(min(at_s + page_s - 1, last_s))}
            for at_s in range(first_s, last_s + 1, page_s)
        ]


def path_of(*parts: str) -> str:
    """Under /v1. An id may hold any character."""
    return "/".join(["/v1", *(quote(x, safe="") for x in parts)])


def _plain(query: Mapping[str, Any]) -> dict[str, Any]:
    return {name: as_json(value) for name, value in query.items()}

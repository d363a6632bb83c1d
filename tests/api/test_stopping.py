"""A normal stop ends every answer that is under way, and logs no error."""

import asyncio
from contextlib import ExitStack

import httpx

from kinewave.api.stopping import Stoppable
from kinewave.road.folder import save_site
from support.api import small_site
from support.processes import Served


def test_open_dashboards_get_a_proper_end(tmp_path):
    save_site(small_site(), tmp_path / "site")
    with Served(tmp_path / "site", data=tmp_path / "data") as served, ExitStack() as stack:
        served.wait_until_ready()
        opened = (served.http.stream("GET", f"{served.url}/v1/stream") for _ in range(3))
        streams = [stack.enter_context(x).iter_lines() for x in opened]
        assert [next(lines) for lines in streams] == ["event: status"] * 3
        assert served.terminate() == 0
        assert "Traceback" not in served.log and "ERROR" not in served.log.upper()
        for lines in streams:
            list(lines)  # A connection that was only dropped would raise an error.


def test_a_slow_answer_is_refused(monkeypatch):
    monkeypatch.setattr("kinewave.api.stopping._GRACE_S", 0.01)

    async def never_answer(*_):
        app.stop()
        await asyncio.Event().wait()

    async def ask():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
            return await client.post("http://localhost/v1/scenarios")

    app = Stoppable(never_answer)
    answer = asyncio.run(ask())
    assert (answer.status_code, answer.json()) == (503, {"detail": "the service is stopping"})

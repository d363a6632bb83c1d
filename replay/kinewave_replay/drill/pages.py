"""The drill's controls, and the mark that it puts on every page and answer."""

from pathlib import Path
from typing import Annotated

from fastapi import FastAPI
from pydantic import BaseModel, ConfigDict, Field
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kinewave.api.dashboard.mount import serve_file
from kinewave_replay.drill.session import MOST_SPEED, Progress, Session

HEADER = "Kinewave-Drill"
_HEAD_END = b"</head>"
_BAR = (
    b'<link rel="stylesheet" href="static/drill.css">'
    b'<script type="module" src="static/drill.js"></script>'
)


class Change(BaseModel):
    model_config = ConfigDict(extra="forbid")

    paused: bool | None = None
    speed: Annotated[float, Field(ge=1, le=MOST_SPEED)] | None = None
    end: bool = False


def add_drill(app: FastAPI, session: Session) -> None:
    progress = session.progress

    @app.get("/v1/drill", tags=["drill"])
    async def get_drill() -> Progress:
        """Where the drill stands, and at its end the result."""
        return progress

    @app.post("/v1/drill", tags=["drill"])
    async def change_drill(change: Change) -> Progress:
        """Pause the drill, go on, set its speed, or end it."""
        progress.paused = progress.paused if change.paused is None else change.paused
        progress.speed = change.speed or progress.speed
        if change.end and progress.phase == "running":
            progress.phase = "ending"
        return progress

    for file in sorted(Path(__file__).with_name("static").iterdir()):
        app.add_api_route(f"/static/{file.name}", serve_file(file), include_in_schema=False)
    app.add_middleware(_marked)


def _marked(app: ASGIApp) -> ASGIApp:
    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        is_page = False

        async def send_marked(message: Message) -> None:
            nonlocal is_page
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers[HEADER] = "true"
                if is_page := headers.get("content-type", "").startswith("text/html"):
                    del headers["content-length"]
            elif is_page:
                message["body"] = message.get("body", b"").replace(_HEAD_END, _BAR + _HEAD_END, 1)
            await send(message)

        await app(scope, receive, send_marked)

    return serve

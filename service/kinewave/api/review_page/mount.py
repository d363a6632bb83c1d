"""Serves the page's files. They hold no traffic data, so they need no key."""

from pathlib import Path

from fastapi import FastAPI

from kinewave.api.dashboard.mount import serve_file

_FOLDER = Path(__file__).parent


def mount_review_page(app: FastAPI) -> None:
    """Its modules stand beside the dashboard's, which they import."""
    parts = sorted([*_FOLDER.glob("*.js"), *_FOLDER.glob("*.css")])
    files = {"/review": _FOLDER / "review.html"} | {f"/static/{x.name}": x for x in parts}
    for path, file in files.items():
        app.add_api_route(path, serve_file(file), name="review_page", include_in_schema=False)

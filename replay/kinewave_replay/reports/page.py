"""A report: one HTML file that needs nothing else. Whatever is added to it stays text."""

from collections.abc import Collection, Iterable, Sequence
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import jinja2
import msgspec
import numpy as np

from kinewave import __version__
from kinewave.writing.outputs import write_file

Figure = dict[str, Any]  # Plotly's JSON


class Best(str):
    """A table's cell that is set in bold."""

    is_best = True


def number(value: float | None, digits: int = 0, unit: str = "") -> str:
    return "n/a" if value is None or not np.isfinite(value) else f"{value:,.{digits}f}{unit}"


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._parts: list[tuple[str, object]] = []
        self._figures: list[Figure] = []

    def heading(self, text: str) -> None:
        self._parts.append(("heading", text))

    def text(self, text: str) -> None:
        self._parts.append(("text", text))

    def note(self, text: str) -> None:
        self._parts.append(("quiet", text))

    def warning(self, text: str) -> None:
        self._parts.append(("warning", text))

    def tiles(self, tiles: Sequence[tuple[str, str, str]]) -> None:
        """Headline figures, each as its name, its value and a remark."""
        self._parts.append(("tiles", tiles))

    def table(
        self, head: Sequence[str], rows: Iterable[Sequence[str]], words: Collection[int] = (0,)
    ) -> None:
        """The columns listed in `words` are set flush left."""
        self._parts.append(("table", {"head": head, "rows": list(rows), "words": words}))

    def figure(self, caption: str, figure: Figure) -> None:
        self._parts.append(("figure", {"caption": caption, "height": figure["layout"]["height"]}))
        self._figures.append(figure)

    def write(self, path: Path) -> None:
        template = jinja2.Template(
            Path(__file__).with_name("page.html").read_text(encoding="utf-8"),
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        # Found without importing Plotly, which would take longer than the rest of the report.
        plotly = Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
        figures = msgspec.json.encode(self._figures, enc_hook=lambda array: array.tolist())
        html = template.render(
            title=self._title,
            parts=self._parts,
            version=__version__,
            plotly=plotly.read_text(encoding="utf-8"),
            figures=figures.decode().replace("<", "\\u003c"),  # no name can end the script
        )
        write_file(path, html.encode())

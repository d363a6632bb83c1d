"""The arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from kinewave.estimation.methods.registry import METHOD_NAMES

SiteFolder = Annotated[Path, typer.Argument(metavar="SITE", help="The site's folder.")]
RecordFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Files or folders of readings, travel times, probes or events."
    ),
]
MethodName = Annotated[
    str | None, typer.Option(metavar="NAME", help=f"{METHOD_NAMES}, instead of the site's.")
]

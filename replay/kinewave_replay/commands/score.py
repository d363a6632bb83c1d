"""`kinewave score`: a run's errors against known truth."""

from pathlib import Path
from typing import Annotated

import typer


def score(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="What `kinewave replay` wrote.")],
    truth: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="What `simulate` or `import ngsim` wrote.")
    ],
    ahead: Annotated[
        int | None,
        typer.Option(
            metavar="MINUTES", min=5, max=60, help="Score only the forecasts this far ahead."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Compare a run's estimates, forecasts, travel times and alerts with the truth.

    The RMSE, MAPE and regime measures are those of Scholten (2015), section 7.2. Congested is under
    70% of the free speed, and percentages skip true values under 1. Intervals are made for a
    measurement, so on a noiseless truth they hold more than 90%. An alert finds an incident within
    1 km, until five minutes after its end.
    """
    import json

    from kinewave_replay.synthetic.score import score_run

    measures = score_run(run, truth, ahead)
    if as_json:
        print(json.dumps(measures, indent=2))
        return
    width = max(map(len, measures))
    for name, value in measures.items():
        print(f"{name:<{width}}  {value:>8g}")


def register(app: typer.Typer) -> None:
    app.command()(score)

"""`kinewave demo`: the whole service on made-up traffic."""

from typing import Annotated

import typer


def demo(
    port: Annotated[
        int, typer.Option(min=0, max=65_535, help="The port to listen on; 0 picks a free one.")
    ] = 8000,
) -> None:
    """Run the service and its dashboard on a simulated interchange, until stopped.

    It runs in real time, with an hour of past behind it. The simulated traffic obeys your events.
    Nothing is kept, and no KINEWAVE_ setting applies.
    """
    print("Starting the demo. The first start compiles the model, which takes longer.", flush=True)

    from kinewave_replay.demo import run_demo

    run_demo(port)


def register(app: typer.Typer) -> None:
    app.command()(demo)

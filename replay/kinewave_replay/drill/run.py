"""Sets a drill up and serves it. It reads the site, and writes only to a folder of its own."""

import tempfile
import threading
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from kinewave.api.server import serve
from kinewave.errors import InputError
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.simulation.outset import INTERVAL_S
from kinewave.estimation.simulation.run import Run
from kinewave.estimation.simulation.simulator import Simulator
from kinewave.feeds.records import Record
from kinewave.road.grid import Grid
from kinewave.road.network import Site
from kinewave.stream.settings import ServiceSettings
from kinewave_replay.drill.day import recorded_day, stage_of, usual_day
from kinewave_replay.drill.incident import Report, Wishes, draw_incident, reports_of
from kinewave_replay.drill.pages import add_drill
from kinewave_replay.drill.session import Session
from kinewave_replay.drill.traffic import World

_STEP_S = 60
_ORDINARY = 1.0  # standard deviations: a drill takes place on no freak of a day


def drill_site(site: Site) -> Site:
    """The simulator runs by the minute, and a trainee cannot wait for a long step."""
    if not site.detectors:
        raise InputError("the site has no detectors, so a drill would show nothing")
    return replace(site, settings=replace(site.settings, step_s=_STEP_S))


def draw_world(
    site: Site, records: Iterable[Record] | None, start_s: float | None, wishes: Wishes, seed: int
) -> tuple[World, list[Report]]:
    """Without records, the day is a usual one."""
    grid, random = Grid(drill_site(site)), np.random.default_rng(seed)
    day = usual_day(grid, time.time()) if records is None else recorded_day(site, records)
    stage = stage_of(Simulator(grid, SiteKnowledge(grid.site)), day, start_s)
    outset = stage.course.phases.outset
    calm = Run(stage.course, ()).advance(outset.intervals)
    flow_vph = calm.flow_vph[(stage.start_s - outset.time_s) // INTERVAL_S].astype(np.float64)
    incident = draw_incident(stage, flow_vph, wishes, random)
    drawn = outset.chances
    oddity = np.abs([drawn.capacity, drawn.demand, drawn.blockage]).max(axis=0)
    member = int(random.choice(np.flatnonzero(oddity < _ORDINARY)))
    return World(stage, calm, incident, member, seed), reports_of(incident, random)


def run_drill(site: Site, session: Session, port: int) -> None:
    def on_ready(url: str) -> None:
        threading.Thread(target=session.run, args=(url,), daemon=True).start()

    with tempfile.TemporaryDirectory(prefix="kinewave-drill-") as folder:
        # Built without the environment, whose KINEWAVE_* settings may name real servers.
        settings = ServiceSettings.model_construct(
            data=Path(folder), port=port, clock="data", log_level="warning"
        )
        past = [(x, x.time_s) for x in session.past]
        try:
            serve(site, settings, past, on_ready, partial(add_drill, session=session))
        finally:
            session.stop()

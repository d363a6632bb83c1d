"""Computes reviews on the what-ifs' thread, and keeps the last ones."""

import asyncio
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

from fastapi import HTTPException

from kinewave.api.backend import Backend
from kinewave.api.reviews.answer import Findings, describe_findings
from kinewave.api.reviews.reports import NO_ARCHIVE, Reported
from kinewave.api.simulating import Simulating
from kinewave.decisions.review.history import end_of
from kinewave.decisions.review.incidents import Incident
from kinewave.decisions.review.past import Frame, Past, frames_of, usual_of
from kinewave.decisions.review.record import LEAD_IN_S
from kinewave.decisions.review.review import review
from kinewave.decisions.review.scene import Scene
from kinewave.feeds.events.regions import events_in_region
from kinewave.road.regions import Regions
from kinewave.stream.archive.lookback import Lookback, setup_at
from kinewave.tables.times import format_time

_KEPT = 32
_READ_WITHIN_S = 120  # If the service stops meanwhile, the thread must not wait for ever.
_NO_STATE = (
    "The archive has no readings from just before this incident, so nothing is simulated. "
    "If the incident is recent, ask again later: steps are archived once they are final."
)


@dataclass(frozen=True)
class _Kept:
    findings: Findings
    until_s: float
    inputs: Hashable
    version: str | None  # of the store, if later steps can still change it


class Reviewer:
    def __init__(self, backend: Backend, simulating: Simulating) -> None:
        self._backend, self._simulating = backend, simulating
        self._kept: OrderedDict[Incident, _Kept] = OrderedDict()

    async def findings(self, incident: Incident, reported: Reported) -> Findings:
        status = await self._backend.status.get()
        redos = await self._backend.timeline.redo_count()

        def inputs(until_s: float) -> Hashable:
            spells = (x for x in reported.spells if end_of(x) > incident.start_s - 2 * LEAD_IN_S)
            return redos, tuple(x for x in spells if x.start_s < until_s)

        def kept() -> Findings | None:
            found = self._kept.get(incident)
            is_current = found and found.version in (None, status.version)
            return (
                found.findings
                if found and is_current and found.inputs == inputs(found.until_s)
                else None
            )

        def compute(loop: asyncio.AbstractEventLoop) -> Findings:
            if findings := kept():  # Somebody else asked just before.
                return findings
            findings, scene = self._compute(incident, reported, loop)
            until_s = scene.over_s + LEAD_IN_S  # Later traffic and events change nothing.
            if findings.simulated:
                until_s = max(until_s, findings.simulated.until.timestamp())
            is_final = findings.complete and findings.simulated and until_s <= (status.final_s or 0)
            version = None if is_final else status.version
            self._kept[incident] = _Kept(findings, until_s, inputs(until_s), version)
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
            return findings

        if findings := kept():
            return findings
        with self._simulating.slots.held():
            return await self._simulating.thread.run(compute, asyncio.get_running_loop())

    def _compute(
        self, incident: Incident, reported: Reported, loop: asyncio.AbstractEventLoop
    ) -> tuple[Findings, Scene]:
        service, archive = self._backend.service, self._backend.settings.archive_folder
        regions, setup = service.regions, archive and setup_at(archive, incident.start_s)
        if setup and (setup.site, setup.regions) != (regions.grid.site, len(regions.regions)):
            regions = Regions(setup.site, count=setup.regions)  # as it was, with its calibration
        scene = None
        if cells := incident.cells(regions.grid):
            index = int(regions.cell_owner[cells[-1]])
            estimator = service.estimator(index, regions)
            frames = partial(self._frames, loop, regions, index)
            past = Past(estimator, frames, usual_of(estimator, None), lambda _: None)
            if archive:
                past = Lookback(archive, regions).past(index, estimator, incident.start_s, frames)
            scene = Scene.of(past, incident)
        if not scene:
            cause = "It lies outside the archive" if archive else NO_ARCHIVE
            when = format_time(incident.start_s)
            raise HTTPException(404, f"there are no estimates of the incident at {when}. {cause}")
        found = review(past, scene, events_in_region(regions, index, reported.spells))
        lacks = _NO_STATE if archive else f"{NO_ARCHIVE}, so nothing is simulated."
        return describe_findings(found, reported.incidents, lacks), scene

    def _frames(
        self,
        loop: asyncio.AbstractEventLoop,
        regions: Regions,
        index: int,
        from_s: float,
        to_s: float,
    ) -> Iterator[Frame]:
        """The newest steps are only in the store, which is read on the event loop."""

        async def read() -> list[Frame]:
            found: list[Frame] = []
            async for steps in self._backend.timeline.steps(from_s, to_s):
                results = (x.on(regions.grid).result for x in steps)
                frames = frames_of(results, regions.regions[index])
                await self._backend.threads.run(found.extend, frames)
            return found

        return iter(asyncio.run_coroutine_threadsafe(read(), loop).result(_READ_WITHIN_S))

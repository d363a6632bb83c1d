"""How far the service has come, over all its regions."""

import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from kinewave.stream.formats.stored import RegionStatus, RouterStatus


@dataclass(frozen=True)
class Status:
    version: str  # It changes when any result, alert or event does.
    events_version: str
    clock_s: float | None
    time_s: int | None  # the newest step that every region has; None while one is rebuilt
    revision: int
    final_s: int | None  # the newest step that is final in every region
    oldest_s: int | None
    newest_data_s: float | None
    forecasts: dict[int, int]  # the step that issued each one that is kept, by its time
    nowcast_s: int | None
    is_rebuilding: bool
    counters: dict[str, int]
    router: RouterStatus | None
    regions: list[RegionStatus | None]

    @property
    def forecast_issued_s(self) -> int | None:
        return max(self.forecasts, default=None)

    def kept_steps(self, from_s: float, to_s: float) -> dict[int, int]:
        """The numbers of the steps in the store, by their times."""
        if self.time_s is None or self.regions[0] is None:
            return {}
        return self.regions[0].kept(from_s, min(to_s, self.time_s))


def join_status(
    router: RouterStatus | None,
    regions: list[RegionStatus | None],
    retired: list[RegionStatus | None],
    has_gone_back: bool = False,
) -> Status:
    counters: Counter[str] = Counter()
    for part in (router, *regions, *retired):
        counters.update(part.counters if part else {})
    is_rebuilding = has_gone_back or any(x.is_rebuilding for x in regions if x)
    events_version = router.events_version if router else ""
    versions = [events_version, str(is_rebuilding), str(router and router.is_rebuilding)]
    versions += [region.version for region in regions if region]

    first = regions[0]
    # A region that an edit has just added has no steps, and owes none from before the edit.
    recut_s = first.recut_s if first else 0

    def reached_by_all(times_s: Iterable[int | None]) -> int | None:
        first_s, *others_s = (x or 0 for x in times_s)
        return min([first_s, *(max(x, recut_s) for x in others_s)]) or None

    time_s = None if is_rebuilding else reached_by_all(x.time_s if x else None for x in regions)
    final_s = reached_by_all(x.final_s if x else None for x in regions) if time_s else None
    started = [region for region in regions if region and region.time_s] if time_s else []
    issuing = first.forecasts if first and time_s else []
    step_s = first.step_s if first else 1
    # Regions that came with an edit have less history, and so would hide the older steps.
    oldest_s = [x.oldest_s or 0 for x in (started[:1] if recut_s else started)]
    return Status(
        version=f"{zlib.crc32(' '.join(versions).encode()):08x}",
        events_version=events_version,
        clock_s=router.clock_s if router else None,
        time_s=time_s,
        revision=sum(x.revisions.get((time_s or 0) // step_s, 0) for x in started),
        final_s=final_s,
        oldest_s=max(oldest_s, default=None),
        newest_data_s=max((x.newest_data_s for x in started if x.newest_data_s), default=None),
        forecasts={step * step_s: step for step in issuing if step * step_s <= (time_s or 0)},
        nowcast_s=min((x.nowcast_s or x.time_s or 0 for x in started), default=None),
        is_rebuilding=is_rebuilding,
        counters=dict(counters),
        router=router,
        regions=regions,
    )

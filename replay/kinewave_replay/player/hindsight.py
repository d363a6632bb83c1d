"""Runs each region's steps through the smoother, on their way to the files."""

from collections.abc import Iterable, Iterator
from itertools import tee

from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.fusion.hindsight import Hindsight
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.regions import Regions
from kinewave.traffic.field import Traffic
from kinewave_replay.player.region import Estimated


def in_hindsight(
    regions: Regions, estimated: Iterable[list[Estimated]]
) -> Iterator[tuple[list[Estimated], list[Traffic]]]:
    """Each step's parts, with the smoothed estimate of each."""

    def smoothed(index: int, steps: Iterable[list[Estimated]]) -> Iterator[Traffic]:
        site, own = regions.regions[index].site, (parts[index] for parts in steps)
        return Hindsight(Chains(Grid(site)), SiteKnowledge(site)).smooth(
            (x.now.origin.fusion, x.now.seen.probes, x.now.result.estimate) for x in own
        )

    first, *copies = tee(estimated, 1 + len(regions.regions))
    for parts, *estimates in zip(first, *map(smoothed, range(len(copies)), copies), strict=True):
        yield parts, estimates

"""Results from before an edit, laid onto the site as it is now. What is new on it is NaN."""

from dataclasses import fields, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from msgspec import structs

from kinewave.estimation.core.results import DetectorHealth, StepResult
from kinewave.road.counterparts import Sources, matching, matching_cells
from kinewave.road.grid import Grid
from kinewave.traffic.field import Traffic
from kinewave.traffic.queues import Extent, rejoined

Arrays = TypeVar("Arrays", Traffic, DetectorHealth)

source_cells = lru_cache(16)(matching_cells)


def project_traffic(traffic: Traffic, old: Grid, new: Grid) -> Traffic:
    return traffic if old is new else _taken(traffic, source_cells(old, new))


def project_result(result: StepResult, old: Grid, new: Grid) -> StepResult:
    if old is new:
        return result
    return replace(
        result,
        estimate=project_traffic(result.estimate, old, new),
        detectors=_taken(result.detectors, _source_detectors(old, new)),
        queues=result.queues and rejoined(new, (_laid(x, old, new) for x in result.queues)),
    )


def _laid(queue: Extent, old: Grid, new: Grid) -> Extent:
    cells = np.flatnonzero(np.isin(source_cells(old, new), queue.segments))
    return structs.replace(queue, segments=tuple(cells.tolist()))


@lru_cache(16)
def _source_detectors(old: Grid, new: Grid) -> Sources:
    return matching(*([x.detector_id for x in grid.site.detectors] for grid in (old, new)))


def _taken(whole: Arrays, sources: Sources) -> Arrays:
    def taken(values: Any) -> Any:
        unknown = np.array([np.nan if values.dtype.kind == "f" else 0], values.dtype)
        return np.concatenate([values, unknown])[sources]

    parts = {field.name: getattr(whole, field.name) for field in fields(whole)}
    return replace(whole, **{x: taken(y) for x, y in parts.items() if isinstance(y, np.ndarray)})

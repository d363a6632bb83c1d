"""Kernels give the same numbers on any number of threads."""

import contextvars
import threading

import numpy as np
import pytest

from kinewave.filters.local import analyse_locally, build_domains
from kinewave.kernels.threads import share_out, use_cores
from kinewave.models.ctm import CellTransmission
from kinewave.models.diagram import Shape
from kinewave.road.grid import Grid
from kinewave.road.network import Link, Site


def on_cores(cores, work):
    def run():
        use_cores(cores)
        return work()

    return contextvars.copy_context().run(run)


def test_parts_run_side_by_side_and_cover_the_range_once():
    meeting, spans = threading.Barrier(3, timeout=60), []

    def run(begin, end):
        if begin < 48:  # Each of three threads holds one of the first parts.
            meeting.wait()
        spans.append((begin, end))

    on_cores(3, lambda: share_out(run, 70, 10**9))
    assert sorted(spans) == [(0, 16), (16, 32), (32, 48), (48, 64), (64, 70)]


def test_a_failure_in_any_part_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        on_cores(2, lambda: share_out(lambda begin, _: 1 / (begin - 16), 32, 10**9))


@pytest.mark.parametrize("cores", [2, 3])
def test_the_model_and_the_analysis_do_not_depend_on_the_cores(cores):
    model = CellTransmission(Grid(Site((Link("ring", "p", "p", 300.0),))), Shape())
    random, road, cells = np.random.default_rng(0), model.nominal_road(50), np.arange(3000)
    density = (road.jam_vpkm * random.uniform(0, 0.6, road.jam_vpkm.shape)).astype(np.float32)
    tapers = [{(cell // 10 + k) % 300: random.random() for k in range(5)} for cell in cells]
    domains = build_domains(np.tile(cells, 4), tapers)

    def step():
        ensemble = np.concatenate(model.advance(density, road, 60))
        analyse_locally(
            ensemble, domains, ensemble[:3000:10], np.full(300, 80.0), np.full(300, 9.0)
        )
        return ensemble

    assert np.array_equal(on_cores(cores, step), on_cores(1, step))

"""The kernels beside their peers, on one thread."""

import platform
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from measure import (
    ONE_THREAD,
    Row,
    faster,
    figures_of,
    in_turns_s,
    median_s,
    output_of,
    require_same,
)
from numba.core.registry import cpu_target
from numpy_model import NumpyModel
from region import region

from kinewave.filters.local import Domains, analyse_locally, build_domains
from kinewave.filters.taper import gaspari_cohn
from kinewave.models.ctm import CellTransmission, Road
from kinewave.models.diagram import Shape
from kinewave.road.chains import Chains
from kinewave.road.grid import Grid
from kinewave.road.network import Settings

_HERE = Path(__file__).resolve().parent
_MEMBERS = 20


@cache
def _peers_python() -> Path:
    """Make the peers' environment, unless it is there with the same pins."""
    folder, pins = _HERE.parents[1] / "build" / "peers", _HERE / "peers.txt"
    python, installed = folder / "bin" / "python", folder / pins.name
    wanted = f"# {sys.version}\n{pins.read_text()}"
    if not installed.exists() or installed.read_text() != wanted:
        print(f"Installing the peers into {folder}", file=sys.stderr)
        output_of(sys.executable, "-m", "venv", "--clear", folder)
        output_of(python, "-m", "pip", "install", "--no-deps", "--no-compile", "-r", pins)
        installed.write_text(wanted)
    return python


def _rush_hour(members: int) -> tuple[CellTransmission, Road, np.ndarray]:
    """Members that differ in demand and capacity, after 20 minutes in which queues have formed."""
    model, random = CellTransmission(Grid(region()), Shape()), np.random.default_rng(0)
    road = model.nominal_road(members)
    entry_vph = road.capacity_vph[model.grid.link_first_cell[model.source_links]]
    road.inflow_vph[:] = entry_vph * random.uniform(0.4, 0.9, entry_vph.shape)
    road.capacity_vph[:] *= random.uniform(0.85, 1, road.capacity_vph.shape)
    road.ramp_gain[:] = random.normal(0, 0.002, road.ramp_gain.shape)
    return model, road, model.advance(0.1 * road.jam_vpkm, road, 1200)[0]


def model_minute(_: Path) -> Iterator[Row]:
    for members, target in ((_MEMBERS, 6), (Settings.members, None)):
        model, road, density = _rush_hour(members)
        ours = partial(model.advance, density, road, 60)
        peer = partial(NumpyModel(model, road, 60).advance, density)
        for mine, theirs in zip(ours(), peer(), strict=True):
            require_same("the two models", abs(mine - theirs).max() / mine.max(), 1e-4)
        work = f"One minute of the model, {members} members"
        ours_s, peer_s = in_turns_s(ours, peer)
        yield faster(work, ours_s, "NumPy", peer_s, target)


def _domains(grid: Grid, rows_per_cell: int) -> Domains:
    """One for each cell. A detector's speed and flow reach three gaps between detectors."""
    tapers: list[dict[int, float]] = [{} for _ in range(grid.cell_count)]
    for detector, radius_km in enumerate(3 * Chains(grid).gap_km):
        for cell, km in grid.distances_km([grid.detector_cell[detector]], radius_km).items():
            for observation in (2 * detector, 2 * detector + 1):
                tapers[cell][observation] = gaspari_cohn(km, radius_km)
    return build_domains(np.tile(np.arange(grid.cell_count), rows_per_cell), tapers)


def analysis(scratch: Path) -> Iterator[Row]:
    model, road, density = _rush_hour(_MEMBERS + 1)  # The last member is the truth.
    *_, flow, speed = fields = model.advance(density, road, 60)
    seen = np.stack([speed, flow], axis=1)[model.grid.detector_cell].reshape(-1, _MEMBERS + 1)
    variance = np.tile([3.0**2, 400.0**2], len(seen) // 2)
    readings = {"predicted": seen[:, :-1], "observed": seen[:, -1].astype(float)}

    for what, state in (("densities alone", fields[:1]), ("8 values a cell", fields + road[:4])):
        prior = np.ascontiguousarray(np.concatenate(state)[:, :-1])
        ensemble, domains = prior.copy(), _domains(model.grid, len(state))
        ours = partial(analyse_locally, ensemble, domains, *readings.values(), variance)
        ours_s = median_s(ours, 51, partial(np.copyto, ensemble, prior))

        problem = scratch / "analysis.npz"
        np.savez(problem, ensemble=prior, variance=variance, **readings, **domains._asdict())
        # DAPPER makes a folder in the home folder when it is imported.
        quiet = {"HOME": str(scratch), "MPLBACKEND": "agg"} | ONE_THREAD
        peers_s = figures_of(_peers_python(), _HERE / "peer_analysis.py", problem, **quiet)
        answers = np.load(scratch / "answers.npz")
        ours, size = ensemble[domains.rows], abs(prior[domains.rows]).max(axis=1, keepdims=True)
        require_same("NEDAS's members and ours", (abs(answers["nedas"] - ours) / size).max(), 1e-3)
        # DAPPER's local analysis is a square-root filter: the same mean, from other members.
        gaps = ((answers["dapper"] - ours) / size).mean(axis=1)
        require_same("DAPPER's means and ours", abs(gaps).max(), 1e-3)
        for peer, peer_s in peers_s.items():
            target = 16 if peer_s == min(peers_s.values()) else None
            yield faster(f"Local analysis, {what}", ours_s, peer, peer_s, target)


def avx2(_: Path) -> Iterator[Row]:
    """Kinewave and its peers alike, as on a processor without AVX-512."""
    if vector_instructions() != "AVX-512":
        return  # The lines above have said it all.
    alone = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx,+avx2,+bmi,+bmi2,+f16c,+fma",
        "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
        "OPENBLAS_CORETYPE": "Haswell",
    }
    table = output_of(sys.executable, _HERE / "run.py", "analysis", "model", **alone)
    for line in table.splitlines()[4:]:
        work, *cells, verdict = (cell.strip() for cell in line.split("|")[1:-1])
        if cells[-1]:  # It has a target.
            yield Row(f"{work}, with AVX2 alone", *cells, verdict == "met")


def vector_instructions() -> str:
    """The widest that the kernels are compiled to."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    known = {"+avx512f": "AVX-512", "+avx2": "AVX2", "+avx": "AVX", "+sse4.2": "SSE4.2"}
    plainest = "NEON" if platform.machine() in ("aarch64", "arm64") else "SSE2"
    return next((name for flag, name in known.items() if flag in features), plainest)


def ukf_step(_: Path) -> Iterator[Row]:
    where = "import sysconfig; print(sysconfig.get_path('purelib'))"
    packages = f"{sysconfig.get_path('purelib')}:{output_of(_peers_python(), '-c', where).strip()}"
    script = _HERE.with_name("ukf_step.py")
    found = figures_of(sys.executable, script, "--json", PYTHONPATH=packages, **ONE_THREAD)
    yield faster("UKF step, 30 states", found["ours_s"], "FilterPy", found["peer_s"], 10)

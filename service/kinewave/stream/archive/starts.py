"""What a rerun needs besides the inputs: the site, and the filter's state before a step."""

import io
import zipfile
import zlib
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from kinewave.estimation.estimator import Estimator
from kinewave.estimation.state import State
from kinewave.road.network import Site
from kinewave.road.regions import Regions
from kinewave.stream.archive.folders import REDOING, ArchiveError, list_days, redoing, stamp
from kinewave.stream.errors import Unusable
from kinewave.stream.formats.migrations import Arrays
from kinewave.stream.formats.state import restored

_STATE_PREFIX = "state/"


class Setup(msgspec.Struct, frozen=True):
    """The whole site, with its calibration, and which piece of it a region was."""

    site: Site
    regions: int
    index: int


@dataclass(frozen=True)
class Start:
    setup: Setup
    arrays: Arrays  # the flat state; none if the region began here
    path: Path

    def state(self, estimator: Estimator) -> State | None:
        if not self.arrays:
            return None
        name = f"{self.path}: the archived state"
        try:
            return restored(self.arrays, estimator.state_type, estimator.site, name)
        except Unusable as error:
            raise ArchiveError(str(error)) from None


def start_path(region: Path, time_s: int) -> Path:
    return region / "starts" / f"{stamp(time_s)}.npz"


def list_starts(region: Path) -> list[tuple[int, Path]]:
    """With the time of each one's step, the oldest first."""
    redone, own = ([*x.glob("starts/????????T??????Z.npz")] for x in (redoing(region), region))
    paths = {int(datetime.fromisoformat(x.stem).timestamp()): x for x in (*own, *redone)}
    return sorted(paths.items())


def end_path(region: Path) -> Path:
    """The state after the last redone step, from which a redo of the next day goes on."""
    return region / "end.npz"


def encode_start(setup: Setup, state: Arrays) -> bytes:
    arrays = {_STATE_PREFIX + name: array for name, array in state.items()}
    arrays["setup"] = np.frombuffer(msgspec.json.encode(setup), dtype=np.uint8)
    file = io.BytesIO()
    np.savez_compressed(file, allow_pickle=False, **arrays)
    return file.getvalue()


def _opened(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except FileNotFoundError:
        if path.parts[-5:-4] != (REDOING,):
            raise
        return path.parents[4].joinpath(*path.parts[-4:]).open("rb")  # It has just moved in.


def load_start(path: Path, with_state: bool = True) -> Start:
    try:
        with _opened(path) as file, np.load(file, allow_pickle=False) as arrays:
            setup = msgspec.json.decode(arrays["setup"].tobytes(), type=Setup)
            names = [x for x in arrays.files if with_state and x.startswith(_STATE_PREFIX)]
            state = {name.removeprefix(_STATE_PREFIX): arrays[name] for name in names}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ArchiveError(f"{path}: the archived state is damaged ({error})") from None
    return Start(setup, state, path)


def newest_regions(archive: Path) -> Regions | None:
    """The site as it was when the last step was archived."""
    for day in list_days(archive)[-1:]:
        for _, path in list_starts(day / "region-0")[-1:]:
            try:
                setup = load_start(path, with_state=False).setup
            except (ArchiveError, OSError):
                return None
            return Regions(setup.site, count=setup.regions)
    return None

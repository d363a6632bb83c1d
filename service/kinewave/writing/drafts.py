"""Hidden places to write in, which outlast neither their use nor, for long, a killed process.

.unfinished-HEX/lock    locked while its process lives, and holds the name of that machine
.unfinished-HEX/draft   the file or folder that is being written
"""

import os
import re
import shutil
import socket
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

UNFINISHED = ".unfinished-"

_NAME = re.compile(rf"{re.escape(UNFINISHED)}([0-9a-f]{{32}}|redo)")  # Earlier redos used "redo".
_LOCK = "lock"
_ABANDONED_AFTER_S = 2 * 3600  # A backup may wait an hour for a redo.


def hidden_path(folder: Path) -> Path:
    return folder / f"{UNFINISHED}{uuid.uuid4().hex}"


@contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """A path to make a file or folder at. What has not been moved away by the end is removed."""
    remove_abandoned(folder)
    holder = hidden_path(folder)
    holder.mkdir()
    try:
        with (holder / _LOCK).open("wb", buffering=0) as lock:
            with suppress(OSError):  # On a disk without locks, only its age protects the draft.
                _take(lock)
                lock.write(socket.gethostname().encode())
            yield holder / "draft"
    finally:
        remove(holder)


def remove_abandoned(folder: Path) -> None:
    """The drafts in a folder that no living process writes."""
    with suppress(OSError):
        for path in list(folder.glob(f"{UNFINISHED}*")):
            with suppress(OSError):  # It has just gone, or is another user's.
                if _NAME.fullmatch(path.name) and not path.is_symlink() and _is_abandoned(path):
                    remove(path)


def _is_abandoned(holder: Path) -> bool:
    """Only its age tells of an earlier release's draft, and a shared disk may not share locks."""
    try:
        with (holder / _LOCK).open("r+b") as lock:
            _take(lock)
            if lock.read() == socket.gethostname().encode():
                return True
    except BlockingIOError:
        return False
    except OSError:
        pass
    written_s = max(path.lstat().st_mtime for path in (holder, *holder.rglob("*")))
    return time.time() - written_s > _ABANDONED_AFTER_S


def _take(lock: IO[bytes]) -> None:
    """`BlockingIOError` if another has it."""
    if sys.platform == "win32":
        raise OSError("there is no flock")
    import fcntl

    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def flush(path: Path) -> None:
    if os.name == "nt":  # Windows cannot flush through a handle that only reads
        return
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def flush_all(path: Path) -> None:
    """A file, or a folder with all that is in it."""
    for each in (*path.rglob("*"), path):
        flush(each)

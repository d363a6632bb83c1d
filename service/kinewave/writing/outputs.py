"""The files and folders that a user asks for. A failure leaves what was there, and names it.

A symbolic link stays and its target is replaced. A file keeps its mode and, if allowed, its owner.
"""

import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from kinewave.writing.drafts import draft_in, flush, flush_all, remove_abandoned
from kinewave.writing.failures import failures_named

# The file may be written but not replaced: its folder is closed to us, or it is mounted by itself.
_CANNOT_REPLACE = errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY


def write_file(path: Path, content: bytes) -> None:
    with failures_named(path):
        if _is_stream(path):
            _pour(path, content)
            return
        target = _real(path)
        if target.exists():
            target.open("ab").close()  # A rename would not ask whether it may be written.
        try:
            with draft_in(target.parent) as draft:
                draft.write_bytes(content)
                _prepare(draft, target)
                draft.replace(target)
        except OSError as error:
            if error.errno not in _CANNOT_REPLACE or not target.exists():
                raise
            _overwrite(target, content)
        _flush_names(target.parent)


@contextmanager
def writing_into(folder: Path, last: str = "") -> Iterator[Path]:
    """An empty folder to write in. Its content moves into `folder` once all of it is on disk.

    A new folder appears in one step. One that exists keeps its other files, and gets `last` last.
    """
    target = _real(folder)
    with ExitStack() as stack:
        with failures_named(folder):
            if target.exists() and not target.is_dir():
                raise NotADirectoryError(errno.ENOTDIR, "")
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = stack.enter_context(draft_in(target if target.exists() else target.parent))
            draft.mkdir()
        with failures_named(folder, within=draft):
            yield draft
        if target.exists():
            _move_in(sorted(draft.iterdir(), key=lambda path: path.name == last), folder)
        else:
            with failures_named(folder):
                flush_all(draft)
                draft.rename(target)
            _flush_names(target.parent)


def is_new_or_empty(folder: Path) -> bool:
    """What a killed command has left does not count."""
    remove_abandoned(folder)
    return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))


def _move_in(drafts: list[Path], folder: Path) -> None:
    """All that needs room on a disk comes before the first file is replaced."""
    with ExitStack() as stack:
        moves = []
        for draft in drafts:
            with failures_named(path := folder / draft.name):
                if _is_stream(path):
                    _pour(path, draft.read_bytes())
                    continue
                target, ready = _real(path), draft
                if target.is_dir() and not draft.is_dir():
                    raise IsADirectoryError(errno.EISDIR, "")
                if path.is_symlink():  # It may lead to another disk.
                    shutil.move(draft, ready := stack.enter_context(draft_in(target.parent)))
                _prepare(ready, target)
                moves.append((path, ready, target))
        for path, ready, target in moves:
            with failures_named(path):
                ready.replace(target)
    for parent in {target.parent for _, _, target in moves}:
        _flush_names(parent)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _prepare(draft: Path, target: Path) -> None:
    flush_all(draft)
    if not target.exists():
        return
    before = target.stat()
    if sys.platform != "win32":
        for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):  # Some disks have no modes.
        draft.chmod(stat.S_IMODE(before.st_mode))


def _flush_names(folder: Path) -> None:
    with suppress(OSError):  # The new content is in place, and not every folder can be flushed.
        flush(folder)


def _own_output(path: Path) -> int | None:
    """Such as /dev/stdout, even where the shell has sent it to a file."""
    for handle in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(handle)):
                return handle
    return None


def _is_stream(path: Path) -> bool:
    """A pipe or a device has no content to keep, and must not be replaced."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)) or _own_output(path) is not None


def _pour(path: Path, content: bytes) -> None:
    sys.stdout.flush()
    handle = _own_output(path)
    with os.fdopen(os.dup(handle), "wb") if handle else path.open("wb") as file:
        file.write(content)


def _overwrite(path: Path, content: bytes) -> None:
    """The file gives up no room until the end, so the earlier content fits if this does not."""

    def put(data: bytes) -> None:
        with path.open("r+b") as file:
            file.write(data)
            file.truncate()

    earlier = path.read_bytes()
    try:
        put(content)
    except BaseException:
        put(earlier)
        raise

"""While a redo runs, the service adds to the archive but moves nothing in it.

The lock is an empty SQLite file, since that locks alike on every system, and ends with its process.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from kinewave.errors import InputError
from kinewave.stream.archive.folders import LATE, ArchiveError

_TIDYING_WAIT_S = 30


class RedoRuns(ArchiveError):
    """The service tries again later, as after any trouble with the archive's disk."""


def lock_path(archive: Path) -> Path:
    """It comes with the first late record. Until then there is nothing to redo."""
    return archive / LATE / ".lock"


@contextmanager
def redoing_alone(archive: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            connection = sqlite3.connect(lock_path(archive), _TIDYING_WAIT_S)
            stack.enter_context(closing(connection))
            connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(f"{archive}: another redo or a backup is running") from None
            raise InputError(f"{lock_path(archive)}: {error}") from None
        yield


@contextmanager
def without_redo(archive: Path, wait_s: float = 0) -> Iterator[None]:
    """Many may hold this at once."""
    address = f"{lock_path(archive).absolute().as_uri()}?mode=ro"
    with ExitStack() as stack:
        try:
            connection = sqlite3.connect(address, wait_s, uri=True)
            stack.enter_context(closing(connection))
            connection.executescript("BEGIN; SELECT * FROM sqlite_master")
        except sqlite3.Error as error:  # With any other, no redo can have the lock either.
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise RedoRuns(f"{archive}: `kinewave redo` is running") from None
        yield

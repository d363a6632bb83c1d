"""Files without a name, for what does not fit in memory."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from kinewave.writing.failures import failures_named

PLACE = "a temporary file in TMPDIR"


@contextmanager
def temporary_file() -> Iterator[IO[bytes]]:
    with failures_named(PLACE):
        file = tempfile.TemporaryFile()  # noqa: SIM115 (closed below)
    try:
        yield file
    finally:
        with suppress(OSError):  # Closing tries a write that has failed once more.
            file.close()


def append(file: IO[bytes], content: bytes) -> int:
    """Gives the place where it starts."""
    with failures_named(f"{PLACE} ({tempfile.gettempdir()})"):
        start = file.seek(0, os.SEEK_END)
        file.write(content)
        file.flush()
    return start

"""A write that failed, told by the name that the user knows."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kinewave.errors import InputError, cause_of


class WriteError(InputError):
    """Its arguments are the place and the cause."""

    def __str__(self) -> str:
        return "{} cannot be written: {}".format(*self.args)


@contextmanager
def failures_named(place: Path | str, within: Path | None = None) -> Iterator[None]:
    """With `within`, an error about a path outside that folder is another's, and passes."""

    def is_ours(path: object) -> bool:
        if within is None or not isinstance(path, str | Path):
            return True
        return Path(path).absolute().is_relative_to(within.absolute())

    try:
        yield
    except OSError as error:
        if not is_ours(error.filename):
            raise
        raise WriteError(place, cause_of(error)) from None
    except WriteError as error:
        inner_place, cause = error.args
        if not (within and isinstance(inner_place, Path) and is_ours(inner_place)):
            raise
        raise WriteError(place, cause) from None

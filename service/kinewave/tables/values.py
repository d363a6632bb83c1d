"""Read one cell: missing values, and numbers as they are written around the world."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import TypeVar

from kinewave.errors import InputError

T = TypeVar("T")

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "-", "--"})

_PLAIN = re.compile(r"\d{1,15}(?:\.\d\d?|\.\d{4,})?", re.A)  # the same in every country
_GROUP_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_PLAIN_SIGNS = str.maketrans("\u2212\uff0d\uff0e", "--.")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_POINT = re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?")
_WITH_COMMA = re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?")


class BadValueError(InputError):
    """One row or record cannot be used. The message gives the cause; the caller adds the place."""


def quoted(value: object) -> str:
    """A user's value, fit for a message: short, and with control characters escaped."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    shown = repr(value)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def clean_text(text: str) -> str | None:
    text = text.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)  # macOS writes an accent as a second character
    if text.startswith('="') and text.endswith('"'):  # how spreadsheets keep leading zeros
        text = text[2:-1]
    return None if text.lower() in MISSING else text


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and not _EITHER_WAY.fullmatch(cell := cell.strip()):
            point, comma = _WITH_POINT.fullmatch(cell), _WITH_COMMA.fullmatch(cell)
            if (point or comma) and any(map(str.isdigit, cell)):
                return "." if point else ","
    return None


def parse_number(text: str, name: str, settle_mark: Callable[[str], str]) -> float | None:
    """None if missing. `settle_mark` gives the decimal mark for a number such as 1,234."""
    if _PLAIN.fullmatch(text):
        return float(text)
    cleaned = clean_text(text)
    if cleaned is None:
        return None
    cleaned = _GROUP_SPACES.sub("", cleaned.removeprefix("'")).translate(_PLAIN_SIGNS)
    if name.endswith("_pct"):
        cleaned = cleaned.removesuffix("%").rstrip()
    if _EITHER_WAY.fullmatch(cleaned):
        mark = settle_mark(cleaned)
    elif _WITH_POINT.fullmatch(cleaned):
        mark = "."
    elif _WITH_COMMA.fullmatch(cleaned):
        mark = ","
    else:
        raise BadValueError(f"{name} is {quoted(text)}, not a number")
    try:
        number = float(cleaned.replace("," if mark == "." else ".", "").replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise BadValueError(f"{name} is {quoted(text)}, not a number")
    return number


def count_values(cells: Iterable[str]) -> int:
    """A blank cell holds no value."""
    return sum(map(bool, map(str.strip, cells)))


def whole_number(number: float, name: str) -> int:
    if number != int(number):
        raise BadValueError(f"{name} is {number:g}, not a whole number")
    return int(number)


class Memo(dict[str, T]):
    """`memo[text]` converts each distinct text once: a feed repeats its times, ids and values."""

    def __init__(self, convert: Callable[[str], T]) -> None:
        self._convert = convert

    def __missing__(self, text: str) -> T:
        if len(self) > 100_000:
            self.clear()
        value = self._convert(text)
        if len(text) < 2000:
            self[text] = value
        return value

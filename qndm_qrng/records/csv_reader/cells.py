"""How cells are written: separators, comments, and the spellings of each value."""

import csv
import math
import re
from collections.abc import Iterable, Iterator

SPACES = " "
SEPARATORS = (",", ";", "\t", "|", SPACES)

# A spreadsheet's error, such as #N/A, is a value and starts no comment.
_NO_ERROR = r"(?!N/A|VALUE!|REF!|DIV/0!|NUM!|NAME\?|NULL!)"
_COMMENT = re.compile(r"[\s\ufeff\"',;|]*[#%]" + _NO_ERROR)
TRAILING_COMMENT = re.compile(r"(?<=[\s,;|])[#%]" + _NO_ERROR)

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NUMBER_FORMS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2010": "-", ",": "."})
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "--"}
BASIS_LETTERS = {"x": 0, "y": 1}
_BOOLEANS = {"false": 0, "true": 1}


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The cells of each row. A quoted cell may go on over several lines."""
    if separator == SPACES:
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def split_line(line: str, separator: str) -> list[str]:
    return next(split_lines([line], separator))


def leaves_quote_open(text: str, separator: str) -> bool:
    """Whether the next line would become part of the last cell."""
    return '"' in text and len(list(split_lines([text, ""], separator))) == 1


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def uncommented(line: str) -> str:
    return line.lstrip("#%\ufeff ")


def word(cell: str) -> str:
    """The cell in lower case, without quotes or padding."""
    return cell.strip().strip("\"'").strip().lower()


def is_missing(cell: str) -> bool:
    return word(cell) in _MISSING


def number(cell: str) -> float:
    """NaN if the cell holds no number."""
    text = word(cell).translate(_NUMBER_FORMS)
    return float(text) if _NUMBER.fullmatch(text) else math.nan


def is_number(cell: str) -> bool:
    return math.isfinite(number(cell))


def basis_of(cell: str) -> int | None:
    """0 for X and 1 for Y."""
    return _bit(cell, BASIS_LETTERS)


def d1_of(cell: str) -> int | None:
    return _bit(cell, _BOOLEANS)


def _bit(cell: str, words: dict[str, int]) -> int | None:
    value = number(cell)
    return int(value) if value in (0, 1) else words.get(word(cell))

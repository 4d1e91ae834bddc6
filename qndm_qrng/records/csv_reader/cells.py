"""How cells are written: separators, comments, and the bits of a round."""

import csv
import math
import re
from collections.abc import Iterable, Iterator

from qndm_qrng.records.spellings import BASIS_LETTERS, BOOLEANS, number, word

SPACES = " "
SEPARATORS = (",", ";", "\t", "|", SPACES)

# A spreadsheet's error, such as #N/A, is a value and starts no comment.
_NO_ERROR = r"(?!N/A|VALUE!|REF!|DIV/0!|NUM!|NAME\?|NULL!)"
_COMMENT = re.compile(r"[\s\ufeff\"',;|]*[#%]" + _NO_ERROR)
TRAILING_COMMENT = re.compile(r"(?<=[\s,;|])[#%]" + _NO_ERROR)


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


def is_number(cell: str) -> bool:
    return math.isfinite(number(cell))


def basis_of(cell: str) -> int | None:
    """0 for X and 1 for Y."""
    return _bit(cell, BASIS_LETTERS)


def d1_of(cell: str) -> int | None:
    return _bit(cell, BOOLEANS)


def _bit(cell: str, words: dict[str, int]) -> int | None:
    value = number(cell)
    return int(value) if value in (0, 1) else words.get(word(cell))

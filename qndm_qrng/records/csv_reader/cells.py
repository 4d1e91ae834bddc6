"""How cells are written: separators, comments, and the bits of a round."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence

from qndm_qrng.records.spellings import BASIS_LETTERS, BOOLEANS, number, word

Cells = Sequence[str]

SPACES = " "
SEPARATORS = (",", ";", "\t", "|", SPACES)

_MARK = re.compile(r"[\s\ufeff\"',;|]*([#%][^\s\"',;|]*)( +[^\W\d_]{2})?")
TRAILING_COMMENT = re.compile(r"(?<=[\s,;|])[#%]")
# A spreadsheet's error is in capitals, as #SPILL!, #NAME? and #N/A are. Few languages have one
# without ! ? or /.
_ERROR = re.compile(r"#([^#]+[!?]|\w/\w|NV|YOK|HI.NYZIK|NEN._K_DISPOZICI|NEDOSTUPN.|GETTING_DATA)")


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
    """A spreadsheet's error is a value, and starts a comment only if words follow it."""
    match = _MARK.match(line)
    return match is not None and (match[2] is not None or not is_error(match[1]))


def is_error(cell: str) -> bool:
    return cell.isupper() and _ERROR.fullmatch(cell) is not None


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

"""How laboratories' tools write a value as text, in a CSV file and in an array alike."""

import math
import re

BASIS_LETTERS = {"x": 0, "y": 1}
BOOLEANS = {"false": 0, "true": 1}

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NUMBER_FORMS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2010": "-", ",": "."})
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "--"}


def word(cell: str) -> str:
    """The cell in lower case, without quotes or padding."""
    return cell.strip().strip("\"'").strip().lower()


def is_missing(cell: str) -> bool:
    return word(cell) in _MISSING


def number(cell: str) -> float:
    """NaN if the cell holds no number."""
    text = word(cell).translate(_NUMBER_FORMS)
    return float(text) if _NUMBER.fullmatch(text) else math.nan

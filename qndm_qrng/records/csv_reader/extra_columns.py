"""The columns that must not be skipped as extras: the copy, and counts."""

import re

import numpy as np

from qndm_qrng import _defaults
from qndm_qrng._common import show
from qndm_qrng.errors import InputError
from qndm_qrng.records.csv_reader.cells import is_number
from qndm_qrng.records.csv_reader.header import COPY
from qndm_qrng.records.csv_reader.layout import Layout
from qndm_qrng.records.spellings import number

_INDEX_WORD = r"(i|id|idx|ind|index|n|no|nr|num|number|label)?"
_PLAINLY_COPY = re.compile(rf"{_INDEX_WORD}[\W_]*copy[\W_]*{_INDEX_WORD}\W*")
_PERHAPS_COPY = re.compile(r"(?<!s)cop(y|ies)|replica")  # But not spectroscopy.
_COUNTS = {"count", "counts", "occurrences", "probability", "weight"}
_PERHAPS_COUNTS = {"frequency", "freq"}


def find_copy(layout: Layout, sample: list[list[str]], notices: dict[str, str]) -> int | None:
    """The place of the column that numbers the copies. Skipping it would pool them."""
    places = [place for place, name in enumerate(layout.names) if name == COPY]
    places = places or _copies_by_other_names(layout, sample, notices)
    if len(places) > 1:
        names = " and ".join(show(layout.names[place]) for place in places[:2])
        raise InputError(f"row {layout.header.row}: the header repeats the column copy: {names}")
    return places[0] if places else None


def _copies_by_other_names(
    layout: Layout, sample: list[list[str]], notices: dict[str, str]
) -> list[int]:
    places = []
    for place, name in enumerate(layout.names):
        if not _PERHAPS_COPY.search(name):
            continue
        values = set(_numbers(sample, place))
        small_indices = len(values) > 1 and values <= set(range(_defaults.MAX_COPIES + 1))
        if _PLAINLY_COPY.fullmatch(name) or small_indices:
            places.append(place)
            notices[f"column {name}"] = f"the column {show(name)} is read as the copy"
        else:
            notices[f"column {name}"] = (
                f"the column {show(name)} is skipped; if it numbers the copies, name it {COPY}"
            )
    return places


def check_for_counts(layout: Layout, sample: list[list[str]], notices: dict[str, str]) -> None:
    """A column named like a count is one, unless it is constant or numbers the rows."""
    for name, unit in zip(layout.header.names, layout.header.units, strict=True):
        if name not in _COUNTS | _PERHAPS_COUNTS:
            continue
        steps = set(np.diff(_numbers(sample, layout.names.index(name))))
        if steps in ({0}, {1}) or unit.endswith("hz"):
            continue
        if name in _COUNTS:
            cause = table_of_counts(f"row {layout.header.row} has the column {name}")
            raise InputError(f"{cause}. If the column means something else, rename it")
        notices[f"column {name}"] = (
            f"the column {name} is skipped, and each row is one round; counts cannot be used"
        )


def table_of_counts(evidence: str) -> str:
    return (
        f"{evidence}, so this is a table of counts. Bits come from the order of the rounds: "
        "give one row per round, in the order taken"
    )


def _numbers(sample: list[list[str]], place: int) -> list[float]:
    column = [cells[place] for cells in sample if len(cells) > place]
    return [number(cell) for cell in column if is_number(cell)]

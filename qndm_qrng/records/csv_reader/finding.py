"""Finding the layout of a file from its first lines.

A title or a comment can name the columns too, so the header is the line that the rounds fit.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

from qndm_qrng.errors import InputError
from qndm_qrng.records.csv_reader.cells import SEPARATORS, SPACES, is_comment, is_error, is_number
from qndm_qrng.records.csv_reader.extra_columns import check_for_counts, find_copy
from qndm_qrng.records.csv_reader.header import (
    COLUMNS,
    RADIANS,
    Header,
    is_unit,
    readings,
    unit_named,
)
from qndm_qrng.records.csv_reader.layout import Layout
from qndm_qrng.records.csv_reader.numbering import find_counters
from qndm_qrng.records.spellings import BASIS_LETTERS, is_missing, word

_HEADER_WITHIN = 100
_SAMPLE_ROWS = 100
LINES_NEEDED = _HEADER_WITHIN + _SAMPLE_ROWS


def find_layout(lines: list[str], notices: dict[str, str]) -> Layout:
    candidates = _fitting_layouts(lines)
    # If none fits, decoding by the likeliest header names the row and the value at fault.
    layout = _choose(candidates, lines) if candidates else _likeliest_layout(lines)
    sample = _sample(layout, lines)
    check_for_counts(layout, sample, notices)
    _check_names(layout.header)
    _check_title(layout, lines)
    layout = replace(_with_unit(layout, lines), single_spaces=_has_single_spaces(layout, lines))
    layout = replace(layout, copy_place=find_copy(layout, sample, notices))
    return replace(layout, counter_places=find_counters(layout, sample))


def _sample_lines(layout: Layout, lines: list[str]) -> Iterator[str]:
    """The first lines below the header that should hold rounds."""
    below = lines[layout.header.row :]
    wanted = (line for line in below if re.search(r"\d", line) and not is_comment(line))
    return itertools.islice(wanted, _SAMPLE_ROWS)


def _sample(layout: Layout, lines: list[str]) -> list[list[str]]:
    return [layout.split(line) for line in _sample_lines(layout, lines)]


def _mostly(answers: list[bool]) -> bool:
    return answers.count(True) > len(answers) / 2


def _fitting_layouts(lines: list[str]) -> list[Layout]:
    """A layout for each line above the first round that could be the header."""
    found: list[Layout] = []
    for row, line in enumerate(lines[:_HEADER_WITHIN], start=1):
        if not is_comment(line) and any(each.resembles_round(each.split(line)) for each in found):
            break
        for layout in _possible_layouts(line, row):
            if _fits(layout, _sample(layout, lines)):
                found.append(layout)
                break
    return found


def _possible_layouts(line: str, row: int) -> Iterator[Layout]:
    headers = [header for header in readings(line, row) if not header.lacking]
    for header in headers:
        yield Layout(header, header.separator)
        yield Layout(header, header.separator, row_names=True)
    # numpy.savetxt writes the header as it was typed, whatever separates the cells.
    for header, separator in itertools.product(headers, SEPARATORS):
        yield Layout(header, separator)


def _fits(layout: Layout, sample: list[list[str]]) -> bool:
    if layout.row_names and layout.separator == ",":
        # A decimal comma adds a cell too, but the digit before it soon repeats.
        first_cells = [cells[0] for cells in sample if layout.is_round(cells)]
        if len(set(first_cells)) < len(first_cells):
            return False
    return _mostly([layout.is_round(cells) for cells in sample])


def _choose(candidates: list[Layout], lines: list[str]) -> Layout:
    """A plain line goes before a comment, and then one that names every cell."""
    plain = [layout for layout in candidates if not layout.header.in_comment] or candidates
    best = [layout for layout in plain if _names_every_cell(layout, lines)] or plain
    # Of a header that comes again, the first counts, so that no row between them is a title.
    last_line = lines[best[-1].header.row - 1]
    chosen = next(layout for layout in best if lines[layout.header.row - 1] == last_line)
    for other in best:
        if other.places != chosen.places:
            raise InputError(
                f"rows {other.header.row} and {chosen.header.row} name the columns in different "
                "orders, and the rounds fit both; remove the one that is not the header"
            )
    return chosen


def _names_every_cell(layout: Layout, lines: list[str]) -> bool:
    return _mostly([len(cells) == layout.width for cells in _sample(layout, lines)])


def _likeliest_layout(lines: list[str]) -> Layout:
    headers = (
        header
        for row, line in enumerate(lines[:_HEADER_WITHIN], start=1)
        for header in readings(line, row)
        if len(header.lacking) <= 2
    )
    header = min(headers, key=_doubts, default=None)
    if header is None:
        raise InputError(
            f"no header with the columns {', '.join(COLUMNS)} in the first {_HEADER_WITHIN} rows"
        )
    return Layout(header, header.separator)


def _doubts(header: Header) -> tuple[int, bool, bool]:
    """What speaks against a header, the weightiest first."""
    may_be_sentence = header.separator == SPACES and len(header.names) > len(COLUMNS) + 2
    return len(header.lacking), may_be_sentence, header.in_comment


def _check_names(header: Header) -> None:
    for column in COLUMNS:
        times = header.names.count(column)
        if times != 1:
            cause = "repeats" if times else "lacks"
            raise InputError(
                f"row {header.row}: the header {cause} the column {column}; each row must be "
                f"one round, with {', '.join(COLUMNS)}"
            )


def _check_title(layout: Layout, lines: list[str]) -> None:
    for row, line in enumerate(lines[: layout.header.row - 1], start=1):
        if not is_comment(line) and layout.is_round(layout.split(line)):
            raise InputError(
                f"row {row} holds a round, above the header in row {layout.header.row}; "
                "put the header first"
            )


def _with_unit(layout: Layout, lines: list[str]) -> Layout:
    """Take the unit of lambda from the header, or from a line of units below it."""
    unit = layout.header.lambda_unit
    below = enumerate(lines[layout.header.row :], start=layout.header.row + 1)
    filled = ((row, line) for row, line in below if line.strip() and not is_comment(line))
    row, line = next(filled, (0, ""))
    cells = layout.split(line)
    if not _may_hold_units(layout, cells):
        return replace(layout, unit=unit)
    place = layout.header.names.index("lambda")
    if len(cells) == layout.width:
        place = layout.places[0]
    if unit == RADIANS and place < len(cells):
        unit = unit_named(cells[place])
    certain = place < len(cells) and is_unit(cells[place])
    return replace(layout, unit=unit, unit_line=line, doubtful_unit_row=None if certain else row)


def _may_hold_units(layout: Layout, cells: list[str]) -> bool:
    """Such as ``rad,-,-,-``. A failed round has a value left, or one word in place of them all."""
    if all(is_missing(cell) for cell in cells):
        return False
    if any(is_number(cell) or word(cell) in BASIS_LETTERS for cell in cells):
        return False
    values = [cell for cell in layout.values(cells) if cell] or cells[:1]
    if any(is_error(cell) for cell in values):
        return False
    if len(set(values)) > 1 or is_unit(values[0]):
        return True
    is_title = len(values) == 1 and (" " in values[0] or values[0].endswith(":"))
    return is_title or re.match(r"#.|[^\W\d_]", values[0]) is None


def _has_single_spaces(layout: Layout, lines: list[str]) -> bool:
    return layout.separator == SPACES and _mostly(
        [
            "  " not in line and len(layout.split(line)) == layout.width
            for line in _sample_lines(layout, lines)
        ]
    )

"""Shots from a laboratory, as CSV in the forms that spreadsheets and scripts save it."""

import csv
import itertools
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from qndm_qrng._common import show
from qndm_qrng._files import detect_encoding
from qndm_qrng.errors import InputError
from qndm_qrng.records.csv_copies import ShotChecker
from qndm_qrng.records.lambda_grid import fit_grid
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.record import ShotRecord, split_rounds, with_copies
from qndm_qrng.theory.design import MAX_LAMBDAS, Design

COLUMNS = ("lambda", "basis", "d1", "beta")
COPY = "copy"

MAX_BYTES = 10**9
MAX_ROWS = 50_000_000
_MAX_LINE = 65_536
_MAX_TITLE_LINES = 100
_MAX_SPELLINGS = 8 * MAX_LAMBDAS
_MAX_REMEMBERED_ROWS = 200_000

_ALIASES = {"\u03bb": "lambda", "\u03b2": "beta"}
_COUNT_COLUMNS = {"count", "counts", "frequency", "freq", "occurrences", "probability", "weight"}
_UNIT = re.compile(r"\s*[(\[].*[)\]]$|[\s_/]rad(ians?)?$")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NUMBER_FORMS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2010": "-", ",": "."})


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def read_csv(path: Path, design: Design) -> ShotRecord:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES:,} bytes")
        with path.open("rb") as binary:
            head = binary.peek(4096)[:4096]
            if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
                raise InputError("it is a workbook or an archive; save it as plain CSV")
            with open(
                binary.fileno(), encoding=detect_encoding(head), errors="replace", closefd=False
            ) as text:
                if not text.seekable():
                    raise InputError("it is a pipe; save the shots to a file first")
                text.seek(0)
                return _read(_lines(text), design)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _lines(text: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), start=1):
        if len(line) == _MAX_LINE:
            raise InputError(f"row {number} is longer than the limit of {_MAX_LINE:,} characters")
        yield line


def _name(cell: str) -> str:
    name = _UNIT.sub("", _bare(cell).lstrip("#\ufeff ").lower())
    return _ALIASES.get(name, name)


def _bare(cell: str) -> str:
    return cell.strip().strip("\"'").strip()


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: Iterator[str]) -> _Header:
    """The first line that names all the columns; whatever stands above it is a title."""
    closest, most = _Header(0, ",", []), 1
    for number, line in enumerate(itertools.islice(lines, _MAX_TITLE_LINES), start=1):
        for delimiter in ",;\t| ":
            names = [_name(cell) for cell in next(_rows([line.lstrip("#")], delimiter), [])]
            header, found = _Header(number, delimiter, names), len(set(COLUMNS) & set(names))
            # A sentence in a title can name the columns too.
            if found == len(COLUMNS) and (delimiter != " " or len(names) <= len(COLUMNS) + 2):
                return _checked(header)
            if most < found < len(COLUMNS):
                closest, most = header, found
    if closest.names:
        _checked(closest)
    raise InputError(
        f"no header with the columns {', '.join(COLUMNS)} in the first {_MAX_TITLE_LINES} rows"
    )


def _checked(header: _Header) -> _Header:
    for column in COLUMNS:
        if (times := header.names.count(column)) != 1:
            _refuse_counts(header, [])
            cause = "repeats" if times else "lacks"
            raise InputError(
                f"row {header.line}: the header {cause} the column {column}; "
                f"each row must be one round, with {', '.join(COLUMNS)}"
            )
    if header.names.count(COPY) > 1:
        raise InputError(f"row {header.line}: the header repeats the column {COPY}")
    return header


def _refuse_counts(header: _Header, first_lines: list[str]) -> None:
    """A column named like a count is one, unless it is constant or numbers the rows."""
    for name in sorted(_COUNT_COLUMNS.intersection(header.names)):
        rows = (cells for line in first_lines for cells in _rows([line], header.delimiter))
        place = header.names.index(name)
        values = np.array([_number(cells[place]) for cells in rows if len(cells) > place])
        if set(np.diff(values[np.isfinite(values)])) not in ({0}, {1}):
            raise _table_of_counts(f"row {header.line} has the column {name}")


def _table_of_counts(evidence: str) -> InputError:
    return InputError(
        f"{evidence}, so this is a table of counts. Bits come from the order of the rounds: "
        "give one row per round, in the order taken"
    )


def _number(cell: str) -> float:
    """NaN if the cell holds no number."""
    text = _bare(cell).translate(_NUMBER_FORMS).lower()
    return float(text) if _NUMBER.fullmatch(text) else math.nan


class _Decoder:
    """Turns the four cells of a row into one integer, and keeps each lambda's first row."""

    def __init__(self, design: Design) -> None:
        self.betas = design.beta_values
        self.lambdas: dict[float, tuple[int, int]] = {}

    def decode(self, cells: tuple[str, ...], row: int) -> int:
        def refuse(column: int, expected: str) -> InputError:
            found = show(cells[column].strip()) if cells[column].strip() else "empty"
            return InputError(f"row {row}: {COLUMNS[column]} is {found}; expected {expected}")

        strength, basis = _number(cells[0]), _bare(cells[1]).upper()
        d1, beta = _number(cells[2]), _number(cells[3])
        if not math.isfinite(strength):
            raise refuse(0, "a number, in radians")
        if basis not in {"X", "Y"}:
            raise refuse(1, "X or Y")
        if d1 not in {0, 1}:
            raise refuse(2, "0 or 1")
        if beta in self.betas:
            symbol = self.betas.index(int(beta))
        elif _bare(cells[3]).lower() == "leak":
            symbol = len(self.betas)
        else:
            raise refuse(3, f"{', '.join(map(str, self.betas))} or leak for this design")
        place, _ = self.lambdas.setdefault(strength, (len(self.lambdas), row))
        if place >= _MAX_SPELLINGS:
            raise InputError(
                f"row {row}: lambda has taken more than {_MAX_SPELLINGS:,} values, "
                f"but must lie on a grid of at most {MAX_LAMBDAS:,}"
            )
        return (2 * place + (basis == "Y")) << 8 | 2 * symbol + int(d1)


def _read(lines: Iterator[str], design: Design) -> ShotRecord:
    header = _find_header(lines)
    width = len(header.names)
    pick = itemgetter(*map(header.names.index, COLUMNS))
    copy_at = header.names.index(COPY) if COPY in header.names else None
    needed = max(*map(header.names.index, COLUMNS), copy_at or 0) + 1
    shots = ShotChecker(_number)
    first_lines = list(itertools.islice(lines, 100))
    _refuse_counts(header, first_lines)
    rows, decoder = _rows(itertools.chain(first_lines, lines), header.delimiter), _Decoder(design)
    codes = array("I")
    # Few distinct rows exist, so nearly every row is one look-up.
    known: dict[tuple[str, ...], int] = {}
    lines_read = 0
    try:
        for cells in rows:
            lines_read += 1
            if rows.line_num > lines_read:
                if _swallows_rounds(cells, header):
                    raise _open_quote(header.line + lines_read)
                lines_read = rows.line_num
            code = known.get(pick(cells)) if len(cells) == width else None
            if code is None:
                row = header.line + rows.line_num
                if _holds_no_round(cells, header) or (rows.line_num == 1 and _holds_units(cells)):
                    continue
                if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
                    raise _wrong_width(row, len(cells), header)
                code = decoder.decode(pick(cells), row)
                if len(known) < _MAX_REMEMBERED_ROWS:
                    known[pick(cells)] = code
            if copy_at is not None:
                shots.add(cells[copy_at], code >> 8, header.line + rows.line_num)
            codes.append(code)
            if len(codes) > MAX_ROWS:
                raise InputError(f"it has more than the limit of {MAX_ROWS:,} rounds")
    except csv.Error as error:
        # Lines are limited, so only a quotation can make a cell too long for the parser.
        raise _open_quote(header.line + lines_read + 1) from error
    if not codes:
        raise InputError(f"there are no rounds below the header in row {header.line}")
    if width > len(COLUMNS) and len(known) == len(codes) >= 6 * design.least_lambdas:
        raise _table_of_counts(f"no outcome occurs twice below row {header.line}")
    packed = np.frombuffer(codes, dtype=np.uint32)
    first_rows = [row for _, row in decoder.lambdas.values()]
    lambdas, indices = fit_grid(design, list(decoder.lambdas), first_rows)
    setting_of = (2 * indices[:, None] + [0, 1]).ravel().astype(np.uint16)
    settings = setting_of[(packed >> 8).astype(np.uint16)]
    origin = with_copies(Origin(), shots.finish())
    return split_rounds(design, lambdas, settings, packed.astype(np.uint8), origin)


def _open_quote(row: int) -> InputError:
    return InputError(f"row {row} opens a quotation mark that would swallow the rounds below it")


def _wrong_width(row: int, cells: int, header: _Header) -> InputError:
    message = f"row {row} has {cells} of the header's {len(header.names)} cells"
    if cells > len(header.names):
        message = f"row {row} has {cells} cells and the header has {len(header.names)}"
        message += "; a decimal comma needs quotes" * (header.delimiter == ",")
    return InputError(message)


def _swallows_rounds(cells: list[str], header: _Header) -> bool:
    """A note may have several lines, but none that is laid out like a round."""
    later_lines = (line for cell in cells for line in cell.splitlines()[1:])
    return header.delimiter == " " or any(
        line.count(header.delimiter) >= len(COLUMNS) - 1 for line in later_lines
    )


def _holds_units(cells: list[str]) -> bool:
    """A second line of the header, such as ``rad,-,-,-``."""
    return all(math.isnan(_number(c)) and _bare(c).upper() not in {"X", "Y"} for c in cells)


def _holds_no_round(cells: list[str], header: _Header) -> bool:
    """An empty row, a comment, or the header again where two files were joined."""
    text = "".join(cells).strip().strip("\x1a")
    comment = text.startswith("#") and len(cells) != len(header.names)
    return not text or comment or [_name(cell) for cell in cells] == header.names

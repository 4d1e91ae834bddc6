"""Collecting the rounds of a file, a batch of lines at a time.

Few distinct rounds exist. Each is decoded once, and after that a line costs one look-up.
"""

import csv
import itertools
from collections.abc import Iterator, Sequence
from operator import itemgetter

import numpy as np

from qndm_qrng._common import Bytes
from qndm_qrng.errors import InputError
from qndm_qrng.records.block import Settings
from qndm_qrng.records.csv_reader.cells import split_lines
from qndm_qrng.records.csv_reader.copies import ShotChecker
from qndm_qrng.records.csv_reader.decoding import ROUND, Decoder
from qndm_qrng.records.csv_reader.extra_columns import table_of_counts
from qndm_qrng.records.csv_reader.grid import fit_grid
from qndm_qrng.records.csv_reader.header import COLUMNS
from qndm_qrng.records.csv_reader.layout import Layout
from qndm_qrng.records.csv_reader.numbering import CounterChecker
from qndm_qrng.records.csv_reader.rows import RowSplitter
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.record import ShotRecord, split_rounds, with_copies
from qndm_qrng.theory.design import Design

MAX_ROUNDS = 50_000_000
_MAX_REMEMBERED = 200_000
_LONGEST_REMEMBERED = 200
_LONGEST_TABLE_OF_COUNTS = 200_000
_NO_ROUND = b""

# What a line is remembered by: its text, or the cells of its round if it has others too.
_Key = str | tuple[str, ...]


class RoundCollector:
    def __init__(self, layout: Layout, design: Design, notices: dict[str, str]) -> None:
        self._layout, self._design, self._notices = layout, design, notices
        self._pick = itemgetter(*layout.places)
        self._splitter = RowSplitter(layout, notices)
        self._decoder, self._shots = Decoder(design), ShotChecker()
        self._counters = [CounterChecker(layout, place, notices) for place in layout.counter_places]
        # For each line of the batch, the cell of each counter.
        self._numbers: list[str] = []
        self._known: dict[_Key, bytes] = {}
        self._next_row = layout.header.row + 1
        self._settings, self._outcomes = bytearray(), bytearray()
        self._missing_betas = 0

    def add(self, lines: list[str]) -> None:
        keys = self._keys(lines)
        codes = self._look_up(keys)
        if codes is None:
            rows = itertools.count(self._next_row)
            codes = list(map(self._read, lines, keys, rows))
        self._keep(codes, self._next_row)
        self._next_row += len(lines)

    def _look_up(self, keys: Sequence[_Key]) -> list[bytes] | None:
        """None if some line must be read."""
        if self._splitter.unfinished:
            return None
        try:
            return list(map(self._known.__getitem__, keys))
        except KeyError:
            return None

    def _keys(self, lines: list[str]) -> Sequence[_Key]:
        """An extra column, such as a time stamp, may differ in every line, and is left out."""
        width, pick = self._layout.width, self._pick
        if width == len(self._layout.places):
            return lines
        lines = [*lines, ""]  # A quote that is left open takes this line in, and so shows.
        rows = split_lines(lines, self._layout.separator)
        if self._counters:
            rows = self._noting_numbers(rows)
        try:
            keys = [
                pick(cells) if len(cells) == width and not line.startswith(("#", "%")) else line
                for line, cells in zip(lines, rows, strict=True)
            ]
        except (csv.Error, ValueError):  # A quote spans lines, so rows and lines do not pair up.
            keys = lines
            self._numbers = [""] * (len(lines) * len(self._counters))
        return keys[:-1]

    def _noting_numbers(self, rows: Iterator[list[str]]) -> Iterator[list[str]]:
        """Keeping whole rows instead would double the time, in the collection of garbage."""
        numbers = self._numbers = []
        places, width = self._layout.counter_places, self._layout.width
        for cells in rows:
            for place in places:
                numbers.append(cells[place] if len(cells) == width else "")
            yield cells

    def _note_numbers(self, cells: list[str], position: int) -> None:
        places = self._layout.counter_places
        for at, place in enumerate(places, start=position * len(places)):
            self._numbers[at] = cells[place] if place < len(cells) else ""

    def _read(self, line: str, key: _Key, row: int) -> bytes:
        """One line, which may be new or continue a note."""
        continues_note = bool(self._splitter.unfinished)
        if not continues_note and key in self._known:
            return self._known[key]
        cells = self._splitter.cells(line, row)
        code = _NO_ROUND if cells is None else self._decode(cells, row)
        if cells and self._counters:  # Its number is needed each time, so it is not remembered.
            self._note_numbers(cells, row - self._next_row)
            return code
        # The meaning of a line within a note depends on the lines around it.
        in_note = continues_note or self._splitter.unfinished
        if isinstance(key, str) and not in_note and not self._splitter.depends_on_row(line):
            self._remember(key, code)
        return code

    def _decode(self, cells: list[str], row: int) -> bytes:
        values = self._pick(cells)
        code = self._known.get(values)
        if code is None:
            code = self._decoder.decode(values, row)
            self._remember(values, code)
        return code

    def _remember(self, key: _Key, code: bytes) -> None:
        if len(self._known) == _MAX_REMEMBERED:
            self._known.clear()
        if len("".join(key)) <= _LONGEST_REMEMBERED:
            self._known[key] = code

    def _keep(self, codes: list[bytes], first_row: int) -> None:
        rounds = np.frombuffer(b"".join(codes), ROUND)
        has_copies = self._layout.copy_place is not None
        if len(rounds) and (has_copies or self._counters):
            rows = first_row + np.flatnonzero(list(map(len, codes)))
            if has_copies:
                self._shots.add(rounds["copy"], rounds["setting"], rows)
            for first, counter in enumerate(self._counters):
                column = self._numbers[first :: len(self._counters)]
                numbers = list(itertools.compress(column, codes))
                counter.add(numbers, rounds["copy"], rounds["setting"], rows)
        self._settings += rounds["setting"].tobytes()
        self._outcomes += rounds["outcome"].tobytes()
        self._missing_betas += int(np.count_nonzero(rounds["beta_missing"]))
        if len(self._outcomes) > MAX_ROUNDS:
            raise InputError(f"it has more than the limit of {MAX_ROUNDS:,} rounds")

    def finish(self) -> ShotRecord:
        if cells := self._splitter.finish():
            last_row = self._next_row - 1
            self._note_numbers(cells, 0)
            self._keep([self._decode(cells, last_row)], last_row)
        if not self._outcomes:
            raise InputError(
                f"there are no rounds below the header in row {self._layout.header.row}"
            )
        if self._missing_betas == len(self._outcomes):
            raise InputError("beta is missing in every round")
        settings = np.frombuffer(self._settings, np.uint16)
        outcomes = np.frombuffer(self._outcomes, np.uint8)
        self._check_for_counts(settings, outcomes)
        decoder = self._decoder
        lambdas, indices = fit_grid(
            self._design, list(decoder.lambdas), decoder.lambda_rows, self._layout.unit
        )
        setting_on_grid = (2 * indices[:, None] + [0, 1]).ravel().astype(np.uint16)
        origin = with_copies(Origin(), self._shots.finish())
        self._add_notices()
        return split_rounds(self._design, lambdas, setting_on_grid[settings], outcomes, origin)

    def _check_for_counts(self, settings: Settings, outcomes: Bytes) -> None:
        """Whatever its extra column is called, a table of counts lists each outcome once."""
        could_be_table = 6 * self._design.least_lambdas <= len(outcomes) <= _LONGEST_TABLE_OF_COUNTS
        if could_be_table and self._layout.width > len(COLUMNS):
            distinct = set(zip(settings.tolist(), outcomes.tolist(), strict=True))
            if len(distinct) == len(outcomes):
                evidence = f"no outcome occurs twice below row {self._layout.header.row}"
                raise InputError(table_of_counts(evidence))

    def _add_notices(self) -> None:
        if self._missing_betas:
            self._notices["missing beta"] = (
                f"beta is missing in {self._missing_betas:,} of {len(self._outcomes):,} rounds, "
                "which count as leakage"
            )
        if self._decoder.numeric_basis:
            self._notices["numeric basis"] = "the basis 0 is read as X, and 1 as Y"

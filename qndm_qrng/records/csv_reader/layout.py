"""Where the values of a round stand in a row."""

from dataclasses import dataclass
from functools import cached_property

from qndm_qrng.records.csv_reader.cells import basis_of, d1_of, is_number, split_line
from qndm_qrng.records.csv_reader.header import COLUMNS, RADIANS, Header, Unit
from qndm_qrng.records.spellings import is_missing, word


@dataclass(frozen=True)
class Layout:
    """What must be known to read the rows of a file.

    Attributes:
        row_names: Whether each row begins with a cell that the header does not name.
        copy_place: The cell that holds the copy, if one does.
        counter_places: The extra cells that number the rounds.
        unit_line: The second line of the header, if it has one.
        doubtful_unit_row: The row of that line, if it could be a failed round too.
        single_spaces: Whether cells are one space apart, so that two enclose an empty cell.
    """

    header: Header
    separator: str
    row_names: bool = False
    copy_place: int | None = None
    counter_places: tuple[int, ...] = ()
    unit: Unit = RADIANS
    unit_line: str | None = None
    doubtful_unit_row: int | None = None
    single_spaces: bool = False

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("", *self.header.names) if self.row_names else self.header.names

    @cached_property
    def width(self) -> int:
        return len(self.names)

    @cached_property
    def places(self) -> list[int]:
        """The cells of lambda, the basis, d1 and beta, and then of the copy if there is one."""
        places = [self.names.index(column) for column in COLUMNS]
        return places if self.copy_place is None else [*places, self.copy_place]

    def split(self, line: str) -> list[str]:
        return split_line(line, self.separator)

    def has_room(self, cells: list[str]) -> bool:
        """Extra columns at the end may be left out, and empty cells may follow them."""
        surplus = "".join(cells[self.width :]).strip()
        return len(cells) > max(self.places) and not surplus

    def values(self, cells: list[str]) -> list[str]:
        """The cells of lambda, the basis, d1 and beta, as far as the row has them."""
        places = self.places[: len(COLUMNS)]
        return [cells[place].strip() for place in places if place < len(cells)]

    def is_round(self, cells: list[str]) -> bool:
        return self.has_room(cells) and self._faults(cells) == 0

    def resembles_round(self, cells: list[str]) -> bool:
        """Whether this is a round, or one with a single bad value."""
        return self.has_room(cells) and self._faults(cells) <= 1

    def _faults(self, cells: list[str]) -> int:
        strength, basis, d1, beta = self.values(cells)
        valid = [
            is_number(strength),
            basis_of(basis) is not None,
            d1_of(d1) is not None,
            is_number(beta) or is_missing(beta) or word(beta) == "leak",
        ]
        return valid.count(False)

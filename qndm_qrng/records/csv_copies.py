"""The column ``copy`` of a CSV file."""

from collections.abc import Callable
from functools import lru_cache

from qndm_qrng import _defaults
from qndm_qrng._common import show
from qndm_qrng.errors import InputError


class ShotChecker:
    """Checks, row by row, that each shot has the copies 0, 1, ... in turn, all in one setting."""

    def __init__(self, read_number: Callable[[str], float]) -> None:
        self._read_number = lru_cache(maxsize=1024)(read_number)
        self._copies = 0  # Unknown until the second shot begins.
        self._next, self._setting, self._row = 0, 0, 0

    def add(self, cell: str, setting: int, row: int) -> None:
        copy = self._read_number(cell)
        if copy == 0:
            self._copies = self._copies or self._next
        if self._next == self._copies:
            self._next, self._setting = 0, setting
        if copy != self._next:
            raise InputError(
                f"row {row}: copy is {show(cell.strip())}; expected {self._next}, since the rows "
                "of one shot follow each other in the order of the copies, counted from 0"
            )
        if copy >= _defaults.MAX_COPIES:
            raise InputError(f"row {row}: a shot has at most {_defaults.MAX_COPIES} copies")
        if setting != self._setting:
            raise InputError(f"row {row}: the copies of one shot must share lambda and the basis")
        self._next, self._row = self._next + 1, row

    def finish(self) -> int:
        """The number of copies."""
        if self._next < self._copies:
            raise InputError(
                f"row {self._row}: the last shot has {self._next} of its {self._copies} copies"
            )
        return max(self._next, 1)

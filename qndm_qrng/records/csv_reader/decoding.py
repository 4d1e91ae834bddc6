"""From the cells of a row to the values of a round."""

import numpy as np

from qndm_qrng import _defaults
from qndm_qrng._common import show
from qndm_qrng.errors import InputError
from qndm_qrng.records.csv_reader.cells import Cells, basis_of, d1_of, is_number
from qndm_qrng.records.record import ShotRecord
from qndm_qrng.records.spellings import is_missing, number, word
from qndm_qrng.theory.design import MAX_LAMBDAS, Design

# L is unknown until the file ends, so a setting numbers lambda in the order of first appearance.
ROUND = np.dtype([("setting", "u2"), ("outcome", "u1"), ("copy", "u1"), ("beta_missing", "?")])
_MAX_LAMBDA_VALUES = 8 * MAX_LAMBDAS


class Decoder:
    """Checks the values of each round.

    Attributes:
        lambdas: The number of each distinct value of lambda, in the order of first appearance.
        lambda_rows: The row in which each first stands.
        numeric_basis: Whether the basis is written as 0 and 1. None before the first round.
    """

    def __init__(self, design: Design) -> None:
        self._betas = design.beta_values
        self.lambdas: dict[float, int] = {}
        self.lambda_rows: list[int] = []
        self.numeric_basis: bool | None = None

    def decode(self, values: Cells, row: int) -> bytes:
        """One `ROUND`, from the cells of lambda, the basis, d1, beta and perhaps the copy."""
        strength, basis, d1, beta, *copy = values
        setting = 2 * self._lambda(strength, row) + self._basis(basis, row)
        outcome = _d1(d1, row) + 2 * self._symbol(beta, row)
        copy_index = _copy(copy[0], row) if copy else 0
        return np.array((setting, outcome, copy_index, is_missing(beta)), ROUND).tobytes()

    def _lambda(self, cell: str, row: int) -> int:
        if not is_number(cell):
            raise _bad_value("lambda", cell, row, "a number")
        value = number(cell)
        if value not in self.lambdas:
            if len(self.lambdas) == _MAX_LAMBDA_VALUES:
                raise InputError(
                    f"row {row}: lambda has taken more than {_MAX_LAMBDA_VALUES:,} values, "
                    f"but must lie on a grid of at most {MAX_LAMBDAS:,}"
                )
            self.lambdas[value] = len(self.lambdas)
            self.lambda_rows.append(row)
        return self.lambdas[value]

    def _basis(self, cell: str, row: int) -> int:
        basis = basis_of(cell)
        if basis is None:
            raise _bad_value("basis", cell, row, "X or Y, or 0 for X and 1 for Y")
        if self.numeric_basis is None:
            self.numeric_basis = is_number(cell)
        if is_number(cell) != self.numeric_basis:
            expected = "0 or 1" if self.numeric_basis else "X or Y"
            raise _bad_value("basis", cell, row, f"{expected}, as in the rows above")
        return basis

    def _symbol(self, cell: str, row: int) -> int:
        beta = number(cell)
        if beta in self._betas:
            return self._betas.index(int(beta))
        if word(cell) == "leak" or beta == ShotRecord.LEAK or is_missing(cell):
            return len(self._betas)
        expected = f"{', '.join(map(str, self._betas))} or leak for this design"
        raise _bad_value("beta", cell, row, expected)


def _d1(cell: str, row: int) -> int:
    d1 = d1_of(cell)
    if d1 is None:
        raise _bad_value("d1", cell, row, "0 or 1")
    return d1


def _copy(cell: str, row: int) -> int:
    copy = number(cell)
    if copy not in range(_defaults.MAX_COPIES):
        expected = f"0, 1, ... for a shot of at most {_defaults.MAX_COPIES} copies"
        raise _bad_value("copy", cell, row, expected)
    return int(copy)


def _bad_value(column: str, cell: str, row: int, expected: str) -> InputError:
    found = show(cell.strip()) if cell.strip() else "empty"
    return InputError(f"row {row}: {column} is {found}; expected {expected}")

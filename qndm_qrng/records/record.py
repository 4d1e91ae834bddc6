"""The shot record: all that the analysis sees, wherever the shots came from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qndm_qrng import _defaults
from qndm_qrng._common import Bytes, Ints, divide_up, whole_number
from qndm_qrng.errors import InputError
from qndm_qrng.records.block import BLOCK_ROUNDS, Block, LazyBlocks, Settings
from qndm_qrng.records.origin import Origin, copies_in_turn
from qndm_qrng.theory.design import Design, check_lambdas
from qndm_qrng.theory.named import DesignLike, load_design


class ShotRecord:
    """The D1 bit and beta of every round, in the order taken. It is as secret as the bits.

    Get one from `Result.record`, `read_shots` or `ShotRecord.from_arrays`.

    Attributes:
        design: The design that the shots are judged against.
        lambdas: The number of coupling strengths, L.
        LEAK: The value of beta in a round where D2 showed a code that no path reaches.
    """

    LEAK: ClassVar[int] = -999

    def __init__(
        self, design: Design, lambdas: int, _batches: Sequence[Block], _origin: Origin
    ) -> None:
        self.design, self.lambdas = design, lambdas
        # The package's layers read these two. They are not part of the public API.
        self.blocks, self.origin = _batches, _origin

    @classmethod
    def from_arrays(
        cls,
        design: DesignLike,
        *,
        lambda_index: ArrayLike,
        basis: ArrayLike,
        d1: ArrayLike,
        beta: ArrayLike,
        simulated: bool | None = None,
        copy: ArrayLike | None = None,
    ) -> "ShotRecord":
        """A record from one entry per round, in the order taken.

        Args:
            design: A design, its name or its file.
            lambda_index: l, for ``lambda = 2 pi l / L``. L is the largest plus one.
            basis: 0 for X, 1 for Y.
            d1: 0 or 1.
            beta: One of ``design.beta_values``, or `LEAK`.
            simulated: Whether the shots are pseudo-random, if known.
            copy: For several copies in each shot: 0, 1, ... in turn, and 0 again.
        """
        design = load_design(design)
        index, basis, d1, beta = map(np.asarray, (lambda_index, basis, d1, beta))
        if (
            index.ndim != 1
            or not index.size
            or {basis.shape, d1.shape, beta.shape} != {index.shape}
        ):
            raise InputError("lambda_index, basis, d1 and beta must be lists of one length")
        if index.dtype.kind not in "iu":
            raise InputError("lambda_index must hold integers")
        lambdas = check_lambdas(design, int(index.max()) + 1)
        settings = 2 * _positions("lambda_index", index, range(lambdas))
        settings += _positions("basis", basis, (0, 1))
        outcomes = 2 * _positions("beta", beta, (*design.beta_values, cls.LEAK))
        outcomes += _positions("d1", d1, (0, 1))
        origin = Origin(simulated=None if simulated is None else bool(simulated))
        if copy is not None:
            origin = with_copies(origin, _count_copies(np.asarray(copy), settings))
        return split_rounds(design, lambdas, settings, outcomes.astype(np.uint8), origin)

    def __repr__(self) -> str:
        label = ", simulated (pseudo-random)" if self.origin.simulated else ""
        return f"<ShotRecord of {self.design.name!r}, L = {self.lambdas}{label}>"

    def to_arrays(self) -> dict[str, Ints]:
        """The arrays that `from_arrays` takes, all in memory. ``copy`` is there if it varies."""
        blocks = list(self.blocks)  # Each is read from disk once.
        settings = np.concatenate([block.settings for block in blocks]).astype(int)
        outcomes = np.concatenate([block.outcomes for block in blocks]).astype(int)
        arrays = {
            "lambda_index": settings >> 1,
            "basis": settings & 1,
            "d1": outcomes & 1,
            "beta": self._betas()[outcomes >> 1],
        }
        if self.origin.copy_count > 1:
            arrays["copy"] = np.arange(len(settings)) % self.origin.copy_count
        return arrays

    def string(self, lambda_index: int | None = None) -> Ints:
        """The paper's string x_l of beta at one lambda, or by default X: all of them in turn."""
        if lambda_index is None:
            arrays = self.to_arrays()
            return arrays["beta"].take(np.argsort(arrays["lambda_index"], kind="stable"))
        index = whole_number("lambda_index", lambda_index, 0, self.lambdas - 1)
        parts = [block.outcomes[block.settings >> 1 == index] for block in self.blocks]
        return np.asarray(self._betas()[np.concatenate(parts) >> 1])

    def _betas(self) -> Ints:
        return np.array([*self.design.beta_values, self.LEAK])


def in_order_taken(record: ShotRecord) -> ShotRecord:
    """The same shots, interleaved again if they were stored one setting after another."""
    if not record.origin.sorted_by_setting:
        return record
    blocks = LazyBlocks(len(record.blocks), lambda index: record.blocks[index].interleaved(1))
    origin = replace(record.origin, sorted_by_setting=False)
    return ShotRecord(record.design, record.lambdas, blocks, origin)


def split_rounds(
    design: Design, lambdas: int, settings: Settings, outcomes: Bytes, origin: Origin
) -> ShotRecord:
    """Cut rounds from elsewhere into consecutive blocks of about equal size."""
    seen = np.zeros(2 * lambdas, dtype=bool)
    seen[settings] = True
    if not seen.all():
        index, basis = divmod(int(seen.argmin()), 2)
        raise InputError(
            f"a setting is missing: no round has lambda = {2 * np.pi * index / lambdas:.3f} "
            f"(l = {index} of L = {lambdas}) in basis {'XY'[basis]}"
        )
    block_count = divide_up(len(outcomes), BLOCK_ROUNDS)
    # With a row for each shot, no cut falls between the copies of one.
    setting_parts = np.array_split(settings.reshape(-1, origin.copy_count), block_count)
    outcome_parts = np.array_split(outcomes.reshape(-1, origin.copy_count), block_count)
    blocks = [
        Block(block_settings.ravel(), block_outcomes.ravel())
        for block_settings, block_outcomes in zip(setting_parts, outcome_parts, strict=True)
    ]
    return ShotRecord(design, lambdas, blocks, origin)


def with_copies(origin: Origin, count: int) -> Origin:
    return replace(origin, copies=copies_in_turn(count)) if count > 1 else origin


def _count_copies(copy: Ints, settings: Settings) -> int:
    if copy.shape != settings.shape:
        raise InputError("copy must be a list as long as the others")
    count = int(_positions("copy", copy, range(_defaults.MAX_COPIES)).max()) + 1
    rounds = np.arange(len(copy))
    expected_copy = rounds % count
    first_of_shot = rounds - expected_copy
    wrong = (copy != expected_copy) | (settings != settings[first_of_shot])
    if wrong.any() or len(copy) % count != 0:
        raise InputError(
            f"round {int(wrong.argmax()) or len(copy)} breaks a shot: each has the copies 0 to "
            f"{count - 1} in turn, all in one setting"
        )
    return count


def _positions(name: str, values: Ints, allowed: Sequence[int]) -> Settings:
    """Where each of ``values`` stands in ``allowed``."""
    valid = np.isin(values, allowed)
    if not valid.all():
        first = int(valid.argmin())
        raise InputError(f"{name}[{first}] is {values[first]}, which is not in {allowed}")
    order = np.argsort(allowed)
    return np.asarray(order[np.searchsorted(allowed, values, sorter=order)], dtype=np.uint16)

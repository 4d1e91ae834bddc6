"""Shots and bits in the forms that other programs read."""

from collections.abc import Iterable, Iterator

import numpy as np

from qndm_qrng.records.csv_reader import COLUMNS, COPY
from qndm_qrng.records.record import ShotRecord
from qndm_qrng.theory.evolution import lambda_grid


def as_csv(shots: ShotRecord) -> Iterator[bytes]:
    betas = [*shots.design.beta_values, "leak"]
    copies = shots.origin.copy_count
    ends = [f",{copy}\n" for copy in range(copies)] if copies > 1 else ["\n"]
    starts = [f"{x:.6f},{basis}," for x in lambda_grid(shots.lambdas) for basis in "XY"]
    tails = [f"{d1},{beta}" for beta in betas for d1 in (0, 1)]
    rows = np.array(
        [[[f"{start}{tail}{end}".encode() for tail in tails] for start in starts] for end in ends],
        dtype=object,
    )
    yield (",".join([*COLUMNS, COPY] if copies > 1 else COLUMNS) + "\n").encode()
    for block in shots.blocks:
        yield b"".join(rows[np.arange(len(block)) % copies, block.settings, block.outcomes])


def as_symbols(shots: ShotRecord) -> Iterator[bytes]:
    """One byte per round, as NIST's ea_non_iid reads them."""
    return ((block.outcomes >> 1).tobytes() for block in shots.blocks)


def as_dieharder(chunks: Iterable[bytes], size: int, notice: str | None) -> Iterator[bytes]:
    """The text format of ``dieharder -g 202``. Every chunk but the last holds whole words."""
    yield f"# qndm-qrng. {notice or ''}\ntype: d\ncount: {size // 4}\nnumbit: 32\n".encode()
    for chunk in chunks:
        words = np.frombuffer(chunk, ">u4", count=len(chunk) // 4)
        yield "".join(f"{word}\n" for word in words.tolist()).encode()

"""A block cut into windows, with beta's probabilities fitted in each context.

A round's context is its copy, its window, its lambda, that copy's previous beta, and its
partner's beta in the same shot. docs/proofs.md shows why the fit bounds the entropy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qndm_qrng._common import Bytes, Floats, Ints
from qndm_qrng.analysis.health.periodic import Singles, deviations
from qndm_qrng.records.block import Block, Settings

WINDOW_SHOTS = 15_000

Marks = NDArray[np.bool_]


@dataclass(frozen=True)
class Windows:
    """A block's windows, one row each: those of all copies at one time, then at the next.

    A channel is one parity of the symbol's bits.

    Attributes:
        copies: How many rows share each time.
        settings: By ``[row, shot]``.
        outcomes: Likewise.
        contexts: A number for each round's context within its row, likewise.
        counts: Rounds by ``[row, lambda, symbol]``.
        surprisals: Minus log2 of the fitted chance of each round's symbol, by ``[row, shot]``.
        bits: Their sum by row, or that of a fit in other contexts if it is less.
        residuals: Each channel less its mean in the context, by ``[row, channel, shot]``.
        centred: Each channel less its mean at that lambda, likewise.
    """

    copies: int
    settings: Settings
    outcomes: Bytes
    contexts: NDArray[np.integer]
    counts: Ints
    surprisals: Floats
    bits: Floats
    residuals: Singles
    centred: Singles


def fit(
    block: Block,
    partners: Sequence[int | None],
    lambdas: int,
    symbols: int,
    finer: Marks | None = None,
) -> Windows:
    """Rows marked ``finer`` are fitted by quarters, which can only lower their bits.

    Each window leaves out its first shot, whose past may be in another block, and the longer
    ones their last. The block needs two shots.
    """
    copies = len(partners)
    shots = len(block) // copies
    count = -(-shots // WINDOW_SHOTS)
    size, starts = shots // count - 1, np.arange(count) * shots // count + 1

    def rows(by_shot: NDArray[np.generic], lag: int = 0) -> NDArray[np.uint16]:
        by_copy = np.roll(by_shot.reshape(shots, copies), lag, axis=0).T
        return np.concatenate([by_copy[:, start : start + size] for start in starts], dtype="u2")

    settings, outcomes = rows(block.settings), rows(block.outcomes).astype(np.uint8)
    values = np.asarray(outcomes >> 1, np.uint8)
    last, second, third = (rows(block.outcomes >> 1, lag) for lag in (1, 2, 3))
    beside = values.reshape(count, copies, size)[:, [partner or 0 for partner in partners]]
    beside[:, [partner is None for partner in partners]] = 0

    def tabulate(contexts: NDArray[np.integer], number: int) -> tuple[Ints, Ints]:
        """Each round's cell, and the rounds by ``[row, context, symbol]``."""
        if number > size:  # Most contexts are then empty.
            contexts, number = (
                np.array([np.unique(c, return_inverse=True)[1] for c in contexts]),
                size,
            )
        keys = np.arange(len(values))[:, None] * number + contexts
        keys *= symbols
        keys += values
        table = np.bincount(keys.ravel(), minlength=len(values) * number * symbols)
        return keys, table.reshape(len(values), number, symbols)

    contexts = ((settings >> 1).astype(np.int32) * symbols + last) * symbols + beside.reshape(
        -1, size
    )
    if finer is not None:
        contexts *= 4
        contexts += finer[:, None] * (np.arange(size) * 4 // size)
    keys, table = tabulate(contexts, lambdas * symbols**2 * (1 if finer is None else 4))
    # Caps for what the tests cannot see: the basis, and a function of the last three beta.
    by_setting = tabulate(settings, 2 * lambdas)[1]
    by_history = tabulate((last * symbols + second) * symbols + third, symbols**3)[1]
    places = (np.arange(len(values))[:, None] * lambdas + (settings >> 1)) * symbols + values
    tallies = np.bincount(places.ravel(), minlength=len(values) * lambdas * symbols)
    counts = tallies.reshape(-1, lambdas, symbols)
    fits = [(t * _surprisals(t)).sum(axis=(1, 2)) for t in (table, by_setting, by_history)]
    return Windows(
        copies=copies,
        settings=settings,
        outcomes=outcomes,
        contexts=contexts,
        counts=counts,
        surprisals=_surprisals(table).take(keys),
        bits=np.min(fits, axis=0),
        residuals=_deviations(keys, table),
        centred=_deviations(places, counts),
    )


def _surprisals(table: Ints) -> Floats:
    return np.asarray(np.log2(table.sum(axis=2, keepdims=True).clip(1) / table.clip(1)))


def _deviations(keys: Ints, table: Ints) -> Singles:
    cells = deviations(table.reshape(-1, table.shape[2]))
    return np.stack([channel.take(keys) for channel in cells], axis=1)

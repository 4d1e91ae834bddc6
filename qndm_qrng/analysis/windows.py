"""A block cut into windows, with beta's probabilities fitted in each context.

A round's context is its copy, its window, its lambda, that copy's previous beta, and its
partner's beta in the same shot. docs/proofs.md shows why the fit bounds the entropy.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qndm_qrng._common import Bytes, Floats, Ints
from qndm_qrng.analysis.periodic import Singles, parities
from qndm_qrng.records.batch import Batch, Settings

WINDOW_SHOTS = 15_000


@dataclass(frozen=True)
class Window:
    """The same shots of every copy. A channel is one parity of the symbol's bits.

    Attributes:
        settings: By shot.
        outcomes: By ``[copy, shot]``.
        counts: Rounds by ``[copy, lambda, symbol]``.
        chances: The fitted probability of each round's symbol, by ``[copy, shot]``.
        bits: Minus log2 of their product, by copy.
        residuals: Each channel less its mean in the context, by ``[copy, channel, shot]``.
        centred: Each channel less its mean at that lambda, likewise.
    """

    settings: Settings
    outcomes: Bytes
    counts: Ints
    chances: Singles
    bits: Floats
    residuals: Singles
    centred: Singles


def cut(
    batch: Batch, partners: Sequence[int | None], lambdas: int, symbols: int
) -> Iterator[Window]:
    """Equal windows, less the block's first shot, whose past is in another block."""
    copies = len(partners)
    outcomes = np.ascontiguousarray(batch.outcomes.reshape(-1, copies).T)
    settings, values = batch.settings[::copies], np.asarray(outcomes >> 1, np.uint8)
    # A row of zeros stands in for the partner of a copy that has none.
    beside = np.vstack([values, 0 * values[0]])[[-1 if p is None else p for p in partners]]
    count = -(-len(settings) // WINDOW_SHOTS)
    edges = (np.arange(count + 1) * len(settings) // count).clip(1).tolist()
    for start, stop in itertools.pairwise(edges):
        if start < stop:
            now = slice(start, stop)
            places = np.arange(copies)[:, None] * lambdas + (settings[now] >> 1)
            contexts = (places * symbols + values[:, start - 1 : stop - 1]) * symbols + beside[
                :, now
            ]
            if copies * lambdas * symbols**2 > contexts.size:  # Most contexts are then empty.
                contexts = np.unique(contexts, return_inverse=True)[1]
            keys, table = _tabulate(contexts, values[:, now], symbols, 0)
            place_keys, counts = _tabulate(places, values[:, now], symbols, copies * lambdas)
            fitted = table / table.sum(axis=1, keepdims=True).clip(1)
            yield Window(
                settings=settings[now],
                outcomes=outcomes[:, now],
                counts=counts.reshape(copies, lambdas, symbols),
                chances=fitted.astype(np.float32).take(keys),
                bits=np.log2(1 / fitted.clip(1e-300)).take(keys).sum(axis=1),
                residuals=_deviations(keys, table),
                centred=_deviations(place_keys, counts),
            )


def _tabulate(groups: Ints, values: Bytes, symbols: int, least: int) -> tuple[Ints, Ints]:
    """Each round's cell, and the rounds by ``[group, symbol]``."""
    keys = groups * symbols + values
    size = max(int(groups.max()) + 1, least) * symbols
    return keys, np.bincount(keys.ravel(), minlength=size).reshape(-1, symbols)


def _deviations(keys: Ints, table: Ints) -> Singles:
    channels = parities(table.shape[1] - 1)
    means = channels @ (table / table.sum(axis=1, keepdims=True).clip(1)).T
    cells = (channels[:, None, :] - means[:, :, None]).astype(np.float32)
    return np.stack([channel.take(keys) for channel in cells], axis=1)

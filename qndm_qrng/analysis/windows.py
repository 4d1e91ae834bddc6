"""A block cut into windows, with beta's probabilities fitted in each context.

A round's context is its copy, its window, its lambda, that copy's previous beta, and its
partner's beta in the same shot. docs/proofs.md shows why the fit bounds the entropy.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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
        surprisals: Minus log2 of the fitted chance of each round's symbol, by ``[copy, shot]``.
        residuals: Each channel less its mean in the context, by ``[copy, channel, shot]``.
        centred: Each channel less its mean at that lambda, likewise.
    """

    settings: Settings
    outcomes: Bytes
    counts: Ints
    surprisals: Floats
    residuals: Singles
    centred: Singles


class Cutter:
    """Cuts a block into equal windows, less its first shot, whose past is in another block."""

    def __init__(
        self, batch: Batch, partners: Sequence[int | None], lambdas: int, symbols: int
    ) -> None:
        self._lambdas, self._symbols = lambdas, symbols
        self._settings = batch.settings[:: len(partners)]
        self._outcomes = np.ascontiguousarray(batch.outcomes.reshape(-1, len(partners)).T)
        self._values = values = np.asarray(self._outcomes >> 1, np.uint8)
        # A row of zeros stands in for the partner of a copy that has none.
        beside = np.vstack([values, 0 * values[0]])[[-1 if p is None else p for p in partners]]
        self._past = np.roll(values, 1, axis=1).astype(np.uint16) * symbols + beside
        count = -(-len(self._settings) // WINDOW_SHOTS)
        edges = (np.arange(count + 1) * len(self._settings) // count).clip(1).tolist()
        self.spans = [slice(*ends) for ends in itertools.pairwise(edges) if ends[0] < ends[1]]

    def fit(self, span: slice, finer: NDArray[np.bool_] | None = None) -> Window:
        """The copies marked ``finer`` are fitted by quarters, which can only lower their bits."""
        values, symbols = self._values[:, span], self._symbols
        copies, size = values.shape
        places = np.arange(copies)[:, None] * self._lambdas + (self._settings[span] >> 1)
        contexts = places * symbols**2 + self._past[:, span]
        if finer is not None:
            contexts = contexts * 4 + finer[:, None] * (np.arange(size) * 4 // size)
        if self._lambdas * symbols**2 > size:  # Most contexts are then empty.
            contexts = np.unique(contexts, return_inverse=True)[1]
        keys, table = _tabulate(contexts, values, symbols, 0)
        place_keys, counts = _tabulate(places, values, symbols, copies * self._lambdas)
        surprisals = np.log2(table.sum(axis=1, keepdims=True).clip(1) / table.clip(1)).take(keys)
        return Window(
            settings=self._settings[span],
            outcomes=self._outcomes[:, span],
            counts=counts.reshape(copies, self._lambdas, symbols),
            surprisals=surprisals,
            residuals=_deviations(keys, table),
            centred=_deviations(place_keys, counts),
        )


def _tabulate(groups: Ints, values: Bytes, symbols: int, least: int) -> tuple[Ints, Ints]:
    """Each round's cell, and the rounds by ``[group, symbol]``."""
    keys = groups * symbols
    keys += values
    size = max(int(groups.max()) + 1, least) * symbols
    return keys, np.bincount(keys.ravel(), minlength=size).reshape(-1, symbols)


def _deviations(keys: Ints, table: Ints) -> Singles:
    channels = parities(table.shape[1] - 1)
    means = channels @ (table / table.sum(axis=1, keepdims=True).clip(1)).T
    cells = (channels[:, None, :] - means[:, :, None]).astype(np.float32)
    rows = np.empty((len(keys), len(channels), keys.shape[1]), np.float32)
    for copy, channel in np.ndindex(rows.shape[:2]):
        cells[channel].take(keys[copy], out=rows[copy, channel], mode="clip")
    return rows

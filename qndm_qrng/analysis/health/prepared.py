"""A block in the forms that the health tests read it in."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qndm_qrng._common import Bytes, Floats, Ints
from qndm_qrng.records.block import Block

# Indices along an axis called ``detector``. D2 shows beta.
BETA, D1 = 0, 1
DETECTOR_NAMES = {BETA: "beta", D1: "D1"}


def detector_values(outcomes: Bytes, detector: int) -> Bytes:
    """The symbol of beta, or the D1 bit, of each outcome ``2 symbol + d1``."""
    if detector == BETA:
        return np.asarray(outcomes >> 1, np.uint8)
    return np.asarray(outcomes & 1, np.uint8)


@dataclass(frozen=True)
class PreparedBlock:
    """A block, prepared once for all the tests.

    Attributes:
        taken: The rounds in the order taken.
        grouped: The rounds one setting after another. If they were taken so, this is `taken`.
        counts: Rounds by ``[setting, symbol, d1]``.
        ceilings: By ``[detector, setting]``, the highest chance of any one value on a working
            device.
    """

    taken: Block
    grouped: Block
    counts: Ints
    ceilings: Floats

    @property
    def is_interleaved(self) -> bool:
        """Whether the order taken differs from the order by setting."""
        return self.taken is not self.grouped

    @property
    def orders(self) -> list[Block]:
        """The block in each of its distinct orders."""
        return [self.taken, self.grouped] if self.is_interleaved else [self.taken]

    @property
    def rounds_by_setting(self) -> Ints:
        return np.asarray(self.counts.sum(axis=(1, 2)))

    def top_frequencies(self, detector: int) -> Floats:
        """By setting, the share of its rounds that show the detector's commonest value."""
        counts = self.counts.sum(axis=2) if detector == BETA else self.counts.sum(axis=1)
        return np.asarray(counts.max(axis=1) / counts.sum(axis=1).clip(1))

    def by_setting(self, detector: int) -> Iterator[tuple[int, Bytes, float]]:
        """Each setting, the detector's values in it, and a bound p on the chance of any value.

        p is the smaller of the top frequency and the ceiling. A setting is skipped if it is empty
        or p is 1, since no order is then unlikely.
        """
        values = detector_values(self.grouped.outcomes, detector)
        edges = np.append(0, self.rounds_by_setting.cumsum())
        chances = np.minimum(self.top_frequencies(detector), self.ceilings[detector])
        for setting, chance in enumerate(chances.tolist()):
            if 0 < chance < 1:
                yield setting, values[edges[setting] : edges[setting + 1]], chance

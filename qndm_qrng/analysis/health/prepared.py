"""A block in the forms that the health tests read it in."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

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

    @cached_property
    def rounds_by_setting(self) -> Ints:
        return np.asarray(self.counts.sum(axis=(1, 2)))

    @cached_property
    def spans(self) -> list[tuple[int, int]]:
        """By setting, where its rounds start and stop in `grouped`."""
        return list(pairwise([0, *self.rounds_by_setting.cumsum().tolist()]))

    def top_frequencies(self, detector: int) -> Floats:
        """By setting, the share of its rounds that show the detector's commonest value."""
        counts = self.counts.sum(axis=2) if detector == BETA else self.counts.sum(axis=1)
        return np.asarray(counts.max(axis=1) / counts.sum(axis=1).clip(1))

    def chances(self, detector: int) -> Floats:
        """By setting, a bound p on the chance of any one value of the detector.

        p is the smaller of the ceiling and the top frequency, which is a bound too: given the
        counts, rounds are drawn without replacement. In an empty setting p is 1.
        """
        chances = np.minimum(self.top_frequencies(detector), self.ceilings[detector])
        return np.where(self.rounds_by_setting, chances, 1.0)

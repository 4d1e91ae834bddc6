"""Whether settings that are declared random plainly are not. Passing proves nothing."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft
from scipy.special import chdtr, chdtrc

from qndm_qrng._common import Ints
from qndm_qrng.errors import InputError
from qndm_qrng.records.block import Block

_LEVEL = 1e-12  # For each test of each block.
_LEAST_PER_CELL = 10  # Below this, chi-squared is too rough a guide.


def check_random(blocks: Sequence[Block], lambdas: int, copies: int) -> None:
    count, totals = 2 * lambdas, np.zeros(2 * lambdas, dtype=np.int64)
    faults: list[str] = []
    for block in blocks:
        settings = block.settings[::copies].astype(np.int64)
        totals += np.bincount(settings, minlength=count)
        if faults := list(_faults(settings, count)):
            break
    for fault in (*faults, *_uneven("settings", totals)):
        raise InputError(
            f"the schedule is declared random, but {fault}; each round's lambda and basis "
            "must be drawn afresh, uniformly and independently"
        )


def _uneven(what: str, tallies: Ints) -> Iterator[str]:
    if tallies.mean() >= _LEAST_PER_CELL:
        statistic = tallies.var() * len(tallies) / tallies.mean()
        if chdtrc(len(tallies) - 1, statistic) < _LEVEL:
            yield f"some {what} are far commoner than others"
        if chdtr(len(tallies) - 1, statistic) < _LEVEL:
            yield f"the {what} are too evenly balanced, as in a shuffled or cycled list"


def _faults(settings: Ints, count: int) -> Iterator[str]:
    size = len(settings)
    yield from _uneven("settings", np.bincount(settings, minlength=count))
    steps = np.bincount(np.diff(settings) % count, minlength=count)
    yield from _uneven("steps between settings", steps)
    # A list that is played twice shows as a correlation at one lag.
    length = fft.next_fast_len(2 * size)
    reach = np.sqrt(4 * np.arange(size - 1, 0, -1) * math.log(4 * size / _LEVEL)) + 1
    for harmonic in (1, count // 2):
        spectrum = fft.fft(np.exp(2j * np.pi * harmonic * settings / count), length)
        sums = abs(fft.ifft(spectrum * spectrum.conj())[1:size])
        if (sums > reach).any():
            yield f"settings depend on those {int((sums > reach).argmax()) + 1:,} rounds before"

"""Whether settings plainly did not follow the schedule that is declared. Passing proves nothing.

docs/proofs.md, "semi-device-independent", shows what a random schedule is needed for. The checks
of the schedule spot-check are in `spot_check_faults`.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.special import chdtr, chdtrc

from qndm_qrng._common import Ints
from qndm_qrng.analysis import spot_check_faults
from qndm_qrng.records.block import Block
from qndm_qrng.records.record import ShotRecord

_FALSE_ALARM = 1e-12  # For each test of each block.
_LEAST_MEAN_COUNT = 10  # Below this, chi-squared is too rough a guide.


def declared_fault(record: ShotRecord, schedule: str) -> str | None:
    """Why shots from elsewhere cannot have been taken by this schedule, if that shows."""
    origin = record.origin
    if schedule in {"fixed", origin.drawn_schedule}:
        return None
    if schedule == "random":
        fault = _first_fault(record.blocks, 2 * record.lambdas, origin.copy_count)
        rule = "each round's lambda and basis must be drawn afresh, uniformly and independently"
    else:
        fault = spot_check_faults.first_fault(record.blocks, record.lambdas)
        rule = (
            "the basis must alternate, and each round's lambda must be drawn afresh and "
            "independently, with the chances that docs/lab-data.md gives"
        )
    return None if fault is None else f"the schedule is declared {schedule}, but {fault}; {rule}"


def _first_fault(blocks: Sequence[Block], setting_count: int, copies: int) -> str | None:
    """Test each block, and then the counts of all together."""
    totals = np.zeros(setting_count, dtype=np.int64)
    for block in blocks:
        settings = block.settings[::copies].astype(np.int64)  # The copies of a shot share one.
        counts = np.bincount(settings, minlength=setting_count)
        # Between uniform, independent settings, the steps are uniform too.
        step_counts = np.bincount(np.diff(settings) % setting_count, minlength=setting_count)
        fault = (
            _uniformity_fault("settings", counts)
            or _uniformity_fault("steps between settings", step_counts)
            or _correlation_fault(settings, setting_count)
        )
        if fault is not None:
            return fault
        totals += counts
    return _uniformity_fault("settings", totals)


def _uniformity_fault(what: str, counts: Ints) -> str | None:
    """Pearson's test that k counts come from uniform draws, in both tails.

    ``sum (count - mean)^2 / mean`` is then about chi-squared, with k - 1 degrees of freedom.
    """
    if counts.mean() < _LEAST_MEAN_COUNT:
        return None
    statistic = counts.var() * len(counts) / counts.mean()
    degrees = len(counts) - 1
    if chdtrc(degrees, statistic) < _FALSE_ALARM:
        return f"some {what} are far commoner than others"
    if chdtr(degrees, statistic) < _FALSE_ALARM:
        return f"the {what} are too evenly balanced, as in a shuffled or cycled list"
    return None


def _correlation_fault(settings: Ints, setting_count: int) -> str | None:
    """A correlation at any one lag, as when a list is played twice.

    Each setting becomes a phase ``z = exp(2 pi i harmonic setting / setting_count)``. The first
    harmonic follows lambda, and the highest the basis. By Azuma's inequality for the real and the
    imaginary part, a sum of n terms ``z[t + lag] conj(z[t])`` passes ``sqrt(4 n x)`` in modulus
    with probability ``4 exp(-x)`` at most.
    """
    shots = len(settings)
    terms = np.arange(shots - 1, 0, -1)  # By lag from 1.
    # The added 1 covers the transform's rounding.
    limits = np.sqrt(4 * terms * math.log(4 * shots / _FALSE_ALARM)) + 1
    length = fft.next_fast_len(2 * shots)
    for harmonic in (1, setting_count // 2):
        spectrum = fft.fft(np.exp(2j * np.pi * harmonic * settings / setting_count), length)
        correlations = abs(fft.ifft(spectrum * spectrum.conj())[1:shots])
        beyond = np.flatnonzero(correlations > limits)
        if len(beyond) > 0:
            return f"settings depend on those {int(beyond[0]) + 1:,} rounds before"
    return None

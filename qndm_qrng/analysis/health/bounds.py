"""The tail bounds from which the health tests take their thresholds. All hold at any size.

False-alarm probabilities are tiny, so they travel as logarithms: ``alarm_nats`` is
``-ln(probability)``. A test that looks in k places gives each 1/k of its probability, and so
adds ``ln(k)``. docs/health-tests.md, "False alarms", says which test uses which bound.
"""

import numpy as np
from scipy.special import rel_entr

from qndm_qrng._common import Bools, Floats, Ints


def too_many(hits: Ints | int, trials: int, chance: Floats | float, alarm_nats: float) -> Bools:
    """Whether trials of this chance give so many hits with probability below exp(-alarm_nats).

    For a share q = hits / trials above p = chance, Chernoff's bound on that probability is
    ``exp(-trials D)``, with ``D = q ln(q / p) + (1 - q) ln((1 - q) / (1 - p))``. Arrays are
    judged element by element.
    """
    share = hits / trials
    divergence = rel_entr(share, chance) + rel_entr(1 - share, 1 - chance)
    return np.asarray((share > chance) & (trials * divergence > alarm_nats))


def hypergeometric_moments(marked: Floats, drawn: Floats, total: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of the number of marked items in a draw without replacement.

    With K of N items marked and n drawn, the mean is ``K n / N`` and the variance is
    ``mean (N - K) (N - n) / (N (N - 1))``. The three arrays broadcast together.
    """
    mean = marked * drawn / total.clip(1)
    variance = mean * (total - marked) * (total - drawn) / (total * (total - 1)).clip(1)
    return mean, variance


def bernstein_nats(excess: Floats, variance: Floats) -> Floats:
    """-ln of Bernstein's bound on one tail of a sum of independent coins, element by element.

    For a sum that is ``excess`` away from its mean, this is
    ``excess^2 / (2 variance + 2 |excess| / 3)``. A hypergeometric count is such a sum.
    """
    # The last term turns 0 / 0 into 0.
    return np.asarray(excess**2 / (2 * variance + 2 * abs(excess) / 3 + 1e-300))


def chance_energy(dimensions: Floats | int, alarm_nats: float) -> Floats:
    """The most energy that chance puts into so many dimensions, but for exp(-alarm_nats).

    Take independent bits less their means, and project them on d dimensions. The *energy* is the
    squared length of the projection. A bit is sub-Gaussian with variance 1/4, so with
    x = alarm_nats the bound of Hsu, Kakade and Zhang (arXiv:1110.2842) is
    ``(d + 2 sqrt(d x) + 2 x) / 4``. Subtracting observed means instead of the true ones is a
    projection too, so the bound still holds.
    """
    return np.asarray((dimensions + 2 * np.sqrt(dimensions * alarm_nats) + 2 * alarm_nats) / 4)

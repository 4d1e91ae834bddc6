"""What each schedule spends on each lambda, and how much randomness that takes."""

import math

import numpy as np

from qndm_qrng._common import Floats
from qndm_qrng.theory import spot_check


def relative_rounds(schedule: str, lambdas: int) -> Floats:
    """The rounds that each lambda can expect, in units of K. Their mean is 1."""
    if schedule == "spot-check":
        return lambdas * spot_check.lambda_chances(lambdas)
    return np.ones(lambdas)


def setting_entropy(schedule: str, lambdas: int) -> float:
    """The Shannon entropy of one shot's setting, in bits.

    Under spot-check it is ``-sum mu log2 mu`` over the chances mu of lambda, since the basis is
    not drawn.
    """
    if schedule == "spot-check":
        chances = spot_check.lambda_chances(lambdas)
        return float(-chances @ np.log2(chances))
    return math.log2(2 * lambdas) if schedule == "random" else 0.0

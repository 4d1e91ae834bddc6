"""The schedule ``spot-check``: nearly every round generates bits, and a few random ones test.

Each round's lambda is drawn afresh. The basis is X in a block's first round and then alternates,
so it costs no randomness. A round's class follows from its lambda alone: it *generates* if
cos(2 lambda) is 0, and it *tests* if cos(2 lambda) is 1 or -1, the two *ends* of the fringe.
"""

from typing import NamedTuple

import numpy as np

from qndm_qrng._common import Bools, Floats
from qndm_qrng.errors import InputError

CHECK_RATE = 1 / 32
LEAST_LAMBDAS = 16


class RoundClasses(NamedTuple):
    """Masks by lambda. A lambda in none of them serves only D1's witness and the figures.

    Attributes:
        generating: Where cos(2 lambda) is 0.
        near_end: Where it is 1, as at lambda = 0.
        far_end: Where it is -1, as at lambda = pi / 2.
    """

    generating: Bools
    near_end: Bools
    far_end: Bools


def check_grid(lambdas: int) -> None:
    if lambdas % 8 or lambdas < LEAST_LAMBDAS:
        raise InputError(
            f"the schedule spot-check needs pi/4 on the grid of lambda, so L must be a multiple "
            f"of 8, and at least {LEAST_LAMBDAS}, not {lambdas}; use 24"
        )


def lambda_chances(lambdas: int) -> Floats:
    """The chance mu of each lambda in any one round, by lambda.

    With the check rate gamma, pi / 4 has ``1 - gamma``, and 0 and pi / 2 have ``3 gamma / 8`` each.
    The last ``gamma / 4`` is spread evenly over the whole grid.
    """
    check_grid(lambdas)
    chances = np.full(lambdas, CHECK_RATE / 4 / lambdas)
    chances[lambdas // 8] += 1 - CHECK_RATE
    chances[[0, lambdas // 4]] += 3 * CHECK_RATE / 8
    return chances


def round_classes(lambdas: int) -> RoundClasses:
    check_grid(lambdas)
    eighth = lambdas // 8  # The index of pi / 4.
    place = np.arange(lambdas) % (4 * eighth)  # cos(2 lambda) has the period pi.
    return RoundClasses(
        generating=(place == eighth) | (place == 3 * eighth),
        near_end=place == 0,
        far_end=place == 2 * eighth,
    )

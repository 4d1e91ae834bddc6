"""The schedule ``spot-check``: nearly every round generates bits, and a few random ones test.

Each round's lambda is drawn afresh. The basis is X in a block's first round and then alternates,
so it costs no randomness. A round's class follows from its lambda alone: it *generates* if
cos(2 lambda) is 0, and it *tests* if cos(2 lambda) is 1 or -1, the two *ends* of the fringe.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qndm_qrng._common import Bools, Bytes, Floats, Settings
from qndm_qrng.errors import InputError
from qndm_qrng.schedules import base, spot_check_faults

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


class SpotCheck(base.DrawnSchedule):
    name = "spot-check"
    is_uniform = False
    default_lambdas = 24
    lambdas_step = 8
    rule = (
        "the basis must alternate, and each round's lambda must be drawn afresh and "
        "independently, with the chances that docs/input-formats.md gives"
    )

    def check(self, lambdas: int, copies: int | str) -> None:
        if copies != 1:
            raise InputError(
                "the schedule spot-check covers one copy only, since copies that share a lambda "
                "can together tell a test from a generating round; use one copy, or the trust "
                "model hardware with another schedule"
            )
        _check_grid(lambdas)

    def relative_rounds(self, lambdas: int) -> Floats:
        return lambdas * lambda_chances(lambdas)

    def entropy(self, lambdas: int) -> float:
        """``-sum mu log2 mu`` over the chances mu of lambda, since the basis is not drawn."""
        chances = lambda_chances(lambdas)
        return float(-chances @ np.log2(chances))

    def live_settings(self, lambdas: int, shots: int) -> Iterator[int]:
        """Every chance is a whole multiple of ``gamma / (8 L)``, so tickets give it exactly."""
        counts = np.rint(lambda_chances(lambdas) * 8 * lambdas / CHECK_RATE).astype(int)
        tickets = np.arange(lambdas).repeat(counts).tolist()
        for place, index in enumerate(base.live_draws(tickets, shots * lambdas)):
            yield 2 * index + place % 2

    def simulate(
        self, lambdas: int, shots: int, seed: np.random.SeedSequence, sample: base.Sample
    ) -> tuple[Settings, Bytes]:
        """Sample every round at the usual lambda, and then replace the few that drew another.

        Lambdas of equal chance need about equally many shots, so they share a call.
        """
        choosing, measuring = seed.spawn(2)
        chances = lambda_chances(lambdas)
        usual = int(chances.argmax())
        # This inverts the cumulative chances, but searches only where the answer is not the usual.
        uniform, edges = np.random.default_rng(choosing).random(shots), chances.cumsum()
        edges /= edges[-1]
        checks = np.flatnonzero((uniform < edges[usual - 1]) | (uniform >= edges[usual]))
        drawn = np.searchsorted(edges, uniform[checks], side="right")
        settings = np.full(shots, 2 * usual, dtype=np.uint16)
        settings[checks] = 2 * drawn
        settings[1::2] += 1  # Every second round has the basis Y.

        grid = sample(shots // 2, measuring.spawn(1)[0], 2 * usual + np.arange(2))
        outcomes = np.hstack(list(grid)).reshape(shots, 1)
        for chance in np.unique(chances[drawn]):
            places = checks[chances[drawn] == chance]
            alike = np.flatnonzero(chances.repeat(2) == chance)
            (own_seed,) = measuring.spawn(1)
            outcomes[places] = base.outcomes_in_turn(settings[places], alike, own_seed, sample)
        return settings, outcomes

    def first_fault(self, blocks: Iterable[Settings], block_count: int, lambdas: int) -> str | None:
        kinds = spot_check_faults.kinds_of_round(lambda_chances(lambdas), *round_classes(lambdas))
        return spot_check_faults.first_fault(blocks, block_count, kinds)


SCHEDULE = SpotCheck()


def _check_grid(lambdas: int) -> None:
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
    _check_grid(lambdas)
    chances = np.full(lambdas, CHECK_RATE / 4 / lambdas)
    chances[lambdas // 8] += 1 - CHECK_RATE
    chances[[0, lambdas // 4]] += 3 * CHECK_RATE / 8
    return chances


def round_classes(lambdas: int) -> RoundClasses:
    _check_grid(lambdas)
    eighth = lambdas // 8  # The index of pi / 4.
    place = np.arange(lambdas) % (4 * eighth)  # cos(2 lambda) has the period pi.
    return RoundClasses(
        generating=(place == eighth) | (place == 3 * eighth),
        near_end=place == 0,
        far_end=place == 2 * eighth,
    )

"""A test for rounds that echo earlier ones. `order` states the null hypothesis.

A *step* is the sign of the difference between two consecutive outcomes of one setting. Swapping
the two rounds flips it, so +1 and -1 are equally likely, whatever the probabilities are. Steps
that share no round are independent. See docs/health-tests.md, "False alarms".
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qndm_qrng._common import Floats
from qndm_qrng._convolution import transform_for
from qndm_qrng.analysis.health.prepared import PreparedBlock
from qndm_qrng.records.block import Block

# This covers the rounding of a single-precision transform many times over.
_ROUNDING = 0.5


def shifted_copy(prepared: PreparedBlock, alarm_nats: float) -> str | None:
    """Rounds that echo earlier ones, exactly or not, at any one lag within or across settings.

    At each lag it sums the products of steps that far apart. By Azuma's inequality a sum of n
    such products exceeds ``sqrt(2 n x)`` with probability ``exp(-x)`` at most.
    """
    steps = _steps(prepared.grouped)
    even_steps, rounds = len(steps) // 2, len(prepared.grouped)
    if even_steps < 2:
        return None
    alarm_nats += math.log(_lag_places(prepared))

    index = _largest_beyond_chance(_correlations_by_setting(steps), even_steps, alarm_nats)
    if index is not None:
        parity, shift = divmod(index, even_steps - 1)
        lag = 2 * (shift + 1) + parity
        return f"rounds echo those {lag:,} places earlier, taking settings in turn"

    if prepared.is_interleaved:
        # A step has two rounds, each with two neighbours at one lag: four times the variance.
        correlations = _correlations_as_taken(prepared.taken, steps)
        index = _largest_beyond_chance(correlations, rounds, 4 * alarm_nats)
        if index is not None:
            return f"rounds echo those {index + 1:,} places earlier, in the order taken"
    return None


def echo_shows(prepared: PreparedBlock, alarm_nats: float) -> bool:
    """Whether outcomes that alternate would fail `shifted_copy`, at a lag of 2."""
    rounds = prepared.rounds_by_setting
    alarm_nats += math.log(_lag_places(prepared))
    products = (rounds.sum() - 1) // 2 - 1
    # A setting that ends inside a step makes that step 0, and with it two products.
    broken_steps = np.count_nonzero(rounds[rounds > 0].cumsum()[:-1] % 2)
    correlation = products - 2 * broken_steps - 1
    return bool(correlation > 0 and correlation**2 > 2 * products * alarm_nats)


def _lag_places(prepared: PreparedBlock) -> int:
    return 2 * len(prepared.orders) * len(prepared.taken)  # Two tails, in each order, at each lag.


def _steps(grouped: Block) -> NDArray[np.int8]:
    """``sign(outcome[t + 1] - outcome[t])`` for each t, or 0 where the setting changes."""
    outcomes = grouped.outcomes.view(np.int8)
    steps: NDArray[np.int8] = np.sign(outcomes[1:] - outcomes[:-1])
    steps[grouped.settings[1:] != grouped.settings[:-1]] = 0
    return steps


def _correlations_by_setting(steps: NDArray[np.int8]) -> Floats:
    """``sum_t steps[2 t] steps[2 t + lag]`` by ``[parity, k - 1]``, for lag = 2 k + parity >= 2.

    Only even steps start a product, since those share no round with each other.
    """
    size = len(steps) // 2
    transform = transform_for(2 * size, np.float32)
    even = transform.forward(steps[0 : 2 * size : 2])
    odd = transform.forward(steps[1 : 2 * size : 2])
    earlier = even.conj()
    even *= earlier
    odd *= earlier
    return np.array([transform.inverse(product)[1:size] for product in (even, odd)])


def _correlations_as_taken(taken: Block, steps: NDArray[np.int8]) -> Floats:
    """``sum_t signs[t] signs[t + lag]`` in the order taken, by lag from 1.

    Each even step gives its sign to its second round, and the opposite sign to its first.
    """
    rounds, even_steps = len(taken), steps[::2]
    places = np.argsort(taken.settings, kind="stable")  # Where each grouped round was taken.
    first, second = places[: rounds // 2 * 2].reshape(-1, 2).T
    signs = np.zeros(rounds, dtype=np.int8)
    signs[first], signs[second] = -even_steps, even_steps
    transform = transform_for(2 * rounds, np.float32)
    spectrum = transform.forward(signs)
    correlations = transform.inverse(spectrum * spectrum.conj())[1:rounds]
    # The two rounds of one step always give -1. That is no evidence, so it is taken back.
    within_steps = np.bincount(abs(second - first), weights=abs(even_steps), minlength=rounds)
    return np.asarray(correlations + within_steps[1:])


def _largest_beyond_chance(correlations: Floats, length: int, alarm_nats: float) -> int | None:
    """The flat index of the largest correlation that Azuma's inequality rules out, if any.

    The last axis runs over the shifts 1 to ``length - 1`` of a series of that length.
    """
    sizes = abs(correlations)
    beyond = sizes > _azuma_scales(length) * math.sqrt(alarm_nats) + _ROUNDING
    return int(np.where(beyond, sizes, 0).argmax()) if beyond.any() else None


@lru_cache(maxsize=4)
def _azuma_scales(length: int) -> Floats:
    """``sqrt(2 n)`` by shift from 1, where a shift leaves n = length - shift products."""
    return np.sqrt(2 * np.arange(length - 1, 0, -1, dtype=np.float32))

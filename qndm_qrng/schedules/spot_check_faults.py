"""Signs that settings were not drawn by the schedule ``spot-check``. Passing proves nothing.

If they were, each round is a test with the same chance p, independently of all others, and each
test's end is a fair coin. Every check below then finds a fault with a probability of ``level`` at
most, for any number of rounds: none rests on an approximation.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import bdtr, bdtrc, rel_entr

from qndm_qrng._common import Bools, Floats, Ints, Settings
from qndm_qrng.schedules.base import lagged_sums

FALSE_ALARM = 1e-9  # For a whole record.
_CHECKS_PER_BLOCK = 5
_CHECKS_OF_THE_WHOLE = 2
_SHORTEST_WINDOW = 32  # It holds about one test.


class _Kind(NamedTuple):
    """Rounds that are counted together: their name, their lambdas as a mask, and their chance."""

    name: str
    lambdas: Bools
    chance: float


def kinds_of_round(
    chances: Floats, generating: Bools, near_end: Bools, far_end: Bools
) -> list[_Kind]:
    """All four arguments are by lambda. The tests come first, and then those of each end."""
    masks = {
        "are tests": near_end | far_end,
        "test the end lambda = 0": near_end,
        "test the end lambda = pi/2": far_end,
        "generate": generating,
        "neither test nor generate": ~(generating | near_end | far_end),
    }
    return [_Kind(name, mask, float(chances[mask].sum())) for name, mask in masks.items()]


def first_fault(blocks: Iterable[Settings], block_count: int, kinds: Sequence[_Kind]) -> str | None:
    """What is wrong with the first block that fails a check, or else with all of them together."""
    level = FALSE_ALARM / (_CHECKS_PER_BLOCK * block_count + _CHECKS_OF_THE_WHOLE)
    tests, near_end, far_end, *_ = kinds
    end_of_lambda = far_end.lambdas.astype(np.int64) - near_end.lambdas
    lambdas, test_chance = len(end_of_lambda), tests.chance

    totals, places, start = np.zeros((lambdas, 2), dtype=np.int64), [], 0
    for settings in blocks:
        counts = np.bincount(settings, minlength=2 * lambdas).reshape(lambdas, 2)
        ends = end_of_lambda[settings >> 1]
        is_test = ends != 0
        fault = (
            _basis_fault(settings & 1 == 1, start)
            or _count_fault(counts, kinds, level)
            or _period_fault(is_test, test_chance, level)
            or _crowding_fault(is_test, test_chance, level)
            or _spacing_fault(is_test, test_chance, level)
            or _end_fault(ends, level)
        )
        if fault is not None:
            return f"in rounds {start + 1:,} to {start + len(settings):,}, {fault}"
        totals += counts
        places.append(start + np.flatnonzero(is_test))
        start += len(settings)
    return _count_fault(totals, kinds, level) or _replay_fault(
        np.concatenate(places), start, test_chance, level
    )


def _is_unlikely(count: int, trials: int, chance: float, level: float) -> bool:
    """Whether ``count`` is in a tail of the binomial. The two tails hold ``level`` at most."""
    at_most = bdtr(count, trials, chance)
    at_least = bdtrc(count - 1, trials, chance) if count > 0 else 1.0
    return bool(min(at_most, at_least) < level / 2)


def _basis_fault(is_y: Bools, start: int) -> str | None:
    """A file is cut into blocks at any round, so a block may begin with either basis."""
    repeats = np.flatnonzero(is_y[1:] == is_y[:-1])
    if len(repeats) == 0:
        return None
    number = start + int(repeats[0]) + 2
    return f"the basis does not alternate: round {number:,} has that of the round before"


def _count_fault(counts: Ints, kinds: Sequence[_Kind], level: float) -> str | None:
    """The count of each kind is binomial. ``counts`` is by ``[lambda, basis]``.

    The device knows each round's basis, so the counts must also be right in each basis alone.
    """
    groups = {"rounds": counts.sum(axis=1), "X rounds": counts[:, 0], "Y rounds": counts[:, 1]}
    for group, by_lambda in groups.items():
        rounds = int(by_lambda.sum())
        for kind in kinds:
            count = int(by_lambda[kind.lambdas].sum())
            if _is_unlikely(count, rounds, kind.chance, level / (len(groups) * len(kinds))):
                expected = rounds * kind.chance
                return f"{count:,} of {rounds:,} {group} {kind.name}, and not about {expected:,.0f}"
    return None


def _period_fault(is_test: Bools, chance: float, level: float) -> str | None:
    """Too many pairs of tests at one lag.

    The m pairs of rounds at a lag form two sets, in each of which no two share a round. So by
    Hölder's inequality and Chernoff's bound, a share s > p^2 of them are pairs of tests with
    probability ``exp(-m D(s || p^2) / 2)`` at most, where D is the relative entropy.
    """
    pairs = np.arange(len(is_test) - 1, 0, -1)  # By lag from 1.
    share = np.maximum(lagged_sums(is_test.astype(int)) / pairs, chance**2)
    surprise = pairs / 2 * (rel_entr(share, chance**2) + rel_entr(1 - share, 1 - chance**2))
    if not np.any(surprise > math.log(len(is_test) / level)):
        return None
    return (
        f"far too many tests come {int(surprise.argmax()) + 1:,} round(s) after another, as if "
        "they were periodic, bunched or from a list that is played again"
    )


def _window_counts(is_test: Bools) -> dict[int, Ints]:
    """For windows of 32, 64, 128... rounds, the number of tests in each, by its first round."""
    so_far = np.concatenate([[0], np.cumsum(is_test, dtype=np.int32)])
    doublings = (len(is_test) // _SHORTEST_WINDOW).bit_length()
    widths = [_SHORTEST_WINDOW * 2**doubling for doubling in range(doublings)]
    return {width: so_far[width:] - so_far[:-width] for width in widths}


def _crowding_fault(is_test: Bools, chance: float, level: float) -> str | None:
    """Any one window with far too few tests or far too many. Each window's count is binomial."""
    by_width = _window_counts(is_test)
    for width, counts in by_width.items():
        for count in (int(counts.min()), int(counts.max())):
            if _is_unlikely(count, width, chance, level / (len(by_width) * len(counts))):
                return (
                    f"the tests are bunched: a stretch of {width:,} rounds has {count:,}, and not "
                    f"about {width * chance:,.0f}"
                )
    return None


def _spacing_fault(is_test: Bools, chance: float, level: float) -> str | None:
    """Counts of tests that vary too little from window to window, or too much.

    A window is *typical* if its count is within 0.7 standard deviations of the mean, as about half
    are. Among windows that do not overlap, the number of typical ones is binomial.
    """
    by_width = _window_counts(is_test)
    for width, overlapping in by_width.items():
        counts = overlapping[::width]
        mean, reach = width * chance, 0.7 * math.sqrt(width * chance * (1 - chance))
        least, most = math.ceil(mean - reach), math.floor(mean + reach)
        typical_chance = float(bdtr(most, width, chance) - bdtr(least - 1, width, chance))
        typical = int(np.count_nonzero((least <= counts) & (counts <= most)))
        if _is_unlikely(typical, len(counts), typical_chance, level / len(by_width)):
            if typical > len(counts) * typical_chance:
                return f"the tests are spread too evenly over stretches of {width:,} rounds"
            return f"the tests are bunched, in stretches of about {width:,} rounds"
    return None


def _end_fault(ends: Ints, level: float) -> str | None:
    """An end that follows from an earlier one. ``ends`` is 1 or -1 in a test, and else 0.

    A device that knows the next test's end wins it with a constant answer. Wherever the tests are,
    the m products of ends at one lag are independent fair signs. By Hoeffding's inequality their
    sum passes ``sqrt(2 m x)`` in modulus with probability ``2 exp(-x)`` at most.
    """
    sequences = {"test(s)": ends[ends != 0], "round(s)": ends}
    exponent = math.log(2 * len(sequences) * len(ends) / level)
    for unit, signs in sequences.items():
        beyond = abs(lagged_sums(signs)) > np.sqrt(2 * lagged_sums(abs(signs)) * exponent)
        if beyond.any():
            lag = int(beyond.argmax()) + 1
            return f"the end that a test takes depends on that of the test {lag:,} {unit} before"
    return None


def _replay_fault(places: Ints, rounds: int, chance: float, level: float) -> str | None:
    """The same g gaps between tests twice, however far apart. ``places`` has the tests' rounds.

    A gap has any given length with probability p at most. So two runs of g gaps agree with
    probability ``p^g`` at most, even if they overlap, and there are fewer than ``rounds^2`` pairs.
    """
    length = math.ceil(math.log(rounds**2 / level) / -math.log(chance))
    if len(places) <= length:
        return None
    # The blocks have passed the check of crowding, so every gap fits in 16 bits.
    gaps = np.diff(places).astype(np.uint16)
    runs = np.ascontiguousarray(sliding_window_view(gaps, length)).view(f"V{2 * length}").ravel()
    _, firsts, which = np.unique(runs, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(firsts[which] != np.arange(len(runs)))
    if len(repeats) == 0:
        return None
    later, earlier = places[repeats[0]] + 1, places[firsts[which[repeats[0]]]] + 1
    return (
        f"the tests from round {later:,} on are spaced exactly like those from round {earlier:,}, "
        "as in a list that is played again"
    )

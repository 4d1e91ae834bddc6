"""A test for dependence on the context that changes within a window.

The rounds of each context are cut into *cells* of consecutive visits. If the context's chances
change, its cells disagree. A symbol is read as a series of coins: its lowest bit, then the next
bit given that one, and so on. docs/health-tests.md derives the level.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis.health.windows import Marks, Windows

# Visits in a cell, and stretches of the window that are judged apart. Small cells see fast
# changes, large ones weak changes, and stretches brief ones. Each size divides the next.
_SCALES = ((8, 16), (8, 1), (32, 1), (128, 1), (512, 1))
# A refit leaves few visits in a context. These cells are too slow to cut for every block.
_FINER_SCALES = ((2, 1), (4, 16), (4, 1))
# The rare side of a nearly certain coin would otherwise raise false alarms.
_LEAST_VARIANCE = 0.05


class _Cells(NamedTuple):
    """The cells of all windows, those of one context in a row.

    Attributes:
        row: The window of each cell.
        shot: Where in the window it begins.
        lambda_index: Its lambda.
        visit: How many rounds its context had before it.
        tosses: How often each coin was tossed, by ``[coin, cell]``.
        ones: How often it showed 1, likewise.
    """

    row: Ints
    shot: Ints
    lambda_index: Ints
    visit: Ints
    tosses: Floats
    ones: Floats


# From cells, each one's stretch among all windows, and a damping: twice each cell's score.
_Score = Callable[[_Cells, Ints, float], Floats]


def memory_drifts(windows: Windows, level: float, *, refitted: bool = False) -> Marks:
    """By window. Independent rounds fail with probability ``exp(-level)`` at most."""
    scales = _FINER_SCALES + _SCALES if refitted else _SCALES
    smallest = _cut(windows, visits=scales[0][0])
    failed = _exceeds(windows, smallest, scales, _against_lambda, level)
    if failed.any():
        failed &= _exceeds(windows, smallest, scales, _against_context, level)
    return failed


def _exceeds(
    windows: Windows, cells: _Cells, scales: Sequence[tuple[int, int]], score: _Score, level: float
) -> Marks:
    """Whether the scores of some stretch, at some scale, add up to more than chance allows."""
    count, size = windows.contexts.shape
    failed = np.zeros(count, dtype=bool)
    for visits, stretches in scales:
        cells = _join(cells, visits)
        stretch = cells.row * stretches + cells.shot * stretches // size
        # Any damping keeps the level. This one notices about the weakest change.
        damping = math.sqrt(visits * size / stretches) / 8
        totals = np.bincount(stretch, score(cells, stretch, damping), count * stretches) / 2
        highest = totals.reshape(count, stretches).max(axis=1)
        failed |= highest > level + math.log(len(scales) * stretches)
    return failed


def _against_lambda(cells: _Cells, stretch: Ints, damping: float) -> Floats:
    """Sum over coins of 4 (ones - n p)^2 / (n + a) - ln(1 + n / a), for n tosses and damping a.

    p is the chance that makes the sum over the stretch and lambda least, so the true one could
    only give more.
    """
    groups = stretch * (cells.lambda_index.max() + 1) + cells.lambda_index
    scores = np.zeros(len(groups))
    for tosses, ones in zip(cells.tosses, cells.ones, strict=True):
        damped = tosses + damping
        weights = tosses / damped
        weighted_ones = np.bincount(groups, weights * ones)
        chances = weighted_ones / np.bincount(groups, weights * tosses).clip(1e-12)
        scores += 4 * (ones - tosses * chances[groups]) ** 2 / damped - np.log(damped / damping)
    return scores


def _against_context(cells: _Cells, stretch: Ints, damping: float) -> Floats:
    """The same, with the context's fitted p, and p (1 - p) in place of 1/4.

    The fit takes up part of a cell's deviation. So among the context's N tosses, n counts as
    n (N - n) / (N - 1), as in a draw without replacement.
    """
    context = np.cumsum(cells.visit == 0) - 1
    scores = np.zeros(len(context))
    for tosses, ones in zip(cells.tosses, cells.ones, strict=True):
        total = np.bincount(context, tosses)[context]
        chances = np.bincount(context, ones)[context] / total.clip(1)
        variances = (chances * (1 - chances)).clip(_LEAST_VARIANCE)
        damped = tosses * (total - tosses) / (total - 1).clip(1) + damping
        scores += (ones - tosses * chances) ** 2 / (variances * damped) - np.log(damped / damping)
    return scores


def _cut(windows: Windows, visits: int) -> _Cells:
    size, symbols = windows.contexts.shape[1], windows.counts.shape[2]
    # NumPy sorts narrow integers several times faster.
    narrow = windows.contexts.astype(np.min_scalar_type(windows.contexts.max()))
    order = np.argsort(narrow, axis=1, kind="stable")
    order += np.arange(len(order))[:, None] * size
    contexts = narrow.take(order)
    opens = np.ones(contexts.shape, dtype=bool)
    opens[:, 1:] = contexts[:, 1:] != contexts[:, :-1]
    context_starts = np.flatnonzero(opens)

    cells_each = -(-np.diff(context_starts, append=order.size) // visits)
    earlier_cells = np.cumsum(cells_each) - cells_each
    visit = (np.arange(cells_each.sum()) - earlier_cells.repeat(cells_each)) * visits
    starts = context_starts.repeat(cells_each) + visit

    keys = (np.arange(len(starts)) * symbols).repeat(np.diff(starts, append=order.size))
    keys += windows.outcomes.take(order.ravel()) >> 1
    counts = np.bincount(keys, minlength=len(starts) * symbols).reshape(-1, symbols)
    tosses, ones = _coins(symbols) @ counts.T.astype(float)
    firsts = order.take(starts)
    row, shot = np.divmod(firsts, size)
    lambda_index = windows.settings.take(firsts).astype(np.int64) // 2
    return _Cells(row, shot, lambda_index, visit, tosses, ones)


def _join(cells: _Cells, visits: int) -> _Cells:
    """Larger cells, of so many visits."""
    starts = np.flatnonzero(cells.visit % visits == 0)
    if len(starts) == len(cells.visit):
        return cells
    return _Cells(
        cells.row[starts],
        cells.shot[starts],
        cells.lambda_index[starts],
        cells.visit[starts],
        np.add.reduceat(cells.tosses, starts, axis=1),
        np.add.reduceat(cells.ones, starts, axis=1),
    )


def _coins(symbols: int) -> Floats:
    """Whether a symbol tosses a coin, and whether it shows 1 there: ``[2, coin, symbol]``.

    As in the channels, leakage gets no bit of its own.
    """
    values = np.arange(symbols)
    tosses, ones = [], []
    for bit in range(max(symbols - 2, 1).bit_length()):
        for lower_bits in range(2**bit):
            tossed = values % 2**bit == lower_bits
            tosses.append(tossed)
            ones.append(tossed & (values // 2**bit % 2 == 1))
    return np.array([tosses, ones], dtype=float)

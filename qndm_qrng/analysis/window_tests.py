"""Health tests of one window. Each returns, by copy, whether it failed.

They must spare what the contexts pay for. So a copy fails only if the fault shows twice: in the
residuals, which the contexts do not explain, and in a test that independent rounds fail with
probability ``exp(-level)`` at most. docs/health-tests.md derives the second.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from qndm_qrng._common import Floats
from qndm_qrng.analysis.order_tests import has_run
from qndm_qrng.analysis.periodic import Singles, chance_energy, excess_power
from qndm_qrng.analysis.windows import Window

Failed = NDArray[np.bool_]

_SHORT_LAGS = 4
_BURST = 512
_DRIFT_PARTS = 8
# Memory excuses a long run of one value, but only up to this chance of repeating.
_MOST_EXCUSED = 0.99


def find_faults(window: Window, ceilings: Floats, level: float) -> dict[str, Failed]:
    """``level`` is for one test and one copy. ``ceilings`` is by ``[detector, setting]``."""
    copies, channels, size = window.residuals.shape
    each = level + math.log(channels)
    own, others = _short_lags(window, level)
    bursts = -(-size // _BURST)
    return {
        "repetition_count": np.array([_stuck(window, c, ceilings, level) for c in range(copies)]),
        "adaptive_proportion": _twice(window, lambda rows: _uneven(rows, bursts, each)),
        "serial_dependence": own,
        "drift": drifts(window, level),
        "shifted_copy": _long_lags(window, level),
        "periodic_swing": _twice(
            window, lambda rows: excess_power(rows, each).max(axis=(1, 2)) > 1
        ),
        "crosstalk": others,
    }


def drifts(window: Window, level: float) -> Failed:
    _, channels, size = window.residuals.shape
    parts, level = min(_DRIFT_PARTS, size), level + math.log(channels)
    return _twice(window, lambda rows: _uneven(rows, parts, level))


def _twice(window: Window, test: Callable[[Singles], Failed]) -> Failed:
    failed = test(window.residuals)
    return failed & test(window.centred) if failed.any() else failed


def _uneven(rows: Singles, parts: int, level: float) -> Failed:
    """Whether the means of equal stretches differ by more than chance."""
    edges = np.arange(parts + 1) * rows.shape[2] // parts
    energy = (np.add.reduceat(rows, edges[:-1], axis=2) ** 2 / np.diff(edges)).sum(axis=2)
    return np.asarray(energy.max(axis=1) > chance_energy(parts, level))


def _stuck(window: Window, copy: int, ceilings: Floats, level: float) -> bool:
    outcomes = window.outcomes[copy]
    level += math.log(2 * len(outcomes))
    for detector, values in enumerate((outcomes >> 1, outcomes & 1)):
        shortest = level / max(-math.log(ceilings[detector].min()), 1e-9)
        if shortest < len(values) and has_run(values, math.ceil(shortest)):
            chances = ceilings[detector, window.settings]
            if not detector:
                chances = np.maximum(
                    chances, np.exp2(-window.surprisals[copy]).clip(max=_MOST_EXCUSED)
                )
            repeats = np.append(False, values[1:] == values[:-1])
            if np.add.reduceat(-np.log(chances) * repeats, np.flatnonzero(~repeats)).max() > level:
                return True
    return False


def _unit_rows(rows: Singles) -> Singles:
    lengths = np.sqrt(np.einsum("...t,...t->...", rows, rows))
    return np.asarray(rows / lengths.clip(1e-3)[..., None])


def _products(rows: Singles, others: Singles) -> Singles:
    """Of each row with each other. For a few rows, a matrix product is several times slower."""
    return np.asarray(rows @ others.T if len(rows) > 12 else np.vecdot(rows[:, None], others))


def _short_lags(window: Window, level: float) -> tuple[Failed, Failed]:
    """Dependence on the copy's own last shots, and on those of any other copy."""
    copies, channels, size = window.residuals.shape
    later, earlier = (_unit_rows(x).reshape(-1, size) for x in (window.residuals, window.centred))
    lags = range(min(_SHORT_LAGS + 1, size))
    scores = np.array([_products(later[:, lag:], earlier[:, : size - lag]) for lag in lags]) ** 2
    owner = np.arange(copies).repeat(channels)
    scores[0] *= owner[:, None] > owner  # Within a shot, only earlier copies are the past.
    level += math.log(scores.size / copies)
    found = []
    for allowed in (owner[:, None] == owner, owner[:, None] != owner):
        failed = np.zeros(copies, dtype=bool)
        by_copy = (scores * allowed).reshape(len(lags), copies, channels, copies, channels)
        for copy in np.flatnonzero(by_copy.max(axis=(0, 2, 3, 4)) * size / 2 > level).tolist():
            mine = by_copy[:, copy]
            lag, channel, *source = map(int, np.unravel_index(mine.argmax(), mine.shape))
            failed[copy] = _depends(window, (copy, channel), (source[0], source[1]), lag, level)
        found.append(failed)
    return found[0], found[1]


def _long_lags(window: Window, level: float) -> Failed:
    """Dependence of a channel on itself, at any longer lag."""
    copies, channels, size = window.residuals.shape
    failed, first = np.zeros(copies, dtype=bool), _SHORT_LAGS + 1
    if size <= 2 * first:
        return failed
    level += math.log(channels * size)
    # With no padding, which would double the time, each lag shares a score with its complement.
    length = fft.next_fast_len(size, real=True)
    rows = np.zeros((-(-copies * channels // 4) * 4, length), np.float32)  # It takes four at once.
    rows[: copies * channels, :size] = _unit_rows(window.residuals).reshape(-1, size)
    spectra = fft.rfft(rows)
    spectra *= spectra.conj()
    sums = fft.irfft(spectra, length, overwrite_x=True)[: copies * channels]
    scores = sums[:, first : length // 2 + 1].reshape(copies, channels, -1) ** 2
    for copy in np.flatnonzero(scores.max(axis=(1, 2)) * size / 2 > level).tolist():
        channel, place = divmod(int(scores[copy].argmax()), scores.shape[2])
        lags = [lag for lag in (first + place, length - first - place) if lag < size]
        own = (copy, channel)
        failed[copy] = any(_depends(window, own, own, lag, level) for lag in lags)
    return failed


def _depends(
    window: Window, target: tuple[int, int], source: tuple[int, int], lag: int, level: float
) -> bool:
    """Hoeffding's inequality for one channel, weighed by another ``lag`` shots before.

    The weights sum to zero at each lambda, so the unknown probabilities drop out. Within one
    copy the pairs split into two sets, in which no round is both a weight and a term.
    """
    size = len(window.settings)
    symbols = window.outcomes[source[0], : size - lag] >> 1
    weights = np.bitwise_count(symbols & (source[1] + 1)) % 2.0
    sets = np.arange(size - lag) // lag % 2 if target[0] == source[0] else np.zeros(size - lag, int)
    groups = (window.settings[lag:] >> 1).astype(np.intp) * 2 + sets
    weights -= (np.bincount(groups, weights) / np.bincount(groups).clip(1))[groups]
    sums = np.bincount(sets, weights * window.centred[target][lag:])
    return bool((2 * sums**2 > (level + math.log(4)) * np.bincount(sets, weights**2) + 1e-6).any())

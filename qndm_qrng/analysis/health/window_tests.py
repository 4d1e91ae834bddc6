"""Health tests of a block's windows. Each returns, by window, whether it failed.

They must spare what the contexts pay for. So a window fails only if the fault shows twice: in the
residuals, which the contexts do not explain, and in a test that independent rounds fail with
probability ``exp(-level)`` at most. docs/health-tests.md derives the second.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from qndm_qrng._common import Floats
from qndm_qrng.analysis.health.order import has_run
from qndm_qrng.analysis.health.periodic import Singles, chance_energy, excess_power
from qndm_qrng.analysis.health.windows import Marks, Windows

_SHORT_LAGS = 4
_BURST = 512
_DRIFT_PARTS = 8
# Memory excuses a long run of one value, but only up to this chance of repeating.
_MOST_EXCUSED = 0.99


def find_faults(windows: Windows, ceilings: Floats, level: float) -> dict[str, Marks]:
    """``level`` is for one test and one window. ``ceilings`` is by ``[detector, setting]``."""
    count, channels, size = windows.residuals.shape
    each, unit = level + math.log(channels), _unit(windows.residuals)
    # Crosstalk is looked for twice.
    own, others = _short_lags(windows, unit, level + math.log(2))
    own_echo, others_echo = _long_lags(windows, unit, level + math.log(2))
    bursts = -(-size // _BURST)
    return {
        "repetition_count": np.array([_stuck(windows, r, ceilings, level) for r in range(count)]),
        "adaptive_proportion": _twice(windows, lambda rows: _uneven(rows, bursts, each)),
        "serial_dependence": own,
        "drift": drifts(windows, level),
        "shifted_copy": own_echo,
        "periodic_swing": _twice(
            windows, lambda rows: excess_power(rows, each).max(axis=(1, 2)) > 1
        ),
        "crosstalk": others | others_echo,
    }


def drifts(windows: Windows, level: float) -> Marks:
    _, channels, size = windows.residuals.shape
    parts, level = min(_DRIFT_PARTS, size), level + math.log(channels)
    return _twice(windows, lambda rows: _uneven(rows, parts, level))


def _twice(windows: Windows, test: Callable[[Singles], Marks]) -> Marks:
    failed = test(windows.residuals)
    return failed & test(windows.centred) if failed.any() else failed


def _uneven(rows: Singles, parts: int, level: float) -> Marks:
    """Whether the means of equal stretches differ by more than chance."""
    edges = np.arange(parts + 1) * rows.shape[2] // parts
    energy = (np.add.reduceat(rows, edges[:-1], axis=2) ** 2 / np.diff(edges)).sum(axis=2)
    return np.asarray(energy.max(axis=1) > chance_energy(parts, level))


def _stuck(windows: Windows, row: int, ceilings: Floats, level: float) -> bool:
    outcomes = windows.outcomes[row]
    level += math.log(2 * len(outcomes))
    for detector, values in enumerate((outcomes >> 1, outcomes & 1)):
        shortest = level / max(-math.log(ceilings[detector].min()), 1e-9)
        if shortest < len(values) and has_run(values, math.ceil(shortest)):
            chances = ceilings[detector, windows.settings[row]]
            if not detector:
                fitted = np.exp2(-windows.surprisals[row])
                chances = np.maximum(chances, fitted.clip(max=_MOST_EXCUSED))
            repeats = np.append(False, values[1:] == values[:-1])
            if np.add.reduceat(-np.log(chances) * repeats, np.flatnonzero(~repeats)).max() > level:
                return True
    return False


def _unit(rows: Singles) -> Singles:
    lengths = np.sqrt(np.einsum("...t,...t->...", rows, rows))
    return np.asarray(rows / lengths.clip(1e-3)[..., None])


def _products(rows: Singles, others: Singles) -> Singles:
    """Of each row with each other. For a few rows, a matrix product is several times slower."""
    return np.asarray(
        rows @ others.mT if rows.shape[1] > 12 else np.vecdot(rows[:, :, None], others[:, None])
    )


def _short_lags(windows: Windows, unit: Singles, level: float) -> tuple[Marks, Marks]:
    """Dependence on the copy's own last shots, and on those of any other copy."""
    (count, channels, size), copies = unit.shape, windows.copies
    later, earlier = (
        x.reshape(-1, copies * channels, size) for x in (unit, _unit(windows.centred))
    )
    lags = range(min(_SHORT_LAGS + 1, size))
    scores = np.array([_products(later[..., k:], earlier[..., : size - k]) for k in lags]) ** 2
    owner = np.arange(copies).repeat(channels)
    scores[0] *= owner[:, None] > owner  # Within a shot, only earlier copies are the past.
    level += math.log(scores.size / count)
    found = np.zeros((2, count), dtype=bool)
    for failed, allowed in zip(
        found, (owner[:, None] == owner, owner[:, None] != owner), strict=True
    ):
        by_row = (scores * allowed).reshape(len(lags), count, channels, copies, channels)
        for row in np.flatnonzero(by_row.max(axis=(0, 2, 3, 4)) * size / 2 > level).tolist():
            mine = by_row[:, row]
            lag, channel, copy, other = map(int, np.unravel_index(mine.argmax(), mine.shape))
            source = (row - row % copies + copy, other)
            failed[row] = _depends(windows, (row, channel), source, lag, level)
    return found[0], found[1]


def _long_lags(windows: Windows, unit: Singles, level: float) -> tuple[Marks, Marks]:
    """Dependence at any longer lag: of a channel on itself, and on its like in another copy."""
    (count, channels, size), copies = unit.shape, windows.copies
    own, others = np.zeros((2, count), dtype=bool)
    first = _SHORT_LAGS + 1
    if size <= 2 * first:
        return own, others
    level += math.log(copies * channels * size)
    # With no padding, which would double the time, each lag shares a score with its complement.
    length = fft.next_fast_len(size, real=True)
    spectra = fft.rfft(unit, length)

    def suspects(sources: NDArray[np.complex64], summed: int) -> Iterator[tuple[int, int, int]]:
        scores = fft.irfft(spectra * sources.conj(), length)[..., first : 1 - first]
        scores *= scores
        for row in np.flatnonzero(scores.max(axis=(1, 2)) * size / 2 / summed > level).tolist():
            channel, place = divmod(int(scores[row].argmax()), scores.shape[2])
            yield row, channel, first + place

    for row, channel, lag in suspects(spectra, 1):
        both = (each for each in (lag, length - lag) if each < size)
        own[row] = any(_depends(windows, (row, channel), (row, channel), k, level) for k in both)
    if copies > 1:
        # Against the sum of the others, since every pair would take far longer.
        sums = spectra.reshape(-1, copies, *spectra.shape[1:]).sum(axis=1).repeat(copies, axis=0)
        for row, channel, lag in suspects(sums - spectra, copies - 1):
            if lag < size:
                start = row - row % copies
                echoes = unit[start : start + copies, channel, :-lag] @ unit[row, channel, lag:]
                source = (start + int(abs(echoes).argmax()), channel)
                others[row] = _depends(windows, (row, channel), source, lag, level)
    return own, others


def _depends(
    windows: Windows, target: tuple[int, int], source: tuple[int, int], lag: int, level: float
) -> bool:
    """Hoeffding's inequality for one channel, weighed by another ``lag`` shots before.

    The weights sum to zero at each lambda, so the unknown probabilities drop out. Within one
    copy the pairs split into two sets, in which no round is both a weight and a term.
    """
    size = windows.settings.shape[1]
    symbols = windows.outcomes[source[0], : size - lag] >> 1
    weights = np.bitwise_count(symbols & (source[1] + 1)) % 2.0
    sets = np.arange(size - lag) // lag % 2 if target[0] == source[0] else np.zeros(size - lag, int)
    groups = (windows.settings[target[0], lag:] >> 1).astype(np.intp) * 2 + sets
    weights -= (np.bincount(groups, weights) / np.bincount(groups).clip(1))[groups]
    sums = np.bincount(sets, weights * windows.centred[target][lag:])
    return bool((2 * sums**2 > (level + math.log(4)) * np.bincount(sets, weights**2) + 1e-6).any())

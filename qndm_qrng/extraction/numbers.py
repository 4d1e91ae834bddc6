"""Unbiased integers and floats from uniform bytes."""

import bisect
import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc

from qndm_qrng._common import Floats, Ints

Read = Callable[[int], bytes]

# The accepted chance that rejections use up the bytes that were set aside for a request.
_SHORTFALL = 1e-9
_POWERS_OF_TWO = np.uint64(1) << np.arange(64, dtype=np.uint64)


def word_bytes(bound: int) -> int:
    """The bytes that one try at an integer below ``bound`` takes."""
    return math.ceil((bound - 1).bit_length() / 8)


def _words(read: Read, count: int, bits: int) -> NDArray[np.uint64]:
    """Numbers of ``bits`` bits, each from the fewest whole bytes."""
    size = math.ceil(bits / 8)
    padded = np.zeros((count, 8), dtype=np.uint8)
    padded[:, :size] = np.frombuffer(read(count * size), np.uint8).reshape(count, size)
    return np.asarray(padded.view("<u8").ravel() & np.uint64(2**bits - 1))


def integers_below(read: Read, bound: int, count: int) -> NDArray[np.uint64]:
    """By rejection, since reducing modulo ``bound`` would favour small values."""
    parts, missing = [np.zeros(0, dtype=np.uint64)], count
    while missing:
        words = _words(read, missing, (bound - 1).bit_length())
        parts.append(words[words <= np.uint64(bound - 1)])
        missing -= len(parts[-1])
    return np.concatenate(parts)


def words_below(data: bytes, bound: int) -> list[int]:
    """The integers that `integers_below` would accept from these bytes, at any width."""
    bits, size = (bound - 1).bit_length(), word_bytes(bound)
    if bits <= 64:
        words = _words(lambda _: data, len(data) // size, bits)
        accepted: list[int] = words[words <= np.uint64(bound - 1)].tolist()
        return accepted
    mask, starts = 2**bits - 1, range(0, len(data), size)
    wide = (int.from_bytes(data[start : start + size], "little") & mask for start in starts)
    return [word for word in wide if word < bound]


def _by_width(greatest: NDArray[np.uint64]) -> Iterator[tuple[int, Ints]]:
    """Each bit length in a flat array, with the positions that have it."""
    lengths = np.searchsorted(_POWERS_OF_TWO, greatest, side="right")
    for bits in np.unique(lengths).tolist():
        yield bits, np.flatnonzero(lengths == bits)


def integers_up_to_each(read: Read, greatest: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """For each entry of a flat array, an integer from 0 up to and including it."""
    values = np.zeros_like(greatest)
    for bits, positions in _by_width(greatest):
        missing = positions
        while len(missing):
            values[missing] = _words(read, len(missing), bits)
            missing = missing[values[missing] > greatest[missing]]
    return values


@lru_cache(maxsize=256)
def bytes_to_be_sure(bound: int, count: int) -> int:
    """The fewest bytes that give ``count`` integers below ``bound``, but for a chance of 1e-9.

    If a try is rejected with chance q, then n tries fall short with the binomial tail
    I_q(n - count + 1, count). The bytes themselves are never consulted: a refusal that depended
    on them would bias whatever is drawn from them later.
    """
    words = 2 ** (bound - 1).bit_length()
    rejected = (words - bound) / words
    if count == 0 or rejected == 0:
        return count * word_bytes(bound)

    def suffices(spare: int) -> bool:
        return bool(betainc(spare + 1, count, rejected) <= _SHORTFALL)

    # Since q < 1/2, this range always holds enough spare tries.
    spare = bisect.bisect_left(range(2 * count + 200), True, key=suffices)
    return (count + spare) * word_bytes(bound)


def bytes_to_be_sure_of_each(greatest: NDArray[np.uint64]) -> int:
    """The same for `integers_up_to_each`, with each width priced at its most wasteful bound."""
    return sum(
        bytes_to_be_sure(int(greatest[positions].min()) + 1, len(positions))
        for _, positions in _by_width(greatest)
    )


def unit_floats(read: Read, count: int) -> Floats:
    """Multiples of 2^-53 in [0, 1), all equally likely."""
    return np.asarray(_words(read, count, 53) * 2.0**-53)

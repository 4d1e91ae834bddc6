"""Tests for rounds that are copies of others. `order` states the null hypothesis."""

import hashlib
import math
import zlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qndm_qrng._common import Floats
from qndm_qrng._convolution import transform_for
from qndm_qrng.analysis.health.order import PreparedBlock
from qndm_qrng.records.block import Block

_ONE_IN = 64
_SHORT_LOOP = 512
_LONGEST_STRETCH = 16_384
# More than the pairs of stretches compared in 2^64 rounds, which no stream will reach.
_COMPARISONS = 2.0**85


def shifted_copy(prepared: PreparedBlock, level: float) -> str | None:
    """Rounds that echo earlier ones, exactly or not, at any one lag within or across settings.

    The sign of the step between two rounds of a setting is symmetric whatever the
    probabilities are, so Azuma's inequality bounds the correlation of disjoint steps.
    """
    outcomes = prepared.grouped.outcomes.view(np.int8)
    steps = np.sign(outcomes[1:] - outcomes[:-1])
    steps *= prepared.grouped.settings[1:] == prepared.grouped.settings[:-1]
    size = len(steps) // 2
    if size < 2:
        return None
    level += math.log(2 * len(prepared.orders) * len(outcomes))
    transform = transform_for(2 * size, np.float32)
    spectra = [transform.forward(steps[start : 2 * size : 2]) for start in (0, 1)]
    reference = spectra[0].conj()
    sums = np.array([transform.inverse(spectrum * reference)[1:size] for spectrum in spectra])
    if (place := _beyond_chance(sums, size, level)) is not None:
        odd, shift = divmod(place, size - 1)
        return (
            f"rounds echo those {2 * (shift + 1) + odd:,} places earlier, taking settings in turn"
        )
    if len(prepared.orders) > 1:
        # A step has two rounds, each with two neighbours at one lag: four times the variance.
        place = _beyond_chance(_echoes_as_taken(prepared.taken, steps), len(outcomes), 4 * level)
        if place is not None:
            return f"rounds echo those {place + 1:,} places earlier, in the order taken"
    return None


def _echoes_as_taken(block: Block, steps: NDArray[np.int8]) -> Floats:
    """By lag from 1: the correlation once each step's sign is put back where its rounds were."""
    size = len(block)
    early, late = np.argsort(block.settings, kind="stable")[: size // 2 * 2].reshape(-1, 2).T
    signs = np.zeros(size, dtype=np.int8)
    signs[early], signs[late] = -steps[::2], steps[::2]
    transform = transform_for(2 * size, np.float32)
    spectrum = transform.forward(signs)
    # The two rounds of one step always disagree, which is no evidence.
    own = np.bincount(abs(late - early), abs(steps[::2]), minlength=size)
    return np.asarray(transform.inverse(spectrum * spectrum.conj())[1:size] + own[1:])


def _beyond_chance(sums: Floats, size: int, level: float) -> int | None:
    """The flat index of the largest sum that Azuma's inequality rules out."""
    # Half a unit covers the rounding of a single-precision transform many times over.
    beyond = abs(sums) - 0.5 > _azuma_reach(size) * math.sqrt(level)
    return int((abs(sums) * beyond).argmax()) if beyond.any() else None


@lru_cache(maxsize=4)
def _azuma_reach(size: int) -> Floats:
    return np.sqrt(2 * np.arange(size - 1, 0, -1, dtype=np.float32))


def _digest(text: bytes) -> bytes:
    return hashlib.blake2b(text, digest_size=16).digest()


class StretchSampler:
    """Finds stretches of beta that are too long to occur twice by chance."""

    def __init__(self, ceilings: Floats, false_alarm: float) -> None:
        self._weights = -np.log(ceilings)
        self._needed = math.log(_COMPARISONS / false_alarm)
        # A setting in which beta is nearly certain would make every stretch very long.
        self._telling = self._weights >= self._weights.max() / 3
        self.length = math.ceil(self._needed / max(self._weights[self._telling].min(), 1e-9))

    def __call__(self, prepared: PreparedBlock) -> tuple[bool, list[bytes]]:
        """Whether the block repeats itself, and a few digests to compare other blocks with."""
        repeats, keepsakes = False, []
        for block in prepared.orders:
            found, sample = self.scan(block)
            repeats |= found
            keepsakes += self.keepsakes(sample)
        weight = prepared.counts.sum(axis=(1, 2)) @ self._weights
        if self.length > _SHORT_LOOP and weight >= self._needed:
            # With little entropy, few stretches are picked.
            keepsakes.append(_digest((prepared.grouped.outcomes >> 1).tobytes()))
        return repeats, keepsakes

    def scan(self, block: Block) -> tuple[bool, list[bytes]]:
        """Whether these rounds repeat themselves, and the stretches that were picked."""
        telling = slice(None) if self._telling.all() else self._telling[block.settings]
        text = (block.outcomes >> 1)[telling].tobytes()
        if self.length > min(_LONGEST_STRETCH, len(text)):
            return False, []
        # The first eight symbols of each stretch, as one number.
        heads = np.ndarray((len(text) - self.length + 1,), "<u8", text, strides=(1,)).copy()
        sample = self._sample(text, heads)
        return len(set(sample)) < len(sample) or self._has_short_loop(text, heads), sample

    @staticmethod
    def keepsakes(sample: list[bytes]) -> list[bytes]:
        return [_digest(stretch) for stretch in sample if zlib.crc32(stretch) % _ONE_IN == 0]

    def _sample(self, text: bytes, heads: NDArray[np.uint64]) -> list[bytes]:
        """One stretch in 64, picked by its first symbols, so that a copy is picked too."""
        picked = np.flatnonzero(heads * np.uint64(0x9E3779B97F4A7C15) >> 58 == _ONE_IN - 1)
        return [text[start : start + self.length] for start in picked.tolist()]

    def _has_short_loop(self, text: bytes, heads: NDArray[np.uint64]) -> bool:
        """A short loop may hold no stretch that is picked."""
        whole = (len(heads) - 1) // _SHORT_LOOP * _SHORT_LOOP
        following = heads[1 : whole + 1].reshape(-1, _SHORT_LOOP)
        recurring = (following == heads[:whole:_SHORT_LOOP, None]).any(axis=1)
        for start in [*(np.flatnonzero(recurring) * _SHORT_LOOP).tolist(), whole]:
            stop = start + self.length
            if text[start:stop] in text[start + 1 : stop + _SHORT_LOOP]:
                return True
        return False

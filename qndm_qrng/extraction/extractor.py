"""From a certified block to bytes, and the seed that this takes."""

import hashlib
import math
import os
from pathlib import Path

import numpy as np

from qndm_qrng._common import StrPath, as_path
from qndm_qrng.errors import InputError
from qndm_qrng.extraction.toeplitz import ToeplitzHasher
from qndm_qrng.records.block import Block, symbol_count
from qndm_qrng.theory.design import Design

# Chi-squared on 255 degrees of freedom passes this less than once in 1e13.
_PLAINLY_NOT_UNIFORM = 500
_LEAST_SEED_BYTES = 4096


def make_seed(
    design: Design,
    block_rounds: int,
    file: StrPath | None,
    simulation_seed: int | None = None,
    number: int = 0,
) -> bytes:
    """A seed for blocks of up to ``block_rounds``: a file's, a simulation's or the system's.

    A seeded simulation that needs several seeds tells them apart by ``number``.
    """
    input_bits = block_rounds * (symbol_count(design) - 1).bit_length()
    # Hashing n bits to m takes n + m - 1 bits of seed, and m is at most n.
    size = max(math.ceil(2 * input_bits / 8), _LEAST_SEED_BYTES)
    if file is not None:
        return _read_seed(as_path("extractor_seed", file), size)
    if simulation_seed is not None:
        label = f"qndm-qrng extractor {simulation_seed}"
        if number:
            label += f" {number}"
        return hashlib.shake_256(label.encode()).digest(size)
    return os.urandom(size)


def _read_seed(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            seed = file.read(size)
    except OSError as error:
        raise InputError(f"cannot read the extractor seed {path}: {error.strerror}") from error
    if len(seed) < size:
        raise InputError(f"the extractor seed {path} has {len(seed):,} bytes; {size:,} are needed")
    counts = np.bincount(np.frombuffer(seed, np.uint8), minlength=256)
    expected = size / 256
    chi_squared = ((counts - expected) ** 2).sum() / expected
    if chi_squared > _PLAINLY_NOT_UNIFORM:
        raise InputError(f"the extractor seed {path} is not uniform; it must be raw random bytes")
    return seed


class Extractor:
    """Hashes the symbols of each block with one seed. The D1 bits are not used."""

    def __init__(self, design: Design, seed: bytes) -> None:
        self._betas = len(design.beta_values)
        self._hash = ToeplitzHasher(np.unpackbits(np.frombuffer(seed, np.uint8)))

    def __call__(self, block: Block, length: int) -> bytes:
        """``length`` bits, packed into bytes.

        The hash's input is the lowest bit of every symbol, then the next bit of each, and so on.
        """
        symbols = block.outcomes >> 1
        # Leakage can cost one more bit a symbol. Whether it occurred is in the public counts.
        width = max(self._betas - 1, int(symbols.max()), 1).bit_length()
        planes = np.concatenate([(symbols >> bit) & 1 for bit in range(width)], dtype=np.uint8)
        return np.packbits(self._hash(planes, length)).tobytes()

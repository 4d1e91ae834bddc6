"""The order in which a user's sampler took its shots, and whether it kept that order."""

import numpy as np

from qndm_qrng._common import Bytes
from qndm_qrng.errors import BackendError
from qndm_qrng.records.block import Block

FEWEST_SHOTS = 64  # In a call. With fewer, honest shots can come out sorted.
TWIRLING_REFUSAL = "measurement twirling mixes pseudo-random flips into the bits; turn it off"


def as_taken(grid: Bytes, shots: int, *, on_ibm: bool) -> Block:
    """One call's outcomes by ``[setting, shot, copy]``, keeping ``shots`` rounds for each lambda.

    IBM's devices take the first shot of every setting, then the second. Others finish each
    setting in turn.
    """
    block = Block.from_grid(grid, shots)
    return block.interleaved(grid.shape[2]) if on_ibm else block


def require_order(codes: Bytes) -> None:
    """Shots made up from counts have all equal outcomes side by side, or are all zero."""
    first_copy = codes[..., 0]  # By [setting, shot].
    if first_copy.shape[1] >= FEWEST_SHOTS and all(map(_is_grouped, first_copy)):
        raise BackendError(
            "the sampler gave no per-shot data, only zeros or sorted counts. Bits come from the "
            "order of the shots, so use a backend that supports memory=True"
        )


def _is_grouped(outcomes: Bytes) -> bool:
    """With equal outcomes side by side, k distinct ones show only k - 1 changes."""
    changes = np.count_nonzero(outcomes[1:] != outcomes[:-1])
    return bool(changes < len(np.unique(outcomes)))

"""A test for probabilities that swing with a short period."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis.health.order import PreparedBlock

Singles = NDArray[np.float32]

# Powers are added over segments, so a swing need not keep its phase for longer than this.
_SEGMENT = 4096


def _parities(values_of_beta: int) -> Singles:
    """By ``[channel, symbol]``: each parity of the symbol's bits. Any swing moves one of them."""
    masks = np.arange(1, 2 ** max(values_of_beta - 1, 1).bit_length())
    ones = np.bitwise_count(masks[:, None] & np.arange(values_of_beta + 1))
    return np.asarray(ones % 2, np.float32)


def deviations(counts: Ints) -> Singles:
    """From rounds by ``[group, symbol]``: each channel less its group's mean, for each cell."""
    channels = _parities(counts.shape[1] - 1)
    means = channels @ (counts / counts.sum(axis=1, keepdims=True).clip(1)).T
    return np.asarray(channels[:, None, :] - means[:, :, None], np.float32)


def chance_energy(dimensions: Floats | int, level: float) -> Floats:
    """What the projection of centred bits on so many dimensions passes with chance exp(-level).

    This is the bound of Hsu, Kakade and Zhang (arXiv:1110.2842) on the squared length. A bit is
    sub-Gaussian with variance 1/4. Centring is a projection too, so it costs nothing.
    """
    return np.asarray((dimensions + 2 * np.sqrt(dimensions * level) + 2 * level) / 4)


def excess_power(centred: Singles, level: float) -> Floats:
    """By frequency from 1 along the last axis: the power, as a multiple of what chance allows."""
    *rows, size = centred.shape
    segments = -(-size // _SEGMENT)
    padded = np.zeros((*rows, segments * _SEGMENT), np.float32)
    padded[..., :size] = centred
    spectra = fft.rfft(padded.reshape(*rows, segments, _SEGMENT)).view(np.float32)
    squares = np.einsum("...sf,...sf->...f", spectra, spectra)
    power = (squares[..., 2::2] + squares[..., 3::2]) * (2 / _SEGMENT)
    power[..., -1] /= 2  # The highest frequency has no sine.
    return np.asarray(power / chance_energy(2 * segments, level + math.log(_SEGMENT / 2)))


def periodic_swing(prepared: PreparedBlock, level: float) -> str | None:
    """Probabilities of beta that rise and fall every 2 to 4,096 rounds, in the order taken."""
    counts = prepared.counts.sum(axis=2)
    table = deviations(counts)
    symbols = prepared.taken.outcomes >> 1
    keys = prepared.taken.settings.astype(np.intp) * counts.shape[1] + symbols
    level += math.log(len(table))
    excess = np.max([excess_power(row.ravel().take(keys), level) for row in table], axis=0)
    if excess.max() <= 1:
        return None
    period = _SEGMENT / (int(excess.argmax()) + 1)
    return f"the probabilities of beta swing with a period of about {period:,.0f} rounds"

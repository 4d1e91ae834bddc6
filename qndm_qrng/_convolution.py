"""Long cyclic convolutions, by a Fourier transform cut into rows and columns.

Many short transforms stay in cache and use vector instructions, which makes this two to three
times faster than one long one. The spectrum comes out shuffled, which a product does not mind.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[Any]

_ROWS = 120  # Few, since a column is scattered in memory.


class Transform:
    """A real Fourier transform of one ``length``. Products of spectra are cyclic convolutions.

    The values are laid out by ``[row, column]``. Each column is transformed, entry ``[k, c]`` is
    multiplied by the twiddle ``exp(-2 pi i k c / length)``, and each row is transformed. The
    spectrum has the shape ``(rows // 2 + 1, columns)``. Entry ``[k, j]`` is frequency k + rows j.
    """

    def __init__(self, rows: int, columns: int, dtype: type) -> None:
        self.length = rows * columns
        self._shape, self.precision = (rows, columns), dtype
        steps = np.outer(np.arange(rows // 2 + 1), np.arange(columns))
        angles: Array = (steps * (-2 * np.pi / self.length)).astype(dtype)
        self._twiddles = np.cos(angles) + np.sin(angles) * 1j
        self._untwiddles = self._twiddles.conj()

    def forward(self, values: Array) -> Array:
        """The spectrum of ``values``, padded with zeros."""
        padded: Array = np.empty(self.length, self.precision)
        padded[: len(values)] = values
        padded[len(values) :] = 0
        spectrum = fft.rfft(padded.reshape(self._shape), axis=0)
        spectrum *= self._twiddles
        return np.asarray(fft.fft(spectrum, axis=1, overwrite_x=True))

    def inverse(self, spectrum: Array) -> Array:
        """The ``length`` values that have this spectrum, which is used as scratch space."""
        spectrum = fft.ifft(spectrum, axis=1, overwrite_x=True)
        spectrum *= self._untwiddles
        return np.asarray(fft.irfft(spectrum, self._shape[0], axis=0).ravel())


_cached = lru_cache(maxsize=4)(Transform)


def transform_for(least: int, dtype: type) -> Transform:
    """A transform at least this long. Lengths are coarse, so that similar inputs share one."""
    columns = fft.next_fast_len(math.ceil(least / _ROWS), real=True)
    return _cached(_ROWS, columns, dtype)

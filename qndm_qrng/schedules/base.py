"""What a schedule answers. A setting is the number ``2 l + basis``, with X as 0 and Y as 1."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from qndm_qrng import _defaults
from qndm_qrng._common import Bytes, Floats, Ints, Settings

# A simulator: so many shots of each of these settings, by [setting, shot, copy].
Sample = Callable[[int, np.random.SeedSequence, Ints], Bytes]

_DRAW_BYTES = 4


class Schedule(ABC):
    """The order of a run's settings.

    Attributes:
        name: As users give it.
        is_uniform: Whether every lambda gets the same share of the rounds.
        default_lambdas: L, if the user leaves it out and the design needs no more.
        lambdas_step: What L must be a multiple of.
    """

    name: ClassVar[str]
    is_uniform: ClassVar[bool] = True
    default_lambdas: ClassVar[int] = _defaults.LAMBDAS
    lambdas_step: ClassVar[int] = 1

    @property
    def is_drawn(self) -> bool:
        return isinstance(self, DrawnSchedule)

    def check(self, lambdas: int, copies: int | str) -> None:  # noqa: B027 - most take any run
        """Raise `InputError` for a run that it does not cover."""

    def relative_rounds(self, lambdas: int) -> Floats:
        """The rounds that each lambda can expect, in units of K. Their mean is 1."""
        return np.ones(lambdas)

    @abstractmethod
    def entropy(self, lambdas: int) -> float:
        """The Shannon entropy of one shot's setting, in bits."""

    @abstractmethod
    def live_settings(self, lambdas: int, shots: int) -> Iterator[int]:
        """A block of ``shots * L`` settings for an apparatus, each chosen only when asked for."""


class DrawnSchedule(Schedule):
    """One that draws each shot's setting at random.

    Attributes:
        rule: How, in the words of a refusal.
    """

    rule: ClassVar[str]

    @abstractmethod
    def simulate(
        self, lambdas: int, shots: int, seed: np.random.SeedSequence, sample: Sample
    ) -> tuple[Settings, Bytes]:
        """The settings of so many shots, and their outcomes by ``[shot, copy]``."""

    @abstractmethod
    def first_fault(self, blocks: Iterable[Settings], block_count: int, lambdas: int) -> str | None:
        """Why these settings were plainly not drawn so, if that shows. Passing proves nothing."""


def outcomes_in_turn(
    settings: Settings, among: Ints, seed: np.random.SeedSequence, sample: Sample
) -> Bytes:
    """Outcomes by ``[shot, copy]``, from one call for the settings ``among``.

    A simulator has no memory, so each shot may take the next outcome of its setting.
    """
    shots = len(settings)
    grid = sample(int(np.bincount(settings).max()), seed, among)
    # A shot's turn is the number of earlier shots that had its setting.
    order = np.argsort(settings, kind="stable")
    turns = np.empty(shots, dtype=np.intp)
    turns[order] = np.arange(shots) - np.searchsorted(settings[order], settings[order])
    return grid[np.searchsorted(among, settings), turns]


def live_draws(tickets: Sequence[int], count: int) -> Iterator[int]:
    """Uniform choices among the tickets. Nothing is buffered, so a device finds nothing to read."""
    size = len(tickets)
    # Numbers past the last whole multiple of the size would favour the first tickets.
    limit = 256**_DRAW_BYTES // size * size
    for _ in range(count):
        number = limit
        while number >= limit:
            number = int.from_bytes(os.urandom(_DRAW_BYTES))
        yield tickets[number % size]


def lagged_sums(values: NDArray[Any]) -> NDArray[Any]:
    """``sum over t of values[t + lag] conj(values[t])``, by lag from 1. Integers stay exact."""
    from scipy.signal import correlate  # Slow to load, and only a declared schedule needs it.

    if len(values) == 0:  # A short block may have no test, and SciPy takes no empty array.
        return values
    return np.asarray(correlate(values, values, method="fft")[len(values) :])

"""The schedule ``fixed``: one setting after another, as in the paper."""

import itertools
from collections.abc import Iterator

from qndm_qrng.schedules.base import Schedule


class Fixed(Schedule):
    name = "fixed"

    def entropy(self, lambdas: int) -> float:
        return 0.0

    def live_settings(self, lambdas: int, shots: int) -> Iterator[int]:
        for index in range(lambdas):
            yield from itertools.repeat(2 * index, shots - shots // 2)
            yield from itertools.repeat(2 * index + 1, shots // 2)


SCHEDULE = Fixed()

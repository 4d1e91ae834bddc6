"""The health tests of a whole run, block after block, within one false-alarm probability."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qndm_qrng._common import Ints
from qndm_qrng.analysis.health import order, periodic, repeats
from qndm_qrng.analysis.health.order import PreparedBlock
from qndm_qrng.records.block import Block
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import joint_probabilities, lambda_grid

FALSE_ALARM = 1e-6

_BLOCK_TESTS = {
    "repetition_count": order.repetition_count,
    "adaptive_proportion": order.adaptive_proportion,
    "serial_dependence": order.serial_dependence,
    "drift": order.drift,
    "shifted_copy": repeats.shifted_copy,
    "periodic_swing": periodic.periodic_swing,
}
TESTS = (*_BLOCK_TESTS, "repeated_stretch")

_REMEMBERED = 2**15


def share_of(index: int) -> float:
    """The part of an error that item ``index`` of an endless sequence gets. They sum to 1."""
    return 1 / ((index + 1) * (index + 2))


class Examined(NamedTuple):
    """One block's failed tests, and digests to compare other blocks with."""

    findings: dict[str, str]
    keepsakes: list[bytes]


class HealthMonitor:
    """Tests the blocks of one run or stream, in turn."""

    def __init__(
        self,
        design: Design,
        lambdas: int,
        false_alarm: float = FALSE_ALARM,
        tests: Sequence[str] | None = None,
    ) -> None:
        self.tests = tests or TESTS
        joint = joint_probabilities(design, lambda_grid(lambdas)).reshape(2 * lambdas, -1, 2)
        tops = np.array([joint.sum(axis=2).max(axis=1), joint.sum(axis=1).max(axis=1)])
        # Halfway from the design to a stuck detector. Rounding keeps a certain outcome at 1.
        self.ceilings = ((1 + tops) / 2).round(9)
        self._false_alarm = false_alarm / len(self.tests)
        self._earlier: OrderedDict[bytes, None] = OrderedDict()
        self.stretches = repeats.StretchSampler(self.ceilings[0], self._false_alarm)

    def level(self, index: int) -> float:
        """Minus the log of one test's chance of a false alarm in block ``index``."""
        return -math.log(self._false_alarm * share_of(index))

    def examine(self, block: Block, counts: Ints, index: int) -> Examined:
        """The work on block ``index`` of the run that needs no other block. It is thread-safe."""
        level = self.level(index)
        prepared = PreparedBlock(
            block, block.grouped(), counts.reshape(-1, *counts.shape[2:]), self.ceilings
        )
        found = {
            name: test(prepared, level) for name, test in _BLOCK_TESTS.items() if name in self.tests
        }
        repeats, keepsakes = self.stretches(prepared)
        if repeats:
            found["repeated_stretch"] = (
                f"{self.stretches.length} values of beta in a row occur twice"
            )
        return Examined({name: text for name, text in found.items() if text}, keepsakes)

    def findings(self, examined: Examined) -> dict[str, str]:
        """What each failed test found, once the block is compared with earlier ones."""
        repeats = not self._earlier.keys().isdisjoint(examined.keepsakes)
        self._earlier.update(dict.fromkeys(examined.keepsakes))
        while len(self._earlier) > _REMEMBERED:
            self._earlier.popitem(last=False)
        finding = "a long stretch of beta occurs in two blocks"
        return ({"repeated_stretch": finding} if repeats else {}) | examined.findings

"""What is kept of a run's blocks once each is tested and credited, and what failed tests cost."""

from dataclasses import dataclass, field

import numpy as np

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis import diagnosis
from qndm_qrng.analysis.health.monitor import TestedBlock
from qndm_qrng.analysis.health.table import Failure
from qndm_qrng.analysis.trust.base import TrustModel


@dataclass
class Tally:
    """The sums over the blocks so far.

    Attributes:
        model: It says what a failed test costs.
        block_count: How many blocks the run has.
        counts: Rounds by ``[copy, lambda, basis, symbol, d1]``.
        credits: Each block's credit by ``[bound, copy]``. That of a voided block is 0.
        refusing: The first finding of each test that refuses the run.
        failed_tests: Every test that a block or a window failed.
        tests_run: Every test that had enough rounds to fail in some block or window.
        windows: How many windows were tested.
        failed_windows: How many of them earn nothing.
        remark: Why some block earns less than a user would expect, if one does.
    """

    model: TrustModel
    block_count: int
    counts: Ints
    credits: list[Floats] = field(default_factory=list)
    refusing: dict[str, str] = field(default_factory=dict)
    failed_tests: set[str] = field(default_factory=set)
    tests_run: set[str] = field(default_factory=set)
    windows: int = 0
    failed_windows: int = 0
    remark: str | None = None

    @property
    def totals(self) -> Ints:
        """The rounds of all copies, by ``[lambda, basis, symbol, d1]``."""
        return np.asarray(self.counts.sum(axis=0))

    def add(self, block: TestedBlock, credit: Floats, findings: dict[str, str]) -> None:
        """Take in the next block. ``findings`` has what each test that it failed found."""
        costs = {test: self.model.health_tests[test] for test in findings}
        is_void = Failure.VOIDS_BLOCK in costs.values()
        self.counts += block.counts
        self.credits.append(np.zeros_like(credit) if is_void else credit)
        self.failed_tests.update(findings)
        self.tests_run.update(block.tests_run)
        place = f" (block {len(self.credits)})" if self.block_count > 1 else ""
        for test, finding in findings.items():
            if costs[test] is Failure.REFUSES_RUN:
                self.refusing.setdefault(test, finding + place)
        if block.windows is not None:
            healthy = block.windows.healthy
            self.failed_tests.update(block.windows.failed_tests)
            self.windows += healthy.size
            self.failed_windows += healthy.size if is_void else int(np.count_nonzero(~healthy))
        if self.remark is None:
            self.remark = diagnosis.few_lambdas(self.model, block.counts.sum(axis=0))

    def describe_losses(self) -> str | None:
        """Where credit was lost, if that is known."""
        if not self.failed_windows:
            return self.remark
        tests = ", ".join(sorted(self.failed_tests))
        return f"{self.failed_windows} of {self.windows} windows failed a health test ({tests})"

"""A trusted device that drifts, remembers its last outcome, and hears its neighbour."""

import math
from functools import partial

import numpy as np

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis.entropy import table_bits
from qndm_qrng.analysis.health import windows
from qndm_qrng.analysis.health.memory_drift import memory_drifts
from qndm_qrng.analysis.health.monitor import TESTS, Examined, HealthMonitor
from qndm_qrng.analysis.health.window_tests import drifts, find_faults
from qndm_qrng.analysis.trust.base import TRUSTED_DEVICE, Epsilons, Evidence, Study, TrustModel
from qndm_qrng.records.block import Block, symbol_count
from qndm_qrng.records.origin import copies_in_turn
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.prediction import predict

# Five figures of at most 40 bits: the block's length, the total, the budget, the failed windows
# and the p-value. One bit for each test's verdict. The rest covers a refusal that came before.
_FIGURE_BITS = 512
_BITS_PER_COPY = 32  # Its verdict, and its witness to four decimals.


class Model(TrustModel):
    trusts = "the whole device, which may drift, remember one round and have crosstalk"
    health_tests = (*TESTS, "crosstalk", "memory_drift")
    covers_copies = True
    needs_order = True

    @classmethod
    def limiting_rate(cls, design: Design, lambdas: int) -> float:
        return predict(design, lambdas).min_entropy_per_round

    def _own_assumptions(self) -> list[str]:
        return [
            TRUSTED_DEVICE,
            "The shots are in the order taken. Given all earlier beta, and the D1 bits of earlier "
            "blocks, the chance of a round's beta depends only on its copy, its window of up to "
            f"{windows.WINDOW_SHOTS:,} shots, its lambda, that copy's previous beta, and one "
            "partner's beta in the same shot. Those chances may be anything.",
            "Certificates of later runs on the same device are not covered, since it may remember.",
        ]

    def is_fatal(self, test: str) -> bool:
        return False

    def study(self, evidence: Evidence, monitor: HealthMonitor, epsilon: Epsilons) -> Study:
        block, partners = evidence.block, evidence.partners
        if len(block) == len(partners):  # A lone shot has no past.
            return Study(np.zeros((2, len(partners))), Examined({}, []))
        fit = partial(windows.fit, block, partners, self.lambdas, symbol_count(self.design))
        cut = fit()
        level = monitor.level(evidence.number) + math.log(len(cut.bits))
        # An older certificate is verified without this test.
        tests_memory = "memory_drift" in monitor.tests
        changing = memory_drifts(cut, level) if tests_memory else np.zeros(len(cut.bits), bool)
        # A finer fit pays for drift that is slow enough, and the tests then judge the rest.
        if (drifting := drifts(cut, level) | changing).any():
            cut = fit(drifting)
            if tests_memory:
                changing = memory_drifts(cut, level, refitted=True)
        faults = find_faults(cut, monitor.ceilings, level) | {"memory_drift": changing}
        healthy = ~np.any(list(faults.values()), axis=0)
        discounted = {test for test, failed in faults.items() if failed.any()}
        seen: set[bytes] = set()
        keepsakes = []
        for row in np.flatnonzero(healthy):
            repeats, sample = monitor.stretches.scan(Block(cut.settings[row], cut.outcomes[row]))
            if repeats or not seen.isdisjoint(sample):
                healthy[row] = False
                discounted.add("repeated_stretch")
            else:
                seen.update(sample)
                keepsakes += monitor.stretches.keepsakes(sample)
        return Study(_credit(cut, healthy), Examined({}, keepsakes), healthy, frozenset(discounted))

    def expected_credit(self, counts: Ints, epsilon: Epsilons) -> Floats:
        """The cost of the fit depends on the order, so these counts are put in a random one."""
        copies, cells = len(counts), counts[0, 0, 0].size
        rows = [np.arange(cells).repeat(row) for row in counts.reshape(-1, cells)]
        grid = np.random.default_rng(0).permuted(np.array(rows, dtype=np.uint8), axis=1)
        grid = grid.reshape(copies, 2 * self.lambdas, -1).transpose(1, 2, 0)
        block = Block.from_grid(grid, 2 * grid[0].size).interleaved(copies)
        partners = [copy.partner for copy in copies_in_turn(copies)]
        cut = windows.fit(block, partners, self.lambdas, symbol_count(self.design))
        return _credit(cut, np.ones(len(cut.bits), dtype=bool))

    def budgets(self, credits: Floats, totals: Ints, copies: int) -> Floats:
        # A device with memory can carry any block into later counts, so each pays for them all.
        published = table_bits(totals, totals.shape[2]) + _FIGURE_BITS + _BITS_PER_COPY * copies
        return np.asarray(np.floor(credits - published).clip(0))


def _credit(cut: windows.Windows, healthy: windows.Marks) -> Floats:
    """By copy: the fitted surprisal of its healthy windows, and their share of H_min."""
    pooled = cut.counts[healthy].sum(axis=0)
    per_round = np.log2(pooled.sum(axis=1).clip(1) / pooled.max(axis=1).clip(1))
    by_window = np.array([cut.bits, cut.counts.sum(axis=2) @ per_round]) * healthy
    return np.asarray(by_window.reshape(2, -1, cut.copies).sum(axis=1))

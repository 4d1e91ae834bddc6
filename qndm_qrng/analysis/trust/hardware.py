"""A trusted device that drifts, remembers its last outcome, and hears its neighbour."""

import math
from collections.abc import Sequence

import numpy as np

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis import windows
from qndm_qrng.analysis.entropy import table_bits
from qndm_qrng.analysis.health import TESTS, Examined, HealthMonitor
from qndm_qrng.analysis.trust.base import TRUSTED_DEVICE, Epsilons, Evidence, Study, TrustModel
from qndm_qrng.analysis.window_tests import Failed, drifts, find_faults
from qndm_qrng.records.batch import Batch, symbol_count
from qndm_qrng.records.origin import copies_in_turn

# Five figures of at most 40 bits: the block's length, the total, the budget, the failed windows
# and the p-value. The rest covers which tests failed, here and in a refusal that came before.
_FIGURE_BITS = 512
_BITS_PER_COPY = 32  # Its verdict, and its witness to four decimals.


class Model(TrustModel):
    trusts = "the whole device, which may drift, remember one round and have crosstalk"
    health_tests = (*TESTS, "crosstalk")
    covers_copies = True
    needs_order = True

    def _own_assumptions(self) -> list[str]:
        return [
            TRUSTED_DEVICE,
            "The shots are in the order taken. Given all earlier beta, the chance of a round's "
            f"beta depends only on its copy, its window of up to {windows.WINDOW_SHOTS:,} shots, "
            "its lambda, that copy's previous beta, and one partner's beta in the same shot. "
            "Those chances may be anything.",
            "Certificates of later runs on the same device are not covered, since it may remember.",
        ]

    def is_fatal(self, test: str) -> bool:
        return False

    def study(self, evidence: Evidence, monitor: HealthMonitor, epsilon: Epsilons) -> Study:
        cutter, copies = self._cutter(evidence.batch, evidence.partners), len(evidence.partners)
        level = monitor.level(evidence.number) + math.log(max(len(cutter.spans), 1) * copies)
        cut = []
        for span in cutter.spans:
            window = cutter.fit(span)
            # A finer fit pays for drift that is slow enough, and the tests then judge the rest.
            drifting = drifts(window, level)
            cut.append(cutter.fit(span, drifting) if drifting.any() else window)
        healthy = np.ones((len(cut), copies), dtype=bool)
        discounted = set()
        for index, window in enumerate(cut):
            for test, failed in find_faults(window, monitor.ceilings, level).items():
                healthy[index] &= ~failed
                discounted |= {test} if failed.any() else set()
        seen: set[bytes] = set()
        keepsakes = []
        for copy in np.flatnonzero(healthy.any(axis=0)):
            kept = [window for window, fine in zip(cut, healthy[:, copy], strict=True) if fine]
            rounds = Batch(
                np.concatenate([window.settings for window in kept]),
                np.concatenate([window.outcomes[copy] for window in kept]),
            )
            repeats, sample = monitor.stretches.scan(rounds)
            if repeats or not seen.isdisjoint(sample):
                healthy[:, copy] = False
                discounted.add("repeated_stretch")
            else:
                seen.update(sample)
                keepsakes += monitor.stretches.keepsakes(sample)
        credit = self._credit(cut, healthy)
        return Study(credit, Examined({}, keepsakes), healthy, frozenset(discounted))

    def expected_credit(self, counts: Ints, epsilon: Epsilons) -> Floats:
        """The cost of the fit depends on the order, so these counts are put in a random one."""
        copies, cells = len(counts), counts[0, 0, 0].size
        rows = [np.arange(cells).repeat(row) for row in counts.reshape(-1, cells)]
        grid = np.random.default_rng(0).permuted(np.array(rows, dtype=np.uint8), axis=1)
        grid = grid.reshape(copies, 2 * self.lambdas, -1).transpose(1, 2, 0)
        batch = Batch.from_grid(grid, 2 * grid[0].size).interleaved(copies)
        cutter = self._cutter(batch, [copy.partner for copy in copies_in_turn(copies)])
        cut = list(map(cutter.fit, cutter.spans))
        return self._credit(cut, np.ones((len(cut), copies), dtype=bool))

    def _cutter(self, batch: Batch, partners: Sequence[int | None]) -> windows.Cutter:
        return windows.Cutter(batch, partners, self.lambdas, symbol_count(self.design))

    def _credit(self, cut: list[windows.Window], healthy: Failed) -> Floats:
        """By copy: the fitted surprisal of its healthy windows, and their share of H_min."""
        bits = np.zeros(healthy.shape[1])
        counts = np.zeros((len(bits), self.lambdas, symbol_count(self.design)))
        for window, fine in zip(cut, healthy, strict=True):
            bits += window.surprisals.sum(axis=1) * fine
            counts += window.counts * fine[:, None, None]
        pooled = counts.sum(axis=0)
        per_round = np.log2(pooled.sum(axis=1).clip(1) / pooled.max(axis=1).clip(1))
        return np.array([bits, counts.sum(axis=2) @ per_round])

    def budgets(self, credits: Floats, totals: Ints, copies: int) -> Floats:
        # A device with memory can carry any block into later counts, so each pays for them all.
        published = table_bits(totals, totals.shape[2]) + _FIGURE_BITS + _BITS_PER_COPY * copies
        return np.asarray(np.floor(credits - published).clip(0))

"""The verdict on a run, and the certificate that explains it."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from qndm_qrng._common import Floats, Ints, log
from qndm_qrng._parallel import map_ahead
from qndm_qrng.analysis import entropy, estimates
from qndm_qrng.analysis.diagnosis import explain_failure
from qndm_qrng.analysis.health.monitor import FALSE_ALARM, HealthMonitor
from qndm_qrng.analysis.trust.base import Epsilons, Evidence, Study, TrustModel
from qndm_qrng.analysis.witness import evaluate_copies
from qndm_qrng.errors import InputError
from qndm_qrng.records.block import Block, symbol_count
from qndm_qrng.records.certificate import (
    CERTIFICATE_VERSION,
    Certificate,
    CopyVerdict,
    Entropy,
    Health,
)
from qndm_qrng.records.origin import Origin
from qndm_qrng.theory.design_file import design_to_json


class Verdict(NamedTuple):
    """A certificate, and the bits to draw from each block: none at all unless certified."""

    certificate: Certificate
    lengths: list[int]


@dataclass
class _Tally:
    """What is kept of a run's blocks. ``fatal`` has the first finding of each test that refuses."""

    counts: Ints
    credits: list[Floats] = field(default_factory=list)
    fatal: dict[str, str] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)
    windows: int = 0
    failed_windows: int = 0
    remark: str | None = None

    def describe_losses(self) -> str:
        if not self.failed_windows:
            return f"; {self.remark}" if self.remark else ""
        tests = ", ".join(sorted(self.failed))
        return f"; {self.failed_windows} of {self.windows} windows failed a health test ({tests})"


class Certifier:
    """Judges a run, or the parts of a stream in turn. ``tests`` replaces today's health tests."""

    def __init__(
        self, model: TrustModel, origin: Origin, tests: Sequence[str] | None = None
    ) -> None:
        self.model, self.origin = model, origin
        self._monitor = HealthMonitor(
            model.design, model.lambdas, tests=tests or model.health_tests
        )
        self._blocks_seen = 0

    def certify(self, blocks: Iterable[Block], block_count: int, share: float = 1.0) -> Verdict:
        """Judge ``block_count`` blocks, a few in memory at a time, within a share of epsilon.

        Of the data, the certificate holds only counts, which tests passed, and what the model
        pays for. Even a test statistic would tell of the order, which the bits come from.
        """
        model, design, origin = self.model, self.model.design, self.origin
        block_epsilon = model.epsilon_budget(share / block_count)
        # Blocks already fill the cores, and the threads of BLAS would only wait for each other.
        with threadpool_limits(1, "blas") if block_count > 1 else nullcontext():
            tally = self._tally(blocks, block_count, block_epsilon)
        totals, copies = tally.counts.sum(axis=0), len(tally.counts)
        if not totals.any(axis=(2, 3)).all():
            raise InputError("a setting has no rounds, so the shots cannot be judged; raise shots")

        epsilon = model.epsilon_budget(share)
        witness, each = evaluate_copies(design, tally.counts, epsilon["witness"])
        # If no copy passes the run is refused anyway, and the budget shows what was at stake.
        counted = [own.passed or not witness.passed for own in each]
        credits = (np.array(tally.credits) @ counted).min(axis=1)
        budgets = model.budgets(credits, totals, copies).tolist()
        lengths = [entropy.output_length(b, block_epsilon["hashing"]) // 8 * 8 for b in budgets]
        reasons = [f"health test {test}: {finding}" for test, finding in tally.fatal.items()]
        if not witness.passed:
            reasons.insert(0, explain_failure(design, totals, copies, witness))
        elif advice := model.advice(tally.fatal):
            reasons[-1] += f"; {advice}"
        if refused := model.refusal(totals, share):
            reasons.append(refused)
            budgets = [0.0]
        elif not any(lengths):
            reasons.append(
                f"entropy: {sum(budgets):.0f} bits under the trust model {model.options.trust} "
                f"do not cover the cost of extraction{tally.describe_losses()}"
            )
        if reasons:
            lengths = []
        elif tally.remark:
            log.warning("%s", tally.remark)

        rounds = int(totals.sum())
        quasi_probability, quasi_probability_error = estimates.quasi_probability(design, totals)
        by_lambda = estimates.beta_by_lambda(design, totals)
        certificate = Certificate(
            certificate_version=CERTIFICATE_VERSION,
            certified=not reasons,
            reasons=reasons,
            simulated=origin.simulated,
            backend=origin.backend,
            sampler=origin.sampler,
            noise=origin.noise,
            two_qubit_gates=origin.two_qubit_gates,
            depth=origin.depth,
            qubits=origin.qubits,
            notice=origin.notice,
            output_bits=sum(lengths),
            rounds=rounds,
            lambdas=model.lambdas,
            blocks=block_count,
            schedule=model.options.schedule,
            epsilon=model.options.epsilon * share,
            epsilon_budget=epsilon,
            assumptions=model.assumptions(),
            witness=witness,
            copies=tuple(
                CopyVerdict(copy.qubits, own.value, own.passed)
                for copy, own in zip(origin.layout, each, strict=True)
            ),
            entropy=Entropy(
                model.options.trust,
                model.options.eta,
                sum(budgets),
                entropy.paper_min_entropy(totals) / rounds,
                *estimates.paper_figures(design, totals),
            ),
            health=Health(
                FALSE_ALARM,
                {test: test not in tally.failed for test in self._monitor.tests},
                *((tally.windows, tally.failed_windows) if tally.windows else (None, None)),
            ),
            quasi_probability=quasi_probability,
            quasi_probability_error=quasi_probability_error,
            characteristic_function=estimates.characteristic_function(totals),
            # Each lambda weighs the same, as in the paper's average, however many rounds it got.
            beta_distribution={
                str(beta): float(np.mean(by_lambda[str(beta)])) for beta in design.beta_values
            },
            beta_by_lambda=by_lambda,
            leakage=float(totals[:, :, -1].sum() / rounds),
            modulation=estimates.modulation(design, totals),
            design=design_to_json(design),
            counts=totals.tolist(),
        )
        return Verdict(certificate, lengths)

    def _tally(self, blocks: Iterable[Block], block_count: int, epsilon: Epsilons) -> _Tally:
        model, partners = self.model, [copy.partner for copy in self.origin.layout]

        def study(numbered: tuple[int, Block]) -> tuple[Ints, Study]:
            number, block = numbered
            counts = block.counts_by_copy(model.design, model.lambdas, len(partners))
            evidence = Evidence(block, counts, partners, number)
            return counts, model.study(evidence, self._monitor, epsilon)

        shape = (len(partners), model.lambdas, 2, symbol_count(model.design), 2)
        tally = _Tally(np.zeros(shape, dtype=np.int64))
        numbered = enumerate(blocks, start=self._blocks_seen)
        self._blocks_seen += block_count
        for counts, found in map_ahead(study, numbered, 2 if block_count > 1 else 0):
            findings = self._monitor.findings(found.examined)
            earns = all(map(model.is_fatal, findings))
            tally.counts += counts
            tally.remark = tally.remark or model.remark(counts.sum(axis=0))
            tally.credits.append(found.credit * earns)
            tally.failed |= findings.keys() | found.discounted
            for test in filter(model.is_fatal, findings):
                place = f" (block {len(tally.credits)})" * (block_count > 1)
                tally.fatal.setdefault(test, findings[test] + place)
            if found.healthy is not None:
                tally.windows += found.healthy.size
                tally.failed_windows += found.healthy.size - int(found.healthy.sum()) * earns
        return tally

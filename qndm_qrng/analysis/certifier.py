"""The verdict on a run, and the certificate that explains it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qndm_qrng._common import Ints
from qndm_qrng._parallel import map_ahead
from qndm_qrng.analysis import entropy, estimates
from qndm_qrng.analysis.health import FALSE_ALARM, Examined, HealthMonitor
from qndm_qrng.analysis.trust.base import Epsilons, TrustModel
from qndm_qrng.analysis.witness import evaluate_witness, explain_failure
from qndm_qrng.errors import InputError
from qndm_qrng.records.batch import Batch, symbol_count
from qndm_qrng.records.certificate import CERTIFICATE_VERSION, Certificate, Entropy, Health
from qndm_qrng.records.origin import Origin
from qndm_qrng.theory.design_file import design_to_json


class Verdict(NamedTuple):
    """A certificate, and the bits to draw from each block: none at all unless certified."""

    certificate: Certificate
    lengths: list[int]


class Certifier:
    """Judges a run, or the parts of a stream in turn. ``tests`` replaces today's health tests."""

    def __init__(
        self, model: TrustModel, origin: Origin, tests: Sequence[str] | None = None
    ) -> None:
        self.model, self.origin = model, origin
        self._monitor = HealthMonitor(model.design, model.lambdas, tests=tests)
        self._blocks_seen = 0

    def certify(self, batches: Iterable[Batch], blocks: int, share: float = 1.0) -> Verdict:
        """Judge ``blocks`` batches, a few in memory at a time, within a share of epsilon.

        Of the data, the certificate holds only counts and which tests passed. Even a test
        statistic would tell something of the order, which is where the bits come from.
        """
        model, design, origin = self.model, self.model.design, self.origin
        block_epsilon = model.epsilon_budget(share / blocks)
        totals, budgets, unhealthy = self._tally(batches, blocks, block_epsilon)
        if not totals.any(axis=(2, 3)).all():
            raise InputError("a setting has no rounds, so the shots cannot be judged")

        epsilon = model.epsilon_budget(share)
        witness = evaluate_witness(design, totals, epsilon["witness"])
        lengths = [entropy.output_length(b, block_epsilon["hashing"]) // 8 * 8 for b in budgets]
        reasons = [] if witness.passed else [explain_failure(design, model.lambdas, witness)]
        reasons += [
            f"health test {test}: {finding}"
            for test, finding in unhealthy.items()
            if model.is_fatal(test)
        ]
        if refused := model.refusal(totals, share):
            reasons.append(refused)
            budgets = [0.0]
        elif not any(lengths):
            reasons.append(
                f"entropy: {sum(budgets):.0f} bits under the trust model {model.options.trust} "
                "do not cover the cost of extraction"
            )
        if reasons:
            lengths = []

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
            blocks=blocks,
            epsilon=model.options.epsilon * share,
            epsilon_budget=epsilon,
            assumptions=model.assumptions(),
            witness=witness,
            entropy=Entropy(
                model.options.trust,
                model.options.eta,
                sum(budgets),
                entropy.paper_min_entropy(totals) / rounds,
                *estimates.paper_figures(design, totals),
            ),
            health=Health(FALSE_ALARM, {t: t not in unhealthy for t in self._monitor.tests}),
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

    def _tally(
        self, batches: Iterable[Batch], blocks: int, epsilon: Epsilons
    ) -> tuple[Ints, list[float], dict[str, str]]:
        """The counts of all blocks, the budget of each, and each failed test's first finding."""
        model = self.model

        def study(numbered: tuple[int, Batch]) -> tuple[Ints, float, Examined]:
            index, batch = numbered
            counts = batch.counts(model.design, model.lambdas)
            return (
                counts,
                model.budget(counts, epsilon),
                self._monitor.examine(batch, counts, index),
            )

        totals = np.zeros((model.lambdas, 2, symbol_count(model.design), 2), dtype=np.int64)
        budgets = []
        unhealthy: dict[str, str] = {}
        numbered = enumerate(batches, start=self._blocks_seen)
        self._blocks_seen += blocks
        for counts, budget, examined in map_ahead(study, numbered, 2 if blocks > 1 else 0):
            totals += counts
            findings = self._monitor.findings(examined)
            budgets.append(budget if all(map(model.is_fatal, findings)) else 0.0)
            for test, finding in findings.items():
                unhealthy.setdefault(test, finding + f" (block {len(budgets)})" * (blocks > 1))
        return totals, budgets, unhealthy

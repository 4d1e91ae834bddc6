"""The model `iid`, held down to the paper's H_min."""

from collections.abc import Collection

from qndm_qrng._common import Ints
from qndm_qrng.analysis.entropy import ordering_bits, paper_min_entropy
from qndm_qrng.analysis.trust.base import TRUSTED_DEVICE, CountingModel, Epsilons
from qndm_qrng.analysis.trust.iid import INDEPENDENT, drift_advice
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.prediction import predict


class Model(CountingModel):
    trusts = "the whole device, and that its rounds are independent"

    @classmethod
    def limiting_rate(cls, design: Design, lambdas: int) -> float:
        return predict(design, lambdas).min_entropy_per_round

    def _own_assumptions(self) -> list[str]:
        return [
            TRUSTED_DEVICE,
            f"{INDEPENDENT} The gap down to H_min is a margin, not a proof against dependence, "
            "and it is small where beta is nearly uniform, as in the designs flat and two-bit.",
        ]

    def budget(self, counts: Ints, epsilon: Epsilons) -> float:
        return min(ordering_bits(counts), paper_min_entropy(counts))

    def advice(self, failed_tests: Collection[str]) -> str | None:
        return drift_advice(failed_tests)

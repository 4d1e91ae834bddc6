"""A trusted device whose rounds are independent: given the counts, every order is as likely."""

from qndm_qrng._common import Ints
from qndm_qrng.analysis.entropy import ordering_bits
from qndm_qrng.analysis.trust.assumptions import INDEPENDENT, TRUSTED_DEVICE
from qndm_qrng.analysis.trust.base import CountingModel
from qndm_qrng.records.origin import Origin
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.prediction import predict


class Model(CountingModel):
    trusts = "the whole device, and that its rounds are exactly independent"

    @classmethod
    def limiting_rate(cls, design: Design, lambdas: int) -> float:
        return predict(design, lambdas).shannon_entropy_per_round

    def assumptions(self) -> list[str]:
        return [
            TRUSTED_DEVICE,
            f"{INDEPENDENT} There is no margin: a dependence too weak for the health tests "
            "already overstates the entropy.",
        ]

    def credit_counts(self, counts: Ints, epsilon: float) -> float:
        """``T = sum over settings of log2(n! / (n_1! n_2! ...))``, with n_j the count of symbol j.

        See docs/proofs.md, "The trust models `iid` and `paper`".
        """
        return ordering_bits(counts)

    def cautions(self, origin: Origin) -> list[str]:
        if origin.simulated:
            return []
        return [
            "iid leaves no margin, and no real device has exactly independent rounds: a fault "
            "too weak for the health tests already gives too many bits"
        ]

"""A trusted device whose rounds are independent: given the counts, every order is as likely."""

from qndm_qrng._common import Ints
from qndm_qrng.analysis.entropy import ordering_bits
from qndm_qrng.analysis.trust.base import TRUSTED_DEVICE, Epsilons, TrustModel
from qndm_qrng.records.origin import Origin

INDEPENDENT = "All rounds are independent, and identically distributed within a setting and block."


class Model(TrustModel):
    trusts = "the whole device; independent rounds"

    def _own_assumptions(self) -> list[str]:
        return [
            TRUSTED_DEVICE,
            f"{INDEPENDENT} There is no margin: a dependence too weak for the health tests "
            "already overstates the entropy.",
        ]

    def budget(self, counts: Ints, epsilon: Epsilons) -> float:
        return ordering_bits(counts)

    def cautions(self, origin: Origin, own_seed: bool) -> list[str]:
        if origin.simulated:
            return []
        return [
            "iid leaves no margin, and no real device has exactly independent rounds: a fault "
            "too weak for the health tests already gives too many bits"
        ]

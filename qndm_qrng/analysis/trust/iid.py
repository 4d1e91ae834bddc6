"""A trusted device whose rounds are independent: given the counts, every order is as likely."""

from collections.abc import Collection

from qndm_qrng._common import Ints
from qndm_qrng.analysis.entropy import ordering_bits
from qndm_qrng.analysis.trust.base import TRUSTED_DEVICE, CountingModel, Epsilons
from qndm_qrng.records.origin import Origin
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.prediction import predict

INDEPENDENT = "All rounds are independent, and identically distributed within a setting and block."


def drift_advice(failed_tests: Collection[str]) -> str | None:
    if {"drift", "serial_dependence"}.isdisjoint(failed_tests):
        return None
    return "drift and memory cost bits, not the run, with: qndm-qrng analyze DIR --trust hardware"


class Model(CountingModel):
    trusts = "the whole device, and that its rounds are exactly independent"

    @classmethod
    def limiting_rate(cls, design: Design, lambdas: int) -> float:
        return predict(design, lambdas).shannon_entropy_per_round

    def _own_assumptions(self) -> list[str]:
        return [
            TRUSTED_DEVICE,
            f"{INDEPENDENT} There is no margin: a dependence too weak for the health tests "
            "already overstates the entropy.",
        ]

    def budget(self, counts: Ints, epsilon: Epsilons) -> float:
        return ordering_bits(counts)

    def advice(self, failed_tests: Collection[str]) -> str | None:
        return drift_advice(failed_tests)

    def cautions(self, origin: Origin, own_seed: bool) -> list[str]:
        if origin.simulated:
            return []
        return [
            "iid leaves no margin, and no real device has exactly independent rounds: a fault "
            "too weak for the health tests already gives too many bits"
        ]

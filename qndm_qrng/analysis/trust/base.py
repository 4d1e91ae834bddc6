"""What every trust model answers. docs/security.md says what each one claims."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis.health.monitor import TESTS, Examined, HealthMonitor
from qndm_qrng.errors import InputError
from qndm_qrng.records.block import Block
from qndm_qrng.records.manifest import Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.theory.design import Design

Epsilons = dict[str, float]

WITH_ESTIMATION = MappingProxyType({"witness": 0.5, "estimation": 0.25, "hashing": 0.25})
TRUSTED_DEVICE = (
    "The whole device is trusted, source and noise included: no hidden choice inside it is known "
    "to an adversary. Negativity alone does not show this."
)


class Evidence(NamedTuple):
    """Block ``number`` of a run, its counts by copy, and each copy's partner."""

    block: Block
    counts: Ints
    partners: list[int | None]
    number: int


class Study(NamedTuple):
    """What a model makes of one block.

    Attributes:
        credit: By ``[bound, copy]``. The block gets the least of the sums over passing copies.
        examined: The tests of the whole block.
        healthy: By window, for a model that tests windows.
        discounted: The tests that some window failed. The credit leaves those windows out.
    """

    credit: Floats
    examined: Examined
    healthy: NDArray[np.bool_] | None = None
    discounted: frozenset[str] = frozenset()


class TrustModel(ABC):
    """One model, applied to one design. Creating it refuses what the model does not cover.

    Attributes:
        trusts: What is trusted, in a few words for the summary.
        epsilon_parts: The fraction of epsilon that each step may spend.
        takes_eta: Whether it has a tolerance for a noisy device.
        distrusts_source: Whether whoever makes the shots may be an adversary.
        health_tests: The tests that it runs.
        covers_copies: Whether a shot may hold several copies.
        needs_order: Whether its bound reads the order in which shots were taken.
        guards_coupling: Whether the circuit must limit how lambda can reach D2.
        least_stream_rounds: The smallest block that repays its costs.
    """

    trusts: ClassVar[str]
    epsilon_parts: ClassVar[Mapping[str, float]] = {"witness": 0.5, "hashing": 0.5}
    takes_eta: ClassVar[bool] = False
    distrusts_source: ClassVar[bool] = False
    health_tests: ClassVar[tuple[str, ...]] = TESTS
    covers_copies: ClassVar[bool] = False
    needs_order: ClassVar[bool] = False
    guards_coupling: ClassVar[bool] = False
    least_stream_rounds: ClassVar[int] = 60_000

    def __init__(self, design: Design, lambdas: int, options: Options) -> None:
        if options.eta and not self.takes_eta:
            raise InputError("eta applies only to the trust model source-independent")
        self.design, self.lambdas, self.options = design, lambdas, options

    @classmethod
    @abstractmethod
    def limiting_rate(cls, design: Design, lambdas: int) -> float:
        """Bits per round before any finite-size cost. It raises for a design outside the model."""

    @classmethod
    def rate_slopes(cls, design: Design, lambdas: int) -> Floats:
        """For the search: the slope of a convex limiting rate in each P(beta | lambda)."""
        raise InputError("the search cannot maximise this model's rate; use min_entropy instead")

    def epsilon_budget(self, share: float = 1.0) -> Epsilons:
        """How a share of epsilon is spent. The parts add up to it."""
        whole = self.options.epsilon * share
        return {step: whole * part for step, part in self.epsilon_parts.items()}

    def assumptions(self) -> list[str]:
        """What the output rests on, in plain words."""
        seed = "The extractor seed is uniform and independent of the shots. " + (
            "Until the last round that it hashes, the source learns neither the seed nor any "
            "output made with it: the output is linear in the seed, and so gives it away."
            if self.distrusts_source
            else "It may be public."
        )
        return [
            *self._own_assumptions(),
            "Nobody else reads S, D1, D2 or the stored shots, then or later. The claim covers "
            "this certificate and earlier ones, but not the later ones of a stream.",
            seed,
            "For the witness: the detectors are as described, rounds are independent, and the "
            "source behaves the same in every setting.",
        ]

    @abstractmethod
    def _own_assumptions(self) -> list[str]: ...

    @abstractmethod
    def study(self, evidence: Evidence, monitor: HealthMonitor, epsilon: Epsilons) -> Study:
        """Test and credit one block, whose errors ``epsilon`` holds. It must be thread-safe."""

    @abstractmethod
    def expected_credit(self, counts: Ints, epsilon: Epsilons) -> Floats:
        """For a forecast: the credit of a healthy block with these counts by copy."""

    def budgets(self, credits: Floats, totals: Ints, copies: int) -> Floats:
        """Each block's min-entropy, once what the whole run publishes is paid for."""
        return credits

    def advice(self, failed_tests: Collection[str]) -> str | None:
        """How shots that only these health tests refused can still give bits."""
        return None

    def is_fatal(self, test: str) -> bool:
        """Whether a failure of this health test refuses the run, or only costs its block."""
        return True

    def refusal(self, totals: Ints, share: float) -> str | None:
        """Why no device within the model would have given these counts, if so."""
        return None

    def remark(self, counts: Ints) -> str | None:
        """Why a block with these counts earns less than a user would expect, if it does."""
        return None

    def check_origin(self, origin: Origin) -> None:  # noqa: B027 - most models take any circuit
        """Refuse shots from a circuit that does not meet the assumptions."""

    def cautions(self, origin: Origin, own_seed: bool) -> list[str]:
        """Warnings about a use that is allowed, but likely to void the claim or to fail."""
        if own_seed and self.distrusts_source:
            return [
                f"{self.options.trust} distrusts the source, and a source that knows the "
                "extractor seed can fix output bits. Published output reveals the seed to a "
                "device that remembers its beta: keep the file, and all output made with it, "
                "from the source until the last round that uses this seed"
            ]
        return []


class CountingModel(TrustModel):
    """A model of one copy, whose credit depends on a block's counts alone."""

    @abstractmethod
    def budget(self, counts: Ints, epsilon: Epsilons) -> float:
        """The min-entropy that a block is credited with."""

    def expected_credit(self, counts: Ints, epsilon: Epsilons) -> Floats:
        return np.array([[self.budget(counts[0], epsilon)]])

    def study(self, evidence: Evidence, monitor: HealthMonitor, epsilon: Epsilons) -> Study:
        examined = monitor.examine(evidence.block, evidence.counts[0], evidence.number)
        return Study(self.expected_credit(evidence.counts, epsilon), examined)

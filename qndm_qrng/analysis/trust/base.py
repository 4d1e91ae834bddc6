"""What a trust model answers. docs/security.md says what each one claims.

A model neither tests nor advises. The certifier tests a block, and the model then credits it.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from qndm_qrng import _defaults
from qndm_qrng._common import Bools, Floats, Ints
from qndm_qrng.analysis.health.monitor import TestedBlock
from qndm_qrng.analysis.health.table import BLOCK_TESTS, Failure
from qndm_qrng.errors import InputError
from qndm_qrng.records.manifest import Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.schedules import schedule_named
from qndm_qrng.theory.design import Design


class TrustModel(ABC):
    """One model, applied to one design. Creating it refuses what the model does not cover.

    Attributes:
        trusts: What is trusted, in a few words for the summary.
        distrusts_source: Whether whoever makes the shots may be an adversary. The entropy must
            then be estimated, which takes a part of epsilon, and the extractor seed is secret.
        guards_coupling: Whether the circuit must limit how lambda can reach D2.
        tests_windows: Whether blocks are tested window by window. That needs the shots in the
            order taken, and it is what lets a shot hold several copies.
        takes_eta: Whether it has a tolerance for a noisy device.
        health_tests: The tests to run, and what it costs when a block fails each.
        least_stream_rounds: The smallest block that repays its costs.
        default_design: The design, if the user leaves it out.
        default_schedule: The schedule, likewise.
        default_live_schedule: The schedule with a live apparatus, if that is another.
    """

    trusts: ClassVar[str]
    distrusts_source: ClassVar[bool] = False
    guards_coupling: ClassVar[bool] = False
    tests_windows: ClassVar[bool] = False
    takes_eta: ClassVar[bool] = False
    health_tests: ClassVar[Mapping[str, Failure]] = dict.fromkeys(BLOCK_TESTS, Failure.REFUSES_RUN)
    least_stream_rounds: ClassVar[int] = 60_000
    default_design: ClassVar[str] = _defaults.DESIGN
    default_schedule: ClassVar[str] = _defaults.SCHEDULE
    default_live_schedule: ClassVar[str | None] = None

    def __init__(self, design: Design, lambdas: int, options: Options) -> None:
        if options.eta and not self.takes_eta:
            raise InputError("eta applies only to the trust model source-independent")
        self.design, self.lambdas, self.options = design, lambdas, options
        self.schedule = schedule_named(options.schedule)

    @classmethod
    @abstractmethod
    def limiting_rate(cls, design: Design, lambdas: int) -> float:
        """Bits per round before any finite-size cost. It raises for a design outside the model."""

    @abstractmethod
    def assumptions(self) -> list[str]:
        """What the credit rests on, in plain words. `assumptions.py` adds what all models share."""

    @abstractmethod
    def credit(self, block: TestedBlock, epsilon: float) -> Floats:
        """A block's min-entropy in bits, by ``[bound, copy]``. It must be thread-safe.

        Each bound is summed over the copies whose witness passes, and the block gets the least
        sum. The credit may be too high with probability ``epsilon``, which is 0 unless the model
        distrusts the source.
        """

    def published_bits(self, totals: Ints, copies: int) -> float:
        """log2 N, which every block pays for what the whole run publishes.

        ``totals`` has the run's rounds by ``[lambda, basis, symbol, d1]``. The default suits a
        credit that already allows for the block's own counts, where no block can affect another.
        """
        return 0.0

    def replay_lambdas(self) -> Bools | None:
        """If the device may stick or remember at will, the lambdas at which to look for a replay.

        By default `repeated_stretch` reads every round, and takes any repeat for a fault.
        """
        return None

    def refusal(self, totals: Ints, share: float) -> str | None:
        """Why no device within the model would have given these totals, if so.

        ``share`` is this run's part of a stream's chance of a false refusal.
        """
        return None

    def check_origin(self, origin: Origin) -> None:  # noqa: B027 - most models take any shots
        """Raise `InputError` for shots whose circuit or sampler does not meet the assumptions."""

    def cautions(self, origin: Origin) -> list[str]:
        """Warnings about shots that are allowed, but likely to void the claim or to fail."""
        return []


class CountingModel(TrustModel):
    """A model of one copy, whose credit depends on a block's counts alone."""

    @abstractmethod
    def credit_counts(self, counts: Ints, epsilon: float) -> float:
        """Like `credit`, from the block's rounds by ``[lambda, basis, symbol, d1]``."""

    def credit(self, block: TestedBlock, epsilon: float) -> Floats:
        (counts,) = block.counts
        return np.array([[self.credit_counts(counts, epsilon)]])

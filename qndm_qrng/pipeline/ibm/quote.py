"""Before every payment: what it costs, what it should give, and whether it is worth it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qiskit import QuantumCircuit

from qndm_qrng._common import log
from qndm_qrng.analysis.forecast import expected_bits
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.circuits import calibration
from qndm_qrng.errors import InputError
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.plan import Plan


@dataclass(frozen=True)
class Forecast:
    """The bits that today's calibration promises, and a copy's summed error on average."""

    bits: int
    summed_error: float
    doomed: bool
    fails_anywhere: bool

    def announce(self, *, refuse: bool) -> None:
        """``refuse`` is false for an estimate, and for a user who insists."""
        doom = (
            "the calibration dooms this run: its summed error is "
            f"{self.summed_error:.2f}, counting what is dead or unknown as bad"
        )
        if self.doomed and refuse:
            raise InputError(
                f"{doom}; nothing was sent. Choose another backend or more shots, or insist "
                "with --force"
            )
        if self.fails_anywhere:
            log.warning("even an ideal device is unlikely to be certified with this design and K")
        if self.doomed:
            log.warning("%s", doom)
        log.warning(
            "expected: about %s bits, at a summed error of %.2f",
            f"{self.bits:,}",
            self.summed_error,
        )


def forecast(
    plan: Plan, model: TrustModel, origin: Origin, circuit: QuantumCircuit, device: Any
) -> Forecast:
    errors: Sequence[float] = [calibration.DEAD] * origin.copy_count
    if calibration.is_calibrated(device.target):
        errors = [calibration.summed_error(circuit, device.target, c.qubits) for c in origin.layout]
    bits = expected_bits(plan, model, errors)
    fails_anywhere = bits == 0 and expected_bits(plan, model) == 0
    doomed = False
    if bits == 0 and not fails_anywhere:
        # The errors are only estimates, so a run is doomed if it would fail at half of them.
        doomed = expected_bits(plan, model, [error / 2 for error in errors]) == 0
    return Forecast(bits, math.fsum(errors) / len(errors), doomed, fails_anywhere)

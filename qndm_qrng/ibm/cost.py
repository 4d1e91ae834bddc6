"""What a run costs on IBM's service, and how it is cut into jobs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit

from qndm_qrng._common import log, real_number
from qndm_qrng.circuits.calibration import duration
from qndm_qrng.errors import InputError
from qndm_qrng.records.manifest import Share
from qndm_qrng.records.plan import Plan

_SECONDS_PER_JOB = 2.0
_USUAL_REP_DELAY = 250e-6


def _configured(device: Any, name: str) -> Any:
    return getattr(device.configuration(), name, None) if hasattr(device, "configuration") else None


def checked_delay(rep_delay: float | None, device: Any) -> float | None:
    if rep_delay is None:
        return None
    allowed = _configured(device, "rep_delay_range")
    if not allowed or _configured(device, "dynamic_reprate_enabled") is False:
        raise InputError(f"{device.name} does not let rep_delay be chosen")
    # The client converts the range from microseconds, which rounds its ends.
    least, most = (round(end, 12) for end in allowed)
    return real_number(f"rep_delay on {device.name}, in seconds,", rep_delay, least, most)


def seconds_per_shot(circuit: QuantumCircuit, device: Any, rep_delay: float | None = None) -> float:
    """The wait between shots, plus the circuit's own length."""
    if rep_delay is None:
        rep_delay = _configured(device, "default_rep_delay") or _USUAL_REP_DELAY
    return rep_delay + duration(circuit, device.target)


def split(plan: Plan, job_rounds: int, device: Any, per_shot: float) -> list[Share]:
    most = job_rounds // (2 * plan.lambdas * plan.copies)
    most = min(most, _configured(device, "max_shots") or most)
    parts: list[Share] = []
    for index in range(plan.batches):
        shots = plan.batch_shots(index) // (2 * plan.copies)
        if not parts or parts[-1].shots_per_setting + shots > most:
            parts.append(Share(index, index, 0, _SECONDS_PER_JOB))
        last = parts[-1]
        parts[-1] = replace(
            last,
            stop=index + 1,
            shots_per_setting=last.shots_per_setting + shots,
            qpu_seconds=last.qpu_seconds + 2 * plan.lambdas * shots * per_shot,
        )
    return parts


def announce(parts: Sequence[Share], name: str, cap: float | None) -> float | None:
    """Say what is about to be spent, and refuse it if it is over the cap."""
    seconds = sum(part.qpu_seconds for part in parts)
    if cap is not None and math.ceil(seconds) > (cap := real_number("max_qpu_seconds", cap, 0)):
        raise InputError(
            f"the estimate of {math.ceil(seconds)} QPU seconds is over the cap of {cap:g}, "
            "so nothing was sent"
        )
    log.warning(
        "estimated cost on %s: %d QPU seconds, in %d job(s)", name, math.ceil(seconds), len(parts)
    )
    return cap

"""What a run costs on IBM's service, and how it is cut into jobs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from qiskit import QuantumCircuit

from qndm_qrng._common import log, real_number
from qndm_qrng.circuits.calibration import duration, used_qubits
from qndm_qrng.errors import InputError
from qndm_qrng.records.manifest import PlannedPart
from qndm_qrng.records.plan import Plan

_SECONDS_PER_JOB = 2.0
_USUAL_DELAY = 250e-6
_SHORTEST_HERON_DELAY = 20e-6  # IBM's documented limit. The devices' own range may start at 0.
# IBM's quick formula takes 350 us for a shot at the usual delay, which leaves this for the rest.
_CAUTIOUS_BEYOND_DELAY = 100e-6
_LONGEST_JOB = 10_800  # IBM cancels a job after so many QPU seconds.
_HEADROOM = 0.8
MOST_EXECUTIONS = 10_000_000  # IBM's limit for one job.
_MOST_ROUNDS = 40_000_000  # A job's result is read whole, so this bounds the memory of collect.


@dataclass(frozen=True)
class Estimate:
    """In QPU seconds: what some jobs should cost, and what they could."""

    seconds: float
    cautious: float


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
    if (_configured(device, "processor_type") or {}).get("family") == "Heron":
        least = max(least, _SHORTEST_HERON_DELAY)
    name = f"rep_delay on {device.name}, in seconds,"
    # Rounded likewise, since 20 * 1e-6 falls just short of 20e-6.
    return real_number(name, round(real_number(name, rep_delay), 12), least, most)


def check_stored_delay(rep_delay: float | None, device: Any) -> None:
    """A run may have been recorded with a delay that the device does not take."""
    try:
        checked_delay(rep_delay, device)
    except InputError as error:
        raise InputError(
            f"this run cannot be sent again: {error}; submit a new run with another --rep-delay"
        ) from None


def _delay(device: Any, rep_delay: float | None) -> float:
    if rep_delay is None:
        return _configured(device, "default_rep_delay") or _USUAL_DELAY
    return rep_delay


def _reset_seconds(circuit: QuantumCircuit, device: Any) -> float:
    """The qubits are reset together, so the slowest counts. 0 if the device does not say."""
    resets = device.target.get("reset", {})
    listed = (resets.get((qubit,)) for qubit in used_qubits(circuit))
    return max((reset.duration or 0.0 for reset in listed if reset), default=0.0)


def seconds_per_shot(circuit: QuantumCircuit, device: Any, rep_delay: float | None = None) -> float:
    """The wait between shots, the reset before each, and the circuit's own length."""
    reset = _reset_seconds(circuit, device)
    return _delay(device, rep_delay) + reset + duration(circuit, device.target)


def split(
    plan: Plan,
    job_rounds: int | None,
    circuit: QuantumCircuit,
    device: Any,
    rep_delay: float | None,
) -> list[PlannedPart]:
    """Consecutive blocks, in as few parts as the limits on executions, rounds and time allow.

    One execution gives a round on every copy.
    """
    settings = 2 * plan.lambdas
    per_shot = seconds_per_shot(circuit, device, rep_delay)
    cautious_per_shot = max(per_shot, _delay(device, rep_delay) + _CAUTIOUS_BEYOND_DELAY)
    rounds = job_rounds or _MOST_ROUNDS
    seconds = _HEADROOM * _LONGEST_JOB - _SECONDS_PER_JOB
    executions = min(MOST_EXECUTIONS, rounds // plan.copies, int(seconds / cautious_per_shot))
    most = executions // settings  # In shots per setting.
    parts: list[PlannedPart] = []
    for index in range(plan.block_count):
        shots = plan.block_shots(index) // (2 * plan.copies)
        if not parts or parts[-1].shots_per_setting + shots > most:
            parts.append(PlannedPart(index, index, 0, _SECONDS_PER_JOB))
        last = parts[-1]
        parts[-1] = replace(
            last,
            stop=index + 1,
            shots_per_setting=last.shots_per_setting + shots,
            qpu_seconds=last.qpu_seconds + settings * shots * per_shot,
        )
    return parts


def estimate(
    parts: Sequence[PlannedPart], lambdas: int, device: Any, rep_delay: float | None
) -> Estimate:
    """The cautious figure is ``2 s * jobs + (delay + 100 us) * executions``, and never the lower.

    At a delay of 250 us that is IBM's quick formula.
    """
    seconds = sum(part.qpu_seconds for part in parts)
    executions = 2 * lambdas * sum(part.shots_per_setting for part in parts)
    per_shot = _delay(device, rep_delay) + _CAUTIOUS_BEYOND_DELAY
    # Rounded, so that an error in the last digit does not show as one more second.
    cautious = round(_SECONDS_PER_JOB * len(parts) + per_shot * executions, 6)
    return Estimate(seconds, max(seconds, cautious))


def limits(parts: Sequence[PlannedPart], cap: float) -> list[int]:
    """Whole seconds for each job: its estimate at least, and its share of what the cap leaves."""
    least = [math.ceil(part.qpu_seconds) for part in parts]
    spare = max(cap - sum(least), 0)
    return [min(own + math.floor(spare * own / sum(least)), _LONGEST_JOB) for own in least]


def announce(
    parts: Sequence[PlannedPart], price: Estimate, name: str, cap: float | None
) -> list[int | None]:
    """Say what is about to be spent, and refuse it if it is over the cap. Returns the limits."""
    seconds = math.ceil(price.seconds)
    cautious = math.ceil(price.cautious)
    least = sum(limits(parts, 0))
    if cap is not None and least > cap:
        raise InputError(
            f"the estimate of {least} QPU seconds, with each job's rounded up, is over the cap of "
            f"{cap:g}, so nothing was sent"
        )
    log.warning(
        "estimated cost on %s: %d QPU seconds, in %d job(s); the cautious figure is %d",
        name,
        seconds,
        len(parts),
        cautious,
    )
    if cap is None:
        return [None] * len(parts)
    if cap < cautious:
        log.warning(
            "the cap of %g s is below the cautious figure of %d s; a job that IBM stops at its "
            "limit is billed, and gives no shots",
            cap,
            cautious,
        )
    return [*limits(parts, cap)]


def checked_cap(cap: float | None) -> float | None:
    return None if cap is None else real_number("max_qpu_seconds", cap, 0)

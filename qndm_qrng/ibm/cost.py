"""What a run costs on IBM's service, and how it is cut into jobs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit

from qndm_qrng._common import log, real_number
from qndm_qrng.circuits.calibration import duration
from qndm_qrng.errors import InputError
from qndm_qrng.records.manifest import PlannedPart
from qndm_qrng.records.plan import Plan

_SECONDS_PER_JOB = 2.0
_USUAL_REP_DELAY = 250e-6
_QUICK_SECONDS_PER_SHOT = 350e-6  # IBM's rule of thumb.
_LONGEST_JOB = 10_800  # IBM cancels a job after so many QPU seconds.
_HEADROOM = 0.8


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


def split(plan: Plan, job_rounds: int, device: Any, per_shot: float) -> list[PlannedPart]:
    """Consecutive blocks, put into as few parts as a job's limits on rounds and time allow."""
    settings = 2 * plan.lambdas
    seconds = _HEADROOM * _LONGEST_JOB - _SECONDS_PER_JOB
    most_by_rounds = job_rounds // (settings * plan.copies)
    most_by_time = int(seconds / max(per_shot, _QUICK_SECONDS_PER_SHOT)) // settings
    most = min(most_by_rounds, most_by_time)  # In shots per setting.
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


def quick_estimate(parts: Sequence[PlannedPart], lambdas: int) -> float:
    shots = 2 * lambdas * sum(part.shots_per_setting for part in parts)
    return _SECONDS_PER_JOB * len(parts) + _QUICK_SECONDS_PER_SHOT * shots


def limits(parts: Sequence[PlannedPart], cap: float) -> list[int]:
    """Whole seconds for each job: its estimate at least, and its share of what the cap leaves."""
    least = [math.ceil(part.qpu_seconds) for part in parts]
    spare = max(cap - sum(least), 0)
    return [min(own + math.floor(spare * own / sum(least)), _LONGEST_JOB) for own in least]


def announce(
    parts: Sequence[PlannedPart], lambdas: int, name: str, cap: float | None
) -> list[int | None]:
    """Say what is about to be spent, and refuse it if it is over the cap. Returns the limits."""
    seconds = math.ceil(sum(part.qpu_seconds for part in parts))
    quick = math.ceil(quick_estimate(parts, lambdas))
    least = sum(limits(parts, 0))
    if cap is not None and least > cap:
        raise InputError(
            f"the estimate of {least} QPU seconds, with each job's rounded up, is over the cap of "
            f"{cap:g}, so nothing was sent"
        )
    log.warning(
        "estimated cost on %s: %d QPU seconds, in %d job(s); IBM's quick formula gives %d",
        name,
        seconds,
        len(parts),
        quick,
    )
    if cap is None:
        return [None] * len(parts)
    if cap < quick:
        log.warning(
            "the cap of %g s is below the higher estimate of %d s; a job that IBM stops at its "
            "limit is billed, and gives no shots",
            cap,
            quick,
        )
    return [*limits(parts, cap)]


def checked_cap(cap: float | None) -> float | None:
    return None if cap is None else real_number("max_qpu_seconds", cap, 0)

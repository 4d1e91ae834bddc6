"""A run as one device would take it: its circuit, its jobs, its price and its forecast."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from qiskit import QuantumCircuit

from qndm_qrng import _defaults
from qndm_qrng._common import log
from qndm_qrng.analysis.forecast import least_kept, shots_for_copies
from qndm_qrng.errors import InputError
from qndm_qrng.ibm import cost
from qndm_qrng.pipeline.ibm.quote import Forecast, forecast
from qndm_qrng.pipeline.request import Request, model_for
from qndm_qrng.records.manifest import Options, PlannedPart
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.plan import Plan
from qndm_qrng.sampling import backends, chip


@dataclass(frozen=True)
class Submission:
    """How a user wants a run to be sent. The fields are arguments of `submit`."""

    backend: backends.BackendLike
    account: Any = None
    estimate_only: bool = False
    max_qpu_seconds: float | None = None
    job_rounds: int | None = None
    dynamical_decoupling: bool = False
    fractional_gates: bool = False
    rep_delay: float | None = None
    force: bool = False


@dataclass(frozen=True)
class CompiledRun:
    """A run compiled for a device, and cut into the parts that jobs deliver."""

    device: Any
    plan: Plan
    circuit: QuantumCircuit
    origin: Origin
    rep_delay: float | None
    parts: list[PlannedPart]
    price: cost.Estimate
    expected: Forecast


def compile_run(request: Request, submission: Submission, device: Any) -> CompiledRun:
    """It announces nothing, since the device may be one of several that are compared."""
    plan, model = request.plan, request.model
    rep_delay = cost.checked_delay(submission.rep_delay, device)
    wanted = chip.CircuitRequest(
        request.copies, partial(least_kept, model, plan.shots), model.guards_coupling
    )
    compiled = chip.compile_copies(plan.design, device, wanted)
    circuit = compiled.whole
    origin = compiled.describe(Origin(simulated=False, backend=device.name, sampler="ibm"))
    plan = replace(plan, copies=origin.copy_count)
    if plan.shots % 2 == 1:
        plan = replace(plan, shots=plan.shots + 1)
    parts = cost.split(plan, submission.job_rounds, circuit, device, rep_delay)
    price = cost.estimate(parts, plan.lambdas, device, rep_delay)
    expected = forecast(plan, model, origin, circuit, device)
    return CompiledRun(device, plan, circuit, origin, rep_delay, parts, price, expected)


def suggest_copies(request: Request, run: CompiledRun) -> None:
    """Say what the whole chip would cost, for a run of one copy."""
    plan, options = request.plan, Options(_defaults.TRUST_FOR_COPIES, request.model.options.epsilon)
    try:
        copies = len(chip.place(plan.design, run.device, chip.CircuitRequest("max")))
    except InputError:
        return
    if copies > 1:
        # Twice what ideal copies need lets a line lose 30 % of the negativity.
        model = model_for(plan.design, plan.lambdas, options)
        plan = replace(
            plan, shots=max(plan.shots, 2 * shots_for_copies(model, copies)), copies=copies
        )
        parts = cost.split(plan, None, run.circuit, run.device, run.rep_delay)
        log.warning(
            "with --copies max, %d copies would take K = %s in about %d QPU seconds",
            copies,
            f"{plan.shots:,}",
            math.ceil(sum(part.qpu_seconds for part in parts)),
        )

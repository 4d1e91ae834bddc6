"""Estimating a run's cost, and sending it."""

import io
import math
import secrets
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from qiskit import QuantumCircuit, qasm3, qpy

from qndm_qrng import _defaults
from qndm_qrng._common import Json, StrPath, log, show, whole_number
from qndm_qrng.analysis.forecast import least_kept, shots_for_copies
from qndm_qrng.circuits.calibration import used_qubits
from qndm_qrng.circuits.protocol import empty_circuit
from qndm_qrng.errors import InputError
from qndm_qrng.extraction.extractor import make_seed
from qndm_qrng.ibm import cost, sending
from qndm_qrng.ibm.client import Client, made_up
from qndm_qrng.ibm.jobs import Jobs
from qndm_qrng.ibm.parts import DONE, PENDING
from qndm_qrng.pipeline import conclude
from qndm_qrng.pipeline.ibm.quote import Forecast, forecast
from qndm_qrng.pipeline.request import Request, admit, chosen_trust, describe_run, model_for
from qndm_qrng.records.block import BLOCK_ROUNDS
from qndm_qrng.records.folder import CIRCUIT, CIRCUIT_QPY, RunFolder, new_folder_name
from qndm_qrng.records.manifest import (
    Calibration,
    Coherence,
    IbmDetails,
    Instruction,
    Options,
    PlannedPart,
)
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.plan import Plan
from qndm_qrng.sampling import backends, chip
from qndm_qrng.sampling.sources import refuse_random_schedule
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.named import DesignLike, chosen_design


@dataclass(frozen=True)
class Submission:
    """How a user wants a run to be sent. The fields are arguments of `submit`."""

    backend: backends.BackendLike
    account: Any = None
    estimate_only: bool = False
    max_qpu_seconds: float | None = None
    job_rounds: int = _defaults.JOB_ROUNDS
    dynamical_decoupling: bool = False
    fractional_gates: bool = False
    rep_delay: float | None = None
    force: bool = False


def submit(
    design: DesignLike = _defaults.DESIGN,
    *,
    backend: backends.BackendLike = backends.LEAST_BUSY,
    lambdas: int = _defaults.LAMBDAS,
    shots: int = _defaults.SHOTS,
    trust: str = _defaults.TRUST,
    epsilon: float = _defaults.EPSILON,
    eta: float = 0.0,
    extractor_seed: StrPath | None = None,
    out: StrPath | None = None,
    account: Any = None,
    estimate_only: bool = False,
    max_qpu_seconds: float | None = None,
    job_rounds: int = _defaults.JOB_ROUNDS,
    dynamical_decoupling: bool = False,
    fractional_gates: bool = False,
    copies: int | str = 1,
    rep_delay: float | None = None,
    force: bool = False,
    schedule: str = _defaults.SCHEDULE,
) -> Json:
    """Send a run to IBM Quantum and return at once. `collect` finishes it.

    Arguments not listed here are those of `run`.

    Args:
        backend: An IBM name, ``"least_busy"`` or an ``IBMBackend``, which brings its own
            instance and calibration. For an estimate, also a fake.
        out: The run folder; by default a new one under ``runs/``.
        account: A saved account's name or a ``QiskitRuntimeService``; by default the saved one.
        estimate_only: Send nothing and write nothing.
        max_qpu_seconds: Refuse a run estimated above this, and have IBM stop jobs that pass it.
        job_rounds: The most rounds in one job. Jobs hold whole blocks of about 300,000.
        dynamical_decoupling: Protect idle qubits with pulses.
        fractional_gates: Use the device's native RZZ where its calibration favours that.
        rep_delay: The wait between shots, in seconds; by default the device's.
        force: Send a run even though the calibration says that it will fail.

    Returns:
        ``backend``, ``rounds``, ``copies``, ``jobs``, ``qpu_seconds`` and ``quick_qpu_seconds``
        (two estimates), ``expected_bits``, ``summed_error`` (of one copy), ``two_qubit_gates``,
        ``depth``, ``qubits``, ``job_ids`` (those alive) and ``folder`` (None for an estimate).
    """
    options = Options(chosen_trust(trust, copies), epsilon, eta, schedule)
    plan = Plan(chosen_design(design, trust), options.chosen_lambdas(lambdas), shots)
    request = Request(plan, options, copies, extractor_seed, out)
    submission = Submission(
        backend=backend,
        account=account,
        estimate_only=estimate_only,
        max_qpu_seconds=cost.checked_cap(max_qpu_seconds),
        job_rounds=job_rounds,
        dynamical_decoupling=bool(dynamical_decoupling),
        fractional_gates=bool(fractional_gates),
        rep_delay=rep_delay,
        force=force,
    )
    return send(request, submission)


@dataclass(frozen=True)
class _CompiledRun:
    """A run as a device would take it: compiled, and cut into the parts that jobs deliver."""

    plan: Plan
    circuit: QuantumCircuit
    origin: Origin
    rep_delay: float | None
    seconds_per_shot: float
    parts: list[PlannedPart]


def send(request: Request, submission: Submission) -> Json:
    """Compile a run, say what it costs and should give, and then record it and pay for it."""
    model = request.model
    refuse_random_schedule(request.options.schedule, "IBM's service")
    job_rounds = whole_number(
        "job_rounds", submission.job_rounds, BLOCK_ROUNDS, _defaults.JOB_ROUNDS
    )
    folder = RunFolder(new_folder_name() if request.out is None else request.out)
    if not submission.estimate_only:
        folder.check_unused()
    client, device = _connect(request.plan, submission)
    run = _compile(request, device, job_rounds, cost.checked_delay(submission.rep_delay, device))
    plan = run.plan
    extractor_seed = make_seed(plan.design, plan.largest_block, request.extractor_seed)
    admit(model, run.origin, request.extractor_seed)

    limits = cost.announce(run.parts, plan.lambdas, device.name, submission.max_qpu_seconds)
    expected = forecast(plan, model, run.origin, run.circuit, device)
    expected.announce(refuse=not (submission.estimate_only or submission.force))
    summary = _summary(run, expected)
    if request.copies == 1 and not model.distrusts_source:  # Copies would need more trust.
        _suggest_copies(request, device, run.seconds_per_shot)
    if client is None or submission.estimate_only:
        return summary

    client.check_quota(summary["qpu_seconds"])
    details = _details(run, submission, client, device)
    manifest = replace(
        describe_run(model, plan.block_count, run.origin), shots=plan.shots, ibm=details
    )
    files = _circuit_files(run.circuit)
    with folder.locked(), conclude.resumable(folder):
        folder.start(manifest, extractor_seed, files)
        log.warning("the run is recorded in %s", folder.path)
        jobs = Jobs(folder, details, client)
        sending.send(jobs, device, run.circuit, list(zip(jobs.parts, limits, strict=True)))
    return summary | {"job_ids": jobs.in_state(DONE, *PENDING), "folder": str(folder.path)}


def _compile(
    request: Request, device: Any, job_rounds: int, rep_delay: float | None
) -> _CompiledRun:
    plan, model = request.plan, request.model
    wanted = chip.CircuitRequest(
        request.copies, partial(least_kept, model, plan.shots), model.guards_coupling
    )
    compiled = chip.compile_copies(plan.design, device, wanted)
    circuit = compiled.whole
    origin = compiled.describe(Origin(simulated=False, backend=device.name, sampler="ibm"))
    plan = replace(plan, copies=origin.copy_count)
    if plan.shots % 2 == 1:
        log.warning("K is raised to %d: IBM gives X and Y equally many shots", plan.shots + 1)
        plan = replace(plan, shots=plan.shots + 1)
    per_shot = cost.seconds_per_shot(circuit, device, rep_delay)
    parts = cost.split(plan, job_rounds, device, per_shot)
    return _CompiledRun(plan, circuit, origin, rep_delay, per_shot, parts)


def _summary(run: _CompiledRun, expected: Forecast) -> Json:
    """What `submit` returns, before anything is sent."""
    return {
        "backend": run.origin.backend,
        "rounds": run.plan.lambdas * run.plan.shots,
        "jobs": len(run.parts),
        "qpu_seconds": sum(part.qpu_seconds for part in run.parts),
        "two_qubit_gates": run.origin.two_qubit_gates,
        "depth": run.origin.depth,
        "qubits": used_qubits(run.circuit),
        "copies": run.origin.copy_count,
        "quick_qpu_seconds": cost.quick_estimate(run.parts, run.plan.lambdas),
        "expected_bits": expected.bits,
        "summed_error": expected.summed_error,
        "job_ids": [],
        "folder": None,
    }


def _details(run: _CompiledRun, submission: Submission, client: Client, device: Any) -> IbmDetails:
    return IbmDetails(
        tag=f"qndm-{secrets.token_hex(8)}",
        account=submission.account if isinstance(submission.account, str) else None,
        instance=client.instance,
        calibration_id=device.calibration_id,
        dynamical_decoupling=submission.dynamical_decoupling,
        fractional_gates=bool(device.options.use_fractional_gates),
        max_qpu_seconds=submission.max_qpu_seconds,
        parts=tuple(run.parts),
        layout={} if run.origin.copies else _layout(run.plan.design, run.circuit),
        rep_delay=run.rep_delay,
        calibration=_calibration(run.circuit, device),
    )


def _circuit_files(circuit: QuantumCircuit) -> dict[str, bytes]:
    packed = io.BytesIO()
    qpy.dump(circuit, packed)
    return {CIRCUIT: qasm3.dumps(circuit).encode(), CIRCUIT_QPY: packed.getvalue()}


def _suggest_copies(request: Request, device: Any, per_shot: float) -> None:
    plan, options = request.plan, Options(_defaults.TRUST_FOR_COPIES, request.options.epsilon)
    try:
        copies = len(chip.place(plan.design, device, chip.CircuitRequest("max")))
    except InputError:
        return
    if copies > 1:
        # Twice what ideal copies need lets a line lose 30 % of the negativity.
        model = model_for(plan.design, plan.lambdas, options)
        plan = replace(
            plan, shots=max(plan.shots, 2 * shots_for_copies(model, copies)), copies=copies
        )
        parts = cost.split(plan, _defaults.JOB_ROUNDS, device, per_shot)
        log.warning(
            "with --copies max, %d copies would take K = %s in about %d QPU seconds",
            copies,
            f"{plan.shots:,}",
            math.ceil(sum(part.qpu_seconds for part in parts)),
        )


def _connect(plan: Plan, submission: Submission) -> tuple[Client | None, Any]:
    backend = submission.backend
    if not backends.is_remote(backend):
        fake = backends.find_backend(backend)
        if fake is not None and submission.estimate_only:
            return None, fake
        raise InputError(
            f"{show(getattr(backend, 'name', backend))} is simulated here, so there is nothing "
            "to submit; use run, or name an IBM backend"
        )
    name = backends.canonical(backend) if isinstance(backend, str) else backend.name
    if name.startswith("mock_"):
        raise made_up(name)
    if not isinstance(backend, str):
        if submission.fractional_gates and not backend.options.use_fractional_gates:
            raise InputError("a backend object is used as it is; get it with use_fractional_gates")
        client = Client(backend.service)
        return client, client.adopt(backend)
    client = Client(submission.account)
    qubits = empty_circuit(plan.design).num_qubits
    return client, client.backend(name, qubits, submission.fractional_gates)


def _layout(design: Design, circuit: QuantumCircuit) -> dict[str, list[int]]:
    """Where the registers start."""
    start = iter(circuit.layout.initial_index_layout(filter_ancillas=True))
    return {
        register.name: [next(start) for _ in register] for register in empty_circuit(design).qregs
    }


def _calibration(circuit: QuantumCircuit, device: Any) -> Calibration:
    target = device.target
    qubit_properties = dict(enumerate(target.qubit_properties or ()))
    coherence = {}
    for qubit in used_qubits(circuit):
        properties = qubit_properties.get(qubit)
        if properties is not None:
            coherence[str(qubit)] = Coherence(properties.t1, properties.t2)

    steps = {
        (step.name, tuple(circuit.find_bit(qubit).index for qubit in step.qubits))
        for step in circuit.data
    }
    instructions = []
    for name, qubits in sorted(steps):
        properties = target[name].get(qubits) if name in target else None
        if properties is not None:
            instructions.append(Instruction(name, qubits, properties.error, properties.duration))
    return Calibration(coherence, tuple(instructions))

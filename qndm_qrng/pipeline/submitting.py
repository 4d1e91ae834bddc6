"""Estimating a run's cost, and sending it."""

import io
import secrets
from dataclasses import dataclass, replace
from typing import Any

from qiskit import QuantumCircuit, qasm3, qpy

from qndm_qrng import _defaults
from qndm_qrng._common import Json, StrPath, log, show, whole_number
from qndm_qrng.analysis.forecast import expected_bits
from qndm_qrng.circuits.compiler import compile_for_device, describe, used_qubits
from qndm_qrng.circuits.protocol import empty_circuit
from qndm_qrng.errors import InputError
from qndm_qrng.extraction.extractor import make_seed
from qndm_qrng.ibm import cost
from qndm_qrng.ibm.client import Client, made_up
from qndm_qrng.ibm.jobs import Jobs
from qndm_qrng.pipeline import conclude
from qndm_qrng.pipeline.request import Request, admit, describe_run
from qndm_qrng.records.batch import BATCH_ROUNDS
from qndm_qrng.records.folder import CIRCUIT, CIRCUIT_QPY, RunFolder, new_folder_name
from qndm_qrng.records.manifest import Calibration, Coherence, IbmDetails, Instruction, Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.plan import Plan
from qndm_qrng.sampling import backends
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.named import DesignLike, load_design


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
) -> Json:
    """Send a run to IBM Quantum and return at once. `collect` finishes it.

    Arguments not listed here are those of `run`.

    Args:
        backend: An IBM name, ``"least_busy"`` or an ``IBMBackend``. For an estimate, also a fake.
        out: The run folder; by default a new one under ``runs/``.
        account: A saved account's name or a ``QiskitRuntimeService``; by default the saved one.
        estimate_only: Send nothing and write nothing.
        max_qpu_seconds: Refuse a run estimated above this, and have IBM stop jobs that pass it.
        job_rounds: The most rounds in one job. Jobs hold whole batches of about 300,000.
        dynamical_decoupling: Protect idle qubits with pulses.
        fractional_gates: Use the device's native RZZ where its calibration favours that.

    Returns:
        ``backend``, ``rounds``, ``jobs``, ``qpu_seconds`` (an estimate), ``two_qubit_gates``,
        ``depth``, ``qubits``, ``job_ids`` and ``folder`` (None for an estimate).
    """
    plan = Plan(load_design(design), lambdas, shots)
    request = Request.of(plan, Options(trust, epsilon, eta), extractor_seed, out)
    submission = Submission(
        backend=backend,
        account=account,
        estimate_only=estimate_only,
        max_qpu_seconds=max_qpu_seconds,
        job_rounds=job_rounds,
        dynamical_decoupling=bool(dynamical_decoupling),
        fractional_gates=bool(fractional_gates),
    )
    return send(request, submission)


def send(request: Request, how: Submission) -> Json:
    plan, model = request.plan, request.model
    job_rounds = whole_number("job_rounds", how.job_rounds, BATCH_ROUNDS, _defaults.JOB_ROUNDS)
    folder = RunFolder(new_folder_name() if request.out is None else request.out)
    if not how.estimate_only:
        folder.check_unused()
    if plan.shots % 2:
        log.warning("K is raised to %d: IBM gives X and Y equally many shots", plan.shots + 1)
        plan = replace(plan, shots=plan.shots + 1)
    hashing = make_seed(plan.design, plan.largest_batch, request.extractor_seed)
    client, device = _connect(plan, how)
    circuit = compile_for_device(plan.design, device)
    origin = describe(circuit, Origin(simulated=False, backend=device.name, sampler="ibm"))
    parts = cost.split(plan, job_rounds, device, cost.seconds_per_round(circuit, device))
    summary: Json = {
        "backend": device.name,
        "rounds": plan.lambdas * plan.shots,
        "jobs": len(parts),
        "qpu_seconds": sum(part.qpu_seconds for part in parts),
        "two_qubit_gates": origin.two_qubit_gates,
        "depth": origin.depth,
        "qubits": used_qubits(circuit),
        "job_ids": [],
        "folder": None,
    }
    admit(model, origin, request.extractor_seed)
    if not expected_bits(plan, model):
        log.warning("even an ideal device is unlikely to be certified with this design and K")
    cap = cost.announce(parts, device.name, how.max_qpu_seconds)
    if client is None or how.estimate_only:
        return summary

    client.check_quota(summary["qpu_seconds"])
    details = IbmDetails(
        tag=f"qndm-{secrets.token_hex(8)}",
        account=how.account if isinstance(how.account, str) else None,
        instance=client.service.active_instance(),
        dynamical_decoupling=how.dynamical_decoupling,
        fractional_gates=how.fractional_gates,
        max_qpu_seconds=cap,
        parts=tuple(parts),
        layout=_layout(plan.design, circuit),
        calibration=_calibration(circuit, device),
    )
    manifest = replace(describe_run(model, plan.batches, origin), shots=plan.shots, ibm=details)
    packed = io.BytesIO()
    qpy.dump(circuit, packed)
    files = {CIRCUIT: qasm3.dumps(circuit).encode(), CIRCUIT_QPY: packed.getvalue()}
    with folder.locked(), conclude.resumable(folder):
        folder.start(manifest, hashing, files)
        log.warning("the run is recorded in %s", folder.path)
        jobs = Jobs(folder, details, client)
        jobs.send(device, cap)
    job_ids = [job_id for part in jobs.parts for job_id in part.job_ids]
    return summary | {"job_ids": job_ids, "folder": str(folder.path)}


def _connect(plan: Plan, how: Submission) -> tuple[Client | None, Any]:
    backend = how.backend
    if not backends.is_remote(backend):
        if (fake := backends.find_backend(backend)) is not None and how.estimate_only:
            return None, fake
        raise InputError(
            f"{show(getattr(backend, 'name', backend))} is simulated here, so there is nothing "
            "to submit; use run, or name an IBM backend"
        )
    name = backends.canonical(backend) if isinstance(backend, str) else backend.name
    if name.startswith("mock_"):
        raise made_up(name)
    client = Client(how.account if isinstance(backend, str) else backend.service)
    qubits = empty_circuit(plan.design).num_qubits
    return client, client.backend(name, qubits, how.fractional_gates)


def _layout(design: Design, circuit: QuantumCircuit) -> dict[str, list[int]]:
    """Where the registers start."""
    start = iter(circuit.layout.initial_index_layout(filter_ancillas=True))
    return {
        register.name: [next(start) for _ in register] for register in empty_circuit(design).qregs
    }


def _calibration(circuit: QuantumCircuit, device: Any) -> Calibration:
    target = device.target
    steps = {(s.name, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in circuit.data}
    coherence = {qubit: target.qubit_properties[qubit] for qubit in used_qubits(circuit)}
    return Calibration(
        {str(qubit): Coherence(p.t1, p.t2) for qubit, p in coherence.items()},
        tuple(
            Instruction(name, qubits, p.error, p.duration)
            for name, qubits in sorted(steps)
            if (p := target[name][qubits]) is not None
        ),
    )

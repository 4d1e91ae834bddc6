"""What the run folder keeps of a submission: the account, the circuit and the calibration."""

import io
import secrets
from typing import Any

from qiskit import QuantumCircuit, qasm3, qpy

from qndm_qrng.circuits.calibration import used_qubits
from qndm_qrng.circuits.protocol import empty_circuit
from qndm_qrng.ibm.client import Client
from qndm_qrng.pipeline.ibm.compiling import CompiledRun, Submission
from qndm_qrng.records.folder import CIRCUIT, CIRCUIT_QPY
from qndm_qrng.records.manifest import Calibration, Coherence, IbmDetails, Instruction
from qndm_qrng.theory.design import Design


def ibm_details(run: CompiledRun, submission: Submission, client: Client) -> IbmDetails:
    device = run.device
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


def circuit_files(circuit: QuantumCircuit) -> dict[str, bytes]:
    packed = io.BytesIO()
    qpy.dump(circuit, packed)
    return {CIRCUIT: qasm3.dumps(circuit).encode(), CIRCUIT_QPY: packed.getvalue()}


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

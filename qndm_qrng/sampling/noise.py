"""Noise models: a device's, cut down to the qubits in use, and a simple one for teaching."""

import hashlib
import json
import warnings
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Parameter
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import PassManager, Target, TranspilerError
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error

from qndm_qrng._common import log, real_number
from qndm_qrng.circuits.calibration import used_qubits
from qndm_qrng.circuits.compiler import IDEAL_BASIS, compile_for_basis
from qndm_qrng.errors import InputError
from qndm_qrng.theory.design import Design

_MAX_NOISY_QUBITS = 12
_TWO_QUBIT_GATES = ("cz", "ecr", "cx")


def simple_noise(
    depolarising: float = 0.0, dephasing: float = 0.0, readout: float = 0.0
) -> NoiseModel:
    """A noise model with three knobs, the same on all qubits.

    Args:
        depolarising: The chance that a two-qubit gate leaves its qubits fully mixed.
        dephasing: The chance of a phase flip on each qubit of a two-qubit gate.
        readout: The chance that a measured bit is flipped.
    """
    depolarising = real_number("depolarising", depolarising, 0, 1)
    dephasing = real_number("dephasing", dephasing, 0, 1)
    readout = real_number("readout", readout, 0, 1)
    model = NoiseModel(basis_gates=list(IDEAL_BASIS))
    flip = pauli_error([("Z", dephasing), ("I", 1 - dephasing)])
    model.add_all_qubit_quantum_error(
        depolarizing_error(depolarising, 2).compose(flip.tensor(flip)), "cz"
    )
    model.add_all_qubit_readout_error(
        ReadoutError([[1 - readout, readout], [readout, 1 - readout]])
    )
    return model


def fingerprint(model: NoiseModel) -> str:
    """The same for equal models, though Aer gives each error a random id."""
    errors = [error | {"id": None} for error in model.to_dict()["errors"]]
    text = json.dumps(errors, default=lambda value: repr(np.asarray(value).tolist()))
    return hashlib.sha256(text.encode()).hexdigest()


def compile_for_noise(design: Design, model: NoiseModel, guarded: bool) -> QuantumCircuit:
    """Compile to the gates that a model makes noisy, since any others would run perfectly."""
    noisy = set(model.noise_instructions)
    pairs = [gate for gate in _TWO_QUBIT_GATES if gate in noisy] or ["cz"]
    singles = [gate for gate in ("u", "u3") if gate in noisy] or ["rz", "sx", "x"]
    circuit = compile_for_basis(design, pairs[:1] + singles, guarded=guarded)
    if unused := noisy - {*circuit.count_ops(), "id", "x", "reset", "delay"}:
        log.warning(
            "the noise on %s has no effect: the circuit has none", ", ".join(sorted(unused))
        )
    return circuit


@dataclass(frozen=True)
class Simulation:
    """A circuit for Aer, with all its measurements at the end.

    Attributes:
        gates: The circuit up to the measurements.
        measured: The qubit behind each classical bit: D1, then D2 from its lowest bit.
        noise: The noise, or None.
    """

    gates: QuantumCircuit
    measured: list[int]
    noise: NoiseModel | None

    @classmethod
    def of(cls, circuit: QuantumCircuit, noise: NoiseModel | None = None) -> "Simulation":
        return cls(*_split(circuit, list(range(circuit.num_qubits))), noise)

    @classmethod
    def on_device(cls, circuit: QuantumCircuit, backend: BackendV2) -> "Simulation":
        """With the device's gate, readout and idle noise. Its other qubits would cost seconds."""
        qubits = used_qubits(circuit)
        if len(qubits) > _MAX_NOISY_QUBITS:
            raise InputError(
                f"on {backend.name} the circuit spreads over {len(qubits)} qubits, and noise is "
                f"simulated on at most {_MAX_NOISY_QUBITS}"
            )
        gates, measured = _split(circuit, qubits)
        target = _restrict(backend.target, qubits, set(circuit.count_ops()))
        try:
            passes = [ALAPScheduleAnalysis(target=target), PadDelay(target=target)]
            gates = PassManager(passes).run(gates)
        except TranspilerError:
            log.warning("%s gives no gate durations, so idle noise is left out", backend.name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*has no QubitProperties")
            return cls(gates, measured, NoiseModel.from_backend(_Calibration(target)))

    @property
    def options(self) -> dict[str, object]:
        """Aer's other methods simulate noise shot by shot, and repeat shots across settings."""
        method = "statevector" if self.noise is None else "density_matrix"
        # On so few qubits, threads pay only when each takes whole settings.
        return {"method": method, "noise_model": self.noise, "max_parallel_experiments": 0}


def _split(circuit: QuantumCircuit, qubits: list[int]) -> tuple[QuantumCircuit, list[int]]:
    """The gates on these qubits alone, renumbered, and where each bit is measured."""
    gates = QuantumCircuit(len(qubits))
    gates.add_register(*circuit.cregs)
    measured = [0] * circuit.num_clbits
    for step in circuit.data:
        places = [qubits.index(circuit.find_bit(qubit).index) for qubit in step.qubits]
        if step.name == "measure":
            measured[circuit.find_bit(step.clbits[0]).index] = places[0]
        else:
            gates.append(step.operation, places)
    return gates, measured


def _restrict(full: Target, qubits: list[int], names: set[str]) -> Target:
    coherence = full.qubit_properties and [full.qubit_properties[qubit] for qubit in qubits]
    target = Target(num_qubits=len(qubits), dt=full.dt, qubit_properties=coherence)
    for name in sorted(names - {"barrier"}):
        operation = full.operation_from_name(name)
        if isinstance(operation, Gate) or name == "measure":
            calibrated = {
                tuple(map(qubits.index, places)): properties
                for places, properties in full[name].items()
                if places is not None and set(places) <= set(qubits)
            }
            target.add_instruction(operation, calibrated or None, name=name)
    target.add_instruction(Delay(Parameter("t")), {(place,): None for place in range(len(qubits))})
    return target


class _Calibration(BackendV2):  # type: ignore[misc]
    """A target dressed as a backend, which is what Aer builds a noise model from."""

    max_circuits = None

    def __init__(self, target: Target) -> None:
        super().__init__(name="calibration")
        self._target = target

    @property
    def target(self) -> Target:
        return self._target

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: object, **options: object) -> None:
        raise TypeError("a calibration runs no circuits")

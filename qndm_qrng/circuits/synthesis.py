"""From a matrix of any size to basic gates, with a check that they do what it says."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import Isometry
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Statevector

from qndm_qrng._common import Complexes
from qndm_qrng.circuits.encoding import qubits_for
from qndm_qrng.errors import BackendError

_TOLERANCE = 1e-6  # Qiskit drops tiny angles. It would take some 1e12 shots to see this much.
_MOST_LAYERS = 8


def in_basic_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    # A piece meets qubits in any state, so none of them may serve as a clean ancilla.
    options = {"optimization_level": 1, "seed_transpiler": 0, "qubits_initially_zero": False}
    return transpile(circuit, basis_gates=["u", "cx"], **options)


def isometry(matrix: Complexes, name: str) -> QuantumCircuit:
    """Column j is the state that ``|j>`` becomes. The higher qubits start in ``|0>``."""
    for candidate in _candidates(matrix):
        with suppress(QiskitError):
            circuit = in_basic_gates(candidate)
            if _performs(circuit, matrix):
                circuit.name = name
                return circuit
    raise BackendError(f"Qiskit found no exact circuit for this design's {name}")


def _candidates(matrix: Complexes) -> Iterator[QuantumCircuit]:
    """Qiskit fails on some sparse matrices, even in silence. In another basis they are dense."""
    size = qubits_for(len(matrix))
    if matrix.shape[0] == matrix.shape[1]:
        circuit = QuantumCircuit(size)
        circuit.unitary(matrix, circuit.qubits)
        yield circuit
    for layers in range(1 + _MOST_LAYERS):
        turn = _turn(size, layers)
        turned = np.column_stack([Statevector(column).evolve(turn).data for column in matrix.T])
        circuit = QuantumCircuit(size)
        circuit.append(Isometry(turned, 0, 0), circuit.qubits)
        yield circuit.compose(turn.inverse())


def _turn(size: int, layers: int) -> QuantumCircuit:
    """A change of basis. Its angles only need to be nothing special."""
    circuit = QuantumCircuit(size)
    for layer in range(layers):
        for qubit in range(size):
            if layer and qubit:
                circuit.cx(qubit - 1, qubit)
            circuit.u(*np.sqrt(np.array([2, 3, 5]) + qubit + size * layer), qubit)
    return circuit


def _performs(circuit: QuantumCircuit, matrix: Complexes) -> bool:
    """Up to a global phase, on one superposition of all the columns, with unrelated amplitudes."""
    rows, columns = matrix.shape
    probe = np.exp((0.1 + 1j) * np.sqrt(2 + np.arange(columns)))
    probe /= np.linalg.norm(probe)
    found = Statevector(np.pad(probe, (0, rows - columns))).evolve(circuit).data
    expected = matrix @ probe
    phase = np.exp(1j * np.angle(np.vdot(expected, found)))
    return bool(abs(found - phase * expected).max() < _TOLERANCE)

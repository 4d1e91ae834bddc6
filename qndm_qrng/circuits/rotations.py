"""How lambda can reach D2 in a compiled circuit, whatever errors occur between its gates."""

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression

from qndm_qrng.circuits.protocol import COUPLING_STRENGTH

# In these, each angle turns the state about one axis, and so brings in one frequency.
_ROTATIONS = {"rz", "rx", "ry", "p", "u1", "u2", "u3", "u", "rzz", "rxx", "ryy", "rzx", "cp"}


def rotations_reaching_d2(circuit: QuantumCircuit) -> tuple[float, ...] | None:
    """The |k| of each rotation by k lambda from which a chain of gates leads to D2's readout.

    None if lambda gets there in any other form.
    """
    beta = {
        bit for register in circuit.cregs if register.name.startswith("beta") for bit in register
    }
    reaching, found = set(), []
    for step in reversed(circuit.data):
        if beta.intersection(step.clbits):
            reaching.update(step.qubits)
        elif step.name != "barrier" and reaching.intersection(step.qubits):
            reaching.update(step.qubits)
            for angle in (each for each in step.params if isinstance(each, ParameterExpression)):
                if COUPLING_STRENGTH in angle.parameters:
                    start, end, further = (_at(angle, strength) for strength in (0.0, 1.0, 7.0))
                    linear = abs(further - start - 7 * (end - start)) < 1e-9
                    if step.name not in _ROTATIONS or not linear:
                        return None
                    found.append(round(abs(end - start), 9))
    return tuple(sorted(filter(None, found)))


def _at(angle: ParameterExpression, strength: float) -> float:
    return float(angle.bind(dict.fromkeys(angle.parameters, 0.0) | {COUPLING_STRENGTH: strength}))

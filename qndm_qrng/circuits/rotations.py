"""How lambda can reach D2 in a compiled circuit, whatever errors occur between its gates."""

from collections.abc import Iterator

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression

from qndm_qrng._common import log
from qndm_qrng.circuits.protocol import COUPLING_STRENGTH

# In these, each angle turns the state about one axis, and so brings in one frequency.
_ROTATIONS = {"rz", "rx", "ry", "p", "u1", "u2", "u3", "u", "rzz", "rxx", "ryy", "rzx", "cp"}
# RZ, and its other names up to a global phase.
_FRAME_CHANGES = {"rz", "p", "u1"}


def rotations_reaching_d2(circuit: QuantumCircuit) -> tuple[float, ...] | None:
    """The |k| of each rotation by k lambda from which a chain of gates leads to D2's readout.

    None if lambda gets there in any other form.
    """
    found = []
    for gate, angle in _angles_reaching_d2(circuit):
        start, end, further = (_at(angle, strength) for strength in (0.0, 1.0, 7.0))
        linear = abs(further - start - 7 * (end - start)) < 1e-9
        if gate not in _ROTATIONS or not linear:
            return None
        found.append(round(abs(end - start), 9))
    return tuple(sorted(filter(None, found)))


def warn_of_driven_rotations(circuit: QuantumCircuit) -> None:
    """The count of frequencies needs exact angles, which only a change of frame has."""
    driven = {gate for gate, _ in _angles_reaching_d2(circuit)} - _FRAME_CHANGES
    if driven:
        log.warning(
            "lambda can reach D2 through %s, which is not RZ. RZ is an exact change of frame, but "
            "the error of a driven rotation can depend on its angle. Lambda could then reach D2 at "
            "other frequencies, and the certificate could claim too much. Use a backend that "
            "has rz, or a noise model on sx and x",
            " and ".join(sorted(driven)),
        )


def _angles_reaching_d2(circuit: QuantumCircuit) -> Iterator[tuple[str, ParameterExpression]]:
    """Each angle that holds lambda and lies in the past of D2's readout, with its gate's name."""
    beta = {
        bit for register in circuit.cregs if register.name.startswith("beta") for bit in register
    }
    reaching = set()
    for step in reversed(circuit.data):
        if beta.intersection(step.clbits):
            reaching.update(step.qubits)
        elif step.name != "barrier" and reaching.intersection(step.qubits):
            reaching.update(step.qubits)
            for angle in step.params:
                if isinstance(angle, ParameterExpression) and COUPLING_STRENGTH in angle.parameters:
                    yield step.name, angle


def _at(angle: ParameterExpression, strength: float) -> float:
    return float(angle.bind(dict.fromkeys(angle.parameters, 0.0) | {COUPLING_STRENGTH: strength}))

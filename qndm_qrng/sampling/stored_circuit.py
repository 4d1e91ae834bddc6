"""The circuit with which a run began, read back so that the run outlives its compiler."""

from collections.abc import Sequence

from qiskit import ClassicalRegister, QuantumCircuit, qasm3
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping

from qndm_qrng.circuits.packing import register_names
from qndm_qrng.circuits.protocol import COUPLING_STRENGTH, READOUT_ANGLE
from qndm_qrng.records.origin import Origin
from qndm_qrng.sampling.chip import Compiled

_PARAMETERS = {parameter.name: parameter for parameter in (COUPLING_STRENGTH, READOUT_ANGLE)}
_STANDARD_GATES = get_standard_gate_name_mapping()


def read_compiled(text: bytes, origin: Origin) -> Compiled:
    """From the OpenQASM 3 of `Compiled.whole`. Any circuit but the origin's raises ValueError."""
    whole = _parse(text)
    copies = origin.copy_count
    names = [name for pair in register_names(copies) for name in pair]
    if [register.name for register in whole.cregs] != names:
        raise ValueError("its registers are not those of the run")
    if copies > 1 and origin.links:
        circuits = [_part(whole, copy.qubits or (), whole.num_qubits) for copy in origin.copies]
    else:
        # Off a chip, equal copies are stacked in turn. A lone copy is the whole.
        width = whole.num_qubits // copies
        first = _part(whole, range(width), width)
        circuits = [first for _ in range(copies)]
    compiled = Compiled(circuits, origin.copies, origin.links)
    found = compiled.describe(origin)
    for name in ("two_qubit_gates", "qubits", "rotations"):
        recorded = getattr(origin, name)
        if recorded is not None and recorded != getattr(found, name):
            raise ValueError(f"its {name} are not those with which the run began")
    return compiled


def _parse(text: bytes) -> QuantumCircuit:
    try:
        circuit = qasm3.loads(text.decode())
    except ImportError:
        raise
    except Exception as error:  # The lexer, the parser and the importer each have their own kinds.
        raise ValueError("it cannot be read as OpenQASM 3") from error
    inputs = {parameter.name for parameter in circuit.parameters}
    if READOUT_ANGLE.name not in inputs or not inputs <= _PARAMETERS.keys():
        raise ValueError("its inputs are not lam and phi")
    return circuit.assign_parameters({each: _PARAMETERS[each.name] for each in circuit.parameters})


def _part(whole: QuantumCircuit, qubits: Sequence[int], width: int) -> QuantumCircuit:
    """The steps on these qubits, which keep their numbers, with the registers of one copy."""
    d1, beta = ClassicalRegister(1, "d1"), ClassicalRegister(len(whole.cregs[1]), "beta")
    part = QuantumCircuit(width)
    part.add_register(d1, beta)
    for step in whole.data:
        places = [whole.find_bit(qubit).index for qubit in step.qubits]
        if set(places) <= set(qubits):
            bits = [whole.find_bit(bit).index % part.num_clbits for bit in step.clbits]
            part.append(_as_compiled(step.operation), places, bits)
    if part.count_ops().get("measure") != part.num_clbits:
        raise ValueError("it does not measure each detector once")
    return part


def _as_compiled(operation: Instruction) -> Instruction:
    """The file spells out gates such as ECR, which a device and its noise know only as a whole."""
    if operation.name in {"measure", "barrier"}:
        return operation
    if not isinstance(operation, Gate):
        raise ValueError(f"it holds the step {operation.name}, which is no gate")
    if operation.name in _STANDARD_GATES:
        return _STANDARD_GATES[operation.name].base_class(*operation.params)
    return operation

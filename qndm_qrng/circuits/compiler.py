"""Compiling the protocol for a device, on the qubits that its calibration favours."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import replace

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, CircuitInstruction
from qiskit.providers import BackendV2
from qiskit.transpiler import TranspilerError

from qndm_qrng.circuits.calibration import Line, ranked_lines, summed_error, used_qubits
from qndm_qrng.circuits.line import LINE, fits_line, line_circuit, relabelled
from qndm_qrng.circuits.protocol import build_circuit, empty_circuit
from qndm_qrng.circuits.rotations import rotations_reaching_d2, warn_of_driven_rotations
from qndm_qrng.circuits.translation import translate
from qndm_qrng.errors import InputError
from qndm_qrng.records.origin import Origin
from qndm_qrng.theory.design import Design

IDEAL_BASIS = ("cz", "rz", "sx", "x")

_ROUTING_SEEDS = 8
_LINES_TRIED = 2
_LINES_RANKED = 24

if hasattr(os, "register_at_fork"):
    # A fork loses the transpiler's threads, and without this flag would wait for them for ever.
    os.register_at_fork(after_in_child=lambda: os.environ.update(QISKIT_IN_PARALLEL="TRUE"))


def compile_for_basis(
    design: Design, basis: Sequence[str] = IDEAL_BASIS, *, guarded: bool = False
) -> QuantumCircuit:
    """The protocol in these gates, for a simulator in which all qubits are connected."""
    circuit, layout = plain_circuit(design, guarded), None
    if fits_line(design):
        # Neighbours get adjacent numbers, which is what noise given per pair usually covers.
        layout = _layout(range(len(LINE))) + list(range(len(LINE), circuit.num_qubits))
    compiled = translate(circuit, basis, layout)
    if guarded:
        warn_of_driven_rotations(compiled)
    return compiled


def compile_for_device(
    design: Design, backend: BackendV2, line: Line | None = None, *, guarded: bool = False
) -> QuantumCircuit:
    """The protocol in the backend's own gates, on ``line`` or where it errs least."""
    target, needed = backend.target, empty_circuit(design).num_qubits
    if (backend.num_qubits or needed) < needed:
        raise InputError(
            f"{backend.name} has {backend.num_qubits} qubits, and this design needs {needed}"
        )

    def rank(candidate: QuantumCircuit) -> tuple[float, float]:
        # A SWAP can give lambda another way to D2.
        reach = sum(rotations_reaching_d2(candidate) or ()) if guarded else 0
        return reach, summed_error(candidate, target)

    if target.build_coupling_map() is None:
        try:
            plain = plain_circuit(design, guarded)
            compiled = transpile(plain, backend, optimization_level=1, seed_transpiler=0)
        except TranspilerError as error:
            raise _no_fit(backend, error.message) from error
    else:
        compiled = min(_candidates(design, backend, line, guarded), key=rank)
    if guarded:
        warn_of_driven_rotations(compiled)
    return compiled


def _candidates(
    design: Design, backend: BackendV2, line: Line | None, guarded: bool
) -> list[QuantumCircuit]:
    """Each form of the circuit, compiled in the first few placements that work."""
    target = backend.target
    circuits = [plain_circuit(design, guarded)]
    if fits_line(design) and "rzz" in target.operation_names:
        circuits.append(line_circuit(design, native_rzz=True, guarded=guarded))
    lines: list[Line] = []
    if line:
        lines = [line]
    elif runs_on_a_line(design):
        lines = list(ranked_lines(circuits[0], target))[:_LINES_RANKED]
    # A placement is a layout and a seed. Without a layout, Qiskit finds one from the seed.
    placements: list[tuple[list[int] | None, int]] = [(_layout(each), 0) for each in lines]
    if not line:
        placements += [(None, seed) for seed in range(_ROUTING_SEEDS)]

    enough = len(circuits) * (_LINES_TRIED if lines else _ROUTING_SEEDS)
    candidates, failure = [], ""
    for (layout, seed), circuit in itertools.product(placements, circuits):
        options = {"initial_layout": layout, "seed_transpiler": seed}
        try:
            candidates.append(transpile(circuit, target=target, optimization_level=3, **options))
        except TranspilerError as error:  # Some layouts fail on a device that mixes CX and ECR.
            failure = error.message
        if len(candidates) == enough:
            break
    if not candidates:
        raise _no_fit(backend, failure)
    return candidates


def _no_fit(backend: BackendV2, cause: str) -> InputError:
    return InputError(
        f"the circuit does not fit {backend.name}; pass a backend with a universal set of gates "
        f"on enough connected qubits ({' '.join(cause.split())[:200]})"
    )


def runs_on_a_line(design: Design) -> bool:
    return fits_line(design) and empty_circuit(design).num_qubits == len(LINE)


def describe(circuit: QuantumCircuit, origin: Origin) -> Origin:
    """Add what a certificate says about a compiled circuit."""
    return replace(
        origin,
        two_qubit_gates=circuit.num_nonlocal_gates(),
        depth=circuit.depth(),
        rotations=rotations_reaching_d2(circuit),
        qubits=tuple(used_qubits(circuit)),
    )


def plain_circuit(design: Design, guarded: bool = False) -> QuantumCircuit:
    """``guarded`` limits how lambda can reach D2, as `line_circuit` explains."""
    if fits_line(design):
        return line_circuit(design, guarded=guarded)
    if not guarded:
        circuit = build_circuit(design)
    else:
        # With a in ascending order, a qutrit's padding state has an a between the others.
        order = sorted(range(design.levels), key=design.a.__getitem__)
        circuit = build_circuit(relabelled(design, order))
        _finish_d2_first(circuit, design)
    # An RZZ by lambda would leave the range of angles that devices accept.
    return circuit.decompose().decompose(["rzz"])


def _finish_d2_first(circuit: QuantumCircuit, design: Design) -> None:
    """Move the Fourier transform in front of the last U1, with a barrier between them."""
    names = [step.name for step in circuit.data]
    last_u1 = max(index for index, name in enumerate(names) if name == "U1")
    fourier = circuit.data.pop(names.index(f"F{design.M}"))
    circuit.data.insert(last_u1, fourier)
    barrier = CircuitInstruction(Barrier(circuit.num_qubits), circuit.qubits)
    circuit.data.insert(last_u1 + 1, barrier)


def _layout(line: Sequence[int]) -> list[int]:
    """The device's qubit for each of the circuit's."""
    return [line[LINE.index(qubit)] for qubit in range(len(LINE))]

"""Compiling the protocol for a device, on the qubits that its calibration favours."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.providers import BackendV2
from qiskit.transpiler import Target, TranspilerError

from qndm_qrng.circuits.line import LINE, fits_line, line_circuit
from qndm_qrng.circuits.protocol import build_circuit, empty_circuit
from qndm_qrng.errors import InputError
from qndm_qrng.records.origin import Origin
from qndm_qrng.theory.design import Design

IDEAL_BASIS = ("cz", "rz", "sx", "x")

_ROUTING_SEEDS = 8
_LINES_TRIED = 2
_LINES_RANKED = 24
# A dead gate or readout is reported with error 1. Capping it keeps the others comparable.
_WORST_ERROR = 0.999

if hasattr(os, "register_at_fork"):
    # A fork loses the transpiler's threads, and without this flag would wait for them for ever.
    os.register_at_fork(after_in_child=lambda: os.environ.update(QISKIT_IN_PARALLEL="TRUE"))


def compile_for_basis(design: Design, basis: Sequence[str] = IDEAL_BASIS) -> QuantumCircuit:
    """The protocol in these gates, for a simulator in which all qubits are connected."""
    circuit, layout = _plain_circuit(design), None
    if fits_line(design):
        # Neighbours get adjacent numbers, which is what noise given per pair usually covers.
        layout = _layout(range(len(LINE))) + list(range(len(LINE), circuit.num_qubits))
    try:
        return transpile(
            circuit,
            basis_gates=list(basis),
            initial_layout=layout,
            optimization_level=1,
            seed_transpiler=0,
        )
    except (TranspilerError, ValueError) as error:
        raise InputError(f"the gates {', '.join(basis)} cannot express the circuit") from error


def compile_for_device(design: Design, backend: BackendV2) -> QuantumCircuit:
    """The protocol in the backend's own gates, with the least calibrated error found."""
    target, needed = backend.target, empty_circuit(design).num_qubits
    if backend.num_qubits < needed:
        raise InputError(
            f"{backend.name} has {backend.num_qubits} qubits, and this design needs {needed}"
        )
    if target.build_coupling_map() is None:
        return transpile(_plain_circuit(design), backend, optimization_level=1, seed_transpiler=0)
    circuits = [_plain_circuit(design)]
    if fits_line(design) and "rzz" in target.operation_names:
        circuits.append(line_circuit(design, native_rzz=True))
    lines = _best_lines(circuits[0], target) if fits_line(design) and needed == len(LINE) else []
    attempts: list[tuple[list[int] | None, int]] = [(_layout(line), 0) for line in lines]
    attempts += [(None, seed) for seed in range(_ROUTING_SEEDS)]
    enough = len(circuits) * (_LINES_TRIED if lines else _ROUTING_SEEDS)
    candidates, failure = [], ""
    for (layout, seed), circuit in itertools.product(attempts, circuits):
        options = {"initial_layout": layout, "seed_transpiler": seed}
        try:
            candidates.append(transpile(circuit, target=target, optimization_level=3, **options))
        except TranspilerError as error:  # Some layouts fail on a device that mixes CX and ECR.
            failure = error.message
        if len(candidates) == enough:
            break
    if not candidates:
        raise InputError(f"the circuit does not fit {backend.name}: {failure}")
    return min(candidates, key=lambda candidate: _circuit_cost(candidate, target))


def used_qubits(circuit: QuantumCircuit) -> list[int]:
    busy = (step for step in circuit.data if step.name not in {"barrier", "delay"})
    return sorted({circuit.find_bit(qubit).index for step in busy for qubit in step.qubits})


def describe(circuit: QuantumCircuit, origin: Origin) -> Origin:
    """Add what a certificate says about a compiled circuit."""
    return replace(
        origin,
        two_qubit_gates=circuit.num_nonlocal_gates(),
        depth=circuit.depth(),
        qubits=tuple(used_qubits(circuit)),
    )


def _plain_circuit(design: Design) -> QuantumCircuit:
    if fits_line(design):
        return line_circuit(design)
    # An RZZ by lambda would leave the range of angles that devices accept.
    return build_circuit(design).decompose().decompose(["rzz"])


def _layout(line: Sequence[int]) -> list[int]:
    return [line[LINE.index(qubit)] for qubit in range(len(LINE))]


def _cost(target: Target, name: str, qubits: tuple[int, ...]) -> float:
    """Minus the log of an instruction's calibrated chance of success."""
    properties = target[name].get(qubits) if name in target else None
    error = properties.error if properties is not None and properties.error else 0.0
    return -math.log1p(-min(error, _WORST_ERROR))


def _circuit_cost(circuit: QuantumCircuit, target: Target) -> float:
    gates = sum(
        _cost(target, step.name, tuple(circuit.find_bit(qubit).index for qubit in step.qubits))
        for step in circuit.data
    )
    try:
        duration = circuit.estimate_duration(target)
    except Exception:  # Qiskit raises several kinds when a target lacks durations.
        duration = 0.0
    return float(gates + duration / 2 * sum(_decay(target, q) for q in used_qubits(circuit)))


def _decay(target: Target, qubit: int) -> float:
    """The error per second of an idle qubit, which no gate error includes."""
    properties = target.qubit_properties[qubit] if target.qubit_properties else None
    if properties is None or not properties.t1 or not properties.t2:
        return 0.0
    return float(1 / (6 * properties.t1) + 1 / (3 * properties.t2))


def _best_lines(circuit: QuantumCircuit, target: Target) -> list[tuple[int, ...]]:
    """Of all the lines of five qubits on a device, those where this circuit should err least."""
    links: dict[int, dict[int, tuple[float, float]]] = {}
    for name in target.operation_names:
        gate = target.operation_from_name(name)
        if not isinstance(gate, Gate) or gate.num_qubits != 2:
            continue
        for pair, properties in target[name].items():
            link = (_cost(target, name, pair), getattr(properties, "duration", None) or 0.0)
            for one, other in (pair, pair[::-1]):
                neighbours = links.setdefault(one, {})
                neighbours[other] = min(link, neighbours.get(other, link))
    loads = Counter(
        min(LINE.index(circuit.find_bit(qubit).index) for qubit in step.qubits)
        for step in circuit.data
        if len(step.qubits) == 2
    )
    decay = {qubit: _decay(target, qubit) for qubit in links}
    turn = {qubit: _cost(target, "sx", (qubit,)) for qubit in links}
    readout = {qubit: _cost(target, "measure", (qubit,)) for qubit in links}

    def cost(line: tuple[int, ...]) -> float:
        total = sum(readout[line[LINE.index(detector)]] for detector in (2, 3, 4))
        idling = sum(decay[qubit] for qubit in line)
        for place, count in loads.items():
            one, other = line[place : place + 2]
            error, duration = links[one][other]
            total += count * (error + turn[one] + turn[other] + duration * idling)
        return total

    def extend(line: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        if len(line) == len(LINE):
            yield line
            return
        for neighbour in sorted(links[line[-1]].keys() - line):
            yield from extend((*line, neighbour))

    lines = (line for start in sorted(links) for line in extend((start,)))
    return sorted(lines, key=cost)[:_LINES_RANKED]

"""How much a circuit should err on a device, and which lines of qubits suit it best.

An *error* here is minus the log of a chance of success, so errors add. ``exp(-error)`` is close
to the share of the negativity that is kept, and usually a little below it.
"""

import math
from collections import Counter
from collections.abc import Iterator

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.transpiler import Target

from qndm_qrng.circuits.line import LINE

Line = tuple[int, ...]
Links = dict[int, dict[int, tuple[float, float]]]

# A dead gate or readout is reported with error 1. Capping it keeps the others comparable.
_WORST_ERROR = 0.999
DEAD = -math.log1p(-_WORST_ERROR)
_UNKNOWN_COHERENCE = 10e-6
_MOST_NEIGHBOURS = 4


def used_qubits(circuit: QuantumCircuit) -> list[int]:
    busy = (step for step in circuit.data if step.name not in {"barrier", "delay"})
    return sorted({circuit.find_bit(qubit).index for step in busy for qubit in step.qubits})


def _reports_errors(target: Target, name: str) -> bool:
    return name in target and any(each and each.error for each in target[name].values())


def _reports_coherence(target: Target) -> bool:
    return any(each and each.t1 for each in target.qubit_properties or ())


def has_errors(target: Target) -> bool:
    return _reports_coherence(target) or any(
        _reports_errors(target, name) for name in target.operation_names
    )


def is_calibrated(target: Target) -> bool:
    pairs = (name for name in target.operation_names if _is_link(target, name))
    return _reports_errors(target, "measure") and any(_reports_errors(target, n) for n in pairs)


def _is_link(target: Target, name: str) -> bool:
    gate = target.operation_from_name(name)
    return isinstance(gate, Gate) and gate.num_qubits == 2


def _error(target: Target, name: str, qubits: tuple[int, ...]) -> float:
    """Unknown counts as dead, unless the target gives no errors for this gate anywhere."""
    properties = target[name].get(qubits) if name in target else None
    if properties is None or properties.error is None:
        return DEAD if _reports_errors(target, name) else 0.0
    return -math.log1p(-min(properties.error, _WORST_ERROR))


def summed_error(circuit: QuantumCircuit, target: Target, qubits: Line | None = None) -> float:
    """Of the gates, the readout and the idling of a compiled circuit, or of these qubits in it."""
    chosen = set(qubits or used_qubits(circuit))
    steps = ((s.name, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in circuit.data)
    gates = sum(_error(target, name, places) for name, places in steps if chosen >= set(places))
    idling = sum(_decay(target, qubit) for qubit in sorted(chosen))
    return float(gates + duration(circuit, target) / 2 * idling)


def duration(circuit: QuantumCircuit, target: Target) -> float:
    """In seconds, or 0 if the target does not say."""
    try:
        return float(circuit.estimate_duration(target))
    except Exception:  # Qiskit raises several kinds when a target lacks durations.
        return 0.0


def _decay(target: Target, qubit: int) -> float:
    """The error per second of an idle qubit, ``1/(6 T1) + 1/(3 T2)``. No gate error has it."""
    if not _reports_coherence(target):
        return 0.0
    own = target.qubit_properties[qubit]
    t1, t2 = (getattr(own, name, None) or _UNKNOWN_COHERENCE for name in ("t1", "t2"))
    return float(1 / (6 * t1) + 1 / (3 * t2))


def _best_links(target: Target) -> Links:
    """The error and the seconds of the best gate on each pair, as ``links[one][other]``."""
    links: Links = {}
    coupled = list(target.build_coupling_map() or ())
    for name in target.operation_names:
        if not _is_link(target, name):
            continue
        # A gate with no pairs of its own works on all that the coupling map has.
        for pair in [pair for pair in target[name] if pair] or coupled:
            properties = target[name].get(pair)
            link = (_error(target, name, pair), getattr(properties, "duration", None) or 0.0)
            for one, other in (pair, pair[::-1]):
                neighbours = links.setdefault(one, {})
                neighbours[other] = min(link, neighbours.get(other, link))
    return links


def ranked_lines(circuit: QuantumCircuit, target: Target) -> dict[Line, float]:
    """Each line of five qubits on a device, with this circuit's error there, the least first.

    The error is that of the three readouts, plus for each two-qubit gate its own, that of one
    SX on each of its qubits, and the decay of all five qubits while it lasts.
    """
    links = _best_links(target)
    # The number of two-qubit gates on each link of the line, by the link's place along it.
    loads = Counter(
        min(LINE.index(circuit.find_bit(qubit).index) for qubit in step.qubits)
        for step in circuit.data
        if len(step.qubits) == 2
    )
    decay = {qubit: _decay(target, qubit) for qubit in links}
    sx_error = {qubit: _error(target, "sx", (qubit,)) for qubit in links}
    readout = {qubit: _error(target, "measure", (qubit,)) for qubit in links}

    def cost(line: Line) -> float:
        total = sum(readout[line[LINE.index(detector)]] for detector in (2, 3, 4))
        idling = sum(decay[qubit] for qubit in line)
        for place, count in loads.items():
            one, other = line[place : place + 2]
            error, seconds = links[one][other]
            total += count * (error + sx_error[one] + sx_error[other] + seconds * idling)
        return total

    costs = {line: cost(line) for line in _all_lines(links)}
    return {line: costs[line] for line in sorted(costs, key=costs.__getitem__)}


def _all_lines(links: Links) -> Iterator[Line]:
    """Each path of five qubits that follows only the best few links of each qubit."""
    # Where all qubits are coupled, the lines would be too many to list.
    nearest = {
        q: set(sorted(own, key=own.__getitem__)[:_MOST_NEIGHBOURS]) for q, own in links.items()
    }

    def extend(line: Line) -> Iterator[Line]:
        if len(line) == len(LINE):
            yield line
            return
        for neighbour in sorted(nearest[line[-1]] - set(line)):
            yield from extend((*line, neighbour))

    for start in sorted(links):
        yield from extend((start,))

"""Several copies of the circuit on one chip, each on a line of its own."""

from collections.abc import Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from qndm_qrng._common import Bools, Floats, Ints
from qndm_qrng.circuits.calibration import Line
from qndm_qrng.records.origin import Copy, Link, hops

# A heavy-hex chip has fewer lines than this. A square lattice has thousands, too many to solve
# while a user waits. A limit on time would make the layout depend on the machine.
_MOST_LINES = 600
_MOST_NODES = 200
_SHORTLIST = 220
_BEST_KEPT = 30


def pack(errors: dict[Line, float], links: Sequence[Link], most: int) -> tuple[list[Line], bool]:
    """As many lines as fit one idle qubit apart, up to ``most``, and then the least error.

    Two lines are apart exactly when no link has an end in each, so each link allows one line.
    ``errors`` has the best lines first. The flag says whether the result is proven the best.
    """
    # A line and its reverse take the same room.
    rooms = {frozenset(line): line for line in reversed(errors)}
    if not (lines := sorted(rooms.values(), key=errors.__getitem__)):
        return [], True
    touches = _touches(lines, links)
    costs = np.array([errors[line] for line in lines])
    qubits = 1 + max(map(max, links))
    costs = costs / (1 + qubits * costs.max()) - 1  # One more line outweighs any error.
    kept = _shortlist(costs, touches) if len(lines) > _MOST_LINES else np.arange(len(lines))
    taken, solved = _cheapest_choice(costs[kept], touches[:, kept], most)
    chosen = sorted((lines[index] for index in kept[taken]), key=min)
    return chosen, solved and len(kept) == len(lines)


def _touches(lines: Sequence[Line], links: Sequence[Link]) -> Bools:
    """Whether a link has an end in a line, by ``[link, line]``."""
    holds = np.zeros((1 + max(map(max, links)), len(lines)), dtype=bool)  # By [qubit, line].
    for index, line in enumerate(lines):
        holds[list(line), index] = True
    return np.asarray(holds[np.array(links)].any(axis=1))


def _shortlist(costs: Floats, touches: Bools) -> Ints:
    """The indices of the first few lines, and of those that a packing in fractions likes best."""
    from scipy import optimize, sparse  # Slow to load, and a run of one copy does without.

    relaxed = optimize.linprog(costs, sparse.csr_array(touches), np.ones(len(touches)))
    # A line's marginal is how much the total cost would rise if it had to be used.
    favoured = np.argsort(relaxed.lower.marginals, kind="stable")[:_SHORTLIST]
    return np.union1d(np.arange(_BEST_KEPT), favoured)


def _cheapest_choice(costs: Floats, touches: Bools, most: int) -> tuple[Bools, bool]:
    """Minimise ``costs @ x`` over x in {0, 1}^lines, with ``touches @ x <= 1``, ``sum x <= most``.

    Returns x, and whether the solver proved it the best.
    """
    from scipy import optimize

    rows = np.vstack([touches, np.ones(len(costs))])
    limits = np.append(np.ones(len(touches)), most)
    found = optimize.milp(
        costs,
        integrality=np.ones(len(costs)),
        bounds=optimize.Bounds(0, 1),
        constraints=optimize.LinearConstraint(rows, ub=limits),
        options={"mip_rel_gap": 0, "node_limit": _MOST_NODES},
    )
    return found.x > 0.5, found.success


def with_partners(lines: Sequence[Line], links: Sequence[Link]) -> tuple[Copy, ...]:
    """Each copy's partner is the nearest earlier one. In a tie, the one whose D2 is nearest."""
    distances = hops(links)

    def apart(one: Line, other: Line) -> tuple[float, float]:
        between = distances[np.ix_(one, other)]
        return between.min(), between[-2:, -2:].min()

    return tuple(
        Copy(line, min(range(index), key=lambda earlier: apart(line, lines[earlier]), default=None))
        for index, line in enumerate(lines)
    )


def register_names(copies: int) -> list[tuple[str, str]]:
    """The registers that receive each copy's D1 bit and beta."""
    suffixes = [""] if copies == 1 else [f"_{index}" for index in range(copies)]
    return [(f"d1{suffix}", f"beta{suffix}") for suffix in suffixes]


def side_by_side(circuits: Sequence[QuantumCircuit], *, stacked: bool = False) -> QuantumCircuit:
    """One circuit from copies that have their own qubits on a chip, or are ``stacked`` in turn."""
    if len(circuits) == 1:
        return circuits[0]
    width = circuits[0].num_qubits
    whole = QuantumCircuit(width * (len(circuits) if stacked else 1), name=circuits[0].name)
    for index, names in enumerate(register_names(len(circuits))):
        own = circuits[index].cregs
        registers = [ClassicalRegister(len(r), name) for r, name in zip(own, names, strict=True)]
        whole.add_register(*registers)
        start = index * width if stacked else 0
        bits = [bit for register in registers for bit in register]
        whole.compose(circuits[index], range(start, start + width), bits, inplace=True)
    return whole

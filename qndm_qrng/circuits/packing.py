"""Several copies of the circuit on one chip, each on a line of its own."""

from collections.abc import Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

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
    # These are slow to load, and a run of one copy does without them.
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, linprog, milp

    # A line and its reverse take the same room.
    rooms = {frozenset(line): line for line in reversed(errors)}
    if not (lines := sorted(rooms.values(), key=errors.__getitem__)):
        return [], True
    holds = np.zeros((1 + max(map(max, links)), len(lines)), dtype=bool)
    holds[np.array(lines).T, np.arange(len(lines))] = True
    touches = holds[np.array(links)].any(axis=1)
    costs = np.array([errors[line] for line in lines])
    costs = costs / (1 + len(holds) * costs.max()) - 1  # One more line outweighs any error.
    kept = np.arange(len(lines))
    if len(lines) > _MOST_LINES:
        # The lines that a packing in fractions likes best.
        regrets = linprog(costs, sparse.csr_array(touches), np.ones(len(links))).lower.marginals
        kept = np.union1d(kept[:_BEST_KEPT], np.argsort(regrets, kind="stable")[:_SHORTLIST])
    rows = np.vstack([touches[:, kept], np.ones(len(kept))])
    found = milp(
        costs[kept],
        integrality=np.ones(len(kept)),
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(rows, ub=[1] * len(links) + [most]),
        options={"mip_rel_gap": 0, "node_limit": _MOST_NODES},
    )
    chosen = sorted((lines[index] for index in kept[found.x > 0.5]), key=min)
    return chosen, found.success and len(kept) == len(lines)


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
        start = index * width * stacked
        bits = [bit for register in registers for bit in register]
        whole.compose(circuits[index], range(start, start + width), bits, inplace=True)
    return whole

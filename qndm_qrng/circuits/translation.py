"""Translating a circuit into other gates, for a simulator in which all qubits are connected.

This gives the circuit that ``transpile`` gives at level 1. But ``transpile`` first loads every
installed plugin, and with them IBM's whole client, which takes longer than a short run.
"""

from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import CXGate, CZGate, ECRGate, HGate, SwapGate, XGate
from qiskit.passmanager import DoWhileController, PropertySet
from qiskit.transpiler import PassManager, passes


def translate(
    circuit: QuantumCircuit, basis: Sequence[str], layout: list[int] | None = None
) -> QuantumCircuit:
    """A circuit of standard gates in those of ``basis``, with qubit i moved to ``layout[i]``."""
    cancel_pairs = passes.InverseCancellation(
        [CXGate(), CZGate(), ECRGate(), HGate(), SwapGate(), XGate()]
    )
    merge_rotations = passes.Optimize1qGatesDecomposition(list(basis))
    note_progress = [
        passes.Size(),
        passes.Depth(),
        passes.FixedPoint("size"),
        passes.FixedPoint("depth"),
    ]

    manager = PassManager([cancel_pairs])
    if layout is not None:
        manager.append([passes.SetLayout(layout), passes.ApplyLayout()])
    manager.append(passes.BasisTranslator(SessionEquivalenceLibrary, list(basis)))
    manager.append(note_progress)
    manager.append(
        DoWhileController([merge_rotations, cancel_pairs, *note_progress], do_while=_still_shrinks)
    )
    return manager.run(circuit)


def _still_shrinks(noted: PropertySet) -> bool:
    return not (noted["size_fixed_point"] and noted["depth_fixed_point"])

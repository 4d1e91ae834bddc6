"""Whether the copies of a circuit fit a user's own simulator, which holds them all in one state."""

from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.backends.backend_utils import SYSTEM_MEMORY_GB

from qndm_qrng.errors import InputError
from qndm_qrng.sampling import backends

ADVICE = (
    "Use fewer copies, or leave out sampler= and pass the simulator as backend=, or its noise "
    "model as noise=: each copy is then simulated alone"
)
_MEGABYTE = 2**20
_BASIC_QUBITS = 24  # The limit of Qiskit's BasicSimulator, which its target does not state.
# The state of n qubits has this to the power n entries. Left to choose, Aer takes a density
# matrix only if that fits. What its other methods need depends on the circuit.
_ENTRIES_PER_QUBIT = {"automatic": 2, "statevector": 2, "density_matrix": 4}


def check_copies_fit(
    sampler: BaseSamplerV2, backend: Any, circuit: QuantumCircuit, copies: int
) -> None:
    """Refuse what is sure not to fit, since Aer's own failure may not mention memory at all."""
    if copies == 1:
        return
    # Simulators leave out a chip's idle qubits.
    qubits = len({qubit for step in circuit.data for qubit in step.qubits})
    if shortage := _shortage(sampler, backend, qubits):
        raise InputError(
            f"{copies} copies are {qubits} qubits, which do not fit your simulator: {shortage}. "
            f"{ADVICE}"
        )


def _shortage(sampler: BaseSamplerV2, backend: Any, qubits: int) -> str | None:
    """What the simulator lacks for so many qubits. None if nothing, or if that is unknown."""
    if isinstance(backend, BasicSimulator):
        return f"it takes {_BASIC_QUBITS} at most" if qubits > _BASIC_QUBITS else None
    if not isinstance(sampler, StatevectorSampler) and not backends.is_simulator(backend):
        return None
    options = dict(backend.options.items()) if isinstance(backend, AerBackend) else {}
    options |= getattr(getattr(sampler, "options", None), "run_options", None) or {}
    method = options.get("method") or "automatic"
    if method not in _ENTRIES_PER_QUBIT or options.get("device") == "GPU":
        return None
    entry_bytes = 8 if options.get("precision") == "single" else 16
    needed = entry_bytes * _ENTRIES_PER_QUBIT[method] ** qubits // _MEGABYTE
    if isinstance(sampler, StatevectorSampler):
        needed *= 2  # Each gate makes a new state beside the old one.
    available = options.get("max_memory_mb") or int(1024 * SYSTEM_MEMORY_GB)
    if available < 0 or needed <= available:  # Aer takes -1 for no limit.
        return None
    state = "density matrix" if method == "density_matrix" else "state vector"
    amount = f"{needed:,} MB" if needed < 10**12 else "over 1e12 MB"
    return f"their {state} needs {amount} of memory, and it has {available:,} MB"

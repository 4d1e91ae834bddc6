"""The steps of the protocol as small named circuits, in the encoding of `encoding`."""

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ParameterExpression
from qiskit.circuit.library.data_preparation import UniformSuperpositionGate
from qiskit.synthesis import synth_qft_full

from qndm_qrng._common import Complexes, whole_number
from qndm_qrng.circuits.encoding import (
    LEVEL_CODES,
    PADDING_CODE,
    d2_qubits,
    embed,
    pair_state,
    pair_unitary,
)
from qndm_qrng.theory.design import MAX_M, Design
from qndm_qrng.theory.named import DesignLike, load_design


def prepare_system(design: DesignLike) -> QuantumCircuit:
    """The initial state, on S.

    A mixed state takes two more qubits, an environment that is entangled with S and never read.

    Args:
        design: A `Design`, its name or its file.

    Returns:
        A circuit on the two qubits of S, and then those of the environment if there is one.

    Raises:
        InputError: The design is unknown, or its file is not valid.

    Examples:
        >>> import qndm_qrng as qq
        >>> qq.prepare_system("paper").num_qubits, qq.prepare_system("classical").num_qubits
        (2, 4)
    """
    state = load_design(design).initial_state
    if state.ndim == 1:
        return _named(pair_state(state, LEVEL_CODES, "prepare_S"), S=2)
    diagonal = not np.any(state - np.diag(state.diagonal()))
    weights, vectors = (state.diagonal().real, np.eye(3)) if diagonal else np.linalg.eigh(state)
    circuit = _wires("prepare_S", S=2, E=2)
    amplitudes = np.sqrt(weights.clip(0)).astype(complex)
    circuit.compose(pair_state(amplitudes, LEVEL_CODES, "weights"), [0, 1], inplace=True)
    circuit.cx([0, 1], [2, 3])
    if not diagonal:
        circuit.compose(system_unitary(vectors), [0, 1], inplace=True)
    return circuit


def prepare_d1() -> QuantumCircuit:
    """An even superposition of ``|-lambda>``, held as ``|0>``, and ``|+lambda>``, as ``|1>``.

    Returns:
        A circuit on the one qubit of D1.

    Examples:
        >>> import qndm_qrng as qq
        >>> from qiskit.quantum_info import Statevector
        >>> Statevector(qq.prepare_d1()).probabilities().round(3).tolist()
        [0.5, 0.5]
    """
    circuit = _wires("prepare_D1", D1=1)
    circuit.h(0)
    return circuit


def prepare_d2(M: int = 3) -> QuantumCircuit:
    """An even superposition of m = 0..M-1, held in binary.

    Args:
        M: The levels of D2, from 2 to 16.

    Returns:
        A circuit on the qubits of D2, lowest bit first.

    Raises:
        InputError: M is out of range.

    Examples:
        >>> import qndm_qrng as qq
        >>> from qiskit.quantum_info import Statevector
        >>> Statevector(qq.prepare_d2(3)).probabilities().round(3).tolist()
        [0.333, 0.333, 0.333, 0.0]
    """
    size = d2_qubits(whole_number("M", M, 2, MAX_M))
    if M == 3:
        return _named(pair_state(np.full(3, 3**-0.5, dtype=complex), range(3), "prepare_D2"), D2=2)
    circuit = _wires("prepare_D2", D2=size)
    circuit.append(UniformSuperpositionGate(M, size), range(size))
    return _in_basic_gates(circuit)


def couple_d1(design: DesignLike, coupling_strength: float | ParameterExpression) -> QuantumCircuit:
    """``U1 = exp(-i lambda a Z)``, on S and then D1, whose Z is -1 where it holds +lambda.

    Args:
        design: A `Design`, its name or its file. It gives the eigenvalues a.
        coupling_strength: Lambda in radians, as a number or a Qiskit ``Parameter``.

    Returns:
        A circuit on three qubits.

    Raises:
        InputError: The design is unknown, or its file is not valid.

    Examples:
        >>> import qndm_qrng as qq
        >>> dict(qq.couple_d1("paper", 0.3).count_ops())
        {'rzz': 2}
    """
    low, middle, high = load_design(design).a
    circuit = _wires("U1", S=2, D1=1)
    # a = (low + high)/2 - (middle - low) Z0/2 - (high - middle) Z1/2, and D1 holds -lambda Z.
    if low + high != 0:
        circuit.rz((low + high) * coupling_strength, 2)
    for qubit, step in enumerate((middle - low, high - middle)):
        if step:
            circuit.rzz(-step * coupling_strength, qubit, 2)
    return circuit


def couple_d2(design: DesignLike) -> QuantumCircuit:
    """``U2 = exp(2 pi i A m / M)``, on S and then D2.

    Args:
        design: A `Design`, its name or its file. It gives the eigenvalues A, and M.

    Returns:
        A circuit on the two qubits of S and those of D2.

    Raises:
        InputError: The design is unknown, or its file is not valid.

    Examples:
        >>> import qndm_qrng as qq
        >>> dict(qq.couple_d2("paper").count_ops())
        {'p': 2, 'cp': 2}
    """
    design = load_design(design)
    low, middle, high = design.A
    circuit = _wires("U2", S=2, D2=d2_qubits(design.M))
    for bit in range(d2_qubits(design.M)):
        # A = low + (middle - low) q0 + (high - middle) q1.
        for control, step in ((None, low), (0, middle - low), (1, high - middle)):
            if turns := step * 2**bit % design.M:
                angle = 2 * np.pi * turns / design.M
                if control is None:
                    circuit.p(angle, 2 + bit)
                else:
                    circuit.cp(angle, control, 2 + bit)
    return circuit


def system_unitary(unitary: ArrayLike) -> QuantumCircuit:
    """A 3x3 unitary u, on S. The padding state only gains a phase.

    Args:
        unitary: The matrix, in the basis order -1, 0, 1.

    Returns:
        A circuit on the two qubits of S.

    Raises:
        InputError: The matrix is not 3x3, or not unitary.

    Examples:
        >>> import qndm_qrng as qq
        >>> (u,) = qq.load_design("paper").unitaries
        >>> qq.system_unitary(u).num_qubits
        2
    """
    checked = Design([1, 0, 0], [unitary]).unitaries[0]
    matrix = embed(checked, LEVEL_CODES, LEVEL_CODES, 4)
    return _named(pair_unitary(matrix, PADDING_CODE, "u_S"), S=2)


def fourier_matrix(M: int) -> Complexes:
    """The transform with the sign that turns the phases ``exp(2 pi i beta m / M)`` into beta."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(range(M), range(M)) / M) / np.sqrt(M))


def fourier_transform(M: int = 3) -> QuantumCircuit:
    """The M-point Fourier transform, on D2. It leaves ``beta mod M`` there, in binary.

    Args:
        M: The levels of D2, from 2 to 16.

    Returns:
        A circuit on the qubits of D2, lowest bit first.

    Raises:
        InputError: M is out of range.

    Examples:
        >>> import qndm_qrng as qq
        >>> from qiskit.quantum_info import Statevector
        >>> uncoupled = qq.prepare_d2(3).compose(qq.fourier_transform(3))
        >>> Statevector(uncoupled).probabilities().round(3).tolist()  # beta is 0.
        [1.0, 0.0, 0.0, 0.0]
    """
    size, name = d2_qubits(whole_number("M", M, 2, MAX_M)), f"F{M}"
    if 2**size == M:
        return _named(synth_qft_full(size, inverse=True, name=name), D2=size)
    matrix = embed(fourier_matrix(M), range(M), range(M), 2**size)
    if M == 3:
        return _named(pair_unitary(matrix, 0b11, name), D2=size)
    circuit = _wires(name, D2=size)
    circuit.unitary(matrix, range(size))
    return _in_basic_gates(circuit)


def read_d1(angle: float | ParameterExpression) -> QuantumCircuit:
    """Turn D1 so that measuring it reads X at angle 0, and Y at angle pi/2.

    Args:
        angle: In radians, as a number or a Qiskit ``Parameter``.

    Returns:
        A circuit on the one qubit of D1, without the measurement.

    Examples:
        >>> import qndm_qrng as qq
        >>> from qiskit.quantum_info import Statevector
        >>> uncoupled = qq.prepare_d1().compose(qq.read_d1(0))
        >>> Statevector(uncoupled).probabilities().round(3).tolist()  # X is +1.
        [1.0, 0.0]
    """
    circuit = _wires("read_D1", D1=1)
    circuit.rz(-angle, 0)
    circuit.h(0)
    return circuit


def _wires(name: str, **sizes: int) -> QuantumCircuit:
    """Named registers, so that a drawing shows S, D1 and D2."""
    return QuantumCircuit(*(QuantumRegister(size, part) for part, size in sizes.items()), name=name)


def _named(circuit: QuantumCircuit, **sizes: int) -> QuantumCircuit:
    return _wires(circuit.name, **sizes).compose(circuit)


def _in_basic_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    return transpile(circuit, basis_gates=["u", "cx"], optimization_level=1, seed_transpiler=0)

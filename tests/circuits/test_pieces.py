"""Each piece of the protocol against its matrix."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector

import qndm_qrng as qq

CODES = [0b00, 0b01, 0b11]


def test_each_piece_is_its_matrix():
    design, omega = qq.load_design("paper"), np.exp(2j * np.pi / 3)

    def check(circuit, codes, expected):
        assert isinstance(circuit, QuantumCircuit)
        found = Operator(circuit).data[np.ix_(codes, codes)]
        assert abs(np.vdot(found, expected)) == pytest.approx(len(codes), abs=1e-12)

    check(qq.system_unitary(design.unitaries[0]), CODES, design.unitaries[0])
    check(qq.fourier_transform(), range(3), omega ** -np.outer(range(3), range(3)) / 3**0.5)
    with_d1 = [4 * bit + code for bit in range(2) for code in CODES]
    check(qq.couple_d1("paper", 0.7), with_d1, np.diag(np.exp(0.7j * np.kron([-1, 1], design.a))))
    with_d2 = [4 * m + code for m in range(3) for code in CODES]
    check(qq.couple_d2("paper"), with_d2, np.diag(omega ** np.kron(range(3), design.A)))
    prepared = Statevector(qq.prepare_system("paper")).data[CODES]
    assert abs(np.vdot(prepared, design.initial_state)) == pytest.approx(1)
    assert Statevector(qq.prepare_d2()).probabilities() == pytest.approx([1 / 3] * 3 + [0])


def test_each_piece_names_its_wires():
    pieces = {
        "S": [qq.prepare_system("paper"), qq.system_unitary(np.eye(3))],
        "S E": [qq.prepare_system("classical")],
        "D1": [qq.prepare_d1(), qq.read_d1(0.1)],
        "D2": [piece(M) for piece in (qq.prepare_d2, qq.fourier_transform) for M in (3, 4, 5)],
        "S D1": [qq.couple_d1("paper", 0.1)],
        "S D2": [qq.couple_d2("paper")],
    }
    for names, circuits in pieces.items():
        assert {" ".join(r.name for r in circuit.qregs) for circuit in circuits} == {names}

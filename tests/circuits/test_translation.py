"""Translating a circuit for a simulator."""

import pytest
from qiskit import qasm3, transpile

import qndm_qrng as qq
from qndm_qrng.circuits.compiler import plain_circuit
from qndm_qrng.circuits.translation import translate


@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.parametrize("basis", [["cz", "rz", "sx", "x"], ["cx", "u"]])
@pytest.mark.parametrize("name", ["paper", "two-bit"])
def test_translating_gives_the_circuit_that_transpile_gives(name, basis, guarded):
    circuit, layout = plain_circuit(qq.load_design(name), guarded), [2, 1, 0, 3, 4]
    expected = transpile(circuit, basis_gates=basis, initial_layout=layout, optimization_level=1)
    assert qasm3.dumps(translate(circuit, basis, layout)) == qasm3.dumps(expected)

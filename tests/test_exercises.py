"""A check accepts a right answer of any type, and none of the usual slips."""

from decimal import Decimal
from fractions import Fraction
from math import cos, log, log2, pi, sin

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator

import qndm_qrng as qq
from qndm_qrng import exercises

# The right answer, and then the near misses.
ANSWERS = {
    "most_bits": (1000 * log2(5), [1000 * log(5), log2(5), 2330, 3000]),
    "rounds_needed": (5150, [4500, 5.15, 6000, 10_300]),
    "chance_of_0": (0.1, [0.18, 0.9, 0.11, 0.3]),
    "negative_delta": (3, [-3, 1, 2, 3.01]),
    "best_guess": (1 / 3 + 0.06152, [1 / 3, 0.2718, 0.385, 39.5]),
    "mean_y": (sin(1.2), [-sin(1.2), sin(0.6), cos(1.2), 0.94]),
    "leakage": (0.04466, [0, 0.05, 4.5]),
    "noisy_rounds": (8 * log(2e10) / 0.05**2, [8 * log(1e10) / 0.05**2, 3795]),
    "extra_cost": (2 * log2(1e30), [log2(1e30), 2 * log(1e30), 60, 2 * log2(1e40), 206]),
    "secret_bits": (log2(60), [6, 60, log(60)]),
    "kept": (0.6, [0.8**2, 0.8, 0.4, 0.62, 60]),
    "sticky_bits": (-2 * log2(27 / 256), [8, 7.49, 6.4]),
    "negative_bin": (3, [-3, 1, -1]),
    "best_negativity": (0.2103, [0.1913, 0.1961, 0.2, -0.2103]),
    "greedy_rate": (0, [1e-3, 1.424, False]),
    "least_entropy": (0.05198, [0.0686, 0.05, 0.845]),
    "slow_rounds": (4 * 5150, [5150, 5150 / 4, 16 * 5150, 20.6]),
    "fast_swing_entropy": (0.3207, [0.052, 0.845 * 0.3, 0.3343, 0.8635]),
    "largest_sum": (0.5 + cos(pi / 6), [cos(pi / 6) - 0.5, 1, 1.5, 2**0.5]),
    "late_negativity": (0.19125, [0.19125 / 2, 0, -0.19125, 0.2]),
    "last_share": (0.8685, [1 - 0.8685, 0.463, 0.02515, 0.9, 86.85]),
}
TYPES = [
    float,
    np.float32,
    np.complex128,
    Fraction,
    Decimal,
    str,
    np.array,
    lambda value: [value],
    lambda value: (value,),
    lambda value: {value},
    lambda value: np.array([[value]]),
]


@pytest.fixture
def accepts(capsys):
    def call(name, answer, **variables):
        exercises.check(name, {name: answer, **variables})
        verdict = capsys.readouterr().out
        assert verdict.startswith(("Correct", "Not quite"))
        return verdict.startswith("Correct")

    return call


@pytest.mark.parametrize("name", exercises._NUMBERS)
def test_a_number_is_judged_by_its_value_and_not_by_its_type(name, accepts):
    right, misses = ANSWERS[name]
    for kind in TYPES:
        assert accepts(name, kind(right)) and accepts(name, kind(float(f"{right:.3g}")))
        assert not any(accepts(name, kind(miss)) for miss in misses if miss is not False)
    if isinstance(right, int):
        assert accepts(name, right) and accepts(name, np.int64(right))
    nonsense = ["nonsense", [], [right, right], [[1], [2, 3]], right + 1j, np.nan, 10**400, len]
    assert not any(accepts(name, answer) for answer in [*misses, *nonsense, np.False_])


def coupling(turn=pi / 2, control=0, low=2, high=3, width=4):
    circuit = QuantumCircuit(width)
    circuit.cp(turn, control, low)
    circuit.cp(2 * turn, control, high)
    return circuit


def test_a_coupling_is_judged_by_what_it_does(accepts):
    matrix = np.diag([1j ** ((index & 1) * (index >> 2)) for index in range(16)])
    other_gates = QuantumCircuit(4, global_phase=0.7)
    other_gates.cs(0, 2)
    other_gates.barrier()
    other_gates.h(3)
    other_gates.cx(0, 3)
    other_gates.h(3)
    other_gates.cz(0, 1, ctrl_state=0)  # Only the padding of S feels this.
    rows = matrix.tolist()
    forms = [coupling(), coupling().to_gate(), Operator(matrix), matrix, rows, tuple(rows)]
    for right in [*forms, other_gates, coupling(1.571)]:
        assert accepts("my_coupling", right)
    misses = [
        coupling(-pi / 2),
        coupling(2 * pi / 3),
        coupling(1.5),
        coupling(control=1),
        coupling(low=3, high=2),
        coupling(width=5),
        coupling(Parameter("open")),
        coupling().measure_all(inplace=False),
        QuantumCircuit(4),
        qq.couple_d2("paper"),
        np.zeros((16, 16)),
    ]
    for miss in [*misses, "nonsense", 3, [1, 2], [[1], [2, 3]]]:
        assert not accepts("my_coupling", miss)


@pytest.mark.parametrize(
    ("name", "rate", "known", "right"),
    [
        ("total_cheat", 0.9, 1.0, True),
        ("total_cheat", 0.9, 0.99, False),
        ("total_cheat", 0.0, 1.0, False),
        ("sly_cheat", 0.4, 0.15, True),
        ("sly_cheat", 0.4, 0.09, False),
        ("sly_cheat", 0.0, 0.5, False),
        ("sly_cheat", 0.88, 0.97, False),
    ],
)
def test_a_cheat_is_judged_by_how_it_plays(name, rate, known, right, accepts):
    def play(device, trust):
        return rate, known

    assert accepts(name, lambda lam, basis: (0, 0), play=play) == right
    assert not accepts(name, "nonsense", play=play)


def test_a_name_that_no_exercise_asks_for_is_an_error():
    with pytest.raises(qq.InputError, match="no exercise asks for 'keep'"):
        exercises.check("keep", {"keep": 0.6})

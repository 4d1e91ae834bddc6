"""The checks of the notebooks' exercises, kept here so that no notebook shows an answer."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qndm_qrng._common import show
from qndm_qrng.errors import InputError


class _Number(NamedTuple):
    """The range admits a sensibly rounded answer, and none of the usual slips."""

    low: float
    high: float
    praise: str
    hint: str


_NUMBERS = {
    "most_bits": _Number(
        2320,
        2322.5,
        "about 2.32 bits for each round.",
        "Find the number m for which 2**m equals 5**1000.",
    ),
    "slow_rounds": _Number(
        19_600, 22_400, "about 20,000 rounds.", "Divide the evidence needed by that from one round."
    ),
    "chance_of_0": _Number(
        0.099,
        0.101,
        "the paths almost cancel.",
        "The amplitudes are 1/2 and -1/2. Scale only their interference.",
    ),
    "negative_delta": _Number(
        3,
        3,
        "all three interference terms change sign.",
        "How many paths of each interfering pair start on level 1?",
    ),
    "best_guess": _Number(
        0.39,
        0.4,
        "guess beta = 0, and you win about 39 % of the time.",
        "Put cos(pi) = -1 into the formula, and give a probability.",
    ),
    "mean_y": _Number(
        0.93,
        0.934,
        "D1 has turned by 1.2 radians.",
        "Each coupling turns D1 by 2 * lambda * a, starting from the X axis.",
    ),
    "leakage": _Number(
        0.044,
        0.045,
        "the wrong transform leaks, even with no noise.",
        "Call read_d2 with the code of level -1, and take the last chance.",
    ),
    "noisy_rounds": _Number(
        75_000, 76_500, "about 76,000 rounds.", "Solve exp(-N * W**2 / 8) = epsilon / 2 for N."
    ),
    "extra_cost": _Number(
        192,
        200,
        "about 200 bits, out of more than 400,000.",
        "Work out 2 * log2(1 / epsilon) for both values, and subtract.",
    ),
    "secret_bits": _Number(
        5.9,
        5.91,
        "there are 60 orders, all equally likely.",
        "Count the orders with factorials, and then take log2.",
    ),
    "kept": _Number(
        0.595,
        0.605,
        "the share is 1 - 2r.",
        "A flip turns +1 into -1. What does that do to a mean? Give the exact share.",
    ),
    "sticky_bits": _Number(
        6.48,
        6.5,
        "6.49 bits from eight tosses.",
        "List what follows each 0, and what follows each 1. Each list is a context.",
    ),
    "negative_bin": _Number(
        3,
        3,
        "the two weights swap signs.",
        "Every weight has one factor psi_1. Which weight was positive before?",
    ),
    "best_negativity": _Number(
        0.209,
        0.212,
        "about a tenth more.",
        "Search with min_entropy=1.426 and several starts, then call qq.predict.",
    ),
    "greedy_rate": _Number(
        0, 0, "the witness fails.", "Which paths are left, and do any two of them interfere?"
    ),
    "fast_swing_entropy": _Number(
        0.32,
        0.3215,
        "a cosine of twice the frequency costs Eve more.",
        "A needs a column for each corner, a row for each lambda, and a row of ones.",
    ),
    "largest_sum": _Number(
        1.36,
        1.37,
        "with unequal steps, an inequality is violated again.",
        "Each C is the cosine of the angle between its two times. Try all four sums.",
    ),
    "late_negativity": _Number(
        0.19,
        0.192,
        "dephasing after the last unitary changes nothing.",
        "Which level does the particle record now? Do the two paths of a pair differ in it?",
    ),
    "last_share": _Number(
        0.865,
        0.87,
        "more rounds can certify a weaker negativity.",
        "Find the threshold for these rounds. What share of the full negativity is that?",
    ),
    # Copies of the notebooks from earlier releases ask for these two.
    "rounds_needed": _Number(
        4900, 5600, "about 5,000 rounds.", "Divide the evidence needed by that from one round."
    ),
    "least_entropy": _Number(
        0.0518,
        0.0522,
        "qq.limiting_rates gives 0.0520 too, which is 0.845 |P_q(-1)|.",
        "A needs a column for each corner, a row for each lambda, and a row of ones.",
    ),
}
_ROUNDING = 1e-7  # Enough for single precision.


def check(name: str, variables: Mapping[str, Any]) -> None:
    """Print "Correct" or a hint, for the exercise that asks for the variable ``name``.

    Args:
        name: The variable that the exercise asks for.
        variables: The notebook's ``globals()``.
    """
    if name not in _NUMBERS and name not in _JUDGES:
        raise InputError(f"no exercise asks for {show(name)}")
    if variables.get(name) is None:
        print(f"Not answered yet: set {name} in the cell above, and run both cells.")
    elif name in _NUMBERS:
        print(_judge_number(variables[name], _NUMBERS[name]))
    else:
        print(_JUDGES[name](variables))


def _one_number(answer: object) -> complex | None:
    """The value of a number of any type, even if it stands alone in a list or an array."""
    if isinstance(answer, set | frozenset):
        answer = list(answer)
    try:
        value = np.asarray(answer).item()
        return None if isinstance(value, bool) else complex(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _judge_number(answer: object, expected: _Number) -> str:
    value = _one_number(answer)
    if value is None:
        return "Not quite. The answer is one number."
    in_range = expected.low - _ROUNDING <= value.real <= expected.high + _ROUNDING
    if in_range and abs(value.imag) <= _ROUNDING:
        return f"Correct: {expected.praise}"
    return f"Not quite. {expected.hint}"


def _judge_coupling(variables: Mapping[str, Any]) -> str:
    from qiskit import QiskitError
    from qiskit.quantum_info import Operator

    from qndm_qrng.circuits.pieces import couple_d2

    answer = variables["my_coupling"]
    try:
        theirs = Operator(np.array(answer) if isinstance(answer, tuple) else answer).data
    except (QiskitError, TypeError, ValueError):
        return "Not quite. Give a circuit of gates, with no measurement and no open parameter."
    ours = Operator(couple_d2("two-bit")).data
    if theirs.shape != ours.shape:
        return "Not quite. The coupling acts on four qubits: s0, s1, m0 and m1."
    # Neither a global phase nor what happens on the padding of S, the code 10, can be seen.
    used = np.arange(len(ours)) % 4 != 0b10
    theirs, ours = theirs[:, used], ours[:, used]
    phase = np.exp(1j * np.angle(np.vdot(ours, theirs)))
    if np.allclose(theirs, phase * ours, atol=0.01):
        return 'Correct: it acts on every level as qq.couple_d2("two-bit") does.'
    if np.allclose(theirs, theirs[0, 0] * ours.conj(), atol=0.01):
        return "Not quite. Your phases turn the wrong way."
    return "Not quite. Write A m in terms of the bits. Each product of two bits is one gate."


def _judge_total_cheat(variables: Mapping[str, Any]) -> str:
    device, play = variables["total_cheat"], variables["play"]
    if not callable(device):
        return "Not quite. An apparatus is a function."
    rate, known = play(device, "paper")
    if known < 1:
        return "Not quite. Some rounds still surprise Eve."
    if rate == 0:
        return "Not quite. The run was refused. Which detector does the witness look at?"
    return 'Correct: paper is fooled. Now try play(total_cheat, "quantum-adversary").'


def _judge_sly_cheat(variables: Mapping[str, Any]) -> str:
    device, play = variables["sly_cheat"], variables["play"]
    if not callable(device):
        return "Not quite. An apparatus is a function."
    rate, known = play(device, "quantum-adversary")
    if rate == 0:
        return "Not quite. The run was refused. How many of the tests does your device lose?"
    if known < 0.1:
        return "Not quite. Eve knows too little."
    if rate > 1 - known:
        return "Not quite. The model is fooled, but did your device keep the rule?"
    return f"Correct: certified, but not fooled. {1 - known:.2f} bits per round are unknown."


_JUDGES = {
    "my_coupling": _judge_coupling,
    "total_cheat": _judge_total_cheat,
    "sly_cheat": _judge_sly_cheat,
}

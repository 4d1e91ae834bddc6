"""Checking the numbers of a design, and moving typed ones to the nearest valid value."""

import math
import sys
from collections.abc import Iterable
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from qndm_qrng._common import Complexes, log, show, whole_number
from qndm_qrng.errors import InputError

MAX_LEVELS = 8
MAX_EIGENVALUE = 16

# Entries typed to two decimals stay inside this; a forgotten factor does not.
_TYPING_TOLERANCE = 0.03
_EXACT = 1e-12
_WORTH_A_NOTICE = 1e-9


def listed(name: str, values: object) -> list[Any]:
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {show(values)}")
    return list(values)


def eigenvalues(name: str, values: object, levels: int) -> tuple[int, ...]:
    given = listed(name, values)
    if len(given) != levels:
        raise InputError(
            f"{name} must have {levels} eigenvalues, one for each level of S, not {len(given)}"
        )
    if all(isinstance(value, Real) and math.isfinite(value) for value in given):
        _refuse_fractions(name, [float(value) for value in given])
        given = [
            int(value) if isinstance(value, Fraction | np.floating) else value for value in given
        ]
    label = f"each eigenvalue of {name}"
    return tuple(whole_number(label, value, -MAX_EIGENVALUE, MAX_EIGENVALUE) for value in given)


def _refuse_fractions(name: str, values: list[float]) -> None:
    if all(value.is_integer() for value in values):
        return
    fractions = [Fraction(value).limit_denominator(MAX_EIGENVALUE) for value in values]
    factor = math.lcm(*(fraction.denominator for fraction in fractions))
    advice = "rescale them, and round"
    if np.allclose(values, [float(fraction) for fraction in fractions], atol=1e-3):
        advice = f"multiply them by {factor}, to {tuple(int(x * factor) for x in fractions)}"
    units = "lambda and Delta" if name == "a" else "beta"
    raise InputError(
        f"each eigenvalue of {name} must be a whole number, and they are {show(values)}; {advice}. "
        f"A common factor only changes the unit of {units}"
    )


def _array(name: str, values: object) -> Complexes:
    try:
        array = np.array(values, dtype=complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a regular array of numbers") from error
    if not (np.isfinite(array).all() and (abs(array) < 1e100).all()):
        raise InputError(f"{name} holds a value that is not a finite number of modulus up to 1")
    return array


def _given_or_nearest(given: Complexes, nearest: Complexes, error: float, what: str) -> Complexes:
    """Exact input is kept bit for bit, so that a stored design reads back unchanged."""
    if error > _WORTH_A_NOTICE:
        log.warning("normalised %s (it was off by %.2g)", what, error)
    result = given if error <= _EXACT else nearest
    result.flags.writeable = False
    return result


def state(values: object) -> Complexes:
    given = _array("initial_state", values)
    if not any(given.shape in {(d,), (d, d)} for d in range(2, MAX_LEVELS + 1)):
        raise InputError(
            f"initial_state must be 2 to {MAX_LEVELS} amplitudes, or a density matrix of that "
            f"size, not shape {given.shape}"
        )
    total = float(np.vdot(given, given).real if given.ndim == 1 else np.trace(given).real)
    if abs(total - 1) > _TYPING_TOLERANCE:
        raise InputError(f"initial_state is not normalised: its probabilities sum to {total:.4g}")
    if given.ndim == 1:
        return _given_or_nearest(given, given / total**0.5, abs(total - 1), "initial_state")
    # The nearest density matrix: the Hermitian part, less its negative eigenvalues, normalised.
    weights, vectors = np.linalg.eigh((given + given.conj().T) / 2)
    weights = weights.clip(0)
    nearest = (vectors * (weights / weights.sum())) @ vectors.conj().T
    error = float(abs(given - nearest).max())
    if error > _TYPING_TOLERANCE:
        raise InputError("initial_state is not a density matrix: it must be Hermitian and positive")
    return _given_or_nearest(given, nearest, error, "initial_state")


def unitary(name: str, values: object, levels: int | None = None) -> Complexes:
    """With no ``levels``, it may have any size that S may have."""
    matrix = _array(name, values)
    levels = levels or min(max(len(np.atleast_1d(matrix)), 2), MAX_LEVELS)
    if matrix.shape != (levels, levels):
        raise InputError(
            f"{name} must be a {levels}x{levels} matrix for the {levels} levels of S, not shape "
            f"{matrix.shape}; unitaries is a list of matrices, even when there is one"
        )
    return _isometry(matrix, f"{name} is not unitary: u^dagger u", f"{name} to the nearest unitary")


def channel(name: str, values: object, levels: int) -> Complexes:
    """Kraus matrices, by ``[k, row, column]``."""
    kraus = _array(name, _kraus_matrices(name, values))
    if kraus.shape[1:] != (levels, levels) or len(kraus) == 0:
        raise InputError(
            f"{name} must be None, a list of {levels}x{levels} Kraus matrices or a channel of that "
            f"size, not shape {kraus.shape}"
        )
    stacked = kraus.reshape(-1, levels)
    fault = f"{name} does not preserve the trace: the sum of K^dagger K"
    return _isometry(stacked, fault, f"{name} to the nearest channel").reshape(kraus.shape)


def _kraus_matrices(name: str, values: object) -> object:
    """Whoever holds one of Qiskit's channels has loaded it, so it need not be imported here."""
    if not type(values).__module__.startswith("qiskit"):
        return values
    try:
        matrices = sys.modules["qiskit.quantum_info"].Kraus(values).data
    except Exception as error:  # Qiskit raises several kinds.
        raise InputError(f"{name} is no channel: {show(values)}") from error
    if isinstance(matrices, tuple):  # Other matrices stand on the left than on the right.
        raise InputError(f"{name} is not completely positive")
    return matrices


def _isometry(matrix: Complexes, fault: str, what: str) -> Complexes:
    """A matrix V with ``V^dagger V = 1``. The nearest has all its singular values at 1."""
    error = float(abs(matrix.conj().T @ matrix - np.eye(matrix.shape[1])).max())
    if error > _TYPING_TOLERANCE:
        raise InputError(f"{fault} is off the identity by {error:.3g}")
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return _given_or_nearest(matrix, left @ right, error, what)

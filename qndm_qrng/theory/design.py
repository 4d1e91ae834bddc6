"""The frozen, validated description of one protocol."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qndm_qrng import _defaults
from qndm_qrng._common import Complexes, log, show, whole_number
from qndm_qrng.errors import InputError
from qndm_qrng.theory import display

PAPER_a = (-1, 0, 1)
PAPER_A = (-1, 1, 1)
PAPER_M = 3

MAX_COUPLINGS = 12
MAX_M = 16
MAX_EIGENVALUE = 16
MAX_LAMBDAS = 1024

# Entries typed to two decimals stay inside this; a forgotten factor does not.
_TYPING_TOLERANCE = 0.03
_EXACT = 1e-12
_WORTH_A_NOTICE = 1e-9


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Design:
    """A qutrit S, and how it is coupled to the detectors D1 and D2.

    Each coupling is ``exp(-i lambda a Z) exp(2 pi i A m / M)``, where Z acts on D1 and m on D2.
    One unitary acts on S between each two. The basis order is -1, 0, 1. Numbers typed to two or
    more decimals are moved to the nearest valid state or unitary, with a logged notice.

    Args:
        initial_state: Three amplitudes, or a 3x3 density matrix.
        unitaries: The 3x3 matrices u, in time order.
        a: Integer eigenvalues that D1 adds up.
        A: Integer eigenvalues that D2 adds up.
        M: The number of levels of D2.
        name: A label for certificates and figures.
        witness_bins: The values of Delta that the witness sums. By default, those where
            this design predicts a negative quasi-probability.

    Raises:
        InputError: The state or a unitary is not valid, a number is out of range, or two values
            of beta are equal modulo M.

    Examples:
        >>> import qndm_qrng as qq
        >>> r = 0.5**0.5
        >>> design = qq.Design([0, r, r], [[[0, r, -r], [1, 0, 0], [0, r, r]]], name="mine")
        >>> design.beta_values, design.least_lambdas
        ((-2, 0, 2), 9)
        >>> round(qq.predict(design).negativity, 3)
        0.5
    """

    initial_state: Complexes
    unitaries: tuple[Complexes, ...]
    a: tuple[int, ...]
    A: tuple[int, ...]
    M: int
    name: str
    witness_bins: tuple[int, ...] | None

    def __init__(
        self,
        initial_state: ArrayLike,
        unitaries: Iterable[ArrayLike],
        *,
        a: Sequence[int] = PAPER_a,
        A: Sequence[int] = PAPER_A,
        M: int = PAPER_M,
        name: str = "custom",
        witness_bins: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(name, str) or not 0 < len(name) <= 200 or not name.isprintable():
            raise InputError(f"name must be 1 to 200 printable characters, not {show(name)}")
        # The class is frozen, so the checked values are stored past its guard.
        object.__setattr__(self, "initial_state", _state(initial_state))
        object.__setattr__(self, "unitaries", _unitaries(unitaries))
        object.__setattr__(self, "a", _eigenvalues("a", a))
        object.__setattr__(self, "A", _eigenvalues("A", A))
        object.__setattr__(self, "M", whole_number("M", M, 2, MAX_M))
        object.__setattr__(self, "name", name)
        bins = None if witness_bins is None else self._bins(witness_bins)
        object.__setattr__(self, "witness_bins", bins)
        self._check_beta_values()

    @property
    def couplings(self) -> int:
        """How many times S meets the detectors."""
        return len(self.unitaries) + 1

    @property
    def density_matrix(self) -> Complexes:
        """The initial state as a matrix, pure or not."""
        state = self.initial_state
        return state if state.ndim == 2 else np.outer(state, state.conj()).astype(complex)

    @cached_property
    def beta_values(self) -> tuple[int, ...]:
        """Every sum of A along a path, ascending."""
        sums = {0}
        for _ in range(self.couplings):
            sums = {total + value for total in sums for value in self.A}
        return tuple(sorted(sums))

    @property
    def deltas(self) -> range:
        """The values of Delta that the quasi-probability can reach."""
        return range(2 * self.couplings * min(self.a), 2 * self.couplings * max(self.a) + 1)

    @property
    def least_lambdas(self) -> int:
        """The smallest L at which no two values of Delta alias."""
        return len(self.deltas)

    def _content(self) -> tuple[object, ...]:
        entries = tuple(tuple(m.ravel().tolist()) for m in (self.initial_state, *self.unitaries))
        return (entries, self.a, self.A, self.M, self.name, self.witness_bins)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def __repr__(self) -> str:
        return (
            f"<Design {self.name!r}: {self.couplings} couplings, a={self.a}, A={self.A}, "
            f"M={self.M}>"
        )

    def _repr_html_(self) -> str:
        state = "\u03c8" if self.initial_state.ndim == 1 else "\u03c1"
        parts = [
            display.table({"level": (-1, 0, 1), "a": self.a, "A": self.A}),
            display.matrix(state, self.initial_state),
        ]
        for step, unitary in enumerate(self.unitaries, start=1):
            parts.append(display.matrix("u" if self.couplings == 2 else f"u({step})", unitary))
        return display.panel(f"Design {self.name}: {self.couplings} couplings, M = {self.M}", parts)

    def _bins(self, bins: Sequence[int]) -> tuple[int, ...]:
        least, most = self.deltas[0], self.deltas[-1]
        values = _listed("witness_bins", bins)
        return tuple(sorted({whole_number("each of witness_bins", b, least, most) for b in values}))

    def _check_beta_values(self) -> None:
        seen: dict[int, int] = {}
        for beta in self.beta_values:
            other = seen.setdefault(beta % self.M, beta)
            if other != beta:
                raise InputError(
                    f"beta = {other} and beta = {beta} collide modulo M = {self.M}, "
                    "so D2 cannot tell them apart; change A or M"
                )


def has_paper_couplings(design: Design) -> bool:
    """Whether the paper's closed forms, which assume its a, A, M and one u, apply."""
    return (design.couplings, design.a, design.A, design.M) == (2, PAPER_a, PAPER_A, PAPER_M)


def check_lambdas(design: Design, lambdas: object) -> int:
    """The number of coupling strengths L, if the design can be measured with it."""
    count = whole_number("lambdas (L)", lambdas, -(2**63), 2**63)
    if count < design.least_lambdas:
        raise InputError(
            f"L = {count} is too few lambdas: Delta spans {design.deltas[0]}..{design.deltas[-1]}, "
            f"so at least {design.least_lambdas} are needed to avoid aliasing"
        )
    return whole_number("lambdas (L)", count, design.least_lambdas, MAX_LAMBDAS)


def usual_lambdas(design: Design) -> int:
    """The default L, or the least that this design allows if that is more."""
    return max(_defaults.LAMBDAS, design.least_lambdas)


def _listed(name: str, values: object) -> list[object]:
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {show(values)}")
    return list(values)


def _eigenvalues(name: str, values: Sequence[int]) -> tuple[int, ...]:
    listed = _listed(name, values)
    if len(listed) != 3:
        raise InputError(f"{name} must have 3 eigenvalues, not {len(listed)}")
    label = f"each eigenvalue of {name}"
    return tuple(whole_number(label, v, -MAX_EIGENVALUE, MAX_EIGENVALUE) for v in listed)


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


def _state(values: ArrayLike) -> Complexes:
    state = _array("initial_state", values)
    if state.shape not in {(3,), (3, 3)}:
        raise InputError(
            f"initial_state must be 3 amplitudes or a 3x3 density matrix, not shape {state.shape}"
        )
    total = float(np.vdot(state, state).real if state.ndim == 1 else np.trace(state).real)
    if abs(total - 1) > _TYPING_TOLERANCE:
        raise InputError(f"initial_state is not normalised: its probabilities sum to {total:.4g}")
    if state.ndim == 1:
        return _given_or_nearest(state, state / total**0.5, abs(total - 1), "initial_state")
    # The nearest density matrix: the Hermitian part, less its negative eigenvalues, normalised.
    weights, vectors = np.linalg.eigh((state + state.conj().T) / 2)
    weights = weights.clip(0)
    nearest = (vectors * (weights / weights.sum())) @ vectors.conj().T
    error = float(abs(state - nearest).max())
    if error > _TYPING_TOLERANCE:
        raise InputError("initial_state is not a density matrix: it must be Hermitian and positive")
    return _given_or_nearest(state, nearest, error, "initial_state")


def _unitaries(values: Iterable[ArrayLike]) -> tuple[Complexes, ...]:
    listed = _listed("unitaries", values)
    if not 1 <= len(listed) < MAX_COUPLINGS:
        raise InputError(
            f"unitaries must hold 1 to {MAX_COUPLINGS - 1} matrices "
            f"(2 to {MAX_COUPLINGS} couplings), not {len(listed)}"
        )
    return tuple(_unitary(f"unitaries[{index}]", matrix) for index, matrix in enumerate(listed))


def _unitary(name: str, values: object) -> Complexes:
    matrix = _array(name, values)
    if matrix.shape != (3, 3):
        raise InputError(
            f"{name} must be a 3x3 matrix, not shape {matrix.shape}; "
            "unitaries is a list of matrices, even when there is one"
        )
    error = float(abs(matrix.conj().T @ matrix - np.eye(3)).max())
    if error > _TYPING_TOLERANCE:
        raise InputError(f"{name} is not unitary: u^dagger u is off the identity by {error:.3g}")
    left, _, right = np.linalg.svd(matrix)  # The nearest unitary has all singular values 1.
    return _given_or_nearest(matrix, left @ right, error, f"{name} to the nearest unitary")

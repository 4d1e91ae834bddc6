"""Probability estimation (Zhang, Knill and Bierhorst) for a trusted device and any source.

The formulas are proved in docs/proofs.md, "`source-independent`". Counts are by
``[lambda, basis, symbol, d1]``, and the last symbol is leakage.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import linprog
from scipy.special import entr

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis.entropy import choose_power, table_bits
from qndm_qrng.analysis.health.bounds import too_many
from qndm_qrng.analysis.trust.base import CountingModel
from qndm_qrng.errors import InputError
from qndm_qrng.records.manifest import Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import beta_operators, beta_probabilities, lambda_grid

_COMMUTING = 1e-10
_IMPOSSIBLE = 1e-13
_ITERATIONS = 4000
_FALSE_REFUSAL = 1e-9


class Model(CountingModel):
    trusts = "u, the couplings and the detectors, but not the source"
    takes_eta = True
    distrusts_source = True

    def __init__(self, design: Design, lambdas: int, options: Options) -> None:
        super().__init__(design, lambdas, options)
        vertices(design, lambdas, options.eta)  # It refuses a design outside the model.

    @classmethod
    def limiting_rate(cls, design: Design, lambdas: int) -> float:
        """The least entropy of the mixtures of vertices that look like the design.

        At each lambda it is the least ``sum_k w_k H(T_k)`` with ``sum_k w_k T_k = P(beta)``, and
        the rate is the mean over lambda.
        """
        rates = [
            linprog(entr(corners).sum(axis=1), A_eq=corners.T, b_eq=chances).fun
            for corners, chances in zip(
                vertices(design, lambdas, 0.0), _design_chances(design, lambdas), strict=True
            )
        ]
        return max(float(np.mean(rates)) / math.log(2), 0.0)

    def assumptions(self) -> list[str]:
        device = "u, the couplings and the detectors are exactly as designed."
        source = "The adversary may also be entangled with S."
        if eta := self.options.eta:
            device = (
                "u, the couplings and the detectors are as designed, except that in each round, "
                f"whatever the past and the adversary, D2 shows anything with probability {eta:g} "
                "at most. Nobody knows which rounds those are, and they carry no earlier outcome "
                "into later counts. A coherent error counts by its angle, not by its infidelity."
            )
            source = "The adversary holds classical information only."
        return [
            f"{device} The entropy rests on this, not on the negativity.",
            f"The state fed into the qutrit S is not trusted, and may have memory. {source}",
        ]

    def credit_counts(self, counts: Ints, epsilon: float) -> float:
        return budget(self.design, counts, self.options.eta, epsilon)

    def refusal(self, totals: Ints, share: float) -> str | None:
        return _refusal(self.design, totals, self.options.eta, share)

    def cautions(self, origin: Origin) -> list[str]:
        if self.options.eta or not origin.noisy:
            return []
        return [
            "eta = 0 states that the device never errs, and this one is noisy: the run is "
            "refused if that shows, and gives too many bits if it does not"
        ]


@lru_cache(maxsize=8)
def vertices(design: Design, lambdas: int, eta: float) -> Floats:
    """The extreme distributions of the symbols that a source can cause: ``[lambda, k, symbol]``.

    With a tolerance, each ideal vertex T_k gives one for each symbol s:
    ``(1 - eta) T_k + eta * (always s)``.
    """
    ideal = _ideal_vertices(design, lambdas)
    if not eta:
        return ideal
    symbols = ideal.shape[2]
    widened = (1 - eta) * ideal[:, :, None] + eta * np.eye(symbols)
    return np.asarray(widened.reshape(lambdas, -1, symbols))


def _ideal_vertices(design: Design, lambdas: int) -> Floats:
    """``T_k(beta) = <k| E(beta) |k>`` by ``[lambda, k, symbol]``, with 0 for leakage.

    E(beta) is the operator on S that gives P(beta). Operators that commute share a basis |k>, so
    the device is one projective measurement, with outcome k, and then trusted noise.
    """
    operators = beta_operators(design, lambda_grid(lambdas))  # By [lambda, beta, i, j].
    # Irrational weights, so that levels which any one operator tells apart stay apart.
    weights = np.sqrt(np.arange(operators.shape[1]) + np.pi) ** 3
    _, bases = np.linalg.eigh(np.einsum("b,lbij->lij", weights, operators))
    rotated = bases.conj().swapaxes(1, 2)[:, None] @ operators @ bases[:, None]
    off_diagonal = rotated * (1 - np.eye(3))
    if abs(off_diagonal).max() > _COMMUTING:
        raise InputError(
            f"the design {design.name} is outside the source-independent model: its operators "
            "for beta do not commute; use the trust model paper or iid"
        )
    diagonal = np.einsum("lbkk->lkb", rotated).real
    return np.pad(np.where(diagonal > _IMPOSSIBLE, diagonal, 0), ((0, 0), (0, 0), (0, 1)))


def _design_chances(design: Design, lambdas: int) -> Floats:
    """P by ``[lambda, symbol]`` with the design's own source, and 0 for leakage."""
    return np.pad(beta_probabilities(design, lambda_grid(lambdas)), ((0, 0), (0, 1)))


@lru_cache(maxsize=32)
def estimation_factors(design: Design, lambdas: int, eta: float, power: float) -> Floats:
    """F by ``[lambda, symbol]``, with ``sum T_k^(1 + b) F <= 1`` at every vertex T_k.

    They maximise the expected log F under the design, and use no data. ``power`` is b.
    """
    corners = vertices(design, lambdas, eta)
    aim = _aim(_design_chances(design, lambdas), corners, eta)
    factors = _best_factors(aim, corners ** (1 + power))
    # The model would credit leakage richly, and so reward an eta that was stated too small.
    factors[:, -1] = factors[:, -1].clip(max=1)
    return factors


def _aim(chances: Floats, corners: Floats, eta: float) -> Floats:
    """The distribution, by ``[lambda, symbol]``, to which the factors are tuned.

    It is the design's, with a little of every vertex to keep F above 0 for all that the model
    allows.
    """
    uniform = np.full_like(chances, 1 / corners.shape[2])
    admixture = uniform if eta else corners.mean(axis=1)
    blend = max(eta, 1e-6)
    is_possible = corners.any(axis=1)
    return np.where(is_possible, (1 - blend) * chances + blend * admixture, 0)


def _best_factors(aim: Floats, powered: Floats) -> Floats:
    """At each lambda, the F with the largest ``sum aim log F`` among those with loads up to 1.

    A vertex's load is ``sum powered F``, where ``powered`` is ``T_k^(1 + b)`` by
    ``[lambda, k, symbol]``. The dual problem fits a mixture of the vertices to the aim, which
    expectation-maximisation solves. The aim and F are by ``[lambda, symbol]``.
    """
    lambdas, vertex_count, _ = powered.shape
    mixture = np.full((lambdas, 1, vertex_count), 1 / vertex_count)
    for _ in range(_ITERATIONS):
        factors = aim[:, None, :] / (mixture @ powered).clip(1e-300)
        loads = factors @ powered.swapaxes(1, 2)
        mixture = (mixture * loads).clip(1e-200)
    # Scaling makes the condition hold wherever the iteration stopped, rounding included.
    scaled = factors / (loads.max(axis=2, keepdims=True) * (1 + 1e-12))
    return np.asarray(scaled[:, 0])


def published_bits(counts: Ints, eta: float) -> float:
    """log2 N, where N is the number of tables of counts that an accepted block could publish."""
    symbols = counts.shape[2]
    if not eta:  # A block with leakage is then refused.
        symbols -= 1
    return table_bits(counts, symbols)


def budget(design: Design, counts: Ints, eta: float, epsilon: float) -> float:
    """A block's min-entropy once its counts, and so its output length, are public.

    ``h = (sum of log2 F over the rounds + log2 epsilon) / b - log2 N``, and at least 0.
    """
    power = choose_power(int(counts.sum()), epsilon)
    factors = estimation_factors(design, len(counts), eta, power)
    by_symbol = counts.sum(axis=(1, 3))
    seen = by_symbol > 0
    if (factors[seen] == 0).any():  # The block shows a symbol that no source can cause.
        return 0.0
    log_factors = float(by_symbol[seen] @ np.log2(factors[seen]))
    estimate = (log_factors + math.log2(epsilon)) / power
    return max(estimate - published_bits(counts, eta), 0.0)


def _refusal(design: Design, counts: Ints, eta: float, share: float) -> str | None:
    """Why no source could have made the trusted device give these counts, if so."""
    by_symbol = counts.sum(axis=(1, 3))
    lambdas, symbols = by_symbol.shape
    corners = vertices(design, lambdas, eta)
    # One test of all the leakage, and one for each set of symbols at each lambda.
    tests = 1 + 2**symbols * lambdas
    alarm_nats = math.log(tests / (_FALSE_REFUSAL * share))
    finding = (
        _impossible_symbol(design, by_symbol, corners)
        or _too_much_leakage(by_symbol, eta, alarm_nats)
        or _outside_hull(design, by_symbol, corners, alarm_nats)
    )
    if finding is None:
        return None
    return f"model: {finding}; state a larger tolerance eta, if the device deserves one"


def _impossible_symbol(design: Design, by_symbol: Ints, corners: Floats) -> str | None:
    """The first symbol seen that has no chance at any vertex. Rounds are ``[lambda, symbol]``."""
    impossible = np.argwhere((by_symbol > 0) & ~corners.any(axis=1))
    if len(impossible) == 0:
        return None
    index, symbol = impossible[0]
    is_leakage = symbol == len(design.beta_values)
    what = "leakage" if is_leakage else f"beta = {design.beta_values[symbol]}"
    return f"{what} at l = {index} is impossible for the trusted device"


def _too_much_leakage(by_symbol: Ints, eta: float, alarm_nats: float) -> str | None:
    """Leakage beyond a chance of eta a round, by Chernoff's bound at ``exp(-alarm_nats)``."""
    leaked, rounds = int(by_symbol[:, -1].sum()), int(by_symbol.sum())
    if not too_many(leaked, rounds, eta, alarm_nats):
        return None
    return f"the leakage of {leaked / rounds:.2%} alone is more than eta = {eta:g}"


def _outside_hull(
    design: Design, by_symbol: Ints, corners: Floats, alarm_nats: float
) -> str | None:
    """The first lambda whose frequencies are too far from every mixture of its vertices.

    By Azuma's inequality, in n rounds a set of symbols exceeds its mean chance by
    ``sqrt(alarm_nats / 2n)`` with probability ``exp(-alarm_nats)`` at most.
    """
    rounds = by_symbol.sum(axis=1)
    frequencies = by_symbol / rounds[:, None]
    allowed = np.sqrt(alarm_nats / (2 * rounds))
    # The design is one such mixture, so frequencies near it need no linear program.
    from_design = abs(frequencies - _design_chances(design, len(rounds))).sum(axis=1) / 2
    for index in np.flatnonzero(from_design > allowed):
        if _distance_to_hull(frequencies[index], corners[index]) > allowed[index]:
            return (
                "no source makes the trusted device give the frequencies of beta "
                f"seen at l = {index}"
            )
    return None


def _distance_to_hull(point: Floats, corners: Floats) -> float:
    """The total variation from ``point``, by symbol, to a mixture of ``corners``, ``[k, symbol]``.

    It is the least ``sum e`` with ``e >= point - sum_k w_k T_k``, ``e, w >= 0`` and ``sum w = 1``.
    """
    vertex_count, symbols = corners.shape
    # The variables are the weights w, and then the excesses e.
    sum_of_weights = np.append(np.ones(vertex_count), np.zeros(symbols))
    sum_of_excesses = np.append(np.zeros(vertex_count), np.ones(symbols))
    covered = np.hstack([corners.T, np.eye(symbols)])
    found = linprog(sum_of_excesses, A_ub=-covered, b_ub=-point, A_eq=[sum_of_weights], b_eq=[1])
    return float(found.fun)

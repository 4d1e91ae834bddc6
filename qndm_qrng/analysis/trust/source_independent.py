"""Probability estimation (Zhang, Knill and Bierhorst) for a trusted device and any source."""

import itertools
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
        vertices(design, lambdas, options.eta)

    @classmethod
    def limiting_rate(cls, design: Design, lambdas: int) -> float:
        """The least entropy of the mixtures of vertices that look like the design."""
        rates = [
            linprog(entr(corners).sum(axis=1), A_eq=corners.T, b_eq=chances).fun
            for corners, chances in zip(
                vertices(design, lambdas, 0.0), _expected(design, lambdas), strict=True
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
        return refutation(self.design, totals, self.options.eta, share)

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

    Operators that commute are one projective measurement, with outcome k, and trusted noise.
    """
    operators = beta_operators(design, lambda_grid(lambdas))
    # Irrational weights, so that levels which any one operator tells apart stay apart.
    weights = np.sqrt(np.arange(operators.shape[1]) + np.pi) ** 3
    _, bases = np.linalg.eigh(np.einsum("b,lbij->lij", weights, operators))
    rotated = bases.conj().swapaxes(1, 2)[:, None] @ operators @ bases[:, None]
    if abs(rotated * (1 - np.eye(3))).max() > _COMMUTING:
        raise InputError(
            f"the design {design.name} is outside the source-independent model: its operators "
            "for beta do not commute; use the trust model paper or iid"
        )
    ideal = np.einsum("lbkk->lkb", rotated).real
    ideal = np.pad(np.where(ideal > _IMPOSSIBLE, ideal, 0), ((0, 0), (0, 0), (0, 1)))
    if not eta:
        return np.asarray(ideal)
    widened = (1 - eta) * ideal[:, :, None] + eta * np.eye(ideal.shape[2])
    return np.asarray(widened.reshape(lambdas, -1, ideal.shape[2]))


def _expected(design: Design, lambdas: int) -> Floats:
    return np.pad(beta_probabilities(design, lambda_grid(lambdas)), ((0, 0), (0, 1)))


@lru_cache(maxsize=32)
def estimation_factors(design: Design, lambdas: int, eta: float, power: float) -> Floats:
    """F by ``[lambda, symbol]``, with ``sum T_k^(1 + b) F <= 1`` at every vertex T_k.

    They maximise the expected log F under the design, and use no data.
    """
    corners = vertices(design, lambdas, eta)
    # A little of every vertex keeps F above 0 for all that the model allows.
    blend = max(eta, 1e-6)
    floor = np.full_like(corners[:, 0], 1 / corners.shape[2]) if eta else corners.mean(axis=1)
    aim = (1 - blend) * _expected(design, lambdas) + blend * floor
    aim = np.where(corners.any(axis=1), aim, 0)[:, None, :]
    lifted = corners ** (1 + power)
    # The dual problem fits a mixture of the vertices to the aim, which EM solves.
    mixture = np.full((lambdas, 1, corners.shape[1]), 1 / corners.shape[1])
    for _ in range(_ITERATIONS):
        factors = aim / (mixture @ lifted).clip(1e-300)
        loads = factors @ lifted.swapaxes(1, 2)
        mixture = (mixture * loads).clip(1e-200)
    # Scaling makes the condition hold wherever the iteration stopped, rounding included.
    factors = (factors / (loads.max(axis=2, keepdims=True) * (1 + 1e-12)))[:, 0]
    # The model would credit leakage richly, and so reward an eta that was stated too small.
    factors[:, -1] = factors[:, -1].clip(max=1)
    return np.asarray(factors)


def published_bits(counts: Ints, eta: float) -> float:
    """log2 of the number of tables of counts that an accepted block could publish."""
    return table_bits(counts, counts.shape[2] - (0 if eta else 1))


def budget(design: Design, counts: Ints, eta: float, epsilon: float) -> float:
    """Min-entropy left once the counts, and so the output length, are public."""
    power = choose_power(int(counts.sum()), epsilon)
    factors = estimation_factors(design, len(counts), eta, power)
    symbols = counts.sum(axis=(1, 3))
    seen = symbols > 0
    if not factors[seen].all():
        return 0.0
    estimate = (float(symbols[seen] @ np.log2(factors[seen])) + math.log2(epsilon)) / power
    return max(estimate - published_bits(counts, eta), 0.0)


def refutation(design: Design, counts: Ints, eta: float, share: float) -> str | None:
    """Why no source could have made the trusted device give these counts, if so."""
    lambdas = len(counts)
    corners, symbols = vertices(design, lambdas, eta), counts.sum(axis=(1, 3))
    advice = "state a larger tolerance eta, if the device deserves one"
    for index, symbol in zip(*np.nonzero((symbols > 0) & ~corners.any(axis=1)), strict=True):
        what = [*(f"beta = {beta}" for beta in design.beta_values), "leakage"][symbol]
        return f"model: {what} at l = {index} is impossible for the trusted device; {advice}"
    rounds = symbols.sum(axis=1)
    frequencies = symbols / rounds[:, None]
    # One test of all the leakage (Chernoff), and one for each set of symbols and lambda (Azuma).
    alarm_nats = math.log((1 + 2 ** symbols.shape[1] * lambdas) / (_FALSE_REFUSAL * share))
    leaked, total = int(symbols[:, -1].sum()), int(rounds.sum())
    if too_many(leaked, total, eta, alarm_nats):
        leakage = leaked / total
        return f"model: the leakage of {leakage:.2%} alone is more than eta = {eta:g}; {advice}"
    allowed = np.sqrt(alarm_nats / (2 * rounds))
    suspect = abs(frequencies - _expected(design, lambdas)).sum(axis=1) / 2 > allowed
    for index in itertools.compress(range(lambdas), suspect):
        if _distance_to_hull(frequencies[index], corners[index]) > allowed[index]:
            return (
                f"model: no source makes the trusted device give the frequencies of beta "
                f"seen at l = {index}; {advice}"
            )
    return None


def _distance_to_hull(point: Floats, corners: Floats) -> float:
    """In total variation: the least excess of ``point`` over a mixture of the corners."""
    count, symbols = corners.shape
    is_weight = np.append(np.ones(count), np.zeros(symbols))
    excess = -np.hstack([corners.T, np.eye(symbols)])
    return float(linprog(1 - is_weight, excess, -point, is_weight[None], [1]).fun)

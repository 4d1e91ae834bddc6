"""What the counts say about G, P_ND and beta, with standard errors.

Counts are indexed ``[lambda, basis, symbol, d1]``. Every round enters the D1 estimates, leaked
or not: selecting on D2 can fake negativity.
"""

from collections.abc import Sequence

import numpy as np

from qndm_qrng._common import Floats, Ints
from qndm_qrng.records.certificate import CharacteristicFunction, Modulation
from qndm_qrng.theory.design import Design, has_paper_couplings
from qndm_qrng.theory.evolution import lambda_grid
from qndm_qrng.theory.prediction import paper_bound

_SIGNS = np.array([1.0, -1.0])


def bin_weights(lambdas: int, bins: Sequence[int]) -> Floats:
    """Weights by ``[lambda, basis]`` that turn mean D1 signs into P_ND summed over ``bins``."""
    angles = np.outer(lambda_grid(lambdas), bins)
    return np.asarray(np.stack([np.cos(angles), np.sin(angles)], axis=1).sum(axis=2) / lambdas)


def _weighted_mean(counts: Ints, scores: Floats) -> tuple[float, float]:
    """The sum over settings of the mean score of a round, and its standard error."""
    rounds = counts.sum(axis=(2, 3))
    means = (counts * scores).sum(axis=(2, 3)) / rounds
    variances = ((counts * scores**2).sum(axis=(2, 3)) / rounds - means**2).clip(0)
    return float(means.sum()), float(np.sqrt((variances / rounds).sum()))


def _d1_scores(lambdas: int, bins: Sequence[int]) -> Floats:
    return np.asarray(bin_weights(lambdas, bins)[:, :, None, None] * _SIGNS)


def bin_sum(counts: Ints, bins: Sequence[int]) -> tuple[float, float]:
    return _weighted_mean(counts, _d1_scores(len(counts), bins))


def quasi_probability(design: Design, counts: Ints) -> tuple[dict[str, float], dict[str, float]]:
    """P_ND by Delta, and its errors."""
    names = [str(delta) for delta in design.deltas]
    values, errors = zip(*(bin_sum(counts, [delta]) for delta in design.deltas), strict=True)
    return dict(zip(names, values, strict=True)), dict(zip(names, errors, strict=True))


def characteristic_function(counts: Ints) -> CharacteristicFunction:
    rounds = counts.sum(axis=(2, 3))
    signs = counts.sum(axis=2) @ _SIGNS / rounds
    errors = np.sqrt((1 - signs**2) / rounds)
    return CharacteristicFunction(*signs.T.tolist(), *errors.T.tolist())


def beta_by_lambda(design: Design, counts: Ints) -> dict[str, list[float]]:
    by_lambda = counts.sum(axis=(1, 3))
    frequencies = by_lambda / by_lambda.sum(axis=1, keepdims=True)
    return dict(zip([*map(str, design.beta_values), "leak"], frequencies.T.tolist(), strict=True))


def modulation(design: Design, counts: Ints) -> Modulation | None:
    """The paper's cross-check: P(beta = 0) swings with cos(lambda) by exactly P_q(-1)."""
    if not has_paper_couplings(design):
        return None
    lambdas, rounds = len(counts), counts.sum(axis=(2, 3))
    shares = rounds / rounds.sum(axis=1, keepdims=True)
    d2_scores = np.zeros(counts.shape)
    d2_scores[:, :, 1] = (2 / lambdas * np.cos(lambda_grid(lambdas))[:, None] * shares)[..., None]
    d1_scores = _d1_scores(lambdas, [-1])
    # Both come from the same rounds, so the difference has an error of its own.
    return Modulation(
        *_weighted_mean(counts, d2_scores),
        *_weighted_mean(counts, d1_scores),
        *_weighted_mean(counts, d2_scores - d1_scores),
    )


def paper_figures(design: Design, counts: Ints) -> tuple[float | None, float | None]:
    """The paper's h-bar and delta at the measured P_q(-1). They never set the output length."""
    return paper_bound(bin_sum(counts, [-1])[0]) if has_paper_couplings(design) else (None, None)

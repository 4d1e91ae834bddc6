"""Estimation factors that hold at every vertex of a polytope.

docs/proofs.md, "semi-device-independent", states the condition on the factors F. Any F that meets
it is sound, so the search decides only how many bits are credited.
"""

import numpy as np

from qndm_qrng._common import Floats

_ITERATIONS = 80
_GAP = 1e-9  # How far below its maximum the objective may end.
_MARGIN = 1e-9  # Far above what the rounding of the vertices can move a condition by.
_BARRIER_DECAY = 0.2
_SHARE_OF_WAY = 0.95  # A step goes at most this share of the way to the nearest boundary.


def solve(conditions: Floats, weights: Floats) -> Floats:
    """The F > 0 with ``conditions @ F <= 1`` that has the largest ``weights @ log(F)``.

    ``conditions`` is by ``[condition, factor]``, and ``weights`` is positive, by factor.

    This is a primal-dual interior-point method. Each condition has a slack
    ``s = 1 - conditions @ F`` and a Lagrange multiplier y. Newton's method solves

        weights / F = conditions.T @ y,        y s = barrier,

    while the barrier shrinks. It stops at a fixed small barrier, where the solution is unique, so
    that every machine finds the same F. The conditions are enforced afterwards in any case.
    """
    count = len(conditions)
    factors, multipliers = np.full(len(weights), 0.5), np.full(count, 1 / count)
    last_barrier = _GAP / count
    for _ in range(_ITERATIONS):
        slack = 1 - conditions @ factors
        barrier = max(_BARRIER_DECAY * float(multipliers @ slack) / count, last_barrier)
        factor_step = _newton_step(conditions, weights, factors, multipliers, slack, barrier)
        slack_used = conditions @ factor_step
        multiplier_step = (barrier + multipliers * slack_used) / slack - multipliers
        size = _step_size(
            slack_used / slack, -factor_step / factors, -multiplier_step / multipliers
        )
        factors = factors + size * factor_step
        multipliers = multipliers + size * multiplier_step
        if barrier == last_barrier and abs(factor_step).max() < 1e-12:
            break
    return np.asarray(factors / ((conditions @ factors).max() * (1 + _MARGIN)))


def _newton_step(
    conditions: Floats,
    weights: Floats,
    factors: Floats,
    multipliers: Floats,
    slack: Floats,
    barrier: float,
) -> Floats:
    """The change dF, once that of y is eliminated. With A for the conditions, it solves

    ``(A.T diag(y / s) A + diag(weights / F^2)) dF = weights / F - A.T (barrier / s)``.
    """
    scaled = conditions * np.sqrt(multipliers / slack)[:, None]
    curvature = scaled.T @ scaled + np.diag(weights / factors**2)
    gradient = weights / factors - conditions.T @ (barrier / slack)
    return np.asarray(np.linalg.solve(curvature, gradient))


def _step_size(*losses: Floats) -> float:
    """The share of a full step, up to 1, that keeps the slacks, F and y positive.

    Each of ``losses`` is the share of those values that a full step would take away.
    """
    worst = max(float(loss.max()) for loss in losses)
    return _SHARE_OF_WAY / max(worst, _SHARE_OF_WAY)

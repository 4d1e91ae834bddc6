"""Estimation factors that hold at every vertex of a polytope."""

import numpy as np

from qndm_qrng._common import Floats

_ITERATIONS = 80
_GAP = 1e-9
_MARGIN = 1e-9  # Far above what the rounding of the vertices can move a load by.


def solve(loads: Floats, aim: Floats) -> Floats:
    """The F with ``loads @ F <= 1`` that has the largest ``aim @ log(F)``, for a positive aim.

    This is a primal-dual interior-point method. It ends on the central path, so that every
    machine finds the same F. The condition is enforced afterwards, wherever it stopped.
    """
    factors, prices = np.full(len(aim), 0.5), np.full(len(loads), 1 / len(loads))
    last_barrier = _GAP / len(loads)
    for _ in range(_ITERATIONS):
        slack = 1 - loads @ factors
        barrier = max(0.2 * float(prices @ slack) / len(loads), last_barrier)
        scaled = loads * np.sqrt(prices / slack)[:, None]
        curvature = scaled.T @ scaled + np.diag(aim / factors**2)
        step = np.linalg.solve(curvature, aim / factors - loads.T @ (barrier / slack))
        taken = loads @ step
        repricing = (barrier + prices * taken) / slack - prices
        shrinking = max((taken / slack).max(), (-step / factors).max(), (-repricing / prices).max())
        size = 0.95 / max(shrinking, 0.95)
        factors, prices = factors + size * step, prices + size * repricing
        if barrier == last_barrier and abs(step).max() < 1e-12:
            break
    return np.asarray(factors / ((loads @ factors).max() * (1 + _MARGIN)))

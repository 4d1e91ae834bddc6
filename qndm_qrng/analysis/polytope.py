"""All that a device can do when lambda reaches D2 only through the design's couplings.

The chance f of any event is then a trigonometric polynomial in lambda, between 0 and 1 on the
grid. Those conditions cut out a polytope. docs/proofs.md has the argument.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import orth
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection
from scipy.special import entr

from qndm_qrng._common import Floats
from qndm_qrng.errors import InputError
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import beta_probabilities, lambda_grid

Frequencies = tuple[int, ...]

# By the number of frequencies, the L at which there are about 20,000 vertices at most.
_MOST_LAMBDAS = {1: 128, 2: 128, 3: 32}


def frequencies(design: Design) -> Frequencies:
    """The differences between sums of +-a over the couplings before the last."""
    sums = {0}
    for _ in design.unitaries:
        sums = {total + sign * value for total in sums for value in design.a for sign in (1, -1)}
    return tuple(sorted({one - other for one in sums for other in sums if one > other}))


@lru_cache(maxsize=8)
def event(design: Design, lambdas: int) -> tuple[int, ...]:
    """The symbols whose joint chance varies most with lambda: the fewest, and then the first."""
    chances = beta_probabilities(design, lambda_grid(lambdas))
    count = chances.shape[1]
    members = np.arange(1, 2**count)[:, None] >> np.arange(count) & 1
    # A single lambda has no sample covariance, and nothing varies.
    covariance = np.cov(chances.T) if lambdas > 1 else np.zeros((count, count))
    spreads = np.einsum("si,ij,sj->s", members, np.atleast_2d(covariance), members)
    widest = members[spreads >= spreads.max() - 1e-12]
    return tuple(np.flatnonzero(widest[widest.sum(axis=1).argmin()]).tolist())


def event_chances(design: Design, lambdas: int) -> Floats:
    """f on an ideal device."""
    chances = beta_probabilities(design, lambda_grid(lambdas))
    return np.asarray(chances[:, list(event(design, lambdas))].sum(axis=1).clip(0, 1))


def span(allowed: Frequencies, lambdas: int) -> Floats:
    """Orthonormal columns for the polynomials on the grid, where frequencies may alias."""
    angles = np.outer(lambda_grid(lambdas), (0, *allowed))
    return np.asarray(orth(np.hstack([np.cos(angles), np.sin(angles)]), rcond=1e-9))


@lru_cache(maxsize=4)
def vertices(allowed: Frequencies, lambdas: int) -> Floats:
    """f by ``[vertex, lambda]``, each within about 1e-11."""
    if len(allowed) not in _MOST_LAMBDAS:
        raise InputError(
            f"its couplings give beta {len(allowed)} frequencies in lambda, and the limit is "
            f"{max(_MOST_LAMBDAS)}"
        )
    if lambdas > (most := _MOST_LAMBDAS[len(allowed)]):
        raise InputError(f"with {len(allowed)} frequencies in lambda, L may be {most} at most")
    basis = span(allowed, lambdas)
    rows = basis[np.unique(basis.round(9) + 0, axis=0, return_index=True)[1]]
    # Around f = 1/2, the conditions are |f - 1/2| <= 1/2.
    halfspaces = np.column_stack([np.vstack([rows, -rows]), np.full(2 * len(rows), -0.5)])
    corners = HalfspaceIntersection(halfspaces, np.zeros(basis.shape[1])).intersections
    found = (0.5 + corners @ basis.T).clip(0, 1)
    return np.asarray(found[np.unique(found.round(9), axis=0, return_index=True)[1]])


def least_entropy(chances: Floats, allowed: Frequencies) -> tuple[float, Floats, Floats]:
    """Of all mixtures of vertices with these chances, the one whose maker knows the most.

    Returns its Shannon entropy per round, its weights, and that entropy's slope in each chance.
    """
    corners, basis = vertices(allowed, len(chances)), span(allowed, len(chances))
    entropies = (entr(corners) + entr(1 - corners)).mean(axis=1) / math.log(2)
    rows = np.vstack([(corners @ basis).T, np.ones(len(corners))])
    found = linprog(entropies, A_eq=rows, b_eq=np.append(chances @ basis, 1))
    return max(float(found.fun), 0.0), found.x, basis @ found.eqlin.marginals[:-1]

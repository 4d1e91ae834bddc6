"""Designs as points that an optimiser can move."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from qndm_qrng._common import Complexes, Floats
from qndm_qrng.errors import InputError
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import group_paths, lambda_grid
from qndm_qrng.theory.prediction import Prediction, predict

_STEP = 1e-6
_ITERATIONS = 50
_MOST_BYTES = 10**9


class Problem:
    """Pure states and general unitaries for fixed couplings, as a smooth program.

    The variables are d real amplitudes (their phases can move into the first unitary),
    d^2 numbers for each unitary, and one ceiling on P(beta) for each lambda. The ceilings
    stand in for the maximum inside H_min, which has no gradient where two betas tie.
    """

    def __init__(self, template: Design, lambdas: int) -> None:
        self.template, self.lambdas = template, lambdas
        self.size = template.levels + template.levels**2 * len(template.unitaries)
        self.most_entropy = math.log2(len(template.beta_values))
        self._refuse_too_large()
        # P(beta | lambda) is even in lambda, so half the grid is enough.
        self._folded = np.minimum(np.arange(lambdas), lambdas - np.arange(lambdas))
        self._grid_weights = np.bincount(self._folded) / lambdas
        # Two paths with the sums alpha and alpha' add to P(beta | lambda) with the factor
        # cos(lambda (alpha - alpha')), and to P_ND at Delta = alpha + alpha'.
        alphas = np.arange(len(template.deltas) // 2 + 1)
        gaps = np.subtract.outer(alphas, alphas).ravel()
        self._to_beta = np.cos(np.outer(gaps, lambda_grid(lambdas)[: len(self._grid_weights)]))
        self._to_delta = np.eye(len(template.deltas))[np.add.outer(alphas, alphas).ravel()]

    def _refuse_too_large(self) -> None:
        """The largest arrays have an entry for each pair of sums of a.

        It is a complex number for each beta and each of the 2 * size points of a gradient, and a
        real one for each Delta and each lambda of half the grid.
        """
        deltas, betas = len(self.template.deltas), len(self.template.beta_values)
        pairs = (deltas // 2 + 1) ** 2
        needed = pairs * (16 * 2 * self.size * betas + 8 * (deltas + self.lambdas // 2 + 1))
        if needed > _MOST_BYTES:
            raise InputError(
                f"this search is too large: its tables need {needed / 1e9:.2f} GB, and the limit "
                f"is {_MOST_BYTES / 1e9:g} GB; use fewer couplings, or eigenvalues a that lie "
                "closer together"
            )

    def _unpack(self, points: Floats) -> tuple[Complexes, Complexes]:
        """The states, ``[point, d]``, and the unitaries, ``[unitary, point, d, d]``.

        d^2 real numbers make a Hermitian matrix H, and the unitary is ``exp(i H)``.
        """
        d = self.template.levels
        states = points[:, :d] / np.linalg.norm(points[:, :d], axis=1, keepdims=True)
        real = points[:, d : self.size].reshape(len(points), -1, d, d).swapaxes(0, 1)
        hermitian = (real * (1 + 1j) + real.swapaxes(-1, -2) * (1 - 1j)) / 2
        angles, vectors = np.linalg.eigh(hermitian)
        unitaries = (vectors * np.exp(1j * angles)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        return states.astype(complex), unitaries

    def _evaluate(self, points: Floats) -> Floats:
        """For each point: minus the negativity, then P(beta | lambda) flattened."""
        states, unitaries = self._unpack(points)
        paths = group_paths(self.template, unitaries, states[..., None])[..., 0]
        paths = paths.transpose(2, 0, 1, 3)  # [point, beta, alpha, level]
        # [point, beta, pair of alphas]
        pairs = (paths @ paths.conj().swapaxes(-1, -2)).real.reshape(*paths.shape[:2], -1)
        negative = (pairs.sum(axis=1) @ self._to_delta).clip(max=0).sum(axis=1)
        return np.column_stack([negative, (pairs @ self._to_beta).reshape(len(points), -1)])

    def _slopes(self, point: Floats) -> Floats:
        """The derivatives of `_evaluate` by central differences: ``[value, variable]``."""
        steps = _STEP * np.eye(self.size)
        above, below = np.split(self._evaluate(point + np.vstack([steps, -steps])), 2)
        return np.asarray((above - below).T / (2 * _STEP))

    def refine(self, point: Floats, floor: float) -> Floats:
        """Raise the floor in steps: met at once, it traps most starts in poor local optima."""
        highest = self.most_entropy - 1e-4
        for step in (floor - 0.5, floor - 0.05, floor + 1e-7):
            point = self._solve(point, min(max(step, 0), highest))
        return self._flatten(point) if floor > highest else point

    def _flatten(self, point: Floats) -> Floats:
        """The nearest point with a uniform beta, by Gauss-Newton steps.

        There the feasible set has no interior, so the solver only comes close to it.
        """
        for _ in range(40):
            excess = self._evaluate(point[None])[0, 1:] - 1 / len(self.template.beta_values)
            if abs(excess).max() < 1e-12:
                break
            point = point - np.linalg.lstsq(self._slopes(point)[1:], excess, rcond=1e-7)[0]
        return point

    def _solve(self, start: Floats, floor: float) -> Floats:
        """The most negativity near ``start``, with H_min at ``floor`` or above.

        The solver's ``x`` is a point, followed by an entropy h for each lambda of half the grid.
        Its constraints are ``P(beta | lambda) <= 2^-h``, and that h averages ``floor`` or more.
        """
        size, lambdas = self.size, len(self._grid_weights)
        # Repeats the ceiling of each lambda for every beta, in the order of `_evaluate`.
        for_each_beta = np.tile(np.eye(lambdas), (len(self.template.beta_values), 1))

        # The objective and the constraints ask for the same point, one after the other. An array
        # cannot be a cache's key, so the point is passed as bytes.
        @lru_cache(maxsize=1)
        def values(point: bytes) -> Floats:
            return np.asarray(self._evaluate(np.frombuffer(point)[None])[0])

        @lru_cache(maxsize=1)
        def slopes(point: bytes) -> Floats:
            return self._slopes(np.frombuffer(point))

        def loss(x: Floats) -> float:
            return float(values(x[:size].tobytes())[0])

        def loss_slopes(x: Floats) -> Floats:
            return np.append(slopes(x[:size].tobytes())[0], np.zeros(lambdas))

        def margins(x: Floats) -> Floats:
            point, entropies = x[:size], x[size:]
            below_ceilings = for_each_beta @ 2**-entropies - values(point.tobytes())[1:]
            above_floor = self._grid_weights @ entropies - floor
            return np.append(below_ceilings, above_floor)

        def margin_slopes(x: Floats) -> Floats:
            point, entropies = x[:size], x[size:]
            by_point = -slopes(point.tobytes())[1:]
            by_entropy = -math.log(2) * for_each_beta * 2**-entropies
            of_floor = np.append(np.zeros(size), self._grid_weights)
            return np.vstack([np.hstack([by_point, by_entropy]), of_floor])

        found = minimize(
            loss,
            np.append(start, np.full(lambdas, floor)),
            jac=loss_slopes,
            constraints={"type": "ineq", "fun": margins, "jac": margin_slopes},
            bounds=[(-50, 50)] * size + [(0, 5)] * lambdas,
            method="SLSQP",
            options={"maxiter": _ITERATIONS, "ftol": 1e-10},
        )
        return np.asarray(found.x[:size])

    def climb(self, start: Floats, slopes: Floats) -> Floats:
        """A point that maximises the sum of ``slopes`` times P, both by ``[lambda, beta]``."""
        weights = np.append(0, [np.bincount(self._folded, column) for column in slopes.T])
        found = minimize(
            lambda point: -self._evaluate(point[None])[0] @ weights,
            start,
            jac=lambda point: -weights @ self._slopes(point),
            options={"maxiter": 2 * _ITERATIONS, "gtol": 1e-7},
        )
        return np.asarray(found.x)

    def predict_at(self, point: Floats) -> Prediction:
        """The exact predictions, so that no result rests on the solver's own account."""
        states, unitaries = self._unpack(point[None])
        design = replace(self.template, initial_state=states[0], unitaries=tuple(unitaries[:, 0]))
        return predict(design, self.lambdas)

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

    The variables are three real amplitudes (their phases can move into the first unitary),
    nine numbers for each unitary, and one ceiling on P(beta) for each lambda. The ceilings
    stand in for the maximum inside H_min, which has no gradient where two betas tie.
    """

    def __init__(self, template: Design, lambdas: int) -> None:
        self.template, self.lambdas = template, lambdas
        self.size = 3 + 9 * len(template.unitaries)
        self._refuse_too_large()
        # P(beta | lambda) is even in lambda, so half the grid is enough.
        self._folded = np.minimum(np.arange(lambdas), lambdas - np.arange(lambdas))
        self.shares = np.bincount(self._folded) / lambdas
        alphas = np.arange(len(template.deltas) // 2 + 1)
        gaps = np.subtract.outer(alphas, alphas).ravel()
        self.to_beta = np.cos(np.outer(gaps, lambda_grid(lambdas)[: len(self.shares)]))
        self.to_delta = np.eye(len(template.deltas))[np.add.outer(alphas, alphas).ravel()]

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
        states = points[:, :3] / np.linalg.norm(points[:, :3], axis=1, keepdims=True)
        real = points[:, 3 : self.size].reshape(len(points), -1, 3, 3).swapaxes(0, 1)
        hermitian = (real * (1 + 1j) + real.swapaxes(-1, -2) * (1 - 1j)) / 2
        angles, vectors = np.linalg.eigh(hermitian)
        unitaries = (vectors * np.exp(1j * angles)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        return states.astype(complex), unitaries

    def _evaluate(self, points: Floats) -> Floats:
        """For each point: minus the negativity, then P(beta | lambda) flattened."""
        states, unitaries = self._unpack(points)
        paths = group_paths(self.template, unitaries, states[..., None])[..., 0]
        paths = paths.transpose(2, 0, 1, 3)
        pairs = (paths @ paths.conj().swapaxes(-1, -2)).real.reshape(*paths.shape[:2], -1)
        negative = (pairs.sum(axis=1) @ self.to_delta).clip(max=0).sum(axis=1)
        return np.column_stack([negative, (pairs @ self.to_beta).reshape(len(points), -1)])

    def _slopes(self, point: Floats) -> Floats:
        steps = _STEP * np.eye(self.size)
        above, below = np.split(self._evaluate(point + np.vstack([steps, -steps])), 2)
        return np.asarray((above - below).T / (2 * _STEP))

    def refine(self, point: Floats, floor: float) -> Floats:
        """Raise the floor in steps: met at once, it traps most starts in poor local optima."""
        highest = math.log2(len(self.template.beta_values)) - 1e-4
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
        size, ceilings = self.size, len(self.shares)
        spread = np.tile(np.eye(ceilings), (len(self.template.beta_values), 1))

        # The objective and the constraints ask for the same point, one after the other.
        @lru_cache(maxsize=1)
        def values(x: bytes) -> Floats:
            return np.asarray(self._evaluate(np.frombuffer(x)[None])[0])

        @lru_cache(maxsize=1)
        def slopes(x: bytes) -> Floats:
            return self._slopes(np.frombuffer(x))

        def margins(x: Floats) -> Floats:
            entropy = self.shares @ x[size:] - floor
            return np.append(spread @ 2 ** -x[size:] - values(x[:size].tobytes())[1:], entropy)

        def margin_slopes(x: Floats) -> Floats:
            rows = np.hstack(
                [-slopes(x[:size].tobytes())[1:], -math.log(2) * spread * 2 ** -x[size:]]
            )
            return np.vstack([rows, np.append(np.zeros(size), self.shares)])

        found = minimize(
            lambda x: values(x[:size].tobytes())[0],
            np.append(start, np.full(ceilings, floor)),
            jac=lambda x: np.append(slopes(x[:size].tobytes())[0], np.zeros(ceilings)),
            constraints={"type": "ineq", "fun": margins, "jac": margin_slopes},
            bounds=[(-50, 50)] * size + [(0, 5)] * ceilings,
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

    def judge(self, point: Floats) -> Prediction:
        """The exact predictions, so that no result rests on the solver's own account."""
        states, unitaries = self._unpack(point[None])
        design = replace(self.template, initial_state=states[0], unitaries=tuple(unitaries[:, 0]))
        return predict(design, self.lambdas)

"""A live apparatus: a user's function that performs one round, at a setting chosen just then."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from qndm_qrng._common import show
from qndm_qrng.errors import BackendError, InputError
from qndm_qrng.records.block import Block
from qndm_qrng.records.origin import Origin
from qndm_qrng.schedules.base import Schedule
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import lambda_grid

# From lambda and the basis to (d1, beta). What it returns is checked in every round.
RoundFunction: TypeAlias = Callable[[float, str], Any]

_PAIRS = (tuple, list, np.ndarray)
_BOOLS = frozenset([bool, np.bool_])


class Apparatus:
    """Takes blocks of rounds from a function, one call at a time, in the caller's thread."""

    def __init__(
        self, perform: RoundFunction, design: Design, lambdas: int, schedule: Schedule
    ) -> None:
        if not callable(perform):
            raise InputError(
                f"apparatus must be a function of lambda and the basis, not {show(perform)}"
            )
        self.design, self.lambdas = design, lambdas
        self.origin = Origin(drawn_schedule=schedule.name if schedule.is_drawn else None)
        self._perform, self._schedule = perform, schedule
        self._arguments = [(lam, basis) for lam in lambda_grid(lambdas).tolist() for basis in "XY"]
        self._outcomes = {
            (d1, beta): 2 * symbol + d1
            for symbol, beta in enumerate([*design.beta_values, None])
            for d1 in (0, 1)
        }
        self._rounds_begun = 0

    def block(self, shots: int) -> Block:
        """The next ``shots * L`` rounds. It raises `BackendError` if one fails."""
        settings, outcomes = [], bytearray()
        for setting in self._schedule.live_settings(self.lambdas, shots):
            settings.append(setting)
            outcomes.append(self._round(setting))
        return Block(np.array(settings, dtype=np.uint16), np.frombuffer(outcomes, np.uint8))

    def _round(self, setting: int) -> int:
        self._rounds_begun += 1
        lam, basis = self._arguments[setting]
        try:
            answer = self._perform(lam, basis)
        except Exception as error:  # A user's function may raise anything.
            raise self._failure(f"raised {type(error).__name__}: {error}") from error
        outcome = self._outcome_of(answer)
        if outcome is None:
            betas = ", ".join(map(str, self.design.beta_values))
            raise self._failure(
                f"returned {show(answer)}, but must return (d1, beta), with d1 0 or 1, and beta "
                f"{betas} or None"
            )
        return outcome

    def _outcome_of(self, answer: object) -> int | None:
        """``2 symbol + d1``, or None for an illegal answer."""
        if not isinstance(answer, _PAIRS):
            return None
        try:
            d1, beta = answer
            # False equals 0, but more likely means that nothing was detected.
            if type(beta) in _BOOLS:
                return None
            return self._outcomes.get((d1, beta))
        except (TypeError, ValueError):  # It is no pair, or it holds lists or arrays.
            return None

    def _failure(self, cause: str) -> BackendError:
        return BackendError(f"in round {self._rounds_begun:,} the apparatus {cause}")

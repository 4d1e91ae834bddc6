"""Refusing counts in which beta changes with lambda more sharply than the couplings allow."""

import math
from collections.abc import Sequence

import numpy as np

from qndm_qrng._common import Ints
from qndm_qrng.analysis import polytope
from qndm_qrng.analysis.health.bounds import chance_energy
from qndm_qrng.theory.design import Design

_FALSE_REFUSAL = 1e-9


def event_counts(counts: Ints, event: Sequence[int]) -> Ints:
    """From ``[lambda, basis, symbol, d1]`` to ``[c, lambda]``. c is 1 for a symbol in ``event``."""
    by_symbol = counts.sum(axis=(1, 3))
    hits = by_symbol[:, list(event)].sum(axis=1)
    return np.array([by_symbol.sum(axis=1) - hits, hits])


def impossible_dependence(design: Design, events: Ints, share: float) -> str | None:
    """A refusal, if the event's frequencies are too far from every allowed polynomial in lambda.

    ``events`` is by ``[c, lambda]``. The misfit is the least
    ``sum over lambda of n (frequency - polynomial)^2``, for n rounds. This finds faults, not
    fraud: on a mixture's average, other frequencies can cancel.
    """
    lambdas = events.shape[1]
    roots = np.sqrt(events.sum(axis=0))
    polynomials = polytope.span(polytope.frequencies(design), lambdas) * roots[:, None]
    seen = events[1] / roots
    residuals = seen - polynomials @ np.linalg.lstsq(polynomials, seen)[0]
    alarm_nats = -math.log(_FALSE_REFUSAL * share)
    if residuals @ residuals <= chance_energy(lambdas, alarm_nats):
        return None
    return (
        "model: beta depends on lambda at frequencies that the couplings cannot give, so "
        "lambda reaches D2 in some other way, or the device drifts"
    )

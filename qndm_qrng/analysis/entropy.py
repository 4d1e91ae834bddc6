"""Measures of entropy that the trust models share. Counts are ``[lambda, basis, symbol, d1]``."""

import math

import numpy as np
from scipy.special import gammaln

from qndm_qrng._common import Ints


def ordering_bits(counts: Ints) -> float:
    """T: log2 of the number of orders in which each setting's symbols could have come."""
    symbols = counts.sum(axis=3)
    nats = gammaln(symbols.sum(axis=2) + 1) - gammaln(symbols + 1).sum(axis=2)
    return max(float(nats.sum()) / math.log(2), 0.0)


def paper_min_entropy(counts: Ints) -> float:
    """The paper's H_min, at the observed frequencies."""
    symbols = counts.sum(axis=(1, 3))
    symbols = symbols[symbols.any(axis=1)]
    rounds = symbols.sum(axis=1)
    return float((rounds * np.log2(rounds / symbols.max(axis=1))).sum())


def table_bits(counts: Ints, symbols: int) -> float:
    """log2 of the number of tables of counts with these rounds in each setting."""
    cells, rounds = 2 * symbols, counts.sum(axis=(2, 3))
    nats = gammaln(rounds + cells) - gammaln(rounds + 1) - gammaln(cells)
    return float(nats.sum()) / math.log(2)


def output_length(budget: float, epsilon: float) -> int:
    """Bits that the leftover hash lemma leaves within ``epsilon`` of uniform."""
    return max(math.floor(budget + 2 * math.log2(epsilon)), 0)


def choose_power(rounds: int, epsilon: float, scale: float = 1.6) -> float:
    """Probability estimation's b. It balances ``log2(1/epsilon) / b`` against b a round."""
    best = scale * math.sqrt(-math.log2(epsilon) / rounds)
    # A coarse grid lets blocks share their factors. The quantum case of the proof needs b <= 1.
    return min(2 ** (round(2 * math.log2(best)) / 2), 1.0)

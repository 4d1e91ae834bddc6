"""Tables of counts at L = 9, and the trust models that judge them."""

import numpy as np

import qndm_qrng as qq
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.records.manifest import Options

LAMBDAS = 9
STRENGTHS = 2 * np.pi * np.arange(LAMBDAS) / LAMBDAS
FALSE_REFUSAL = 1e-9


def tally(settings, symbols, d1=0, lambdas=9):
    counts = np.zeros((lambdas, 2, 4, 2), dtype=int)
    np.add.at(counts, (np.asarray(settings) // 2, np.asarray(settings) % 2, symbols, d1), 1)
    return counts


def model_of(trust, design, eta=0.0):
    return model_named(trust)(qq.load_design(design), LAMBDAS, Options(trust, eta=eta))


def counts_of(chances, rounds):
    """From chances by ``[lambda, symbol]``, with a quarter of the rounds in each basis and D1."""
    quarter = np.rint(chances * rounds / 4).astype(int)
    return np.tile(quarter[:, None, :, None], (1, 2, 1, 2))

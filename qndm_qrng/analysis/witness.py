"""The negativity witness, with a p-value that holds at any number of rounds."""

import math
from dataclasses import replace

import numpy as np

from qndm_qrng._common import Ints
from qndm_qrng.analysis.estimates import bin_sum, bin_weights
from qndm_qrng.records.certificate import Witness
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import expected_witness, witness_bins


def evaluate_witness(design: Design, counts: Ints, threshold: float) -> Witness:
    """W, the sum of P_ND over the design's bins, tested against every source with W >= 0.

    A round of setting s adds ``+-w_s / n_s`` to the estimate, so Hoeffding's inequality gives
    ``p = exp(-W^2 / (2 sum_s w_s^2 / n_s))``.
    """
    bins = witness_bins(design)
    value, error = bin_sum(counts, bins)
    spread = float((bin_weights(len(counts), bins) ** 2 / counts.sum(axis=(2, 3))).sum())
    log10_p = -(value**2) / (2 * spread * math.log(10)) if value < 0 else 0.0
    log10_threshold = math.log10(threshold)
    return Witness(
        bins,
        value,
        error,
        expected_witness(design),
        log10_p,
        log10_threshold,
        log10_p <= log10_threshold,
    )


def evaluate_copies(
    design: Design, counts: Ints, threshold: float
) -> tuple[Witness, list[Witness]]:
    """The witness of all copies, and of each. They share the threshold, and one has to pass.

    Copies may be correlated, so the joint p-value is that of the best. What does not follow from
    the summed counts is rounded, since it has to be paid for.
    """
    each = [evaluate_witness(design, own, threshold / len(counts)) for own in counts]
    if len(each) == 1:
        return each[0], each
    best = min(each, key=lambda witness: witness.log10_p_value)
    value, error = bin_sum(counts.sum(axis=0), best.bins)
    joint = replace(best, value=value, error=error, log10_p_value=round(best.log10_p_value, 1))
    return joint, [replace(witness, value=round(witness.value, 4)) for witness in each]


def shots_needed(design: Design, lambdas: int, value: float, threshold: float, miss: float) -> int:
    """Rounds per lambda at which a source with W = ``value`` fails with probability <= miss."""
    weights = bin_weights(lambdas, witness_bins(design))
    reach = math.sqrt(-2 * math.log(threshold)) + math.sqrt(-2 * math.log(miss))
    return 2 * math.ceil(float(np.sum(weights**2)) * (reach / value) ** 2)

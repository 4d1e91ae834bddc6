"""What a run should yield, before any shot is taken."""

import math
from collections.abc import Sequence

import numpy as np

from qndm_qrng._common import Ints
from qndm_qrng.analysis import entropy
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.analysis.witness import evaluate_copies, shots_needed
from qndm_qrng.errors import InputError
from qndm_qrng.records.plan import Plan
from qndm_qrng.theory.evolution import expected_witness, joint_probabilities, lambda_grid

_MISS = 0.1  # A bound on the chance that the noisiest copy admitted fails its witness.


def expected_bits(plan: Plan, model: TrustModel, errors: Sequence[float] | None = None) -> int:
    """The output if every count took its expected value; 0 if the witness would fail.

    ``errors`` has each copy's summed error. A round that errs shows anything but leakage.
    """
    counts = _expected_counts(plan, errors or [0.0] * plan.copies)
    _, each = evaluate_copies(
        plan.design, counts * plan.block_count, model.epsilon_budget()["witness"]
    )
    if not any(passed := [witness.passed for witness in each]):
        return 0
    return _output_bits(plan, model, counts, passed, share=1.0)


def ideal_rate(plan: Plan, model: TrustModel, share: float) -> float:
    """Bits per round from an ideal device whose witness passes, within a share of epsilon."""
    counts = _expected_counts(plan, [0.0] * plan.copies)
    bits = _output_bits(plan, model, counts, [True] * plan.copies, share)
    return bits / (plan.lambdas * plan.shots)


def _expected_counts(plan: Plan, errors: Sequence[float]) -> Ints:
    """Of the first block, by ``[copy, lambda, basis, symbol, d1]``."""
    ideal = joint_probabilities(plan.design, lambda_grid(plan.lambdas))
    kept = np.exp(-np.array(errors)).reshape(-1, 1, 1, 1, 1)
    chances = np.pad(kept * ideal + (1 - kept) / ideal[0, 0].size, [(0, 0)] * 3 + [(0, 1), (0, 0)])
    # Rounding the running sum keeps each setting's total.
    running = chances.reshape(*chances.shape[:3], -1).cumsum(axis=3)
    running *= math.ceil(plan.block_shots(0) / 2 / plan.copies)
    return np.asarray(np.diff(np.rint(running).astype(int), prepend=0).reshape(chances.shape))


def _output_bits(
    plan: Plan, model: TrustModel, counts: Ints, passed: list[bool], share: float
) -> int:
    """The output if every block has these counts, and only the copies that passed earn."""
    epsilon = model.epsilon_budget(share / plan.block_count)
    credit = (model.expected_credit(counts, epsilon) @ passed).min(keepdims=True)
    (budget,) = model.budgets(credit, counts.sum(axis=0) * plan.block_count, plan.copies)
    return plan.block_count * entropy.output_length(budget, epsilon["hashing"])


def shots_for_copies(model: TrustModel, copies: int) -> int:
    """The K at which each of so many ideal copies should pass. 0 if there is no negativity."""
    value, threshold = expected_witness(model.design), model.epsilon_budget()["witness"] / copies
    if value >= 0:
        return 0
    return copies * shots_needed(model.design, model.lambdas, value, threshold, _MISS)


def least_kept(model: TrustModel, shots: int, copies: int) -> float:
    """The share of the negativity that each copy must keep, to pass with K = ``shots`` in all."""
    if (needed := shots_for_copies(model, copies)) > shots:
        raise InputError(
            f"K = {shots:,} is too few shots for the witnesses of {copies} copies: even ideal "
            f"ones need {needed:,} together; raise shots, or take fewer copies"
        )
    return math.sqrt(needed / shots)

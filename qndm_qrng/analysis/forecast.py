"""What a run should yield on an ideal device, before any shot is taken."""

import math

import numpy as np

from qndm_qrng.analysis import entropy
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.analysis.witness import evaluate_witness
from qndm_qrng.records.plan import Plan
from qndm_qrng.theory.evolution import joint_probabilities, lambda_grid


def expected_bits(plan: Plan, model: TrustModel) -> int:
    """The output if every count took its expected value; 0 if the witness would fail."""
    design = plan.design
    chances = joint_probabilities(design, lambda_grid(plan.lambdas))
    chances = np.pad(chances, ((0, 0), (0, 0), (0, 1), (0, 0)))
    # Rounding the running sum keeps each setting's total.
    running = chances.reshape(plan.lambdas, 2, -1).cumsum(axis=2) * math.ceil(
        plan.batch_shots(0) / 2
    )
    counts = np.diff(np.rint(running).astype(int), prepend=0).reshape(chances.shape)
    threshold = model.epsilon_budget()["witness"]
    if not evaluate_witness(design, counts * plan.batches, threshold).passed:
        return 0
    epsilon = model.epsilon_budget(1 / plan.batches)
    return plan.batches * entropy.output_length(model.budget(counts, epsilon), epsilon["hashing"])

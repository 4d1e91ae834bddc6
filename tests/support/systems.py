"""Systems of other sizes than the paper's, and open ones."""

from dataclasses import replace

import numpy as np

import qndm_qrng as qq
from support.oracles import random_design

R = 0.5**0.5
QUBIT = qq.Design([R, R], [[[R, -R], [R, R]]], a=(-1, 1), A=(0, 0), M=2)
FIVE = qq.Design(
    [0.5, R, 0.5, 0, 0],
    [
        [
            [0.5, R, 0.5, 0, 0],
            [0, 0, 0, 1, 0],
            [0, 0, 0, 0, 1],
            [R, 0, -R, 0, 0],
            [0.5, -R, 0.5, 0, 0],
        ]
    ],
    a=(-1, 0, 1, 0, 0),
    A=(0, 0, 0, 1, 2),
    M=5,
)


def depolarising(chance, levels=3):
    jumps = np.eye(levels**2).reshape(-1, levels, levels) * (chance / levels) ** 0.5
    return [(1 - chance) ** 0.5 * np.eye(levels), *jumps]


def decay(chance, levels=3):
    """Every level falls to the lowest."""
    basis = np.eye(levels)
    jumps = [chance**0.5 * np.outer(basis[0], upper) for upper in basis[1:]]
    return [np.diag([1] + [(1 - chance) ** 0.5] * (levels - 1)), *jumps]


def with_channel(kraus, design="paper"):
    return replace(qq.load_design(design), channels=[kraus], name="open")


def any_system(levels, kraus, *, mixed=False):
    """Random eigenvalues too, with one coupling more than ``kraus`` has entries."""
    rng, couplings = np.random.default_rng([levels, *kraus]), len(kraus) + 1
    a, A = rng.integers(-2, 3, levels), rng.integers(0, 3 if couplings == 2 else 2, levels)
    M = couplings * max(A.max(), 1) + 1
    return random_design(levels, couplings, mixed=mixed, levels=levels, kraus=kraus, a=a, A=A, M=M)

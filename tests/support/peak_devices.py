"""Devices of the design peak, for the model that trusts only the couplings."""

import numpy as np

import qndm_qrng as qq
from support import oracles

SEMI = "semi-device-independent"
PEAK = qq.load_design("peak")
GRID = 2 * np.pi * np.arange(30) / 30


def waves(frequencies, grid=GRID):
    angles = np.outer(grid, frequencies)
    return np.hstack([np.ones((len(grid), 1)), np.cos(angles), np.sin(angles)])


def cheat(chances, settings, seed=0):
    """Rounds that look like peak's, from a device that gives beta = 0 with these chances."""
    rng = np.random.default_rng(seed)
    hit = rng.random(len(settings)) < chances
    ones = np.array([oracles.evolve(PEAK, x).sum(axis=1)[:, 1] for x in GRID]).ravel()
    rounds = {
        "lambda_index": settings // 2,
        "basis": settings % 2,
        "d1": (rng.random(len(settings)) < ones[settings]).astype(int),
        "beta": np.where(hit, 0, 2),
    }
    return rounds, -np.log2(np.where(hit, chances, 1 - chances)).sum()


def random_settings(size=300_000, seed=1):
    return np.random.default_rng(seed).integers(60, size=size)


def bits(rounds, **options):
    return oracles.judge(rounds, PEAK, trust=SEMI, **options).certificate["output_bits"]

"""Devices of the design fringe under the schedule spot-check, cheats and faults included.

Nothing here comes from the package's own schedule. A device maps the generator and each round's
lambda to its *hits*: whether beta is 0. D1 is always honest, so that the witness passes.
"""

from functools import cache

import numpy as np

import qndm_qrng as qq
from qndm_qrng.records.block import Block
from support.oracles import evolve

LAMBDAS = 24


def schedule(lambdas=LAMBDAS):
    """By lambda: its chance, and cos(2 lambda)."""
    angles, rate = 2 * np.pi * np.arange(lambdas) / lambdas, 1 / 32
    chances = rate / 4 / lambdas + (1 - rate) * np.isclose(angles, np.pi / 4)
    chances += 3 * rate / 8 * (np.isclose(angles, 0) | np.isclose(angles, np.pi / 2))
    return chances, np.cos(2 * angles).round(12)


def generates(angles):
    return abs(np.cos(2 * angles)) < 1e-9


@cache
def _chance_of_d1():
    design = qq.load_design("fringe")
    tables = [evolve(design, 2 * np.pi * k / LAMBDAS) for k in range(LAMBDAS)]
    return np.array(tables).sum(axis=2)[..., 1].ravel()


def take_block(device, rounds=240_000, seed=0):
    rng = np.random.default_rng(seed)
    indices = rng.choice(LAMBDAS, rounds, p=schedule()[0])
    settings = 2 * indices + np.arange(rounds) % 2
    symbols = np.where(device(rng, 2 * np.pi * indices / LAMBDAS), 1, 2)  # Beta is 0, or 2.
    d1 = rng.random(rounds) < _chance_of_d1()[settings]
    return Block(settings.astype(np.uint16), (2 * symbols + d1).astype(np.uint8))


def honest(rng, angles):
    return rng.random(len(angles)) < np.sin(angles) ** 2


def entangled(lost):
    """It shares sqrt(1 - q) |+>|0> + sqrt(q) |->|1>. On its own, it is |-> with the chance q."""
    return lambda rng, angles: honest(rng, angles) ^ (rng.random(len(angles)) < lost)


def rotated(phase):
    """The fringe is shifted by + or - ``phase``, and the adversary knows which."""
    return lambda rng, angles: honest(rng, angles + rng.choice([-0.5, 0.5], len(angles)) * phase)


def replaying(share):
    """In this share of the rounds, which may be given by round, it reads the adversary's list."""

    def device(rng, angles):
        known = rng.random(len(angles)) < 0.5
        return np.where(rng.random(len(angles)) < share, known, honest(rng, angles))

    return device


def sticky(rate):
    """At this rate, which may be given by round, D2 shows what it showed the round before."""

    def device(rng, angles):
        fresh = rng.random(len(angles)) >= rate
        last_fresh = np.maximum.accumulate(np.where(fresh, np.arange(len(angles)), 0))
        return honest(rng, angles)[last_fresh]

    return device


def looping(period):
    """Generating rounds read a buffer of this length again and again. All others are honest."""

    def device(rng, angles):
        hits, replayed = honest(rng, angles), generates(angles)
        buffer = np.random.default_rng(period).random(period) < 0.5
        hits[replayed] = np.resize(buffer, replayed.sum())
        return hits

    return device

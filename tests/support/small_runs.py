"""A small run that needs no simulator, and drawing from it."""

import qndm_qrng as qq
from support.oracles import honest_rounds, judge

ROUNDS = honest_rounds(0, shots=1000)


def small_run(out=None, **options):
    return judge(ROUNDS, epsilon=0.01, out=out, **options)


def draw(run, size):
    return qq.QuantumRandom.from_run(run).randbytes(size)

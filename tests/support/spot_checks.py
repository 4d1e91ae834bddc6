"""The design fringe under the schedule spot-check, at its defaults."""

import numpy as np

import qndm_qrng as qq
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.records.manifest import Options

ADVERSARY = "quantum-adversary"
FRINGE = qq.load_design("fringe")
# The manual's table, at L = 24.
CHANCES = np.full(24, 1 / 128 / 24)
CHANCES[[0, 3, 6]] += [3 / 256, 31 / 32, 3 / 256]


def words(text):
    return " ".join(str(text).split())


def fringe_model(trust=ADVERSARY):
    return model_named(trust)(FRINGE, 24, Options(trust, schedule="spot-check"))

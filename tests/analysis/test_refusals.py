"""Counts and circuits that a model must refuse, each just past its limit and just within it."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from support.oracles import evolve

import qndm_qrng as qq
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.records.manifest import Options
from qndm_qrng.records.origin import Origin

LAMBDAS = 9
GRID = 2 * np.pi * np.arange(LAMBDAS) / LAMBDAS
FALSE_REFUSAL = 1e-9
PAPER = qq.load_design("paper")


def model(trust, design, eta=0.0):
    return model_named(trust)(qq.load_design(design), LAMBDAS, Options(trust, eta=eta))


def counts_of(chances, rounds):
    """From chances by ``[lambda, symbol]``, with a quarter of the rounds in each basis and D1."""
    quarter = np.rint(chances * rounds / 4).astype(int)
    return np.tile(quarter[:, None, :, None], (1, 2, 1, 2))


def ideal_chances(design):
    codes = np.array(design.beta_values) % design.M
    chances = [evolve(design, strength)[0].sum(axis=1)[codes] for strength in GRID]
    return np.pad(chances, ((0, 0), (0, 1)))


def source_level(share):
    """One test of the leakage, and one for each lambda and each set of the four symbols."""
    return math.log((1 + LAMBDAS * 2**4) / (FALSE_REFUSAL * share))


@pytest.mark.parametrize("share", [1, 1 / 6])
@pytest.mark.parametrize(("step", "refused"), [(-1, False), (1, True)])
def test_leakage_is_refused_from_chernoff_s_bound_on(share, step, refused):
    eta, counts = 0.1, counts_of(ideal_chances(PAPER), 10**9)
    kept = int(counts.sum())

    def surprise(leaked):
        total = kept + leaked
        return leaked * math.log(leaked / total / eta) + kept * math.log(kept / total / (1 - eta))

    limit = brentq(lambda leaked: surprise(leaked) - source_level(share), kept / 9, kept)
    each, rest = divmod(round(limit) + step, LAMBDAS)
    counts[:, 0, -1, 0] = each
    counts[0, 1, -1, 1] = rest
    reason = model("source-independent", PAPER, eta).refusal(counts, share)
    assert ("more than eta" in reason) if refused else (reason is None)


@pytest.mark.parametrize("share", [1, 1 / 6])
@pytest.mark.parametrize(("reach", "refused"), [(0.995, False), (1.005, True)])
def test_frequencies_are_refused_from_azuma_s_bound_on(share, reach, refused):
    """No source makes beta = 0 likelier at lambda = 0 than this one does."""
    design = qq.Design([1, 0, 0], PAPER.unitaries, a=PAPER.a, A=PAPER.A)
    chances, rounds = ideal_chances(design), 10**6
    assert chances[0, 1] == pytest.approx(0.4275, abs=1e-4)
    excess = reach * math.sqrt(source_level(share) / (2 * rounds))
    chances[0, chances[0].argmax()] -= excess
    chances[0, 1] += excess
    reason = model("source-independent", design).refusal(counts_of(chances, rounds), share)
    assert ("seen at l = 0" in reason) if refused else (reason is None)


@pytest.mark.parametrize("share", [1, 1 / 6])
@pytest.mark.parametrize(("reach", "refused"), [(0.995, False), (1.005, True)])
def test_a_third_frequency_is_refused_from_the_bound_on_its_energy_on(share, reach, refused):
    level, rounds = -math.log(FALSE_REFUSAL * share), 10**8
    energy = (LAMBDAS + 2 * math.sqrt(LAMBDAS * level) + 2 * level) / 4
    swing = reach * math.sqrt(2 * energy / (rounds * LAMBDAS))
    event = 0.5 - 0.3 * np.cos(GRID) + 0.1 * np.sin(2 * GRID) + swing * np.cos(3 * GRID)
    chances = np.column_stack([1 - event, event, 0 * event, 0 * event])
    reason = model("semi-device-independent", "peak").refusal(counts_of(chances, rounds), share)
    assert ("at frequencies" in reason) if refused else (reason is None)


def test_uneven_rounds_do_not_look_like_a_third_frequency():
    event = 0.5 - 0.3 * np.cos(GRID)
    chances = np.column_stack([1 - event, event, 0 * event, 0 * event])
    counts = counts_of(chances, 10**6 * np.arange(1, LAMBDAS + 1)[:, None])
    assert model("semi-device-independent", "peak").refusal(counts, 1) is None


@pytest.mark.parametrize("rotations", [(), (1,), (2,), (1, 1)])
def test_rotations_within_the_frequencies_are_accepted(rotations):
    origin = Origin(sampler="shots", rotations=rotations)
    assert model("semi-device-independent", "peak").check_origin(origin) is None


@pytest.mark.parametrize(
    "rotations", [None, (3,), (1, 1, 1), (1, 2), (2, 2), (0.5,), (0.5, 0.5), (1.001,)]
)
def test_rotations_that_can_add_up_to_another_frequency_are_refused(rotations):
    origin = Origin(sampler="shots", rotations=rotations)
    with pytest.raises(qq.InputError, match="does not meet the assumption"):
        model("semi-device-independent", "peak").check_origin(origin)

"""What the counts suggest has gone wrong. It is advice, and never changes a verdict.

Counts are by ``[lambda, basis, symbol, d1]``.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis.estimates import has_every_setting, modulation
from qndm_qrng.analysis.forecast import enough_shots
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.analysis.witness import shots_needed
from qndm_qrng.records.certificate import Witness
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import beta_probabilities, coherences, lambda_grid
from qndm_qrng.theory.named import NAMED

_SIGMAS = 4
_SIGNIFICANT_SIGMAS = 2  # The everyday sense of the word, which is far short of a certificate.
_PLAINLY = 60  # A gain in chi-squared that chance does not give.
_FEW_ROUNDS = 500  # Below this, the fits and their errors say little.
_STUCK = 0.95  # The share of one value. A working D1 stays below 0.86, since |G| <= 1.
_FEW_ROUNDS_TO_STICK = 100

# The signs by which a wiring fault multiplies D1's mean in the bases X and Y.
_FLIPS = {
    "D1's 0 and 1 exchanged": (-1, -1),
    "D1 inverted in the basis X": (-1, 1),
    "D1 inverted in the basis Y, or with lambda negated": (1, -1),
}


class _Fit(NamedTuple):
    """The share of a design's G that D1 shows, and the chi-squared beyond chance that is left."""

    kept: float
    misfit: float


def _even_rounds(counts: Ints) -> Floats:
    """The rounds by ``[lambda, basis]``, but at most twice the median.

    A fit compares shapes, so the one lambda that has nearly all rounds under spot-check must not
    decide it.
    """
    rounds = counts.sum(axis=(2, 3))
    return np.asarray(np.minimum(rounds, 2 * np.median(rounds)))


def _fit(design: Design, counts: Ints, signs: tuple[int, int] = (1, 1)) -> _Fit:
    """Fit ``seen = kept * ideal`` to D1's mean sign in each setting, with 0 <= kept <= 1.

    The ideal is Re G in the basis X and Im G in Y, times ``signs``. Noise mostly shrinks G, so its
    size is free and its shape is compared. The chi-squared is ``sum n (seen - kept * ideal)^2``,
    for n rounds, and chance gives about 1 of it for each setting.
    """
    rounds = _even_rounds(counts)
    seen = counts.sum(axis=2) @ [1, -1] / counts.sum(axis=(2, 3))
    g = coherences(design, lambda_grid(len(counts))).sum(axis=1)
    ideal: Floats = np.column_stack([g.real, g.imag]) * signs
    kept = float(np.clip((rounds * seen * ideal).sum() / (rounds * ideal**2).sum(), 0, 1))
    chi_squared = float((rounds * (seen - kept * ideal) ** 2).sum())
    return _Fit(kept, misfit=max(chi_squared - rounds.size, 0))


def _mix_up(design: Design, counts: Ints) -> str | None:
    """A flipped sign or another design, if one explains the counts far better."""
    misfits = {}
    for flip, signs in _FLIPS.items():
        cause = f"a flipped sign: the data fit this design with {flip}"
        misfits[cause] = _fit(design, counts, signs).misfit
    for name, make in NAMED.items():
        other = make()
        if other.beta_values == design.beta_values and other.least_lambdas <= len(counts):
            cause = (
                f"the wrong design: the data fit the design {name} far better than {design.name}"
            )
            misfits[cause] = _fit(other, counts).misfit
    likeliest = min(misfits, key=lambda cause: misfits[cause])
    own_misfit = _fit(design, counts).misfit
    gain = own_misfit - misfits[likeliest]
    return likeliest if gain > max(_PLAINLY, 0.8 * own_misfit) else None


def stuck_detectors(design: Design, counts: Ints) -> str | None:
    """Which detectors show one value in nearly every round, against the design's prediction."""
    weights = _even_rounds(counts)
    if weights.sum() < _FEW_ROUNDS_TO_STICK:
        return None
    frequencies = counts / counts.sum(axis=(2, 3), keepdims=True).clip(1)
    shares = np.tensordot(weights, frequencies) / weights.sum()  # [symbol, d1]
    by_d1, by_symbol = shares.sum(axis=0), shares.sum(axis=1)
    ideal = weights.sum(axis=1) @ beta_probabilities(design, lambda_grid(len(counts)))
    ideal = np.append(ideal / weights.sum(), 0)  # Leakage comes last.

    found = []
    if by_d1.max() > _STUCK:
        found.append(f"D1 is stuck at {by_d1.argmax()}")
    symbol = int(by_symbol.argmax())
    # The design must leave this symbol at least twice the room for others that `_STUCK` does.
    if by_symbol[symbol] > _STUCK and ideal[symbol] < 2 * _STUCK - 1:
        values = [*(f"beta = {beta}" for beta in design.beta_values), "leakage"]
        found.append(f"D2 is stuck at {values[symbol]}")
    return f"{' and '.join(found)}, in nearly every round" if found else None


def explain_failure(model: TrustModel, counts: Ints, copies: int, witness: Witness) -> str:
    """Why the witness failed, as far as the counts can tell."""
    if not has_every_setting(counts):
        return f"witness: {_empty_settings(model, counts, copies)}"
    if not witness.bins:
        return "witness: this design predicts no negative quasi-probability to look for"
    reason = f"witness: {_evidence(witness, copies)}"
    if stuck := stuck_detectors(model.design, counts):
        return f"{reason}. The likely cause is a detector: {stuck}"
    if witness.ideal_value >= 0:
        return f"{reason}; this source has none even on an ideal device"
    cause = _mix_up(model.design, counts) or _weak_signal(model, counts, copies, witness)
    return f"{reason}. The likely cause is {cause}"


def _empty_settings(model: TrustModel, counts: Ints, copies: int) -> str:
    empty = np.argwhere(~counts.any(axis=(2, 3)))
    (index, basis), lambdas = empty[0], len(counts)
    shots = copies * enough_shots(model)
    return (
        f"there are no rounds in {len(empty)} of the {2 * lambdas} settings, such as "
        f"lambda = {2 * np.pi * index / lambdas:.3f} (l = {index} of L = {lambdas}) in basis "
        f"{'XY'[basis]}. On the schedule {model.options.schedule}, an ideal device needs about "
        f"{shots * lambdas:,} rounds (K = {shots:,}), and these are {counts.sum():,}"
    )


def _evidence(witness: Witness, copies: int) -> str:
    """The negativity that was seen, the p that it reached, and the p that was needed."""
    negativity = -witness.value
    if negativity > _SIGNIFICANT_SIGMAS * witness.error:
        finding = "too little evidence of negativity"
    else:
        finding = "no significant negativity"
    who = "the run" if copies == 1 else "the best copy"
    # With copies p is rounded, which must not take it past the threshold that it missed.
    reached = 10 ** max(witness.log10_p_value, witness.log10_threshold)
    return (
        f"{finding} ({negativity:z.4f} +/- {witness.error:.4f}): {who} reached "
        f"p = {reached:.2g}, and needed p < {10**witness.log10_threshold:.2g}"
    )


def _weak_signal(model: TrustModel, counts: Ints, copies: int, witness: Witness) -> str:
    """Whether too few shots, an unknown design or noise hides the negativity."""
    design, threshold = model.design, 10**witness.log10_threshold

    def needed(negativity: float) -> str:
        shots = shots_needed(model, -negativity, threshold, 0.01)
        return f"about {copies * shots:,} shots per lambda"

    seen, ideal = -witness.value, -witness.ideal_value
    fit, rounds = _fit(design, counts), _even_rounds(counts).sum()
    # A setting's few rounds can all agree, and so make the measured error too small.
    error = max(witness.error, (2 * len(witness.bins) / rounds) ** 0.5)
    could_be_ideal = ideal - seen < _SIGMAS * error
    if could_be_ideal and (fit.kept > 0.5 or rounds < _FEW_ROUNDS):
        return f"too few shots: an ideal device needs {needed(ideal)}"
    if fit.misfit > max(_PLAINLY, 0.03 * rounds):
        return "the wrong design: D1's signal has another shape"
    noise = f"noise: D1 keeps {fit.kept:.0%} of its signal"
    if seen > _SIGMAS * error:
        return f"{noise}, and at this noise the witness needs {needed(seen)}"
    return f"{noise}, so more shots are unlikely to help"


def suggested_trust(
    model: TrustModel, witness: Witness, refusing_tests: Collection[str]
) -> str | None:
    """A model under which shots that these health tests refused can still give bits.

    It is never one that trusts a source which the user chose to distrust.
    """
    if model.distrusts_source or not witness.passed:
        return None
    if "drift" in refusing_tests or "serial_dependence" in refusing_tests:
        return "hardware"
    return None


def few_lambdas(model: TrustModel, counts: Ints) -> str | None:
    """Why a block earns less than expected, if the model needs lambda to be hard to guess.

    That is when some lambda has under a quarter of its even share of a basis's rounds.
    """
    if not model.guards_coupling or model.schedule.is_drawn:
        return None
    rounds = counts.sum(axis=(2, 3))  # By [lambda, basis].
    if (rounds >= rounds.mean(axis=0) / 4).all():
        return None
    return (
        "a block, or one basis of it, holds few of the lambdas, as when a long file is sorted "
        "by setting. A device could then guess lambda, so this earns less, or nothing"
    )


def notices(design: Design, counts: Ints, witness: Witness) -> list[str]:
    """What looks amiss, beyond what a refusal says already."""
    if not has_every_setting(counts):
        return []
    if stuck := stuck_detectors(design, counts):
        return [stuck] if witness.passed else []
    found = []
    if witness.passed and (cause := _mix_up(design, counts)):
        found.append(f"this looks like {cause}")
    if check := modulation(design, counts):
        # Noise shrinks the two readings unequally, but seldom one to less than half of the other.
        allowed = max(abs(check.from_d1), abs(check.from_d2)) / 2
        disagree = abs(check.difference) > allowed + _SIGMAS * check.difference_error
        if disagree and _even_rounds(counts).sum() > _FEW_ROUNDS:
            found.append(
                f"D1 and D2 disagree far beyond noise about P_q(-1), {check.from_d1:.3f} against "
                f"{check.from_d2:.3f}; check the wiring, and how the columns are labelled"
            )
    return found

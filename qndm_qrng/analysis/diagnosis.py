"""What the counts suggest has gone wrong. It is advice, and never changes a verdict."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from qndm_qrng._common import Floats, Ints
from qndm_qrng.analysis.estimates import modulation
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.analysis.witness import shots_needed
from qndm_qrng.records.certificate import Witness
from qndm_qrng.theory.design import Design
from qndm_qrng.theory.evolution import coherences, lambda_grid
from qndm_qrng.theory.named import NAMED

_SIGMAS = 4
_PLAINLY = 60  # A gain in chi-squared that chance does not give.


class _Fit(NamedTuple):
    """The share of a design's G that D1 shows, and the chi-squared beyond chance that is left."""

    kept: float
    misfit: float


def _fit(design: Design, counts: Ints, signs: tuple[int, int] = (1, 1)) -> _Fit:
    """Noise mostly shrinks G, so its size is free and its shape is compared."""
    rounds = counts.sum(axis=(2, 3))
    seen = counts.sum(axis=2) @ [1, -1] / rounds
    g = coherences(design, lambda_grid(len(counts))).sum(axis=1)
    ideal: Floats = np.column_stack([g.real, g.imag]) * signs
    kept = float(np.clip((rounds * seen * ideal).sum() / (rounds * ideal**2).sum(), 0, 1))
    return _Fit(kept, max(float((rounds * (seen - kept * ideal) ** 2).sum()) - rounds.size, 0))


def _mix_up(design: Design, counts: Ints) -> str | None:
    """A flipped sign or another design, if one explains the counts far better."""
    rivals = {
        "a flipped sign: the data fit this design with D1's 0 and 1 exchanged": _fit(
            design, counts, (-1, -1)
        ),
        "a flipped sign: the data fit this design with D1 inverted in the basis X": _fit(
            design, counts, (-1, 1)
        ),
        "a flipped sign: the data fit this design with D1 inverted in the basis Y, or with "
        "lambda negated": _fit(design, counts, (1, -1)),
    }
    for name, make in NAMED.items():
        other = make()
        if other.beta_values == design.beta_values and other.least_lambdas <= len(counts):
            words = (
                f"the wrong design: the data fit the design {name} far better than {design.name}"
            )
            rivals[words] = _fit(other, counts)
    own, best = _fit(design, counts).misfit, min(rivals, key=lambda words: rivals[words].misfit)
    return best if own - rivals[best].misfit > max(_PLAINLY, 0.8 * own) else None


def explain_failure(design: Design, counts: Ints, copies: int, witness: Witness) -> str:
    """Why the witness failed, as far as the counts can tell."""
    if not witness.bins:
        return "witness: this design predicts no negative quasi-probability to look for"
    seen, ideal = 0.0 - witness.value, 0.0 - witness.ideal_value
    reason = f"witness: no significant negativity ({seen:.4f} +/- {witness.error:.4f})"
    if ideal <= 0:
        return f"{reason}; this source has none even on an ideal device"
    if cause := _mix_up(design, counts):
        return f"{reason}. The likely cause is {cause}"

    def needed(negativity: float) -> str:
        shots = shots_needed(design, len(counts), -negativity, 10**witness.log10_threshold, 0.01)
        return f"about {copies * shots:,} shots per lambda"

    fit, rounds = _fit(design, counts), counts.sum()
    # A setting's few rounds can all agree, and so make the measured error too small.
    error = max(witness.error, (2 * len(witness.bins) / rounds) ** 0.5)
    if ideal - seen < _SIGMAS * error and (fit.kept > 0.5 or rounds < 500):
        return f"{reason}. The likely cause is too few shots: an ideal device needs {needed(ideal)}"
    if fit.misfit > max(_PLAINLY, 0.03 * rounds):
        return f"{reason}. The likely cause is the wrong design: D1's signal has another shape"
    outlook = "so more shots are unlikely to help"
    if seen > _SIGMAS * error:
        outlook = f"and at this noise the witness needs {needed(seen)}"
    return f"{reason}. The likely cause is noise: D1 keeps {fit.kept:.0%} of its signal, {outlook}"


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
    if not model.guards_coupling or model.options.schedule != "fixed":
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
    found = []
    if witness.passed and (cause := _mix_up(design, counts)):
        found.append(f"this looks like {cause}")
    if check := modulation(design, counts):
        # Noise shrinks the two readings unequally, but seldom one to less than half of the other.
        allowed = max(abs(check.from_d1), abs(check.from_d2)) / 2
        if (
            abs(check.difference) > allowed + _SIGMAS * check.difference_error
            and counts.sum() > 500
        ):
            found.append(
                f"D1 and D2 disagree far beyond noise about P_q(-1), {check.from_d1:.3f} against "
                f"{check.from_d2:.3f}; check the wiring, and how the columns are labelled"
            )
    return found

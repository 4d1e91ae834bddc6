"""The assumptions that several trust models share, in the words of the certificate."""

from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.records.origin import Origin

TRUSTED_DEVICE = (
    "The whole device is trusted, source and noise included: no hidden choice inside it is known "
    "to an adversary. Negativity alone does not show this."
)
INDEPENDENT = "All rounds are independent, and identically distributed within a setting and block."
LATER_RUNS = "Certificates of later runs on the same device are not covered, since it may remember."
CIRCUIT_CHECK = (
    "The check of a compiled circuit covers errors at its gates, on qubits that keep to "
    "two levels, with exact angles. A transmon that leaks to its third level is outside "
    "it, and so outside this model."
)

_PRIVACY = (
    "Nobody else reads S, D1, D2 or the stored shots, then or later. The claim covers "
    "this certificate and earlier ones, but not the later ones of a stream."
)
_UNIFORM_SEED = "The extractor seed is uniform and independent of the shots."
_PUBLIC_SEED = f"{_UNIFORM_SEED} It may be public."
_SECRET_SEED = (
    f"{_UNIFORM_SEED} Until the last round that it hashes, the source learns neither the seed nor "
    "any output made with it: the output is linear in the seed, and so gives it away."
)
_WITNESS = (
    "For the witness: the detectors are as described, rounds are independent, and the "
    "source behaves the same in every setting."
)
_DECLARED = (
    "The schedule is only declared: whoever took the shots drew each setting as it says. The "
    "settings were checked for plain departures, but no check shows that they were unpredictable."
)
_PARTIAL = (
    "The run is partial. Which of its parts were given up did not depend on any of its shots."
)
_ENVIRONMENT = (
    "Nobody reads the environment of the design's channels, then or later. Their noise may count "
    "as entropy, and whoever holds the environment could know it."
)
_INTERRUPTED = (
    "The run was interrupted, and went on from its last stored round. When it stopped, and whether "
    "it went on, did not depend on any of its outcomes."
)


def all_assumptions(model: TrustModel, origin: Origin) -> list[str]:
    """All that the output rests on: the model's assumptions, this run's, and those of any run."""
    needs = {
        _DECLARED: model.schedule.is_drawn and origin.drawn_schedule != model.schedule.name,
        _ENVIRONMENT: model.design.is_open,
        _PARTIAL: origin.partial,
        _INTERRUPTED: origin.interrupted,
    }
    of_this_run = [assumption for assumption, is_needed in needs.items() if is_needed]
    seed = _SECRET_SEED if model.distrusts_source else _PUBLIC_SEED
    return [*model.assumptions(), *of_this_run, _PRIVACY, seed, _WITNESS]

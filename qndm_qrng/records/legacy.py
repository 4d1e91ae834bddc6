"""All that folders of older formats need. No other module asks for a folder's version.

A run is always finished with today's analysis, which gives the same bits. Only `verify` goes
back to the rules under which a stored certificate was written.
"""

from dataclasses import replace

from qndm_qrng._common import Json
from qndm_qrng.records.certificate import Certificate
from qndm_qrng.records.manifest import Manifest, Options
from qndm_qrng.records.origin import Origin
from qndm_qrng.records.schema import to_json

_V1_TESTS = (
    "repetition_count",
    "adaptive_proportion",
    "serial_dependence",
    "drift",
    "shifted_copy",
    "repeated_stretch",
)


def upgrade(manifest: Manifest) -> Manifest:
    """Fill in what an older manifest left unsaid."""
    if (
        manifest.format_version == 1
        and manifest.origin.simulated is False
        and manifest.origin.sampler
    ):
        return replace(manifest, origin=replace(manifest.origin, sorted_by_setting=True))
    return manifest


def same_origin(manifest: Manifest, origin: Origin) -> bool:
    """Whether shots of this origin can continue a run, as far as its manifest tells."""
    if manifest.format_version > 1:
        return origin == manifest.origin
    # Not the depth: rotations by zero used to add to it.
    names = ("simulated", "backend", "sampler", "two_qubit_gates", "qubits", "copies")
    return all(getattr(manifest.origin, name) in (None, getattr(origin, name)) for name in names)


def _is_v1(manifest: Manifest, stored: Json) -> bool:
    return manifest.format_version == 1 and stored.get("certificate_version") == 1


def health_tests(manifest: Manifest, stored: Json) -> tuple[str, ...] | None:
    """The tests behind a stored certificate, or None if they are today's."""
    return _V1_TESTS if _is_v1(manifest, stored) else None


def as_stored(fresh: Certificate, manifest: Manifest, stored: Json) -> Json:
    """A recomputed certificate, in the form of the release that wrote ``stored``."""
    fields = to_json(fresh)
    if not _is_v1(manifest, stored):
        return fields
    fields |= {"certificate_version": 1, "assumptions": _v1_assumptions(manifest.analysis)}
    del fields["copies"], fields["schedule"]
    del fields["health"]["windows"], fields["health"]["failed_windows"]
    # A refusal may be explained better since, but its causes must be the same.
    if isinstance(reasons := stored.get("reasons"), list) and (
        _causes(reasons) == _causes(fresh.reasons)
    ):
        fields["reasons"] = reasons
    return fields


def _causes(reasons: list[str]) -> list[str]:
    return [str(reason).partition(":")[0] for reason in reasons]


def _v1_assumptions(options: Options) -> list[str]:
    shared = [
        "Nobody else reads S, D1, D2 or the stored shots, then or later.",
        "The extractor seed is uniform and independent of the shots. It may be public.",
        "For the witness: the detectors are as described, rounds are independent, and the source "
        "behaves the same in every setting.",
    ]
    if options.trust != "source-independent":
        return [
            "The whole device is trusted, source and noise included: no hidden choice inside it "
            "is known to an adversary. Negativity alone does not show this.",
            "All rounds are independent, and identically distributed within a setting and block.",
            *shared,
        ]
    device = "u, the couplings and the detectors are exactly as designed."
    source = "The adversary may also be entangled with S."
    if options.eta:
        device = (
            "u, the couplings and the detectors are as designed, except with probability "
            f"{options.eta:g} in each round, when D2 may show anything. Nobody knows which "
            "rounds those are."
        )
        source = "The adversary holds classical information only."
    return [
        f"{device} The entropy rests on this, not on the negativity.",
        f"The state fed into the qutrit S is not trusted, and may have memory. {source}",
        *shared,
    ]

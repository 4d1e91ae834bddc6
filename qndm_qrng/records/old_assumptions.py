"""The assumptions as earlier releases worded them, which `verify` holds their certificates to."""

from qndm_qrng.records.manifest import Options

_TRUSTED_DEVICE = (
    "The whole device is trusted, source and noise included: no hidden choice inside it is known "
    "to an adversary. Negativity alone does not show this."
)
_INDEPENDENT = "All rounds are independent, and identically distributed within a setting and block."
_UNREAD = "Nobody else reads S, D1, D2 or the stored shots, then or later."
_SEED = "The extractor seed is uniform and independent of the shots."
_WITNESS = (
    "For the witness: the detectors are as described, rounds are independent, and the source "
    "behaves the same in every setting."
)

_V1_NOISY_DEVICE = (
    "u, the couplings and the detectors are as designed, except with probability {eta:g} in each "
    "round, when D2 may show anything. Nobody knows which rounds those are."
)
_V2_NOISY_DEVICE = (
    "u, the couplings and the detectors are as designed, except that in each round, whatever the "
    "past and the adversary, D2 shows anything with probability {eta:g} at most. Nobody knows "
    "which rounds those are, and they carry no earlier outcome into later counts. A coherent "
    "error counts by its angle, not by its infidelity."
)
_V2_TRUSTED = {
    "paper": [
        f"{_INDEPENDENT} The gap down to H_min is a margin, not a proof against dependence, and "
        "it is small where beta is nearly uniform, as in the designs flat and two-bit."
    ],
    "iid": [
        f"{_INDEPENDENT} There is no margin: a dependence too weak for the health tests already "
        "overstates the entropy."
    ],
    "hardware": [
        "The shots are in the order taken. Given all earlier beta, and the D1 bits of earlier "
        "blocks, the chance of a round's beta depends only on its copy, its window of up to "
        "15,000 shots, its lambda, that copy's previous beta, and one partner's beta in the same "
        "shot. Those chances may be anything.",
        "Certificates of later runs on the same device are not covered, since it may remember.",
    ],
}
_V2_COUPLING = (
    "Lambda reaches D2 only through the couplings exp(i a lambda Z) before the last, in which a "
    "has only the design's eigenvalues, on every state. Once the last coupling starts, nothing "
    "passes from S or D1 to D2. The state, the dimension, u, U2, the noise and the detectors are "
    "not trusted, but every round that was attempted is recorded, as leakage if nothing was "
    "detected."
)
_V2_SCHEDULES = {
    "random": "Lambda and the basis are drawn afresh for each round, uniformly, independently "
    "and unknown to the device, which may then have any memory. They take more random bits than "
    "the run gives, and may be published afterwards.",
    "fixed": "The schedule is fixed, so rounds must be independent and alike, hidden choices "
    "included: the device has no clock and no memory. One that knows the schedule can pass with "
    "no entropy.",
}
_V2_ADVERSARY = (
    "The adversary may have built the device, and may know its hidden classical choices. She is "
    "not entangled with it, and hears nothing from it. This is not device independence, and the "
    "proof has had no outside review."
)


# Version 3 had today's wording, without the assumptions that begin so. `hardware` had them all.
_V3_LACKED = ("The proof takes the device", "Certificates of later runs")


def old_assumptions(version: int, options: Options, today: list[str]) -> list[str]:
    if version == 1:
        return _version_1(options)
    if version == 2:
        return _version_2(options)
    if options.trust == "hardware":
        return today
    return [line for line in today if not line.startswith(_V3_LACKED)]


def _version_1(options: Options) -> list[str]:
    own = [_TRUSTED_DEVICE, _INDEPENDENT]
    if options.trust == "source-independent":
        own = _source_independent(options.eta, _V1_NOISY_DEVICE)
    return [*own, _UNREAD, f"{_SEED} It may be public.", _WITNESS]


def _version_2(options: Options) -> list[str]:
    seed = "The source does not learn it before the last round of every run or stream that uses it."
    if options.trust in _V2_TRUSTED:
        own, seed = [_TRUSTED_DEVICE, *_V2_TRUSTED[options.trust]], "It may be public."
    elif options.trust == "source-independent":
        own = _source_independent(options.eta, _V2_NOISY_DEVICE)
    else:
        own = [_V2_COUPLING, _V2_SCHEDULES.get(options.schedule, ""), _V2_ADVERSARY]
    covered = (
        "The claim covers this certificate and earlier ones, but not the later ones of a stream."
    )
    return [*own, f"{_UNREAD} {covered}", f"{_SEED} {seed}", _WITNESS]


def _source_independent(eta: float, noisy_device: str) -> list[str]:
    device = "u, the couplings and the detectors are exactly as designed."
    adversary = "The adversary may also be entangled with S."
    if eta:
        device = noisy_device.format(eta=eta)
        adversary = "The adversary holds classical information only."
    return [
        f"{device} The entropy rests on this, not on the negativity.",
        f"The state fed into the qutrit S is not trusted, and may have memory. {adversary}",
    ]

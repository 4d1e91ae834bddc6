"""A certificate in a few rows of plain words, and the key to those rows."""

import math
import shlex
import textwrap
from pathlib import Path

from qndm_qrng import _defaults
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.records.certificate import Certificate

# The README and the first notebook repeat this word for word, and a test holds them to it.
KEY = {
    "Reason": "Only if the run is refused: what failed, and its likely cause.",
    "Run": "What was measured. A round is one use of the apparatus, and gives one outcome.",
    "Interference": "The evidence from the detector D1. The negativity is how far below zero a "
    "quasi-probability goes, plus or minus one standard error. Without interference it is zero at "
    "most, and p bounds the chance of seeing this much by luck.",
    "Copies": "Only with several copies on a chip: how many showed interference, and so earn bits.",
    "Health": "Tests of the order of the outcomes, which find faults such as a stuck detector. "
    "Leakage is the share of rounds in which the detector D2 showed an impossible value.",
    "Trusted": "What you must believe for the bits to be secret, and the name of that trust model.",
    "Output": "The bits released for each round. If the trust holds, they differ from perfect "
    "random bits with probability epsilon at most.",
    "Symbols": "The figures of Solinas and Chesi's paper. H_min is the min-entropy of a round in "
    "bits, h-bar their lower bound on it, and delta that bound's shortfall from a perfect "
    "three-sided die. P_q(-1) is the interference term that both detectors can measure.",
    "Folder": "Where the bits, the certificate and the report are.",
}


def headline(certificate: Certificate) -> str:
    if not certificate.certified:
        return "NOT CERTIFIED: no bits are released"
    kind = "pseudo-random" if certificate.simulated else "random"
    kind = "output" if certificate.simulated is None else kind
    return f"CERTIFIED: {certificate.output_bits:,} {kind} bits"


def reasons(certificate: Certificate, folder: Path | None) -> list[str]:
    """With the folder's name in any command that they suggest."""
    name = " DIR " if folder is None else f" {shlex.quote(str(folder))} "
    return [reason.replace(" DIR ", name) for reason in certificate.reasons]


def _run(c: Certificate) -> str:
    where = c.backend or ("a simulator" if c.simulated else "an unknown apparatus")
    if c.two_qubit_gates is not None:
        where += f" ({c.two_qubit_gates} two-qubit gates, sampler {c.sampler})"
    return f"design {c.design['name']}, {c.rounds:,} rounds on {where}"


def _interference(c: Certificate) -> str:
    witness, exponent = c.witness, math.ceil(c.witness.log10_p_value)
    luck = f"p < 1e{exponent}" if exponent else "could be luck"
    return (
        f"{'seen' if witness.passed else 'not shown'}: negativity {-witness.value:z.4f} +/- "
        f"{witness.error:.4f} (ideal {-witness.ideal_value:z.4f}), {luck}"
    )


def _copies(c: Certificate) -> str:
    counted = f"{sum(copy.passed for copy in c.copies)} of {len(c.copies)} copies counted"
    return counted + "; each simulated alone, with no crosstalk" * (c.sampler in _defaults.SAMPLERS)


def _health(c: Certificate) -> str:
    health = c.health
    tests = f"{sum(health.passed.values())} of {len(health.passed)} tests passed"
    if health.failed_windows:
        tests += f"; {health.failed_windows} of {health.windows} windows failed, and earn nothing"
    no_spare_code = len(c.beta_distribution) == 2 ** (c.design["M"] - 1).bit_length()
    leakage = "not measurable" if no_spare_code and not c.leakage else f"{c.leakage:.2%}"
    return f"{tests}; leakage {leakage}"


def _trusted(c: Certificate) -> str:
    model, terms = model_named(c.entropy.trust), [f"trust model {c.entropy.trust}"]
    if c.entropy.eta:
        terms.append(f"eta = {c.entropy.eta:g}")
    if c.schedule != _defaults.SCHEDULE or model.guards_coupling:
        terms.append(f"{c.schedule} schedule")
    return f"{model.trusts} ({', '.join(terms)})"


def _symbols(c: Certificate) -> str:
    entropy = c.entropy
    text = f"H_min {entropy.min_entropy_per_round:.3f}"
    if entropy.paper_bound_per_round is not None:
        text += f", h-bar {entropy.paper_bound_per_round:.3f}, delta {entropy.paper_delta:.1%}"
    if check := c.modulation:
        text += (
            f"\nP_q(-1) {check.from_d1:.4f} +/- {check.from_d1_error:.4f} from D1, "
            f"{check.from_d2:.4f} +/- {check.from_d2_error:.4f} from D2"
        )
    return text


def summary_rows(certificate: Certificate, folder: Path | None) -> list[tuple[str, str]]:
    c = certificate
    output = f"{c.output_bits / c.rounds:.3f} bits per round, epsilon = {c.epsilon:g}"
    files = "random.bin, " * c.certified + "certificate.json, report.html"
    rows = {
        "Run": _run(c),
        "Interference": _interference(c),
        "Copies": _copies(c) if len(c.copies) > 1 else "",
        "Health": _health(c),
        "Trusted": _trusted(c),
        "Output": output if c.certified else "",
        "Symbols": _symbols(c),
        "Folder": "" if folder is None else f"{folder} ({files})",
    }
    refusals = [("Reason", reason) for reason in reasons(c, folder)]
    return refusals + [(label, text) for label, text in rows.items() if text]


def _wrap(text: str) -> list[str]:
    """A command stays on one line, to be copied."""
    words, start, command = text.partition("qndm-qrng ")
    lines = (textwrap.wrap(line, 84, break_on_hyphens=False) for line in words.splitlines())
    return [line for part in lines for line in part] + [start + command] * bool(start)


def summarise(certificate: Certificate, folder: Path | None) -> str:
    lines = [headline(certificate)]
    for label, text in summary_rows(certificate, folder):
        lines.append(
            f"  {label:<14}" + f"\n{'':16}".join([text] if label == "Folder" else _wrap(text))
        )
    return "\n".join(filter(None, [*lines, certificate.notice]))

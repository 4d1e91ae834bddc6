"""Short accounts of a certificate and of a prediction, in text."""

import shlex
import textwrap
from pathlib import Path

from qndm_qrng import _defaults
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.records.certificate import Certificate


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


def summary_rows(certificate: Certificate, folder: Path | None) -> list[tuple[str, str]]:
    c, witness, entropy = certificate, certificate.witness, certificate.entropy
    where = c.backend or ("a simulator" if c.simulated else "an unknown apparatus")
    if c.two_qubit_gates is not None:
        where += f" (sampler {c.sampler}, {c.two_qubit_gates} two-qubit gates)"
    min_entropy = f"{entropy.min_entropy_per_round:.3f} bits per round"
    if entropy.paper_bound_per_round is not None:
        min_entropy += (
            f" (h-bar {entropy.paper_bound_per_round:.3f}, delta {entropy.paper_delta:.1%})"
        )
    tests = c.health.passed
    health = f"{sum(tests.values())} of {len(tests)} tests passed"
    if c.health.windows:
        health += (
            f"; {c.health.failed_windows} of {c.health.windows} windows failed and earn nothing"
        )
    tolerance = f", eta = {entropy.eta:g}" if entropy.eta else ""
    if c.schedule != _defaults.SCHEDULE or model_named(entropy.trust).guards_coupling:
        tolerance += f", {c.schedule} schedule"
    rows = [("Reason", reason) for reason in reasons(c, folder)]
    rows += [
        ("Run", f"design {c.design['name']}, {c.rounds:,} rounds on {where}"),
        (
            "Negativity",
            f"{0.0 - witness.value:.4f} +/- {witness.error:.4f} "
            f"(ideal {0.0 - witness.ideal_value:.4f}), log10 p = {witness.log10_p_value:.1f}",
        ),
    ]
    if len(c.copies) > 1:
        counted = f"{sum(copy.passed for copy in c.copies)} of {len(c.copies)} copies counted"
        alone = "; each was simulated alone, with no crosstalk" * (c.sampler in _defaults.SAMPLERS)
        rows.append(("Copies", counted + alone))
    if check := c.modulation:
        readings = (
            f"{check.from_d1:.4f} +/- {check.from_d1_error:.4f} from D1, "
            f"{check.from_d2:.4f} +/- {check.from_d2_error:.4f} from D2"
        )
        rows.append(("P_q(-1)", readings))
    rows += [
        ("H_min", min_entropy),
        (
            "Health",
            f"{health}; leakage {c.leakage:.2%}",
        ),
        ("Trusted", f"{model_named(entropy.trust).trusts} [{entropy.trust}{tolerance}]"),
    ]
    if c.certified:
        rate = c.output_bits / c.rounds
        rows.append(("Output", f"{rate:.3f} bits per round, epsilon = {c.epsilon:g}"))
    if folder is not None:
        files = "random.bin, " * c.certified + "certificate.json, report.html"
        rows.append(("Folder", f"{folder} ({files})"))
    return rows


def summarise(certificate: Certificate, folder: Path | None) -> str:
    lines = [headline(certificate)]
    for label, text in summary_rows(certificate, folder):
        # A path or a command stays on one line, to be copied.
        words, start, command = text.partition("qndm-qrng ")
        wrapped = textwrap.wrap(words, 84, break_on_hyphens=False) + [start + command] * bool(start)
        wrapped = [text] if label == "Folder" else wrapped
        lines.append(f"  {label:<12}" + f"\n{'':14}".join(wrapped))
    return "\n".join(filter(None, [*lines, certificate.notice]))

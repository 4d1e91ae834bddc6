"""What a finished run hands back."""

import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from qndm_qrng._common import Json, StrPath
from qndm_qrng._files import naming
from qndm_qrng.pipeline.advice import finished_folder
from qndm_qrng.records.certificate import Certificate
from qndm_qrng.records.folder import BITS, CERTIFICATE, ReplacedError, RunFolder
from qndm_qrng.records.legacy import upgrade_certificate
from qndm_qrng.records.record import ShotRecord
from qndm_qrng.records.schema import from_json
from qndm_qrng.report.page import summary_table
from qndm_qrng.report.summary import summarise


class Identity(NamedTuple):
    """The process that made a result, and a name that its copies share."""

    process: int
    name: str


class Result:
    """A certificate, the shots behind it and, if it certifies them, the bits.

    `run`, `analyze`, `collect`, `resume` and `open_run` return one. Print it for the verdict.

    Attributes:
        certificate: The content of ``certificate.json``, as a dict. It tells nothing of
            this run's bits, but a device with memory can make it tell of earlier runs.
        record: The shots, as a `ShotRecord`. They are as secret as the bits.

    Examples:
        >>> import qndm_qrng as qq
        >>> result = qq.run(lambdas=9, shots=2000, seed=1)
        >>> print(result)
        CERTIFIED: ... pseudo-random bits
        ...
        >>> 8 * len(result.bits) == result.certificate["output_bits"]
        True
    """

    def __init__(
        self, certificate: Json, record: ShotRecord, folder: Path | None, _bits: bytes = b""
    ) -> None:
        self.certificate = certificate
        self.record = record
        self.folder = folder
        self._bits = _bits
        self._fingerprint = None if folder is None else RunFolder(folder).fingerprint()
        # Copies keep this, which lets `QuantumRandom` see that they hold the same bits.
        self._identity = Identity(os.getpid(), secrets.token_hex(16))

    @property
    def folder(self) -> Path | None:
        """The run folder, or None if the run lives in memory. It still leads there after chdir."""
        if self._as_given is not None and self._as_given.absolute() == self._absolute:
            return self._as_given
        return self._absolute

    @folder.setter
    def folder(self, path: Path | None) -> None:
        self._as_given = None if path is None else Path(path)
        self._absolute = None if path is None else Path(path).absolute()

    @property
    def certified(self) -> bool:
        """Whether the run passed its tests, and so has bits."""
        return self.certificate["certified"] is True

    @property
    def negativity(self) -> float:
        """The measured negativity, as the verdict prints it: minus the witness.

        It sums `quasi_probability` over bins that the design fixes, not over those that came
        out negative. So it is unbiased, and may be below zero. Its standard error is
        ``certificate["witness"]["error"]``.
        """
        return 0.0 - float(self.certificate["witness"]["value"])  # Never -0.0.

    @property
    def quasi_probability(self) -> dict[int, float]:
        """The measured P_ND, by Delta."""
        measured = self.certificate["quasi_probability"]
        return {int(delta): float(value) for delta, value in measured.items()}

    @property
    def bits(self) -> bytes:
        """All the output, eight bits to a byte, even what a `QuantumRandom` has already drawn.

        Raises:
            NotCertifiedError: The run was refused.
            InputError: Its folder was since moved, replaced or damaged.
        """
        if not self.certified:  # A generator asks at every draw, so only a refusal is parsed.
            certificate_of(self).require_certified()
        folder = folder_of(self)
        if folder is None:
            return self._bits
        folder.check_intact([BITS])
        with naming(folder.path / BITS):
            return (folder.path / BITS).read_bytes()

    def __repr__(self) -> str:
        return summarise(certificate_of(self), self.folder)

    def _repr_html_(self) -> str:
        return summary_table(certificate_of(self), self.folder)


def certificate_of(result: Result) -> Certificate:
    return upgrade_certificate(from_json(Certificate, result.certificate))


def folder_of(result: Result) -> RunFolder | None:
    """The folder of a result that has one. It raises if another run has taken its place."""
    if result.folder is None:
        return None
    folder = RunFolder(result.folder)
    if folder.fingerprint() != result._fingerprint:  # noqa: SLF001
        raise ReplacedError(folder.path)
    return folder


def identity_of(result: Result) -> Identity:
    return result._identity  # noqa: SLF001


def open_run(path: StrPath) -> Result:
    """Open a finished run, and check the hashes of its files. `verify` also recomputes it.

    Args:
        path: The run folder.

    Returns:
        The `Result`.

    Raises:
        InputError: The folder is missing, unfinished or damaged.

    Examples:
        >>> import qndm_qrng as qq
        >>> result = qq.run(lambdas=9, shots=2000, seed=1, out="runs/first")
        >>> qq.open_run("runs/first").bits == result.bits
        True
    """
    folder = finished_folder(path)
    return reopen(folder, [*folder.inputs(), CERTIFICATE])


def reopen(folder: RunFolder, checked: Sequence[str] | None = None) -> Result:
    """A run that was finished before, if these files, by default all, are still as they were."""
    folder.check_intact(checked)
    folder.read_as(Certificate, CERTIFICATE)
    return Result(folder.read_json(CERTIFICATE), folder.record(), folder.path)

"""Which bytes of a finished run are gone. A folder records that for all processes."""

import os
import secrets
from contextlib import nullcontext
from dataclasses import replace

from qndm_qrng._common import Json
from qndm_qrng._files import naming
from qndm_qrng.errors import ExhaustedError, InputError
from qndm_qrng.pipeline import claims
from qndm_qrng.pipeline.family import Family, memory_lock
from qndm_qrng.pipeline.result import Result, certificate_of, folder_of, identity_of
from qndm_qrng.records.claim import Claim, Used
from qndm_qrng.records.folder import BITS, USED, DamagedError, RunFolder

IN_ANOTHER_PROCESS = (
    "this generator belongs to another process, whose bits it would repeat; "
    "create one here, or draw from a run folder"
)

# The bytes drawn from each result in memory, by its name.
_used_in_memory: dict[str, int] = {}


class RunSupply:
    """The bits of a finished run, each byte once."""

    def __init__(self, result: Result) -> None:
        certificate = certificate_of(result)
        certificate.require_certified()
        self._result = result
        self._size = certificate.output_bits // 8
        self._drawn_up_to = 0
        self._family = Family(result.record)
        self._has_claimed = False
        self._checked_version: tuple[int, ...] | None = None
        self._check_bits(folder_of(result))

    def certificates(self) -> list[Json]:
        return [self._result.certificate]

    def left(self) -> int:
        return 0 if self._rival_without_lock() else self._size - self._used().bytes

    def require_unclaimed(self) -> None:
        """Raise `ExhaustedError` if the shots give their bits through another run."""
        if (rival := self._rival_without_lock()) is not None:
            raise claims.used_up_by(rival)

    def _rival_without_lock(self) -> Claim | None:
        if self._rival(self._used()) is None:
            return None
        # A first draw from this very folder may have come between reading the token and the
        # claims, and then looks like a rival. It wrote its token first, so a second look tells.
        return self._rival(self._used())

    def _check_bits(self, folder: RunFolder | None) -> None:
        """Hashing a long run takes seconds, so it is repeated only if the file was written to."""
        if folder is None:
            return
        version = None
        if folder.has(BITS):
            status = (folder.path / BITS).stat()
            version = (status.st_ino, status.st_size, status.st_mtime_ns)
        if version is None or version != self._checked_version:
            folder.check_intact([BITS])
            self._checked_version = version

    def _used(self) -> Used:
        """A folder that was never drawn on gets a new token, which counts once it is written."""
        folder = folder_of(self._result)
        if folder is None:
            name = identity_of(self._result).name
            return Used(_used_in_memory.get(name, 0), name)
        used = claims.read_used(folder) or Used(0, secrets.token_hex(16))
        if not 0 <= used.bytes <= self._size:
            raise DamagedError(folder.path / USED, "it does not say how many bytes are used")
        if used.bytes < self._drawn_up_to:
            raise DamagedError(folder.path / USED, "it has forgotten bytes that were drawn")
        return used

    def _own_claim(self, used: Used) -> Claim:
        folder = folder_of(self._result)
        if folder is None:
            return Claim(None, used.token, None)
        return claims.claim_of(folder, used.token)

    def _rival(self, used: Used) -> Claim | None:
        if used.claimed_by is not None or self._has_claimed:
            return used.claimed_by
        return claims.rival_of(self._own_claim(used), self._family)

    def take(self, least: int, wanted: int) -> bytes:
        folder = folder_of(self._result)
        if folder is None:
            if os.getpid() != identity_of(self._result).process:
                raise InputError(IN_ANOTHER_PROCESS)
            self._family.remember()
        # Once the shots are claimed, one lock is enough: the folder's, or that of the memory.
        relatives = [] if self._has_claimed else self._family.folders()
        with claims.locked_together(self._family, relatives, folder) as others:
            self._check_bits(folder)
            with nullcontext() if self._has_claimed and folder is not None else memory_lock:
                return self._draw(folder, others, least, wanted)

    def _draw(
        self, folder: RunFolder | None, others: list[RunFolder], least: int, wanted: int
    ) -> bytes:
        """The bytes wanted or all that are left, but ``least`` or more."""
        used = self._used()
        if (rival := self._rival(used)) is not None:
            raise claims.used_up_by(rival)
        left = self._size - used.bytes
        if left < least:
            shortfall = f"{least:,} bytes are needed, and the run has {left:,} left"
            raise ExhaustedError(shortfall if left else f"{shortfall}: it is used up")
        data = self._read(folder, used.bytes, min(wanted, left))
        # Recorded before they are returned: a crash may waste bytes, but cannot repeat them.
        if not self._has_claimed:
            self._claim(used, folder, others)
        self._record(folder, replace(used, bytes=used.bytes + len(data)))
        self._has_claimed = True
        return data

    def _read(self, folder: RunFolder | None, start: int, size: int) -> bytes:
        if folder is None:
            return self._result.bits[start : start + size]
        path = folder.path / BITS
        with naming(path), path.open("rb") as file:
            file.seek(start)
            data = file.read(size)
        if len(data) < size:
            raise DamagedError(path, "it is shorter than its certificate says")
        return data

    def _claim(self, used: Used, folder: RunFolder | None, others: list[RunFolder]) -> None:
        # The token comes first, or a crash would leave a claim that nobody can show to be theirs.
        if others and used.bytes == 0:
            self._record(folder, used)
        claim = self._own_claim(used)
        for other in others:
            with claims.unless_read_only(other):
                claims.mark_claimed(other, claim)
        self._family.remember_claim(claim)

    def _record(self, folder: RunFolder | None, used: Used) -> None:
        if folder is None:
            _used_in_memory[used.token] = used.bytes
        else:
            claims.write_used(folder, used)
            self._drawn_up_to = used.bytes

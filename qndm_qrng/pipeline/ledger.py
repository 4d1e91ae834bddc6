"""Which bytes of a finished run are gone. A folder records that for all processes."""

import os
import threading
from dataclasses import dataclass

from qndm_qrng._common import Json
from qndm_qrng._files import naming, write_json
from qndm_qrng.errors import ExhaustedError, InputError
from qndm_qrng.pipeline.result import Result, certificate_of, identity_of
from qndm_qrng.records.folder import BITS, USED, DamagedError, RunFolder

IN_ANOTHER_PROCESS = (
    "this generator belongs to another process, whose bits it would repeat; "
    "create one here, or draw from a run folder"
)

_used_in_memory: dict[str, int] = {}
_memory_lock = threading.Lock()


@dataclass(frozen=True)
class _Used:
    bytes: int


def was_drawn_on(run: Result | RunFolder) -> bool:
    return run.has(USED) if isinstance(run, RunFolder) else identity_of(run)[1] in _used_in_memory


def spend_in_memory(result: Result) -> None:
    _used_in_memory[identity_of(result)[1]] = certificate_of(result).output_bits // 8


def inherit(folder: RunFolder, size: int) -> None:
    """Before a folder is sealed: it is used up, if its shots have given bytes elsewhere.

    Which of its bytes those were depends on the options, so all of them count.
    """
    manifest = folder.manifest
    if manifest.spent or (manifest.source and was_drawn_on(RunFolder(manifest.source))):
        write_json(folder.path / USED, {"bytes": size})


class RunSupply:
    """The bits of a finished run, each byte once."""

    def __init__(self, result: Result) -> None:
        certificate = certificate_of(result)
        certificate.require_certified()
        self._result, self._size = result, certificate.output_bits // 8
        self._folder = None if result.folder is None else RunFolder(result.folder.resolve())
        if self._folder:
            self._folder.check_intact([BITS])

    def certificates(self) -> list[Json]:
        return [self._result.certificate]

    def left(self) -> int:
        return self._size - self._used()

    def _used(self) -> int:
        if (folder := self._folder) is None:
            return _used_in_memory.get(identity_of(self._result)[1], 0)
        used = folder.read_as(_Used, USED).bytes if folder.has(USED) else 0
        if not 0 <= used <= self._size:
            raise DamagedError(folder.path / USED, "it does not say how many bytes are used")
        return used

    def _grant(self, used: int, least: int, wanted: int) -> int:
        if self._size - used < least:
            raise ExhaustedError(
                f"{least:,} bytes are needed, and the run has {self._size - used:,} left"
            )
        return min(wanted, self._size - used)

    def take(self, least: int, wanted: int) -> bytes:
        if self._folder is None:
            return self._take_from_memory(least, wanted)
        folder = self._folder
        path = folder.path / BITS
        with folder.locked(wait=True), naming(path), path.open("rb") as file:
            used = self._used()
            size = self._grant(used, least, wanted)
            # Recorded first: a crash may waste bytes, but cannot repeat them.
            write_json(folder.path / USED, {"bytes": used + size})
            file.seek(used)
            if len(data := file.read(size)) < size:
                raise DamagedError(folder.path / BITS, "it is shorter than its certificate says")
            return data

    def _take_from_memory(self, least: int, wanted: int) -> bytes:
        owner, key = identity_of(self._result)
        if os.getpid() != owner:
            raise InputError(IN_ANOTHER_PROCESS)
        with _memory_lock:
            used = self._used()
            _used_in_memory[key] = end = used + self._grant(used, least, wanted)
        return self._result.bits[used:end]

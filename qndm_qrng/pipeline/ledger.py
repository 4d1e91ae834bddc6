"""Which bytes of a finished run are gone. A folder records that for all processes."""

import os
import threading
from contextlib import suppress
from dataclasses import dataclass

from qndm_qrng._common import Json
from qndm_qrng._files import naming, write_json
from qndm_qrng.errors import ExhaustedError, InputError
from qndm_qrng.pipeline.result import Result, certificate_of, folder_of, identity_of
from qndm_qrng.records.folder import BITS, USED, DamagedError, RunFolder
from qndm_qrng.records.manifest import Manifest

IN_ANOTHER_PROCESS = (
    "this generator belongs to another process, whose bits it would repeat; "
    "create one here, or draw from a run folder"
)

# By the name of a result in memory: the bytes drawn, and the runs whose shots it analysed.
_used_in_memory: dict[str, int] = {}
_sources_in_memory: dict[str, "Lineage"] = {}
_memory_lock = threading.Lock()


@dataclass(frozen=True)
class _Used:
    """The content of ``used.json``."""

    bytes: int


@dataclass(frozen=True)
class Lineage:
    """A run and all that it is an analysis of, nearest first. They hold the same shots.

    Attributes:
        folders: The absolute paths of those on disk.
        in_memory: The names of the others.
    """

    folders: tuple[str, ...] = ()
    in_memory: tuple[str, ...] = ()

    def was_drawn_on(self) -> bool:
        on_disk = any(RunFolder(path).has(USED) for path in self.folders)
        return on_disk or any(name in _used_in_memory for name in self.in_memory)


def lineage_of(run: Result | RunFolder) -> Lineage:
    if isinstance(run, RunFolder):
        return Lineage(_with_their_sources([str(run.path.resolve())]))
    name = identity_of(run).name
    sources = _sources_in_memory.get(name, Lineage())
    folder = folder_of(run)
    if folder is not None:
        return Lineage(lineage_of(folder).folders, sources.in_memory)
    return Lineage(sources.folders, (name, *sources.in_memory))


def _with_their_sources(paths: list[str]) -> tuple[str, ...]:
    """Older formats name only the nearest source, so each folder is asked for its own."""
    found = list(paths)
    for path in found:  # It grows as it is read.
        with suppress(InputError):  # A source may have been deleted since.
            found += [each for each in _sources(RunFolder(path).manifest) if each not in found]
    return tuple(found)


def _sources(manifest: Manifest) -> list[str]:
    nearest = [] if manifest.source is None else [manifest.source]
    return [*nearest, *manifest.earlier_sources]


def inherit_in_folder(folder: RunFolder, size: int) -> None:
    """Before a folder is sealed: it is used up, if its shots have given bytes elsewhere.

    Which of its bytes those were depends on the options, so all of them count.
    """
    sources = Lineage(_with_their_sources(_sources(folder.manifest)))
    if folder.manifest.spent or sources.was_drawn_on():
        write_json(folder.path / USED, {"bytes": size})


def inherit_in_memory(result: Result, sources: Lineage) -> None:
    """The same for a new analysis, as this process knows it."""
    name = identity_of(result).name
    _sources_in_memory[name] = sources
    if sources.was_drawn_on():
        _used_in_memory[name] = certificate_of(result).output_bits // 8


class RunSupply:
    """The bits of a finished run, each byte once."""

    def __init__(self, result: Result) -> None:
        certificate = certificate_of(result)
        certificate.require_certified()
        self._result = result
        self._size = certificate.output_bits // 8
        self._drawn_up_to = 0
        self._checked_version: tuple[int, ...] | None = None
        folder = folder_of(result)
        if folder is not None:
            self._check_bits(folder)

    def certificates(self) -> list[Json]:
        return [self._result.certificate]

    def left(self) -> int:
        return self._size - self._used()

    def _check_bits(self, folder: RunFolder) -> None:
        """Hashing a long run takes seconds, so it is repeated only if the file was written to."""
        version = None
        if folder.has(BITS):
            status = (folder.path / BITS).stat()
            version = (status.st_ino, status.st_size, status.st_mtime_ns)
        if version is None or version != self._checked_version:
            folder.check_intact([BITS])
            self._checked_version = version

    def _used(self) -> int:
        folder = folder_of(self._result)
        if folder is None:
            return _used_in_memory.get(identity_of(self._result).name, 0)
        used = folder.read_as(_Used, USED).bytes if folder.has(USED) else 0
        if not 0 <= used <= self._size:
            raise DamagedError(folder.path / USED, "it does not say how many bytes are used")
        if used < self._drawn_up_to:
            raise DamagedError(folder.path / USED, "it has forgotten bytes that were drawn")
        return used

    def _grant(self, used: int, least: int, wanted: int) -> int:
        """How many bytes to hand out: those wanted or all that are left, but ``least`` or more."""
        if self._size - used < least:
            raise ExhaustedError(
                f"{least:,} bytes are needed, and the run has {self._size - used:,} left"
            )
        return min(wanted, self._size - used)

    def take(self, least: int, wanted: int) -> bytes:
        folder = folder_of(self._result)
        if folder is None:
            return self._take_from_memory(least, wanted)
        path = folder.path / BITS
        with folder.locked(wait=True):
            used = self._used()
            self._check_bits(folder)
            size = self._grant(used, least, wanted)
            with naming(path), path.open("rb") as file:
                file.seek(used)
                data = file.read(size)
            if len(data) < size:
                raise DamagedError(path, "it is shorter than its certificate says")
            # Recorded before they are returned: a crash may waste bytes, but cannot repeat them.
            write_json(folder.path / USED, {"bytes": used + size})
            self._drawn_up_to = used + size
        return data

    def _take_from_memory(self, least: int, wanted: int) -> bytes:
        identity = identity_of(self._result)
        if os.getpid() != identity.process:
            raise InputError(IN_ANOTHER_PROCESS)
        with _memory_lock:
            used = self._used()
            end = used + self._grant(used, least, wanted)
            _used_in_memory[identity.name] = end
        return self._result.bits[used:end]

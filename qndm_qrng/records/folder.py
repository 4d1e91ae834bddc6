"""The run folder: its files, their hashes, and the lock that one writer holds."""

import hashlib
import json
import os
import platform
import re
import secrets
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from importlib import metadata
from pathlib import Path
from typing import TypeVar

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from qndm_qrng._common import Json, StrPath, as_path, log
from qndm_qrng._files import PARTIAL, UNSUPPORTED, naming, read_limited, write_atomic, write_json
from qndm_qrng._version import __version__
from qndm_qrng.errors import InputError
from qndm_qrng.records import legacy
from qndm_qrng.records.block import MAX_BLOCK_BYTES, Block, LazyBlocks
from qndm_qrng.records.manifest import FORMAT, FORMAT_VERSION, Manifest
from qndm_qrng.records.plan import Plan
from qndm_qrng.records.record import ShotRecord
from qndm_qrng.records.schema import from_json, to_json
from qndm_qrng.theory.design import Design, check_lambdas
from qndm_qrng.theory.design_file import design_from_json

MANIFEST = "run.json"
SEED = "extractor-seed.bin"
CIRCUIT = "circuit.qasm"
CIRCUIT_QPY = "circuit.qpy"
JOBS = "jobs.json"
CERTIFICATE = "certificate.json"
BITS = "random.bin"
REPORT = "report.html"
HASHES = "SHA256SUMS"
USED = "used.json"
LOCK = ".lock"
SOFT_LOCK = ".lock-soft"

_WRITTEN_AT_START = {LOCK, SOFT_LOCK, SEED, CIRCUIT, CIRCUIT_QPY, MANIFEST}
# Fields of the manifest that may differ between two requests for one run.
_INCIDENTAL_FIELDS = (
    "format_version",
    "created",
    "versions",
    "extractor_seed_sha256",
    "family",
    "spent",
    "summed_error",
    "earlier_sources",
)
_MAX_TEXT_BYTES = 20_000_000
_HASH_LINE = re.compile(r"([0-9a-f]{64}) [ *]((?:shots/)?\w[\w.-]*)")

T = TypeVar("T")


class DamagedError(InputError):
    """A file of a run is missing, unreadable or changed."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(path, str(cause))  # Unpickling calls this again with the same arguments.

    def __str__(self) -> str:
        path, cause = self.args
        return f"{path} is damaged: {cause}"


class ReplacedError(InputError):
    """A folder no longer holds the run that was opened from it."""

    def __str__(self) -> str:
        return f"{self.args[0]} no longer holds this run: it was moved, deleted or replaced"


def new_folder_name() -> Path:
    return Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}")


def block_name(index: int) -> str:
    return f"shots/{index:06d}.npz"


class RunFolder:
    """One run on disk. `MANIFEST` marks it as started and `HASHES` as finished."""

    def __init__(self, path: StrPath) -> None:
        self.path = as_path("a run folder", path)

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    @property
    def finished(self) -> bool:
        return self.has(HASHES)

    @property
    def unfinished(self) -> bool:
        return self.has(MANIFEST) and not self.finished

    @property
    def awaits_seed(self) -> bool:
        """Whether an apparatus began this run and has not given its last round.

        A kill leaves no other trace, so this is what marks a run that must not be continued.
        """
        try:
            return self.unfinished and not self.manifest.extractor_seed_sha256
        except InputError:  # Whoever needs the manifest will report the damage.
            return False

    @property
    def needs_its_noise_model(self) -> bool:
        """Whether shots are missing that take a user's noise model, of which it has only a hash."""
        try:
            return self.manifest.noise_sha256 is not None and not self.has_all_inputs()
        except InputError:  # Whoever needs the manifest will report the damage.
            return False

    def check_unused(self) -> None:
        """Refuse a path that holds more than a start that was cut short can leave."""
        if not self.path.exists():
            return
        if self.path.is_dir():
            names = {entry.name.removesuffix(PARTIAL) for entry in self.path.iterdir()}
            cut_short = LOCK in names and names <= _WRITTEN_AT_START and not self.has(MANIFEST)
            if not names or cut_short:
                return
        advice = ""
        if self.unfinished:
            joint = ":" if self.awaits_seed else ", or"
            advice = f"{joint} {self.how_to_continue()}"
        raise InputError(f"the output folder {self.path} is already in use; choose another{advice}")

    def how_to_continue(self) -> str:
        if self.awaits_seed:
            return (
                "a run that stops before its apparatus has given the last round ends for good, "
                "since a retry would let the device choose its rounds; start a new run"
            )
        path = shlex.quote(str(self.path))
        if self.needs_its_noise_model:
            return (
                "to continue its run, repeat the call or command that began it, with the same "
                f"noise and with --out {path}"
            )
        command = "collect" if self.has(CIRCUIT_QPY) else "resume"
        return f"continue its run with: qndm-qrng {command} {path}"

    @contextmanager
    def locked(self, *, wait: bool = False) -> Iterator[None]:
        """Be the only writer. The system frees the lock if this process dies."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = self._acquire(-1 if wait else 0)
        except Timeout as error:
            raise InputError(f"the folder {self.path} is in use by another process") from error
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from error
        try:
            yield
        finally:
            lock.release()

    def _acquire(self, timeout: float) -> BaseFileLock:
        lock: BaseFileLock = FileLock(self.path / LOCK, timeout=timeout, mode=0o600)
        try:
            lock.acquire()
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in UNSUPPORTED:
                raise
            # On a share with no locks, the existence of a file stands in for one.
            os.close(os.open(self.path / LOCK, os.O_CREAT | os.O_WRONLY, 0o600))
            lock = SoftFileLock(self.path / SOFT_LOCK, timeout=timeout)
            lock.acquire()
        return lock

    def start(self, manifest: Manifest, seed: bytes, circuits: dict[str, bytes]) -> None:
        self.check_unused()
        (self.path / CIRCUIT_QPY).unlink(missing_ok=True)
        for name, data in (circuits | {SEED: seed}).items():
            write_atomic(self.path / name, data)
        write_json(self.path / MANIFEST, to_json(_naming_seed(_stamped(manifest), seed)))

    def start_without_seed(self, manifest: Manifest) -> None:
        """Begin a run on an apparatus. `add_seed` follows its last round."""
        self.check_unused()
        for left_by_another_start in (SEED, CIRCUIT, CIRCUIT_QPY):
            (self.path / left_by_another_start).unlink(missing_ok=True)
        write_json(self.path / MANIFEST, to_json(_stamped(manifest)))

    def add_seed(self, seed: bytes) -> None:
        completed = _naming_seed(self.manifest, seed)
        write_atomic(self.path / SEED, seed)
        self.rewrite_manifest(completed)

    def rewrite_manifest(self, manifest: Manifest) -> None:
        write_json(self.path / MANIFEST, to_json(manifest))
        self.manifest = manifest

    def start_or_continue(
        self, manifest: Manifest, seed: bytes, circuits: dict[str, bytes], *, own_seed: bool
    ) -> None:
        """Take up the unfinished run here if it is this one, but for what is drawn afresh."""
        same_run = self.unfinished and self._was_begun_as(manifest)
        if same_run and (not own_seed or seed == self.read_seed()):
            log.warning("continuing the unfinished run in %s", self.path)
        else:
            self.start(manifest, seed, circuits)

    def _was_begun_as(self, asked: Manifest) -> bool:
        ignored = list(_INCIDENTAL_FIELDS)
        if legacy.same_origin(self.manifest, asked.origin):
            ignored.append("origin")
        if not asked.seeded:
            ignored.append("simulation_seed")
        as_stored = {name: getattr(self.manifest, name) for name in ignored}
        return replace(asked, **as_stored) == self.manifest

    @cached_property
    def manifest(self) -> Manifest:
        if not self.has(MANIFEST):
            cause = f"it has no {MANIFEST}" if self.path.exists() else "it does not exist"
            raise InputError(f"{self.path} is not a run folder: {cause}")
        fields = self.read_json(MANIFEST)
        version = fields.get("format_version")
        if fields.get("format") != FORMAT or not isinstance(version, int) or version < 1:
            raise DamagedError(self.path / MANIFEST, "it does not name a run format")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has the newer format version {version}, and this release reads up "
                f"to {FORMAT_VERSION}; upgrade qndm-qrng"
            )
        with self._blaming(MANIFEST):
            manifest = legacy.upgrade(from_json(Manifest, fields))
            design = design_from_json(manifest.design)
            check_lambdas(design, manifest.lambdas)
            if manifest.shots is not None or manifest.ibm is not None:
                manifest.check_against(_plan_of(manifest, design))
        return manifest

    @cached_property
    def design(self) -> Design:
        return design_from_json(self.manifest.design)

    @cached_property
    def plan(self) -> Plan:
        """For a run that this package sampled or submitted."""
        return _plan_of(self.manifest, self.design)

    def record(self) -> ShotRecord:
        """Blocks are read when they are needed, by which time the working directory may differ."""
        manifest, here = self.manifest, RunFolder(self.path.absolute())
        numbers = manifest.block_numbers
        read = partial(here.read_own_block, self.digest(MANIFEST), numbers)
        blocks = LazyBlocks(len(numbers), read)
        record = ShotRecord(self.design, manifest.lambdas, blocks, manifest.origin)
        record.family = manifest.family or self._name_as_root()
        record.folders = (str(self.path.resolve()), *manifest.sources)
        return record

    def _name_as_root(self) -> str:
        """The same whenever this folder is opened, and another for a run that takes its place."""
        written = (self.path / MANIFEST).stat().st_mtime_ns
        facts = (str(self.path.resolve()), written, self.digest(MANIFEST))
        return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]

    def read_own_block(self, manifest_digest: str, numbers: Sequence[int], index: int) -> Block:
        """Block ``numbers[index]``, if the folder's manifest still has this hash."""
        if not self.has(MANIFEST) or self.digest(MANIFEST) != manifest_digest:
            raise ReplacedError(self.path)
        return self.read_block(numbers[index])

    def read(self, name: str, limit: int = _MAX_TEXT_BYTES) -> bytes:
        if not self.has(name):
            raise DamagedError(self.path / name, "it is missing")
        return read_limited(self.path / name, limit, "the file")

    def read_json(self, name: str) -> Json:
        try:
            value = json.loads(self.read(name))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise DamagedError(self.path / name, "it is not valid JSON") from error
        if not isinstance(value, dict):
            raise DamagedError(self.path / name, "it is not a JSON object")
        return value

    def read_as(self, kind: type[T], name: str) -> T:
        fields = self.read_json(name)
        with self._blaming(name):
            return from_json(kind, fields)

    @contextmanager
    def _blaming(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise DamagedError(self.path / name, error) from error

    def read_seed(self) -> bytes:
        seed = self.read(SEED)
        if hashlib.sha256(seed).hexdigest() != self.manifest.extractor_seed_sha256:
            raise DamagedError(self.path / SEED, f"its hash is not the one in {MANIFEST}")
        return seed

    def write_block(self, index: int, block: Block) -> None:
        (self.path / "shots").mkdir(mode=0o700, exist_ok=True)
        write_atomic(self.path / block_name(index), block.to_bytes())

    def read_block(self, index: int) -> Block:
        data = self.read(block_name(index), MAX_BLOCK_BYTES)
        try:
            block = Block.from_bytes(data, self.design, self.manifest.lambdas)
            block.check_shots(self.manifest.origin.copy_count)
        except ValueError as error:
            raise DamagedError(self.path / block_name(index), error) from error
        if self.manifest.shots is not None:
            planned = self.plan.lambdas * self.plan.block_shots(index)
            if len(block) != planned:
                cause = f"it has {len(block):,} rounds, and {MANIFEST} plans {planned:,}"
                raise DamagedError(self.path / block_name(index), cause)
        return block

    def inputs(self) -> list[str]:
        """The files from which the certificate and the bits follow."""
        return [MANIFEST, SEED, *map(block_name, self.manifest.block_numbers)]

    def has_all_inputs(self) -> bool:
        return all(self.has(name) for name in self.inputs())

    def seal(self) -> None:
        """Hash every file, and so mark the run as finished."""
        others = filter(self.has, (CIRCUIT, CIRCUIT_QPY, JOBS, CERTIFICATE, BITS, REPORT))
        names = [*self.inputs(), *others]
        lines = "".join(f"{self.digest(name)}  {name}\n" for name in names)
        write_atomic(self.path / HASHES, lines.encode())

    def digest(self, name: str) -> str:
        with naming(self.path / name), (self.path / name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def fingerprint(self) -> str | None:
        """What tells this finished run from any other that takes its place."""
        return self.digest(HASHES) if self.finished else None

    def damage(self, names: Sequence[str] | None = None) -> list[DamagedError]:
        """What has changed since the run finished, in these files or by default in all."""
        inputs = self.inputs()
        if not self.finished:
            raise InputError(f"{self.path} is not finished; {self.how_to_continue()}")
        lines = map(_HASH_LINE.fullmatch, self.read(HASHES).decode(errors="replace").splitlines())
        stored = {line[2]: line[1] for line in lines if line}
        if names is None:
            names = list(dict.fromkeys([*inputs, CERTIFICATE, *stored]))
        found = []
        for name in names:
            if name not in stored:
                found.append(DamagedError(self.path / HASHES, f"it does not list {name}"))
            elif not self.has(name):
                found.append(DamagedError(self.path / name, "it is missing"))
            elif self.digest(name) != stored[name]:
                found.append(DamagedError(self.path / name, "its SHA-256 hash has changed"))
        return found

    def check_intact(self, names: Sequence[str] | None) -> None:
        damage = self.damage(names)
        if damage:
            raise damage[0]


def _plan_of(manifest: Manifest, design: Design) -> Plan:
    return Plan(design, manifest.lambdas, manifest.shots or 0, manifest.origin.copy_count)


def _stamped(manifest: Manifest) -> Manifest:
    created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    return replace(manifest, created=created, versions=_versions())


def _naming_seed(manifest: Manifest, seed: bytes) -> Manifest:
    return replace(manifest, extractor_seed_sha256=hashlib.sha256(seed).hexdigest())


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "qndm-qrng": __version__}
    for name in ("numpy", "scipy", "qiskit", "qiskit-aer", "qiskit-ibm-runtime"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions

"""Starting a run folder, or taking up the unfinished run that it holds."""

import hashlib
import platform
import time
from contextlib import suppress
from dataclasses import replace
from importlib import metadata

from qndm_qrng._common import log
from qndm_qrng._files import PARTIAL, write_atomic
from qndm_qrng._version import __version__
from qndm_qrng.errors import InputError
from qndm_qrng.pipeline.advice import ended_for_good, how_to_continue
from qndm_qrng.records import legacy
from qndm_qrng.records.folder import (
    CIRCUIT,
    CIRCUIT_QPY,
    LOCK,
    MANIFEST,
    SEED,
    SOFT_LOCK,
    RunFolder,
)
from qndm_qrng.records.manifest import Manifest

_WRITTEN_FIRST = {SEED, CIRCUIT, CIRCUIT_QPY}
# Fields of the manifest that may differ between two requests for one run.
_INCIDENTAL_FIELDS = (
    "format_version",
    "begun_in_version",
    "created",
    "versions",
    "extractor_seed_sha256",
    "family",
    "spent",
    "summed_error",
    "earlier_sources",
)


def check_unused(folder: RunFolder) -> None:
    """Refuse a path that holds more than a start that was cut short can leave."""
    if not folder.path.exists():
        return
    if folder.path.is_dir() and not folder.has(MANIFEST):
        names = {entry.name.removesuffix(PARTIAL) for entry in folder.path.iterdir()}
        if not names or (LOCK in names and names <= {LOCK, SOFT_LOCK, MANIFEST, *_WRITTEN_FIRST}):
            return
    advice = ""
    if folder.unfinished:
        advice = f"{':' if ended_for_good(folder) else ', or'} {how_to_continue(folder)}"
    raise InputError(f"the output folder {folder.path} is already in use; choose another{advice}")


def start(
    folder: RunFolder, manifest: Manifest, seed: bytes | None, circuits: dict[str, bytes]
) -> None:
    """A run on an apparatus has no seed yet. `add_seed` follows its last round."""
    check_unused(folder)
    for left_by_another_start in _WRITTEN_FIRST:
        (folder.path / left_by_another_start).unlink(missing_ok=True)
    for name, data in circuits.items():
        write_atomic(folder.path / name, data)
    created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    stamped = replace(manifest, created=created, versions=_versions())
    if seed is None:
        folder.write_manifest(stamped)
    else:
        add_seed(folder, stamped, seed)


def add_seed(folder: RunFolder, manifest: Manifest, seed: bytes) -> None:
    write_atomic(folder.path / SEED, seed)
    folder.write_manifest(replace(manifest, extractor_seed_sha256=hashlib.sha256(seed).hexdigest()))


def start_or_continue(
    folder: RunFolder, asked: Manifest, seed: bytes, circuits: dict[str, bytes], *, own_seed: bool
) -> None:
    """Take up the unfinished run here if it is this one, but for what is drawn afresh."""
    if holds_unfinished(folder, asked) and (not own_seed or seed == folder.read_seed()):
        log.warning("continuing the unfinished run in %s", folder.path)
    else:
        start(folder, asked, seed, circuits)


def holds_unfinished(folder: RunFolder, asked: Manifest) -> bool:
    if not folder.unfinished:
        return False
    begun, ignored = folder.manifest, list(_INCIDENTAL_FIELDS)
    if legacy.same_origin(begun, replace(asked.origin, interrupted=begun.origin.interrupted)):
        ignored.append("origin")
    if not asked.seeded:
        ignored.append("simulation_seed")
    return replace(asked, **{name: getattr(begun, name) for name in ignored}) == begun


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "qndm-qrng": __version__}
    for name in ("numpy", "scipy", "qiskit", "qiskit-aer", "qiskit-ibm-runtime"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions

"""The source of the shots that an unfinished run still lacks."""

from dataclasses import replace

from qiskit import qasm3

from qndm_qrng._common import log
from qndm_qrng.records import legacy
from qndm_qrng.records.folder import CIRCUIT, DamagedError, RunFolder
from qndm_qrng.records.manifest import Manifest
from qndm_qrng.records.origin import Origin
from qndm_qrng.sampling.chip import CircuitRequest
from qndm_qrng.sampling.sources import Sampling, Source, open_source
from qndm_qrng.sampling.stored_circuit import read_compiled


def same_apparatus(manifest: Manifest, origin: Origin) -> bool:
    """Whether shots of this origin can continue a run, once they come from the run's circuit."""
    begun = manifest.origin
    with_its_circuit = replace(
        origin,
        two_qubit_gates=begun.two_qubit_gates,
        depth=begun.depth,
        qubits=begun.qubits,
        rotations=begun.rotations,
    )
    return legacy.same_origin(manifest, with_its_circuit)


def as_begun(folder: RunFolder, source: Source, sampling: Sampling) -> Source:
    """``source``, with the folder's own circuit if today's compiler gives another."""
    manifest = folder.manifest
    if _compiler_changed(folder, source):
        stored = folder.read(CIRCUIT)
        try:
            compiled = read_compiled(stored, manifest.origin)
        except ValueError as error:
            raise DamagedError(folder.path / CIRCUIT, error) from error
        source = open_source(
            source.design, source.lambdas, sampling, CircuitRequest(compiled=compiled)
        )
    if manifest.summed_error not in {None, source.summed_error}:
        log.warning(
            "%s has other noise than the backend that began this run", source.origin.backend
        )
    return replace(source, origin=manifest.origin)


def _compiler_changed(folder: RunFolder, source: Source) -> bool:
    if folder.has(CIRCUIT):
        todays: str = qasm3.dumps(source.circuit)
        return folder.read(CIRCUIT) != todays.encode()
    return not legacy.same_origin(folder.manifest, source.origin)

"""Jobs on shots that already exist: analyse, verify, export."""

import hashlib
import io
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from qndm_qrng import _defaults
from qndm_qrng._common import Json, StrPath, as_path, log, one_of
from qndm_qrng._files import naming
from qndm_qrng.analysis.certifier import Certifier
from qndm_qrng.analysis.schedule import check_random
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.errors import InputError
from qndm_qrng.extraction.extractor import make_seed
from qndm_qrng.pipeline import conclude, ledger
from qndm_qrng.pipeline.request import admit, chosen_trust, describe_run, model_for
from qndm_qrng.pipeline.result import Result, certificate_of, open_run
from qndm_qrng.records import export as formats
from qndm_qrng.records import legacy
from qndm_qrng.records.csv_reader import read_csv
from qndm_qrng.records.folder import BITS, CERTIFICATE, MANIFEST, DamagedError, RunFolder
from qndm_qrng.records.manifest import Options
from qndm_qrng.records.record import ShotRecord, as_record, shots_of
from qndm_qrng.theory.named import DesignLike, load_design

_CHUNK = 2**20


def read_shots(path: StrPath, design: DesignLike | None = None) -> ShotRecord:
    """The shots in a run folder, or in a CSV file taken with ``design`` (by default paper)."""
    if not (path := as_path("the shots", path)).is_dir():
        return read_csv(path, load_design(design or _defaults.DESIGN))
    folder = RunFolder(path)
    folder.check_intact(folder.inputs())
    return _with_design(as_record(folder.shots()), design)


def _with_design(record: ShotRecord, design: DesignLike | None) -> ShotRecord:
    if design is not None and load_design(design) != record.design:
        raise InputError(
            f"these shots belong to the design {record.design.name}; the witness is fixed "
            "before the data, so they cannot be judged against another"
        )
    return record


def analyze(
    shots: StrPath | ShotRecord | Result,
    *,
    design: DesignLike | None = None,
    trust: str | None = None,
    epsilon: float | None = None,
    eta: float | None = None,
    extractor_seed: StrPath | None = None,
    out: StrPath | None = None,
    progress: bool = False,
    schedule: str | None = None,
) -> Result:
    """Certify and extract from a run folder, a CSV file, a `ShotRecord` or a `Result`.

    The arguments are those of `run`. What is left out is taken from the run folder, or else
    has the default. The source is never changed. Two analyses of the same shots give the
    same bits, or related ones: use the bits of one.

    For shots from elsewhere, ``schedule`` declares how their settings were chosen.
    """
    folder = None if out is None else RunFolder(out)
    if folder is not None and not folder.unfinished:
        folder.check_unused()
    spent = isinstance(shots, Result) and ledger.was_drawn_on(shots)
    if isinstance(shots, Result):
        shots = shots.folder or shots.record
    source = None
    if isinstance(shots, ShotRecord):
        found = shots_of(_with_design(shots, design))
    else:
        found = shots_of(read_shots(shots, design))
        source = RunFolder(shots) if as_path("the shots", shots).is_dir() else None
    copies = len(found.origin.layout)
    usual = source.manifest.analysis if source else Options(chosen_trust(_defaults.TRUST, copies))
    options = _overridden(usual, trust=trust, epsilon=epsilon, eta=eta, schedule=schedule)
    model = model_for(found.design, found.lambdas, options, copies)
    if options.schedule == "random" and not found.origin.random_schedule:
        if found.origin.sampler is not None:
            raise InputError("these shots were taken on a fixed schedule, so it is not random")
        check_random(found.batches, found.lambdas, copies)
    found = found.in_order_taken() if model.needs_order else found
    if source and extractor_seed is None:
        seed = source.read_seed()
    else:
        seed = make_seed(found.design, max(map(len, found.batches)), extractor_seed)
    admit(model, found.origin, extractor_seed)
    if source and source.has(BITS):
        log.warning(
            "these shots give the same bits as %s, or a part of them; use only one",
            source.path / BITS,
        )
    if folder is None:
        result = conclude.conclude_in_memory(found, model, seed, progress)
        if spent or (source and ledger.was_drawn_on(source)):
            ledger.spend_in_memory(result)
        return result

    # The manifest is the first file to count, so no kill can part the shots from this mark.
    manifest = replace(
        describe_run(model, len(found.batches), found.origin),
        source=str(source.path.resolve()) if source else None,
        spent=spent or (source is not None and ledger.was_drawn_on(source)),
    )
    with folder.locked(), conclude.resumable(folder):
        if source is None:  # Nothing would show that these are the shots it was begun with.
            folder.start(manifest, seed, {})
        else:
            folder.start_or_continue(manifest, seed, {}, own_seed=True)
        for index, batch in enumerate(found.batches):
            folder.write_batch(index, batch)
        return conclude.conclude_folder(folder, progress)


def _overridden(options: Options, **given: object) -> Options:
    changes: Json = {name: value for name, value in given.items() if value is not None}
    if "trust" in changes and not model_named(changes["trust"]).takes_eta:
        changes.setdefault("eta", 0.0)
    return replace(options, **changes)


def verify(path: StrPath, *, progress: bool = False) -> list[str]:
    """Recompute a run's certificate and bits from its shots. Returns the differences found."""
    folder = RunFolder(path)
    differences = [str(error) for error in folder.damage()]
    try:
        shots, stored = folder.shots(), folder.read_json(CERTIFICATE)
        tests = legacy.health_tests(folder.manifest, stored)
        certifier = Certifier(conclude.stored_model(folder), shots.origin, tests)
        verdict = conclude.judge(shots, certifier, progress)
        digest = hashlib.sha256()
        for chunk in conclude.extract(shots, verdict, folder.read_seed(), progress):
            digest.update(chunk)
    except DamagedError as error:
        return list(dict.fromkeys([*differences, str(error)]))
    fresh = legacy.as_stored(verdict.certificate, folder.manifest, stored)
    changed = [
        key
        for key in dict.fromkeys([*stored, *fresh])
        # An estimate near zero may differ by rounding; an epsilon near zero may not.
        if not _agree(stored.get(key, ...), fresh.get(key), 1e-12 * ("epsilon" not in key))
    ]
    if changed:
        differences.append(f"{CERTIFICATE} does not follow from the shots: {', '.join(changed)}")
    if not verdict.certificate.certified:
        if folder.has(BITS):
            differences.append(f"{BITS} exists, but the shots are not certified")
    elif not folder.has(BITS):
        differences.append(str(DamagedError(folder.path / BITS, "it is missing")))
    elif folder.digest(BITS) != digest.hexdigest():
        differences.append(f"{BITS} does not follow from the shots and {MANIFEST}")
    return list(dict.fromkeys(differences))


def _agree(stored: object, fresh: object, slack: float) -> bool:
    """Equal, but for the last digits of floats, which vary between machines."""
    if isinstance(stored, dict) and isinstance(fresh, dict):
        return stored.keys() == fresh.keys() and all(
            _agree(stored[k], fresh[k], slack) for k in stored
        )
    if isinstance(stored, list) and isinstance(fresh, list):
        return len(stored) == len(fresh) and all(
            _agree(*pair, slack) for pair in zip(stored, fresh, strict=True)
        )
    if isinstance(stored, float) and isinstance(fresh, float):
        return math.isclose(stored, fresh, rel_tol=1e-9, abs_tol=slack)
    return stored == fresh


def export(path: StrPath, file: BinaryIO, format: str = "csv") -> None:
    """Write a run folder's shots or bits to an open binary file.

    Args:
        path: The run folder.
        file: Where to write.
        format: ``"csv"`` (shots), ``"symbols"`` (one byte per round, for NIST's ea_non_iid),
            ``"bits"`` (raw, for ent, rngtest and dieharder -g 200) or ``"dieharder"`` (text).
    """
    format = one_of("format", format, _defaults.EXPORT_FORMATS)
    if not hasattr(file, "writelines") or isinstance(file, io.TextIOBase):
        raise InputError('file must be an open binary file, as from open(name, "wb")')
    result = open_run(path)
    certificate, shots = certificate_of(result), shots_of(result.record)
    notice = shots.origin.notice
    if format in {"csv", "symbols"}:
        chunks = (formats.as_csv if format == "csv" else formats.as_symbols)(shots)
    else:
        certificate.require_certified()
        RunFolder(path).check_intact([BITS])
        if ledger.was_drawn_on(RunFolder(path)):
            log.warning("these bits include those that were already drawn from %s", path)
        chunks = _chunks(RunFolder(path).path / BITS)
        if format == "dieharder":
            chunks = formats.as_dieharder(chunks, certificate.output_bits // 8, notice)
    if notice:
        log.warning("%s", notice)
    file.writelines(chunks)


def _chunks(path: Path) -> Iterator[bytes]:
    with naming(path), path.open("rb") as file:
        yield from iter(lambda: file.read(_CHUNK), b"")

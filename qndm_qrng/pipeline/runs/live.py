"""A run on a live apparatus: first every round, and only then the extractor seed."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from qndm_qrng._common import log
from qndm_qrng._progress import counting_rounds
from qndm_qrng._signals import tidy_endings
from qndm_qrng.errors import BackendError
from qndm_qrng.extraction.extractor import make_seed
from qndm_qrng.pipeline import advice, conclude, starting
from qndm_qrng.pipeline.request import Request, admit, describe_run
from qndm_qrng.pipeline.result import Result
from qndm_qrng.records import legacy
from qndm_qrng.records.folder import RunFolder
from qndm_qrng.records.manifest import Manifest
from qndm_qrng.records.plan import Plan
from qndm_qrng.records.record import ShotRecord
from qndm_qrng.sampling.apparatus import Apparatus, OpenBlock

_SHOW_EVERY = 0.2  # Seconds.
_STORE_EVERY = 2.0  # A kill loses the rounds of so many seconds at most.


def run_live(request: Request, apparatus: Apparatus, progress: bool) -> Result:
    plan, model = request.plan, request.model
    own_seed = None
    if request.extractor_seed is not None:  # Read now, so that a bad file costs no rounds.
        own_seed = make_seed(plan.design, plan.largest_block, request.extractor_seed)
    admit(model, apparatus.origin, request.extractor_seed)

    def final_seed() -> bytes:
        return own_seed or make_seed(plan.design, plan.largest_block, None)

    if request.out is None:
        record = _take_in_memory(apparatus, plan, progress)
        return conclude.conclude_in_memory(record, model, final_seed(), progress)

    as_given = RunFolder(request.out).path
    folder = RunFolder(as_given.absolute())  # A driver may change the working directory.
    if not folder.unfinished:
        starting.check_unused(folder)  # Before the lock, which would leave a file in it.
    manifest = replace(describe_run(model, plan.block_count, apparatus.origin), shots=plan.shots)
    with folder.locked(), advice.resumable(folder):
        _start_or_continue(folder, manifest, own_seed)
        if advice.awaits_seed(folder):
            _take_into(folder, apparatus, progress)
            starting.add_seed(folder, folder.manifest, final_seed())
        result = conclude.conclude_folder(folder, progress)
    if as_given.absolute() == folder.path:
        result.folder = as_given
    return result


def _start_or_continue(folder: RunFolder, asked: Manifest, own_seed: bytes | None) -> None:
    """Any other use of the folder is refused, and so is a run that has ended for good."""
    if not starting.holds_unfinished(folder, asked) or advice.ended_for_good(folder):
        starting.start(folder, asked, None, {})
    elif advice.awaits_seed(folder):
        # Marked before the next round, since a kill leaves no mark of its own.
        begun = legacy.in_todays_format(folder.manifest)
        folder.write_manifest(replace(begun, origin=replace(begun.origin, interrupted=True)))
    elif own_seed not in (None, folder.read_seed()):
        starting.check_unused(folder)


def _take_in_memory(apparatus: Apparatus, plan: Plan, progress: bool) -> ShotRecord:
    blocks = []
    with counting_rounds(0, plan.lambdas * plan.shots, shown=progress) as show:
        for index in range(plan.block_count):
            block = OpenBlock()
            try:
                for _ in _now_and_then(apparatus.fill(block, plan.block_shots(index))):
                    show(apparatus.rounds_taken)
            except (BackendError, KeyboardInterrupt) as error:
                error.add_note("the rounds so far are lost; with out, a folder would keep them")
                raise
            blocks.append(block.as_block())
    return ShotRecord(plan.design, plan.lambdas, blocks, apparatus.origin)


def _take_into(folder: RunFolder, apparatus: Apparatus, progress: bool) -> None:
    """The rounds that the folder lacks. However that ends, it keeps those that were taken."""
    plan = folder.plan
    whole, begun = folder.blocks_so_far()
    block = OpenBlock(begun)
    apparatus.rounds_taken = sum(map(len, whole)) + len(block)
    if folder.manifest.origin.interrupted:
        log.warning("continuing %s from round %s", folder.path, f"{apparatus.rounds_taken + 1:,}")
    with counting_rounds(apparatus.rounds_taken, plan.lambdas * plan.shots, shown=progress) as show:
        for index in range(len(whole), plan.block_count):
            store = partial(_store_begun, folder, index, block)
            with tidy_endings(store):
                try:
                    _fill(apparatus, block, plan.block_shots(index), show, store)
                    folder.write_block(index, block.as_block())
                except BaseException:
                    store()
                    raise
            block = OpenBlock()


def _fill(
    apparatus: Apparatus,
    block: OpenBlock,
    shots: int,
    show: Callable[[int], None],
    store: Callable[[], None],
) -> None:
    stored_at = time.monotonic()
    for now in _now_and_then(apparatus.fill(block, shots)):
        show(apparatus.rounds_taken)
        if now - stored_at >= _STORE_EVERY:
            store()
            stored_at = now


def _store_begun(folder: RunFolder, index: int, block: OpenBlock) -> None:
    if len(block) > 0:
        folder.write_block(index, block.as_block(), begun=True)


def _now_and_then(calls: Iterator[None]) -> Iterator[float]:
    """Make all the calls. Give the time between them, a few times a second, and at the end."""
    due = time.monotonic() + _SHOW_EVERY
    for _ in calls:
        if (now := time.monotonic()) >= due:
            yield now
            due = now + _SHOW_EVERY
    yield time.monotonic()

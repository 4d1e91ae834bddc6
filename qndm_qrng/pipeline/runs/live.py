"""A run on a live apparatus: first every round, and only then the extractor seed."""

from dataclasses import replace

from qndm_qrng._progress import track
from qndm_qrng.extraction.extractor import make_seed
from qndm_qrng.pipeline import advice, conclude, starting
from qndm_qrng.pipeline.request import Request, admit, describe_run
from qndm_qrng.pipeline.result import Result
from qndm_qrng.records.folder import RunFolder
from qndm_qrng.records.record import ShotRecord
from qndm_qrng.sampling.apparatus import Apparatus, RoundFunction


def run_live(request: Request, perform: RoundFunction, progress: bool) -> Result:
    plan, model = request.plan, request.model
    apparatus = Apparatus(perform, plan.design, plan.lambdas, model.schedule)
    own_seed = None
    if request.extractor_seed is not None:  # Read now, so that a bad file costs no rounds.
        own_seed = make_seed(plan.design, plan.largest_block, request.extractor_seed)
    admit(model, apparatus.origin, request.extractor_seed)

    indices = track(range(plan.block_count), plan.block_count, "Sampling", "block", shown=progress)
    blocks = (apparatus.block(plan.block_shots(index)) for index in indices)

    def final_seed() -> bytes:
        return own_seed or make_seed(plan.design, plan.largest_block, None)

    if request.out is None:
        record = ShotRecord(plan.design, plan.lambdas, list(blocks), apparatus.origin)
        return conclude.conclude_in_memory(record, model, final_seed(), progress)

    folder = RunFolder(request.out)
    starting.check_unused(folder)  # Before the lock, which would leave a file in it.
    manifest = replace(describe_run(model, plan.block_count, apparatus.origin), shots=plan.shots)
    with folder.locked(), advice.resumable(folder):
        starting.start(folder, manifest, None, {})
        for index, block in enumerate(blocks):
            folder.write_block(index, block)
        starting.add_seed(folder, folder.manifest, final_seed())
        return conclude.conclude_folder(folder, progress)

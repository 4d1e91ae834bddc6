"""Sampling a run, and taking one up again after it was stopped."""

from contextlib import closing
from dataclasses import replace
from functools import partial

from qiskit import qasm3
from qiskit_aer.noise import NoiseModel

from qndm_qrng import _defaults
from qndm_qrng._common import StrPath
from qndm_qrng._parallel import map_ahead
from qndm_qrng.analysis.defaults import resolve
from qndm_qrng.analysis.forecast import least_kept
from qndm_qrng.analysis.trust.base import TrustModel
from qndm_qrng.errors import InputError
from qndm_qrng.extraction.extractor import make_seed
from qndm_qrng.pipeline import advice, conclude, starting
from qndm_qrng.pipeline.ibm.collecting import collect
from qndm_qrng.pipeline.ibm.compiling import Submission
from qndm_qrng.pipeline.ibm.submitting import send
from qndm_qrng.pipeline.request import Request, admit, describe_run
from qndm_qrng.pipeline.result import Result, reopen
from qndm_qrng.pipeline.runs.continuing import as_begun, same_apparatus
from qndm_qrng.pipeline.runs.live import run_live
from qndm_qrng.records.block import Block
from qndm_qrng.records.folder import CIRCUIT, MANIFEST, RunFolder, block_name
from qndm_qrng.records.plan import Plan
from qndm_qrng.records.record import ShotRecord
from qndm_qrng.sampling.apparatus import RoundFunction
from qndm_qrng.sampling.backends import BackendLike, is_remote
from qndm_qrng.sampling.chip import CircuitRequest
from qndm_qrng.sampling.sources import SamplerLike, Sampling, Source, open_source
from qndm_qrng.theory.named import DesignLike

MAX_ROUNDS_IN_MEMORY = 10**9


def run(
    design: DesignLike | None = None,
    *,
    lambdas: int | None = None,
    shots: int | None = None,
    backend: BackendLike = _defaults.BACKEND,
    sampler: SamplerLike = _defaults.SAMPLER,
    noise: NoiseModel | None = None,
    trust: str | None = None,
    epsilon: float = _defaults.EPSILON,
    eta: float = 0.0,
    seed: int | None = None,
    extractor_seed: StrPath | None = None,
    out: StrPath | None = None,
    progress: bool = False,
    copies: int | str = 1,
    schedule: str | None = None,
    max_shots: int | None = None,
    apparatus: RoundFunction | None = None,
    batch: int | None = None,
) -> Result:
    """Sample, certify and extract. A run that fails its tests returns a result with no bits.

    Args:
        design: A `Design`, its name or its file; by default that of the trust model.
        lambdas: L, the number of coupling strengths; by default 30, or what the design or the
            schedule needs.
        shots: K, the rounds at each lambda, both bases together. By default 10,000, or more if
            ``"spot-check"`` needs that for the witness.
        backend: ``"aer"`` or ``"aer_simulator"``, a fake such as ``"fake_fez"``, or a Qiskit
            ``BackendV2``. An IBM backend means `submit` and then `collect`, waiting.
        sampler: ``"shots"`` takes each shot in Aer, and ``"fast"`` draws them from Aer's exact
            probabilities. Or pass a ``BaseSamplerV2`` that runs on ``backend``.
        noise: An Aer noise model, for the backend ``"aer"``.
        trust: ``"paper"``, ``"iid"``, ``"hardware"``, ``"source-independent"``,
            ``"semi-device-independent"`` or ``"quantum-adversary"``. The default is the first, or
            ``"hardware"`` with several copies. Under ``"quantum-adversary"`` the design defaults to
            ``"fringe"``, and the schedule to ``"spot-check"``.
        epsilon: The total error of the output.
        eta: For ``"source-independent"``: the chance that the device misbehaves in a round.
        seed: Repeats a simulation, bits included.
        extractor_seed: A file of uniform bytes to hash with, in place of the system's.
        out: The run folder. Without one the run stays in memory. If it holds the same run,
            unfinished, that run is continued.
        progress: Show a progress bar on standard error.
        copies: Copies of the circuit side by side on the chip, or ``"max"``. They share K.
        schedule: ``"fixed"`` (default), or ``"random"``: a fresh setting for each
            round. ``"spot-check"`` draws them too, but nearly always pi/4, with L = 24.
            With an apparatus, ``"semi-device-independent"`` defaults to ``"random"``.
        max_shots: For your own sampler: the most shots that it takes in one call.
        apparatus: A function that performs one round, in place of a backend. It gets lambda in
            radians and ``"X"`` or ``"Y"``, and returns ``(d1, beta)``, with beta None for leakage
            or no detection. If it fails, ``out`` keeps every round so far, and under a model that
            trusts the device the same call continues the run.
        batch: The most rounds that ``apparatus`` takes in one call, on the fixed schedule. It then
            also gets the number of rounds, and returns two sequences of that length.

    Returns:
        The `Result`. If the run is refused, its certificate gives the reasons.

    Raises:
        InputError: An argument is wrong, or ``out`` holds another run.
        BackendError: The simulator, the service or the apparatus failed.

    Examples:
        >>> import qndm_qrng as qq
        >>> result = qq.run(lambdas=9, shots=2000, seed=1)
        >>> result.certified, result.certificate["rounds"]
        (True, 18000)
        >>> qq.run("classical", lambdas=9, shots=2000, seed=1).certified  # No interference.
        False
    """
    choices = resolve(
        design,
        lambdas,
        trust=trust,
        epsilon=epsilon,
        eta=eta,
        schedule=schedule,
        copies=copies,
        live=apparatus is not None,
    )
    request = Request(choices, shots, copies, extractor_seed, out)
    sampling = Sampling(
        backend, sampler, noise, seed, choices.options.schedule, max_shots, apparatus, batch
    )
    if apparatus is not None:
        live = sampling.open_apparatus(choices.design, request.plan.lambdas, copies)
        _check_fits_in_memory(request)
        return run_live(request, live, progress)
    if is_remote(backend) and isinstance(sampler, str):
        sampling.refuse_simulation()
        sent = send(request, Submission(backend))
        account = getattr(backend, "service", None)
        return collect(sent["folder"], wait=True, account=account, progress=progress)
    return _sample(request, sampling, progress)


def _check_fits_in_memory(request: Request) -> None:
    if request.out is None and request.plan.lambdas * request.plan.shots > MAX_ROUNDS_IN_MEMORY:
        raise InputError(f"a run of more than {MAX_ROUNDS_IN_MEMORY:,} rounds needs out, a folder")


def _sample(request: Request, sampling: Sampling, progress: bool) -> Result:
    plan, model = request.plan, request.model
    folder = None if request.out is None else RunFolder(request.out)
    _check_fits_in_memory(request)
    if folder is not None and not folder.unfinished:
        starting.check_unused(folder)
    source = open_source(plan.design, plan.lambdas, sampling, _circuit_request(request, folder))
    simulation_seed = sampling.simulation_seed()
    plan = replace(plan, copies=source.origin.copy_count)
    seeded = sampling.seed is not None
    extractor_seed = make_seed(
        plan.design, plan.largest_block, request.extractor_seed, simulation_seed if seeded else None
    )
    admit(model, source.origin, request.extractor_seed)
    if folder is None:
        return _run_in_memory(plan, model, source, simulation_seed, extractor_seed, progress)

    origin = source.origin
    if folder.unfinished and same_apparatus(folder.manifest, origin):
        origin = folder.manifest.origin
    manifest = replace(
        describe_run(model, plan.block_count, origin),
        shots=plan.shots,
        simulation_seed=str(simulation_seed) if isinstance(sampling.sampler, str) else None,
        seeded=seeded,
        noise_sha256=source.noise_fingerprint,
        summed_error=source.summed_error,
    )
    circuits = {CIRCUIT: qasm3.dumps(source.circuit).encode()}
    with folder.locked(), advice.resumable(folder):
        own_seed = request.extractor_seed is not None
        starting.start_or_continue(folder, manifest, extractor_seed, circuits, own_seed=own_seed)
        return _run_in_folder(folder, as_begun(folder, source, sampling), progress)


def _circuit_request(request: Request, folder: RunFolder | None) -> CircuitRequest:
    if folder is not None and folder.unfinished:
        begun = folder.manifest.origin
        if begun.copies and request.copies in {"max", begun.copy_count}:
            # The calibration may have changed since, and the copies must stay where they are.
            return CircuitRequest(begun.copies)
    model = request.model
    return CircuitRequest(
        request.copies, partial(least_kept, model, request.plan.shots), model.guards_coupling
    )


def resume(path: StrPath, *, progress: bool = False) -> Result:
    """Finish a simulated run that was killed, interrupted or stopped by a full disk.

    It ends with the bits that it would have had. A run with your own sampler, backend object
    or noise model, or on an apparatus, is continued by calling `run` again with the same arguments.

    Args:
        path: The run folder. If it is finished already, it is only opened.
        progress: Show a progress bar on standard error.

    Returns:
        The `Result`.

    Raises:
        InputError: The folder is damaged or in use, or does not say how to get its missing
            shots. The message says how to continue it.
        BackendError: The simulator failed.

    Examples:
        >>> import qndm_qrng as qq
        >>> first = qq.run(lambdas=9, shots=2000, out="runs/long")  # Suppose that this is stopped.
        >>> qq.resume("runs/long").bits == first.bits
        True
    """
    folder = RunFolder(path)
    manifest, origin = folder.manifest, folder.manifest.origin
    with folder.locked(), advice.resumable(folder):
        if folder.finished:
            return reopen(folder)
        if advice.awaits_seed(folder):
            raise InputError(f"{path} cannot be resumed: {advice.how_to_continue(folder)}")
        if manifest.ibm:
            raise InputError(f"{path} was sent to IBM; {advice.how_to_continue(folder)}")
        if folder.has_all_inputs():
            return conclude.conclude_folder(folder, progress)
        if manifest.shots is None and manifest.source is None:
            raise InputError(f"{path} lacks some of its shots; analyse them into a new folder")
        if advice.needs_its_noise_model(folder):
            raise InputError(
                f"{path} does not hold its noise model; {advice.how_to_continue(folder)}"
            )
        if manifest.simulation_seed is None:
            raise InputError(
                f"{path} alone cannot say how to get the missing shots; repeat the call or "
                "command that began it"
            )
        sampling = Sampling(origin.backend, origin.sampler, schedule=manifest.analysis.schedule)
        wanted = CircuitRequest(
            origin.copies, guarded=conclude.stored_model(folder).guards_coupling
        )
        source = open_source(folder.design, manifest.lambdas, sampling, wanted)
        if not same_apparatus(manifest, source.origin):
            raise InputError(
                f"{path} was begun with another {origin.backend} than today's; install the library "
                f"versions named in its {MANIFEST}, or start a new run"
            )
        return _run_in_folder(folder, as_begun(folder, source, sampling), progress)


def _run_in_memory(
    plan: Plan,
    model: TrustModel,
    source: Source,
    simulation_seed: int,
    extractor_seed: bytes,
    progress: bool,
) -> Result:
    # Empty places, filled as the blocks are judged. Only the extraction reads them back.
    blocks: list[Block] = [None] * plan.block_count  # type: ignore[list-item]

    def sample(index: int) -> Block:
        blocks[index] = source.block(plan.block_shots(index), simulation_seed, index)
        return blocks[index]

    record = ShotRecord(plan.design, plan.lambdas, blocks, source.origin)
    with closing(map_ahead(sample, range(plan.block_count), workers=1)) as arriving:
        return conclude.conclude_in_memory(record, model, extractor_seed, progress, arriving)


def _run_in_folder(folder: RunFolder, source: Source, progress: bool) -> Result:
    plan = folder.plan
    simulation_seed = int(folder.manifest.simulation_seed or 0)  # A user's sampler has none.
    if folder.has(block_name(0)):
        folder.read_block(0)  # A plan that contradicts the stored shots is refused before any work.

    def sample(index: int) -> Block:
        if folder.has(block_name(index)):
            return folder.read_block(index)
        block = source.block(plan.block_shots(index), simulation_seed, index)
        folder.write_block(index, block)
        return block

    with closing(map_ahead(sample, range(plan.block_count), workers=1)) as arriving:
        return conclude.conclude_folder(folder, progress, arriving)

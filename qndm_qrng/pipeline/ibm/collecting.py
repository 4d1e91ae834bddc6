"""A submitted run: fetching and finishing it, paying again for what failed, or cancelling it."""

import io
import itertools
import time
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit, qpy

from qndm_qrng._common import StrPath, log
from qndm_qrng.errors import BackendError, InputError, JobsPendingError, PartsMissingError
from qndm_qrng.ibm import cost, sending, transport
from qndm_qrng.ibm.client import Client, ServiceError
from qndm_qrng.ibm.fetching import fetch
from qndm_qrng.ibm.jobs import Jobs, is_stored
from qndm_qrng.ibm.parts import COLLECTED, PENDING, TOO_LONG, UNDECODED, UNKNOWN, Part
from qndm_qrng.ibm.quota import check_quota
from qndm_qrng.pipeline import conclude
from qndm_qrng.pipeline.ibm.quote import forecast
from qndm_qrng.pipeline.result import Result, reopen
from qndm_qrng.records import legacy
from qndm_qrng.records.folder import CIRCUIT_QPY, DamagedError, RunFolder
from qndm_qrng.records.manifest import IbmDetails


def collect(
    path: StrPath,
    *,
    wait: bool = False,
    resubmit: bool = False,
    max_qpu_seconds: float | None = None,
    account: Any = None,
    progress: bool = False,
    force: bool = False,
    partial: bool = False,
) -> Result:
    """Fetch the jobs of a submitted run and, once all are in, certify and extract.

    It is safe to repeat, at any time and in several processes at once.

    Args:
        path: The run folder that `submit` wrote.
        wait: Wait for queued jobs. Otherwise they raise `JobsPendingError`.
        resubmit: Pay to send again the parts that failed, were cancelled or were never sent.
        max_qpu_seconds: The cap for that; by default their share of the run's cap. A job that
            ran too long needs a higher one.
        account: As for `submit`; by default the account that submitted.
        progress: Show a progress bar on standard error.
        force: Resubmit even though the calibration says that the run will fail, and replace
            a result that cannot be decoded. With ``partial``, finish even if IBM fails.
        partial: Store what has finished, cancel the rest, and finish the run without it. The
            missing parts can never be added.

    Returns:
        The `Result`. If the run is refused, its certificate gives the reasons.

    Raises:
        JobsPendingError: Jobs are still queued or running, and ``wait`` is false.
        BackendError: IBM's service failed, or some parts have to be sent again.
        InputError: The folder holds no submitted run, or the arguments conflict.

    Examples:
        >>> import qndm_qrng as qq
        >>> sent = qq.submit(lambdas=9, shots=2000, out="runs/ibm")  # This spends QPU time.
        >>> qq.collect("runs/ibm", wait=True).certificate["rounds"]
        18000
    """
    folder, cap = RunFolder(path), cost.checked_cap(max_qpu_seconds)
    details = _details(folder, "collect")
    if partial and (wait or resubmit):
        raise InputError("--partial gives up the missing parts, so it cannot wait or resubmit")
    client = None
    pauses = itertools.chain(transport.PAUSES, itertools.repeat(transport.PAUSES[-1]))
    last_state = ""
    with conclude.resumable(folder):
        while True:
            least_pause = 0.0
            try:
                with folder.locked(wait=True):
                    folder = RunFolder(path)  # Another process may have made the run partial.
                    if partial and not _is_closed(folder):
                        _give_up_the_rest(folder, details, account, force)
                    if _is_closed(folder):
                        return _finish(folder, progress, resubmit)
                    if client is None:
                        client = Client(account or details.account, details.instance)
                    jobs = Jobs(folder, details, client)
                    jobs.refresh()
                    fetch(jobs)
                    if resubmit:
                        order = _checked_order(jobs, cap, force)
                        resubmit = False  # Whatever fails from here on, one request pays once.
                        if order is not None:
                            sending.send(jobs, *order)
                            jobs.refresh()
                            fetch(jobs)
                if all(part.state == COLLECTED for part in jobs.parts):
                    continue  # The next turn finishes the run, under the lock.
                state = _waiting_for(jobs, wait)
            except ServiceError as error:
                if not (wait and error.temporary):
                    raise
                state, least_pause = str(error), error.retry_after
            if state != last_state:
                log.warning("waiting (it is safe to stop and collect later): %s", state)
            time.sleep(max(next(pauses), least_pause))
            last_state = state


def cancel(path: StrPath, *, account: Any = None) -> list[str]:
    """Cancel the jobs of a submitted run that are queued or running.

    Finished jobs are left for `collect`, which can also send the others again.

    Args:
        path: The run folder that `submit` wrote.
        account: As for `submit`; by default the account that submitted.

    Returns:
        The ids of the jobs that were cancelled.

    Raises:
        InputError: The folder holds no submitted run.
        BackendError: IBM's service failed.

    Examples:
        >>> import qndm_qrng as qq
        >>> sent = qq.submit(lambdas=9, shots=2000, out="runs/ibm")  # This spends QPU time.
        >>> qq.cancel("runs/ibm") == sent["job_ids"]
        True
    """
    folder = RunFolder(path)
    details = _details(folder, "cancel")
    with folder.locked(wait=True):
        jobs = Jobs(folder, details, Client(account or details.account, details.instance))
        jobs.refresh()
        return _cancel_all(jobs)


def _cancel_all(jobs: Jobs) -> list[str]:
    cancelled = jobs.stop(UNKNOWN, *PENDING)
    sending.await_lost_replies(jobs)
    cancelled += jobs.stop(UNKNOWN, *PENDING)
    jobs.refresh()
    return cancelled


def _is_closed(folder: RunFolder) -> bool:
    """Whether the run takes no more shots."""
    return folder.finished or folder.manifest.origin.partial or folder.has_all_inputs()


def _finish(folder: RunFolder, progress: bool, resubmit: bool) -> Result:
    if resubmit and folder.manifest.origin.partial:
        raise InputError(
            f"the missing parts of {folder.path} were given up for good with --partial, so "
            "nothing was sent; collect it without --resubmit, and submit a new run for more bits"
        )
    return reopen(folder) if folder.finished else conclude.conclude_folder(folder, progress)


def _give_up_the_rest(folder: RunFolder, details: IbmDetails, account: Any, force: bool) -> None:
    """Nothing is cancelled unless a part is stored, and nothing given up while it may be billed."""
    folder.read_seed()  # Damage must show while the run can still be completed.
    try:
        jobs = Jobs(folder, details, Client(account or details.account, details.instance))
        jobs.refresh()
        try:
            fetch(jobs)
        except BackendError:
            if not force:  # With it, the other jobs are still cancelled.
                raise
        if not any(is_stored(folder, part) for part in details.parts):
            raise PartsMissingError(
                "no part is stored, so there is nothing to finish with, and the run stays open: "
                f"{jobs.describe()}"
            )
        for job_id in _cancel_all(jobs):
            log.warning("cancelled job %s", job_id)
        fetch(jobs)  # A job may have ended before it could be cancelled.
    except BackendError as error:
        if not any(is_stored(folder, part) for part in details.parts):
            raise
        if not force:
            error.add_note("nothing was given up; to finish all the same, add --force")
            raise
        log.warning("%s; finishing all the same, so a job may still run and be billed", error)
    give_up_missing_parts(folder)


def give_up_missing_parts(folder: RunFolder) -> None:
    """Make the stored parts the whole run. One write decides it, so a kill cannot split it.

    An older folder becomes one of today's format, or its own release would still complete it.
    """
    manifest, details = folder.manifest, folder.manifest.ibm
    if details is None or folder.has_all_inputs():
        return
    missing = [place for place, part in enumerate(details.parts) if not is_stored(folder, part)]
    shortened = replace(
        legacy.in_todays_format(manifest),
        origin=replace(manifest.origin, partial=True),
        ibm=replace(details, given_up=tuple(missing)),
    )
    shortened.check_against(folder.plan)
    folder.rewrite_manifest(shortened)


def _details(folder: RunFolder, verb: str) -> IbmDetails:
    if folder.manifest.ibm is None:
        raise InputError(f"{folder.path} was not submitted to IBM, so there is nothing to {verb}")
    return folder.manifest.ibm


def _waiting_for(jobs: Jobs, wait: bool) -> str:
    """The state of the jobs, if there is a reason to wait. Otherwise it raises."""
    state = jobs.describe()
    missing = [part for part in jobs.parts if part.state != COLLECTED]
    failed = [part for part in missing if part.needs_sending]
    nothing_to_wait_for = len(failed) == len(missing)
    if nothing_to_wait_for or (failed and not wait):
        raise PartsMissingError("; ".join([state, *_ways_on(jobs, failed)]))
    if not wait:
        raise JobsPendingError(f"{state}; try later, or wait with: {jobs.command('--wait')}")
    return state


def _ways_on(jobs: Jobs, failed: list[Part]) -> list[str]:
    ways = []
    if any(part.state == UNDECODED for part in failed):
        ways.append(
            "a reply that was not decoded is kept in the folder and may hold the shots, so "
            "upgrade qndm-qrng and collect again"
        )
    if any(part.state != UNDECODED for part in failed):
        flags = "--resubmit"
        if any(part.state == TOO_LONG for part in failed):
            flags += " --max-qpu-seconds HIGHER"
        ways.append(
            f"finished parts are kept, and only the others are paid for by: {jobs.command(flags)}"
        )
    return ways + _offer_of_partial(jobs)


def _offer_of_partial(jobs: Jobs) -> list[str]:
    if not any(part.state == COLLECTED for part in jobs.parts):
        return []
    return [f"or finish for good with the stored parts: {jobs.command('--partial')}"]


def _checked_order(
    jobs: Jobs, cap: float | None, force: bool
) -> tuple[Any, QuantumCircuit, list[tuple[Part, int | None]]] | None:
    """What to send again, if anything. It pays nothing, so it may be repeated."""
    sending.await_lost_replies(jobs)
    parts = [part for part in jobs.parts if part.needs_sending]
    if not force:
        parts = [part for part in parts if part.state != UNDECODED]
    if not parts:
        return None
    details, origin = jobs.details, jobs.folder.manifest.origin
    planned = [part.planned for part in parts]
    name, circuit = str(origin.backend), _stored_circuit(jobs.folder)
    which = {"instance": details.instance, "calibration_id": details.calibration_id}
    device = jobs.client.backend(name, details.fractional_gates, **which)
    _refuse_misfit(jobs, circuit, device)
    cost.check_stored_delay(details.rep_delay, device)
    earlier_limits = _earlier_limits(jobs, parts)
    _refuse_repeated_timeout(parts, earlier_limits, cap)
    was_capped = details.max_qpu_seconds or any(part.limit_seconds for part in parts)
    if cap is None and was_capped:
        cap = sum(earlier_limits)
    price = cost.estimate(planned, jobs.plan.lambdas, device, details.rep_delay)
    limits = cost.announce(planned, price, name, cap)
    model = conclude.stored_model(jobs.folder)
    forecast(jobs.plan, model, origin, circuit, device).announce(refuse=not force)
    check_quota(jobs.client.instance_usage(), price, force=force)
    if jobs.in_state(UNKNOWN):
        jobs.stop(UNKNOWN)  # It may yet run, beside the job that replaces it.
        jobs.refresh()  # Or it has just ended, and needs no replacing.
    return device, circuit, list(zip(parts, limits, strict=True))


def _refuse_misfit(jobs: Jobs, circuit: QuantumCircuit, device: Any) -> None:
    step = sending.unsupported_step(circuit, device)
    if step is not None:
        cause = f"the circuit no longer fits {device.name}, which has lost {step}"
        advice = ["nothing was sent, so try again once it is repaired", *_offer_of_partial(jobs)]
        raise InputError("; ".join([cause, *advice]))


def _earlier_limits(jobs: Jobs, parts: list[Part]) -> list[int]:
    """For each of these parts: the seconds that its job had, or would have had."""
    planned_limits = cost.limits(jobs.details.parts, jobs.details.max_qpu_seconds or 0)
    return [
        part.limit_seconds or planned_limit
        for part, planned_limit in zip(jobs.parts, planned_limits, strict=True)
        if part in parts
    ]


def _refuse_repeated_timeout(
    parts: list[Part], earlier_limits: list[int], cap: float | None
) -> None:
    """A part that ran too long is sent again only under a cap that gives it more time."""
    if cap is None:
        new_limits = earlier_limits
    else:
        new_limits = cost.limits([part.planned for part in parts], cap)
    for part, earlier, new in zip(parts, earlier_limits, new_limits, strict=True):
        if part.state == TOO_LONG and new <= earlier:
            raise InputError(
                f"a job ran past its {earlier} s, and would be stopped and billed "
                f"again; resubmit with --max-qpu-seconds well above {sum(earlier_limits)}"
            )


def _stored_circuit(folder: RunFolder) -> QuantumCircuit:
    data = folder.read(CIRCUIT_QPY)
    try:
        (circuit,) = qpy.load(io.BytesIO(data))
    except Exception as error:  # The reader has no error of its own for damage.
        raise DamagedError(folder.path / CIRCUIT_QPY, error) from error
    return circuit

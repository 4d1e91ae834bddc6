"""A submitted run: fetching and finishing it, paying again for what failed, or cancelling it."""

import io
import time
from typing import Any

from qiskit import QuantumCircuit, qpy

from qndm_qrng._common import StrPath, log
from qndm_qrng.errors import InputError, JobsPendingError, PartsMissingError
from qndm_qrng.ibm import cost, sending
from qndm_qrng.ibm.client import Client, ServiceError
from qndm_qrng.ibm.jobs import Jobs
from qndm_qrng.ibm.parts import COLLECTED, PENDING, TOO_LONG, UNKNOWN, Part
from qndm_qrng.ibm.quota import check_quota
from qndm_qrng.pipeline import conclude
from qndm_qrng.pipeline.ibm.quote import forecast
from qndm_qrng.pipeline.result import Result, reopen
from qndm_qrng.records.folder import CIRCUIT_QPY, DamagedError, RunFolder
from qndm_qrng.records.manifest import IbmDetails

_LONGEST_PAUSE = 60.0


def collect(
    path: StrPath,
    *,
    wait: bool = False,
    resubmit: bool = False,
    max_qpu_seconds: float | None = None,
    account: Any = None,
    progress: bool = False,
    force: bool = False,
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
        force: Resubmit even though the calibration says that the run will fail.
    """
    folder, cap = RunFolder(path), cost.checked_cap(max_qpu_seconds)
    details = _details(folder, "collect")
    client = None
    pause = 1.0
    last_state = ""
    with conclude.resumable(folder):
        while True:
            try:
                with folder.locked(wait=True):
                    if folder.finished:
                        return reopen(folder)
                    if folder.has_all_inputs():
                        return conclude.conclude_folder(folder, progress)
                    if client is None:
                        client = Client(account or details.account, details.instance)
                    jobs = Jobs(folder, details, client)
                    jobs.refresh()
                    jobs.fetch()
                    if resubmit:
                        resubmit = False  # Whatever fails now, one request pays once.
                        _resubmit(jobs, cap, force)
                if all(part.state == COLLECTED for part in jobs.parts):
                    continue  # The next turn finishes the run, under the lock.
                state = _waiting_for(jobs, wait)
            except ServiceError as error:
                if not (wait and error.temporary):
                    raise
                state = str(error)
            if state != last_state:
                log.warning("waiting (it is safe to stop and collect later): %s", state)
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
            last_state = state


def cancel(path: StrPath, *, account: Any = None) -> list[str]:
    """Cancel the jobs of a submitted run that are queued or running, and return their ids.

    Finished jobs are left for `collect`, which can also send the others again. ``account`` is as
    for `collect`.
    """
    folder = RunFolder(path)
    details = _details(folder, "cancel")
    with folder.locked(wait=True):
        jobs = Jobs(folder, details, Client(account or details.account, details.instance))
        jobs.refresh()
        cancelled = jobs.stop(UNKNOWN, *PENDING)
        sending.await_lost_replies(jobs)
        cancelled += jobs.stop(UNKNOWN, *PENDING)
        jobs.refresh()
    return cancelled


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
        flags = "--resubmit"
        if any(part.state == TOO_LONG for part in failed):
            flags += " --max-qpu-seconds HIGHER"
        raise PartsMissingError(
            f"{state}; finished parts are kept, and only the others are paid for by: "
            f"{jobs.command(flags)}"
        )
    if not wait:
        raise JobsPendingError(f"{state}; try later, or wait with: {jobs.command('--wait')}")
    return state


def _resubmit(jobs: Jobs, cap: float | None, force: bool) -> None:
    sending.await_lost_replies(jobs)
    parts = [part for part in jobs.parts if part.needs_sending]
    if not parts:
        return
    details, origin = jobs.details, jobs.folder.manifest.origin
    planned = [part.planned for part in parts]
    name, circuit = str(origin.backend), _stored_circuit(jobs.folder)
    which = {"instance": details.instance, "calibration_id": details.calibration_id}
    device = jobs.client.backend(name, details.fractional_gates, **which)
    cost.check_stored_delay(details.rep_delay, device)
    earlier_limits = _earlier_limits(jobs)
    _refuse_repeated_timeout(parts, earlier_limits, cap)
    was_capped = details.max_qpu_seconds or any(part.limit_seconds for part in parts)
    if cap is None and was_capped:
        cap = sum(earlier_limits)
    price = cost.estimate(planned, jobs.plan.lambdas, device, details.rep_delay)
    limits = cost.announce(planned, price, name, cap)
    model = conclude.stored_model(jobs.folder)
    forecast(jobs.plan, model, origin, circuit, device).announce(refuse=not force)
    check_quota(jobs.client.instance_usage(), price, force=force)
    jobs.stop(UNKNOWN)  # It may yet run, beside the job that replaces it.
    sending.send(jobs, device, circuit, list(zip(parts, limits, strict=True)))
    jobs.refresh()
    jobs.fetch()


def _earlier_limits(jobs: Jobs) -> list[int]:
    """For each part that needs sending: the seconds that its job had, or would have had."""
    planned_limits = cost.limits(jobs.details.parts, jobs.details.max_qpu_seconds or 0)
    return [
        part.limit_seconds or planned_limit
        for part, planned_limit in zip(jobs.parts, planned_limits, strict=True)
        if part.needs_sending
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

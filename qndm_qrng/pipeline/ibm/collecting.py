"""A submitted run: fetching and finishing it, paying again for what failed, or cancelling it."""

import io
import time
from typing import Any

from qiskit import QuantumCircuit, qpy

from qndm_qrng._common import StrPath, log
from qndm_qrng.errors import BackendError, InputError, JobsPendingError
from qndm_qrng.ibm import cost, sending
from qndm_qrng.ibm.client import Client, ServiceError
from qndm_qrng.ibm.jobs import Jobs
from qndm_qrng.ibm.parts import COLLECTED, PENDING, TOO_LONG, UNKNOWN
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
    client, pause, last_state = None, 1.0, ""
    with conclude.resumable(folder):
        while True:
            try:
                with folder.locked(wait=True):
                    if folder.finished:
                        return reopen(folder)
                    if all(map(folder.has, folder.inputs())):
                        return conclude.conclude_folder(folder, progress)
                    client = client or Client(account or details.account, details.instance)
                    jobs = Jobs(folder, details, client)
                    jobs.refresh()
                    jobs.fetch()
                    if resubmit:
                        resubmit = False  # Whatever fails now, one request pays once.
                        _resubmit(jobs, cap, force)
                if all(part.state == COLLECTED for part in jobs.parts):
                    continue
                state = _waiting_for(jobs, wait)
            except ServiceError as error:
                if not (wait and error.passing):
                    raise
                state = str(error)
            if state != last_state:
                log.warning("waiting (it is safe to stop and collect later): %s", state)
            time.sleep(pause)
            pause, last_state = min(2 * pause, _LONGEST_PAUSE), state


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
    dead = [part.needs_sending for part in jobs.parts if part.state != COLLECTED]
    if all(dead) or (any(dead) and not wait):
        too_long = any(part.state == TOO_LONG for part in jobs.parts)
        flags = "--resubmit" + " --max-qpu-seconds HIGHER" * too_long
        raise BackendError(
            f"{state}; finished parts are kept, and only the others are paid for by: "
            f"{jobs.command(flags)}"
        )
    if not wait:
        raise JobsPendingError(f"{state}; try later, or wait with: {jobs.command('--wait')}")
    return state


def _resubmit(jobs: Jobs, cap: float | None, force: bool) -> None:
    sending.await_lost_replies(jobs)
    if not (parts := [part for part in jobs.parts if part.needs_sending]):
        return
    details, origin = jobs.details, jobs.folder.manifest.origin
    shares = [part.share for part in parts]
    planned = cost.limits(details.parts, details.max_qpu_seconds or 0)
    before = {
        part.first: part.limit_seconds or limit
        for part, limit in zip(jobs.parts, planned, strict=True)
        if part.needs_sending
    }
    given = [0] * len(parts) if cap is None else cost.limits(shares, cap)
    for part, limit in zip(parts, given, strict=True):
        if part.state == TOO_LONG and limit <= before[part.first]:
            raise InputError(
                f"a job ran past its {before[part.first]} s, and would be stopped and billed "
                f"again; resubmit with --max-qpu-seconds well above {sum(before.values())}"
            )
    if cap is None and any((details.max_qpu_seconds, *(part.limit_seconds for part in parts))):
        cap = sum(before.values())
    name, circuit = str(origin.backend), _stored_circuit(jobs.folder)
    which = {"instance": details.instance, "calibration_id": details.calibration_id}
    device = jobs.client.backend(name, 0, details.fractional_gates, **which)
    limits = cost.announce(shares, jobs.plan.lambdas, name, cap)
    model = conclude.stored_model(jobs.folder)
    forecast(jobs.plan, model, origin, circuit, device).announce(refuse=not force)
    jobs.client.check_quota(sum(share.qpu_seconds for share in shares))
    jobs.stop(UNKNOWN)  # It may yet run, beside the job that replaces it.
    sending.send(jobs, device, circuit, list(zip(parts, limits, strict=True)))
    jobs.refresh()
    jobs.fetch()


def _stored_circuit(folder: RunFolder) -> QuantumCircuit:
    data = folder.read(CIRCUIT_QPY)
    try:
        (circuit,) = qpy.load(io.BytesIO(data))
    except Exception as error:  # The reader has no error of its own for damage.
        raise DamagedError(folder.path / CIRCUIT_QPY, error) from error
    return circuit

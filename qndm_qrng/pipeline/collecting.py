"""Fetching a submitted run, and finishing it."""

import time
from typing import Any

from qndm_qrng._common import StrPath, log
from qndm_qrng.circuits.protocol import empty_circuit
from qndm_qrng.errors import BackendError, InputError, JobsPendingError
from qndm_qrng.ibm.client import Client
from qndm_qrng.ibm.cost import announce
from qndm_qrng.ibm.jobs import COLLECTED, Jobs
from qndm_qrng.pipeline import conclude
from qndm_qrng.pipeline.result import Result, reopen
from qndm_qrng.records.folder import RunFolder

_LONGEST_PAUSE = 60.0


def collect(
    path: StrPath,
    *,
    wait: bool = False,
    resubmit: bool = False,
    max_qpu_seconds: float | None = None,
    account: Any = None,
    progress: bool = False,
) -> Result:
    """Fetch the jobs of a submitted run and, once all are in, certify and extract.

    It is safe to repeat, at any time and in several processes at once.

    Args:
        path: The run folder that `submit` wrote.
        wait: Wait for queued jobs. Otherwise they raise `JobsPendingError`.
        resubmit: Pay to send again the parts that failed, were cancelled or were never sent.
        max_qpu_seconds: The cap for that; by default their share of the run's cap.
        account: As for `submit`; by default the account that submitted.
        progress: Show a progress bar on standard error.
    """
    folder = RunFolder(path)
    details = folder.manifest.ibm
    if details is None:
        raise InputError(f"{path} was not submitted to IBM, so there is nothing to collect")
    client, pause, last_state = None, 1.0, ""
    with conclude.resumable(folder):
        while True:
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
                    _resubmit(jobs, max_qpu_seconds)
                    resubmit = False
                    jobs.fetch()
            outstanding = [part for part in jobs.parts if part.state != COLLECTED]
            if not outstanding:
                continue
            state = jobs.describe()
            dead = [part.needs_sending for part in outstanding]
            if all(dead) or (any(dead) and not wait):
                raise BackendError(
                    f"{state}; finished parts are kept, and only the others are paid for by: "
                    f"{jobs.command('--resubmit')}"
                )
            if not wait:
                raise JobsPendingError(
                    f"{state}; try later, or wait with: {jobs.command('--wait')}"
                )
            if state != last_state:
                log.warning("waiting (it is safe to stop and collect later): %s", state)
            time.sleep(pause)
            pause, last_state = min(2 * pause, _LONGEST_PAUSE), state


def _resubmit(jobs: Jobs, cap: float | None) -> None:
    parts = [part for part in jobs.parts if part.needs_sending]
    if not parts:
        return
    seconds = sum(part.share.qpu_seconds for part in parts)
    if cap is None and (whole := jobs.details.max_qpu_seconds):
        # One more second, since the estimate is rounded up when it meets the cap.
        cap = min(whole, whole * seconds / sum(part.share.qpu_seconds for part in jobs.parts) + 1)
    name = str(jobs.folder.manifest.origin.backend)
    qubits = empty_circuit(jobs.plan.design).num_qubits
    device = jobs.client.backend(name, qubits, jobs.details.fractional_gates)
    cap = announce([part.share for part in parts], name, cap)
    jobs.client.check_quota(seconds)
    jobs.send(device, cap)

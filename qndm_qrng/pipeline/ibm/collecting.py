"""Collecting a submitted run in turns, each of which holds the folder's lock."""

from functools import cache
from typing import Any

from qndm_qrng._common import StrPath
from qndm_qrng.errors import InputError
from qndm_qrng.ibm import cost
from qndm_qrng.ibm.client import Client
from qndm_qrng.ibm.fetching import fetch
from qndm_qrng.ibm.jobs import Jobs, details_of
from qndm_qrng.pipeline import advice, conclude
from qndm_qrng.pipeline.ibm.cancelling import give_up_the_rest
from qndm_qrng.pipeline.ibm.resubmitting import Resubmission
from qndm_qrng.pipeline.ibm.waiting import Waiting
from qndm_qrng.pipeline.result import Result, reopen
from qndm_qrng.records.folder import RunFolder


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
        wait: Wait for queued jobs, and for late results. Otherwise queued jobs raise
            `JobsPendingError`.
        resubmit: Pay to send again the parts that failed, were cancelled or were never sent.
        max_qpu_seconds: The cap for that; by default their share of the run's cap. A job that
            ran too long needs a higher one.
        account: As for `submit`; by default the account that submitted.
        progress: Show a progress bar on standard error.
        force: Resubmit even though the calibration says that the run will fail, and replace
            a result that cannot be decoded or fetched. With ``partial``, give such a result up,
            and finish even if IBM fails.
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
    folder = RunFolder(path)
    resubmission = Resubmission(resubmit, cost.checked_cap(max_qpu_seconds), force)
    details = details_of(folder, "collect")
    if partial and (wait or resubmit):
        raise InputError("--partial gives up the missing parts, so it cannot wait or resubmit")
    # A run that has all its shots needs no connection.
    connect = cache(lambda: Client(account or details.account, details.instance))

    waiting = Waiting(wait)

    def take_turn() -> Result | Jobs:
        folder = RunFolder(path)  # Read afresh: another process may have made the run partial.
        with folder.locked(wait=True):
            if not folder.finished:
                folder.read_seed()  # Without it no shot gives bits, so nothing is worth doing.
            if partial and not _is_closed(folder):
                give_up_the_rest(folder, details, account, force)
            if _is_closed(folder):
                return _finish(folder, progress, resubmission.wanted)
            jobs = Jobs(folder, details, connect())
            jobs.refresh()
            fetch(jobs)
            if resubmission.wanted and not any(map(waiting.is_late, jobs.parts)):
                resubmission.pay(jobs)
            return _finish(folder, progress, resubmit=False) if _is_closed(folder) else jobs

    with advice.resumable(folder):
        return waiting.until_finished(take_turn)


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

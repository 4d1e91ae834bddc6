"""Telling a user how to go on with a run that is not finished."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from qndm_qrng._common import StrPath
from qndm_qrng.analysis.trust import model_named
from qndm_qrng.errors import BackendError, InputError, JobsPendingError, PartsMissingError
from qndm_qrng.records.folder import CIRCUIT_QPY, JOBS, RunFolder


def awaits_seed(folder: RunFolder) -> bool:
    """Whether an apparatus began this run and has not given its last round."""
    with suppress(InputError):  # Whoever needs the manifest will report the damage.
        return folder.unfinished and not folder.manifest.extractor_seed_sha256
    return False


def ended_for_good(folder: RunFolder) -> bool:
    """Whether an apparatus that is not trusted has stopped, even if by a kill."""
    return awaits_seed(folder) and model_named(folder.manifest.analysis.trust).distrusts_source


def needs_its_noise_model(folder: RunFolder) -> bool:
    """Whether shots are missing that take a user's noise model, of which it has only a hash."""
    with suppress(InputError):
        return folder.manifest.noise_sha256 is not None and not folder.has_all_inputs()
    return False


def how_to_continue(folder: RunFolder) -> str:
    path = shlex.quote(str(folder.path))
    if ended_for_good(folder):
        return (
            f"under the trust model {folder.manifest.analysis.trust}, a run that stops before its "
            "apparatus has given the last round ends for good, since a retry would let the device "
            "choose its rounds; start a new run, or look for the fault with: "
            f"qndm-qrng export {path}"
        )
    if awaits_seed(folder):
        return "to continue from the next round, repeat the call that began it, with its apparatus"
    if needs_its_noise_model(folder):
        return (
            "to continue its run, repeat the call or command that began it, with the same "
            f"noise and with --out {path}"
        )
    command = "collect" if folder.has(CIRCUIT_QPY) else "resume"
    return f"continue its run with: qndm-qrng {command} {path}"


def finished_folder(path: StrPath) -> RunFolder:
    folder = RunFolder(path)
    if folder.manifest and not folder.finished:  # Reading it refuses what is no run at all.
        raise InputError(f"{folder.path} is not finished; {how_to_continue(folder)}")
    return folder


@contextmanager
def resumable(folder: RunFolder) -> Iterator[None]:
    """Tell whoever meets a full disk, Ctrl-C or a failed backend that the work is kept."""
    try:
        yield
    except (OSError, KeyboardInterrupt, BackendError) as error:
        says_how_to_continue = isinstance(error, JobsPendingError | PartsMissingError)
        already_noted = hasattr(error, "__notes__")
        if folder.unfinished and not says_how_to_continue and not already_noted:
            error.add_note(f"{folder.path} keeps what is done; {how_to_continue(folder)}")
        if isinstance(error, KeyboardInterrupt) and folder.unfinished and folder.has(JOBS):
            error.add_note(
                "jobs that were sent remain queued at IBM and will be billed; stop them with: "
                f"qndm-qrng cancel {shlex.quote(str(folder.path))}"
            )
        raise

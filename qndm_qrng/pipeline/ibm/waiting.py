"""Waiting for the jobs of a submitted run, or saying why waiting would not help."""

import itertools
import time
from collections.abc import Callable

from qndm_qrng._common import log
from qndm_qrng.errors import JobsPendingError, PartsMissingError
from qndm_qrng.ibm import transport
from qndm_qrng.ibm.client import ServiceError
from qndm_qrng.ibm.jobs import Jobs
from qndm_qrng.ibm.parts import COLLECTED, TOO_LONG, UNDECODED, Part
from qndm_qrng.pipeline.result import Result


def until_finished(take_turn: Callable[[], Result | Jobs], wait: bool) -> Result:
    """Take turns, with growing pauses, until one gives the result and not the state of the jobs."""
    pauses = itertools.chain(transport.PAUSES, itertools.repeat(transport.PAUSES[-1]))
    last_state = ""
    while True:
        try:
            outcome = take_turn()
            if isinstance(outcome, Result):
                return outcome
            if all(part.state == COLLECTED for part in outcome.parts):
                continue  # The next turn finishes the run.
            state, least_pause = _waiting_for(outcome, wait), 0.0
        except ServiceError as error:
            if not (wait and error.temporary):
                raise
            state, least_pause = str(error), error.retry_after
        if state != last_state:
            log.warning("waiting (it is safe to stop and collect later): %s", state)
        time.sleep(max(next(pauses), least_pause))
        last_state = state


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
    return ways + jobs.offer_of_partial()

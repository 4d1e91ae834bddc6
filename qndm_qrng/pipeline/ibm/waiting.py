"""Waiting for the jobs of a submitted run, or saying why waiting would not help."""

import time
from collections.abc import Callable

from qndm_qrng._common import log
from qndm_qrng.errors import JobsPendingError, PartsMissingError
from qndm_qrng.ibm import transport
from qndm_qrng.ibm.client import ServiceError
from qndm_qrng.ibm.jobs import Jobs
from qndm_qrng.ibm.parts import COLLECTED, TOO_LONG, UNDECODED, UNDELIVERED, UNUSABLE, Part
from qndm_qrng.pipeline.result import Result

_LATE_SECONDS = 1800  # For so long, the result of a job that is done is taken to be late.


class Waiting:
    """The turns of one `collect`. ``wanted`` is whether the user would wait."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted
        self._first_missed: dict[int, float] = {}

    def until_finished(self, take_turn: Callable[[], Result | Jobs]) -> Result:
        """Take turns, with growing pauses, until one gives the result and not the jobs' state."""
        pauses, last_state = transport.growing_pauses(), ""
        while True:
            try:
                outcome = take_turn()
                if isinstance(outcome, Result):
                    return outcome
                state, least_pause = self._reason_to_wait(outcome), 0.0
            except ServiceError as error:
                if not (self._wanted and error.temporary):
                    raise
                state, least_pause = str(error), error.retry_after
            if state != last_state:
                log.warning("waiting (it is safe to stop and collect later): %s", state)
            time.sleep(max(next(pauses), least_pause))
            last_state = state

    def is_late(self, part: Part) -> bool:
        """Whether to wait for a result that IBM has not given, before anything else is done."""
        if not self._wanted or part.state not in {UNUSABLE, UNDELIVERED}:
            return False
        return time.time() < self._first_missed.setdefault(part.first, time.time()) + _LATE_SECONDS

    def _reason_to_wait(self, jobs: Jobs) -> str:
        """The state of the jobs, if there is a reason to wait. Otherwise it raises."""
        state = jobs.describe()
        missing = [part for part in jobs.parts if part.state != COLLECTED]
        failed = [part for part in missing if part.needs_sending]
        if self._wanted:
            may_come = [self.is_late(part) or part.seconds_in_doubt for part in failed]
            if any(may_come) or len(failed) < len(missing):
                return state
        elif not failed:
            raise JobsPendingError(f"{state}; try later, or wait with: {jobs.command('--wait')}")
        raise PartsMissingError("; ".join([state, *self._ways_on(jobs, failed)]))

    def _ways_on(self, jobs: Jobs, failed: list[Part]) -> list[str]:
        states, ways = {part.state for part in failed}, []
        if states & {UNUSABLE, UNDELIVERED} and not self._wanted:
            ways.append(f"a result may only be late, so first try: {jobs.command('--wait')}")
        if UNDECODED in states:
            ways.append(
                "a reply that was not decoded is kept in the folder and may hold the shots, so "
                "upgrade qndm-qrng and collect again"
            )
        if states != {UNDECODED}:
            flags = "--resubmit"
            if TOO_LONG in states:
                flags += " --max-qpu-seconds HIGHER"
            if UNDELIVERED in states:
                ways.append("IBM's support may recover a result that it fails to deliver")
                flags += " --force"
            command = jobs.command(flags)
            ways.append(f"finished parts are kept, and only the others are paid for by: {command}")
        return ways + jobs.offer_of_partial()

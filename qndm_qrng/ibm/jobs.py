"""The jobs of one run, kept in step between its folder and IBM.

Every job carries the run's tag and its part's tag, and both are on disk before anything is
sent. So IBM's own list can always tell which jobs exist, whatever reply was lost.
"""

import shlex
from dataclasses import asdict

from qndm_qrng._common import Bytes, log
from qndm_qrng._files import write_json
from qndm_qrng.errors import BackendError
from qndm_qrng.ibm import results
from qndm_qrng.ibm.client import Client, CredentialsError, ServiceError
from qndm_qrng.ibm.parts import (
    COLLECTED,
    DONE,
    FAILED,
    QUEUED,
    RUNNING,
    UNKNOWN,
    UNSENT,
    UNUSABLE,
    Part,
    Parts,
    Status,
)
from qndm_qrng.records.folder import JOBS, DamagedError, RunFolder, block_name
from qndm_qrng.records.manifest import IbmDetails
from qndm_qrng.records.schema import to_json
from qndm_qrng.sampling.reading import decode, read_result

_NO_RESULT = {None, 400, 404, 410}  # With no HTTP status, the reply could not be decoded.
_ALREADY_ENDED = 409


def _next_to_read(part: Part, tried: set[str]) -> str | None:
    """A result that was unusable is read again: that is free, and a new job is not."""
    if part.state == DONE and part.chosen not in tried:
        return part.chosen
    for job_id in part.unusable:
        if job_id not in tried:
            return job_id
    return None


def _alive_by_preference(states: dict[str, str], chosen: str | None) -> list[str]:
    """The jobs that may yet give shots: the chosen one, then the furthest, then the oldest.

    The order never looks at results, so choosing a job cannot bias the shots.
    """
    furthest_first = (DONE, RUNNING, QUEUED)
    alive = [job_id for state in furthest_first for job_id in states if states[job_id] == state]
    if chosen is not None and chosen in alive:
        alive.remove(chosen)
        alive.insert(0, chosen)
    return alive


class Jobs:
    """Use it while holding the folder's lock."""

    def __init__(self, folder: RunFolder, details: IbmDetails, client: Client) -> None:
        self.folder = folder
        self.details = details
        self.client = client
        self.plan = folder.plan
        try:
            self.parts = folder.read_as(Parts, JOBS).parts
        except DamagedError:
            # The tags find the jobs again, so this file is only a record.
            self.parts = [Part(**asdict(planned)) for planned in details.parts]
        self._statuses: dict[str, Status] = {}

    def save(self) -> None:
        if not self.folder.finished:  # A finished folder is sealed.
            write_json(self.folder.path / JOBS, to_json(Parts(self.parts)))

    def tag(self, part: Part) -> str:
        return f"{self.details.tag}-{part.first}"

    def command(self, flag: str) -> str:
        return f"qndm-qrng collect {shlex.quote(str(self.folder.path))} {flag}"

    def in_state(self, *states: str) -> list[str]:
        """The jobs that were last seen in one of these states. One just posted is queued."""
        return [
            job_id
            for part in self.parts
            for job_id in part.job_ids
            if self._statuses.get(job_id, Status(QUEUED)).state in states
        ]

    def refresh(self) -> None:
        """Ask IBM which jobs exist and how they stand. Cancel duplicates that are still queued."""
        listed = self.client.tagged_jobs(self.details.tag)
        for part in self.parts:
            tagged = [job_id for job_id, tags in listed.items() if self.tag(part) in tags]
            if set(tagged) - set(part.job_ids):
                part.unanswered_since = None
            part.job_ids = list(dict.fromkeys([*part.job_ids, *tagged]))
            for job_id in part.job_ids:
                job = self.client.job(job_id)
                self._statuses[job_id] = Status("NOT FOUND") if job is None else Status.of(job)
            self._settle(part)
        self.save()

    def _state(self, part: Part, job_id: str) -> str:
        if job_id in part.unusable:
            return UNUSABLE
        status = self._statuses[job_id]
        if status.state == DONE and status.backend != self.folder.manifest.origin.backend:
            return "WRONG BACKEND"
        return status.state

    def _settle(self, part: Part) -> None:
        """Decide which job stands for a part, take on its state, and cancel the duplicates."""
        states = {job_id: self._state(part, job_id) for job_id in part.job_ids}
        alive = _alive_by_preference(states, part.chosen)
        duplicates = []
        if all(self.folder.has(block_name(index)) for index in range(part.first, part.stop)):
            part.state = COLLECTED
            duplicates = [job_id for job_id in alive if job_id != part.chosen]
        elif alive:
            best, *duplicates = alive
            part.state = states[best]
            part.chosen = best if part.state == DONE else None
        elif states:
            part.state = list(states.values())[-1]  # That of the newest job.
        else:
            part.state = UNSENT
        for job_id in duplicates:
            if states[job_id] == QUEUED and self.cancel(job_id):
                log.warning("cancelled job %s, a duplicate that was still queued", job_id)
            elif part.state != COLLECTED:
                log.warning(
                    "job %s is a duplicate that could not be cancelled; it is not counted", job_id
                )

    def cancel(self, job_id: str) -> bool:
        """Whether this stopped it. A refusal must not stand between the user and other shots."""
        try:
            self.client.cancel(job_id)
        except ServiceError as error:
            if error.status == _ALREADY_ENDED:
                self._statuses[job_id] = Status("ENDED")
            return False
        self._statuses[job_id] = Status("CANCELLED")
        return True

    def stop(self, *states: str) -> list[str]:
        """Cancel the jobs in these states, and return them. Raises if one may go on running."""
        cancelled = [job_id for job_id in self.in_state(*states) if self.cancel(job_id)]
        running = self.in_state(*states)
        if running:
            raise BackendError(f"IBM would not cancel {' '.join(running)}, which may be billed")
        return cancelled

    def fetch(self) -> None:
        """Store the shots of every part whose job is done. One failure does not stop the rest."""
        failures = []
        for part in self.parts:
            if part.state == COLLECTED:
                continue
            try:
                self._fetch_part(part)
            except BackendError as error:
                failures.append(error)
            self.save()
        if failures:
            raise failures[0]

    def _fetch_part(self, part: Part) -> None:
        """Read its finished jobs in turn, until one gives the shots."""
        tried: set[str] = set()
        while part.state != COLLECTED:
            job_id = _next_to_read(part, tried)
            if job_id is None:
                return
            tried.add(job_id)
            self._collect(part, job_id)
            self._settle(part)

    def _collect(self, part: Part, job_id: str) -> None:
        try:
            result = self.client.result(job_id)
            codes = read_result(
                result[0], self.plan.lambdas, part.shots_per_setting, self.plan.copies
            )
            chunks = results.read_chunks(result)
        except (BackendError, LookupError, TypeError, AttributeError) as error:
            out_of_reach = isinstance(error, ServiceError) and error.status not in _NO_RESULT
            if out_of_reach or isinstance(error, CredentialsError):
                raise
            log.warning("the result of job %s is unusable: %s", job_id, error)
            part.unusable = list(dict.fromkeys([*part.unusable, job_id]))
            return
        part.chosen = job_id
        part.unusable = [other for other in part.unusable if other != job_id]
        part.chunks = chunks
        part.usage_seconds = self.client.usage(job_id)
        self.save()
        self._store(part, decode(self.plan.design, codes))

    def _store(self, part: Part, grid: Bytes) -> None:
        indices = range(part.first, part.stop)
        sizes = [self.plan.lambdas * self.plan.block_shots(index) for index in indices]
        if self.folder.manifest.origin.sorted_by_setting:
            blocks = results.by_setting(grid, sizes)
        else:
            blocks = results.in_order(grid, part.chunks, sizes)
        for index, block in zip(indices, blocks, strict=True):
            self.folder.write_block(index, block)

    def describe(self) -> str:
        """The state of each part, in one line."""
        states = []
        for number, part in enumerate(self.parts, start=1):
            state = part.state.lower()
            if part.state in {FAILED, UNKNOWN} and part.job_ids:
                state += f": {self.client.scrub(self._statuses[part.job_ids[-1]].reason)}"
            if part.job_ids:
                state += f" (jobs {' '.join(part.job_ids)})"
            states.append(f"part {number} {state}")
        return ", ".join(states)

"""The jobs of one run, kept in step between its folder and IBM.

Every job carries the run's tag and its part's tag, and both are on disk before anything is
sent. So IBM's own list can always tell which jobs exist, whatever reply was lost.
"""

import io
import math
import shlex
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from qiskit import qpy

from qndm_qrng._common import Bytes, log
from qndm_qrng._files import write_json
from qndm_qrng.circuits.protocol import setting_values
from qndm_qrng.errors import BackendError, InputError
from qndm_qrng.ibm import results
from qndm_qrng.ibm.client import Client
from qndm_qrng.records.folder import CIRCUIT_QPY, JOBS, DamagedError, RunFolder, batch_name
from qndm_qrng.records.manifest import IbmDetails, Share
from qndm_qrng.records.schema import to_json
from qndm_qrng.sampling.sources import decode, read_result

COLLECTED, UNSENT, DONE, QUEUED = "COLLECTED", "NOT SENT", "DONE", "QUEUED"
_DEAD = {UNSENT, "ERROR", "CANCELLED", "NOT FOUND", "WRONG BACKEND", "UNUSABLE"}


@dataclass
class Part:
    """A share of the run, and the jobs that were made for it.

    Attributes:
        job_ids: Every job that IBM made for it, oldest first.
        chosen: The job whose shots count, once one is done.
        unusable: Jobs that finished with no result, or one of the wrong form.
        state: As last seen.
        chunks: When the chosen job ran, as IBM reported it.
        usage_seconds: What IBM charged for that job, if it said.
    """

    first: int
    stop: int
    shots_per_setting: int
    qpu_seconds: float
    job_ids: list[str] = field(default_factory=list)
    chosen: str | None = None
    unusable: list[str] = field(default_factory=list)
    state: str = UNSENT
    chunks: list[results.Chunk] = field(default_factory=list)
    usage_seconds: float | None = None

    @property
    def share(self) -> Share:
        return Share(self.first, self.stop, self.shots_per_setting, self.qpu_seconds)

    @property
    def needs_sending(self) -> bool:
        return self.state in _DEAD


@dataclass(frozen=True)
class _Stored:
    parts: list[Part]


def _next_to_read(part: Part, tried: set[str]) -> str | None:
    """A result that was unusable is read again: that is free, and a new job is not."""
    done = [part.chosen] * (part.state == DONE) + [*part.unusable]
    return next((job_id for job_id in done if job_id not in tried), None)


class Jobs:
    """Use it while holding the folder's lock."""

    def __init__(self, folder: RunFolder, details: IbmDetails, client: Client) -> None:
        self.folder, self.details, self.client, self.plan = folder, details, client, folder.plan
        try:
            self.parts = folder.read_as(_Stored, JOBS).parts
        except DamagedError:
            # The tags find the jobs again, so this file is only a record.
            self.parts = [Part(**asdict(share)) for share in details.parts]
        self._live: dict[str, Any] = {}

    def _save(self) -> None:
        write_json(self.folder.path / JOBS, to_json(_Stored(self.parts)))

    def _tag(self, part: Part) -> str:
        return f"{self.details.tag}-{part.first}"

    def _stored(self, part: Part) -> bool:
        return all(self.folder.has(batch_name(i)) for i in range(part.first, part.stop))

    def command(self, flag: str) -> str:
        return f"qndm-qrng collect {shlex.quote(str(self.folder.path))} {flag}"

    def refresh(self) -> None:
        """Ask IBM which jobs exist and how they stand. Cancel duplicates that are still queued."""
        with self.client.calling("asking for the jobs"):
            listed = self.client.service.jobs(
                limit=None,
                job_tags=[self.details.tag],
                instance=self.details.instance,
                descending=False,
                include_mocks=True,
            )
            self._live = {job.job_id(): job for job in listed}
            for part in self.parts:
                tagged = [job.job_id() for job in listed if self._tag(part) in (job.tags or [])]
                part.job_ids = list(dict.fromkeys([*tagged, *part.job_ids]))
                self._settle(part)
        self._save()

    def _job(self, job_id: str) -> Any:
        if job_id not in self._live:  # The list can lag behind.
            self._live[job_id] = self.client.service.job(job_id)
        return self._live[job_id]

    def _state(self, part: Part, job_id: str) -> str:
        if job_id in part.unusable:
            return "UNUSABLE"
        try:
            job = self._job(job_id)
        except self.client.runtime.RuntimeJobNotFound:
            return "NOT FOUND"
        state = str(job.status())
        if state == DONE and job.backend().name != self.folder.manifest.origin.backend:
            return "WRONG BACKEND"
        return state

    def _settle(self, part: Part) -> None:
        states = {job_id: self._state(part, job_id) for job_id in part.job_ids}
        alive = [job_id for job_id, state in states.items() if state not in _DEAD]
        # The choice never looks at results: the furthest job wins, and then the oldest.
        alive.sort(key=lambda j: (j != part.chosen, states[j] != DONE, states[j] != "RUNNING"))
        if self._stored(part):
            part.state, spare = COLLECTED, [j for j in alive if j != part.chosen]
        elif alive:
            part.state, spare = states[alive[0]], alive[1:]
            part.chosen = alive[0] if part.state == DONE else None
        else:
            part.state, spare = [UNSENT, *states.values()][-1], []
        for job_id in spare:
            if states[job_id] in {QUEUED, "INITIALIZING"} and self._cancel(job_id):
                log.warning("cancelled job %s, a duplicate that was still queued", job_id)
            elif part.state != COLLECTED:
                log.warning(
                    "job %s is a duplicate that could not be cancelled; it is not counted", job_id
                )

    def _cancel(self, job_id: str) -> bool:
        """A refusal must not stand between the user and the shots of the other job."""
        try:
            self._live[job_id].cancel()
        except (self.client.runtime.RuntimeInvalidStateError, self.client.runtime.IBMRuntimeError):
            return False
        return True

    def send(self, backend: Any, cap: float | None) -> None:
        """Pay for the parts that have no living job. Unless the run is new, `refresh` first."""
        parts = [part for part in self.parts if part.needs_sending]
        try:
            (circuit,) = qpy.load(io.BytesIO(self.folder.read(CIRCUIT_QPY)))
        except InputError:
            raise
        except Exception as error:
            raise DamagedError(self.folder.path / CIRCUIT_QPY, error) from error
        values = setting_values(circuit, self.plan.lambdas)
        total = sum(part.qpu_seconds for part in parts)
        # Checked again for each, since a refresh can turn up a job that the list had lacked.
        for part in (part for part in parts if part.needs_sending):
            options = {
                "environment": {"job_tags": [self.details.tag, self._tag(part)]},
                "dynamical_decoupling": {"enable": self.details.dynamical_decoupling},
                "execution": {"rep_delay": self.details.rep_delay},
                # Twirling would mix pseudo-random flips into the bits.
                "twirling": {"enable_gates": False, "enable_measure": False},
                "max_execution_time": cap and math.floor(cap * part.qpu_seconds / total),
            }
            try:
                with self.client.calling("submitting a job"):
                    sampler = self.client.runtime.Sampler(mode=backend, options=options)
                    job = sampler.run([(circuit, values)], shots=part.shots_per_setting)
            except BackendError as error:
                self.refresh()  # IBM may have taken the job and lost the reply.
                if part.needs_sending:
                    raise BackendError(
                        f"{error}; send what is missing with: {self.command('--resubmit')}"
                    ) from None
            else:
                part.job_ids.append(job.job_id())
                part.state = QUEUED
                self._save()
                self.refresh()  # The client posts again after a 502, which makes a second job.

    def fetch(self) -> None:
        """Store the shots of every part whose job is done. One failure does not stop the rest."""
        failures = []
        for part in (part for part in self.parts if part.state != COLLECTED):
            tried: set[str] = set()
            try:
                while part.state != COLLECTED and (job_id := _next_to_read(part, tried)):
                    tried.add(job_id)
                    self._collect(part, job_id)
                    with self.client.calling("asking for the jobs"):
                        self._settle(part)
            except BackendError as error:
                failures.append(error)
            self._save()
        if failures:
            raise failures[0]

    def _collect(self, part: Part, job_id: str) -> None:
        with self.client.calling(f"fetching job {job_id}"):
            try:
                result = self._job(job_id).result()
            except self.client.runtime.RuntimeJobNotFound:
                result = None
            except Exception as error:
                if getattr(error, "status_code", None) not in {404, 410}:
                    raise
                result = None
        try:
            if not result:
                raise BackendError("IBM has none")
            codes = read_result(
                result[0], self.plan.lambdas, part.shots_per_setting, self.plan.copies
            )
        except (BackendError, KeyError) as error:
            log.warning("the result of job %s is unusable: %s", job_id, error)
            part.unusable = list(dict.fromkeys([*part.unusable, job_id]))
            return
        part.chosen, part.unusable = job_id, [other for other in part.unusable if other != job_id]
        part.chunks = results.read_chunks(result)
        with suppress(BackendError), self.client.calling("asking for the usage"):
            part.usage_seconds = float(self._job(job_id).usage()) or None
        self._save()
        self._store(part, decode(self.plan.design, codes))

    def _store(self, part: Part, grid: Bytes) -> None:
        indices = range(part.first, part.stop)
        sizes = [self.plan.lambdas * self.plan.batch_shots(index) for index in indices]
        if self.folder.manifest.origin.sorted_by_setting:
            batches = results.by_setting(grid, sizes)
        else:
            batches = results.in_order(grid, part.chunks, sizes)
        for index, batch in zip(indices, batches, strict=True):
            self.folder.write_batch(index, batch)

    def describe(self) -> str:
        """The state of each part, in one line."""
        states = []
        for number, part in enumerate(self.parts, start=1):
            job_id = part.chosen or next(reversed(part.job_ids), None)
            state = part.state.lower()
            if part.state == "ERROR" and job_id in self._live:
                state += f": {self.client.scrub(self._live[job_id].error_message())}"
            states.append(
                f"part {number} {state}" + f" (jobs {' '.join(part.job_ids)})" * bool(job_id)
            )
        return ", ".join(states)

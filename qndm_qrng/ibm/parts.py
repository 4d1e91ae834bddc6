"""The content of ``jobs.json``: each part of a run, and what became of its jobs."""

import time
from dataclasses import dataclass, field

from qndm_qrng._common import Json
from qndm_qrng.ibm.results import Chunk
from qndm_qrng.ibm.transport import POST_SECONDS
from qndm_qrng.records.manifest import PlannedPart

UNSENT = "NOT SENT"
QUEUED = "QUEUED"
RUNNING = "RUNNING"
DONE = "DONE"
COLLECTED = "COLLECTED"
FAILED = "ERROR"
TOO_LONG = "RAN TOO LONG"
UNKNOWN = "UNKNOWN STATUS"
UNUSABLE = "UNUSABLE"
UNDECODED = "NOT DECODED"
UNDELIVERED = "RESULT NOT DELIVERED"
PENDING = {QUEUED, RUNNING}
# Their shots are paid for and may yet be had, so only force replaces them or gives them up.
RECOVERABLE = (UNDECODED, UNDELIVERED)

# IBM does not say how far its list of jobs can lag. A job that turns up later is still found,
# and the duplicate is cancelled if it has not ended.
_LIST_LAG = 60.0
DOUBT_SECONDS = POST_SECONDS + _LIST_LAG

# From IBM's word for a job's state to the one that is stored.
_STATES = {
    "INITIALIZING": QUEUED,
    "VALIDATING": QUEUED,
    "QUEUED": QUEUED,
    "RUNNING": RUNNING,
    "COMPLETED": DONE,
    "FAILED": FAILED,
    "CANCELLED": "CANCELLED",
}
_RAN_TOO_LONG = {"1304", "1305"}


@dataclass(frozen=True)
class Status:
    """How IBM says that one job stands."""

    state: str
    reason: str = ""
    backend: str | None = None
    code: str = ""

    @classmethod
    def of(cls, job: Json) -> "Status":
        state = job.get("state") or {}
        words = str(state.get("status") or job.get("status"))
        reason = " ".join(
            str(state[key]) for key in ("reason", "reason_solution") if state.get(key)
        )
        code = str(state.get("reason_code") or state.get("reasonCode") or "")
        # IBM says so by a code, or in some replies only in the words of the status.
        if code in _RAN_TOO_LONG or "ran too long" in f"{words} {job.get('status')}".lower():
            return cls(TOO_LONG, reason, code=code)
        if words.upper() not in _STATES:
            return cls(UNKNOWN, f"{words} {reason}".strip(), job.get("backend"), code)
        return cls(_STATES[words.upper()], reason, job.get("backend"), code)


@dataclass
class Part:
    """A `PlannedPart`, and the jobs that were made for it.

    Attributes:
        job_ids: Every job that IBM made for it, oldest first.
        chosen: The job whose shots count, once one is done.
        unusable: Jobs that finished with no result, or one that could not be fetched or decoded.
        state: As last seen.
        limit_seconds: When IBM was to stop the last job, if there was a cap.
        unanswered_since: The Unix time at which a job was posted that may or may not exist.
        chunks: When the chosen job ran, as IBM reported it.
        usage_seconds: What IBM charged for that job, once it has said.
    """

    first: int
    stop: int
    shots_per_setting: int
    qpu_seconds: float
    job_ids: list[str] = field(default_factory=list)
    chosen: str | None = None
    unusable: list[str] = field(default_factory=list)
    state: str = UNSENT
    limit_seconds: int | None = None
    unanswered_since: float | None = None
    chunks: list[Chunk] = field(default_factory=list)
    usage_seconds: float | None = None

    @property
    def planned(self) -> PlannedPart:
        return PlannedPart(self.first, self.stop, self.shots_per_setting, self.qpu_seconds)

    @property
    def needs_sending(self) -> bool:
        return self.state not in {COLLECTED, DONE, *PENDING}

    @property
    def seconds_in_doubt(self) -> float:
        """For how much longer a post whose reply was lost may still turn into a job."""
        left = (self.unanswered_since or 0) + DOUBT_SECONDS - time.time()
        return min(max(left, 0), DOUBT_SECONDS)


@dataclass(frozen=True)
class Parts:
    parts: list[Part]

"""Paying: posting each job once, at a pace that IBM accepts."""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit

from qndm_qrng._common import log
from qndm_qrng.circuits.protocol import setting_values
from qndm_qrng.errors import PartsMissingError
from qndm_qrng.ibm import transport
from qndm_qrng.ibm.client import ServiceError
from qndm_qrng.ibm.jobs import Jobs
from qndm_qrng.ibm.parts import QUEUED, Part

# IBM does not say how far its list of jobs can lag. A job that turns up later is still found,
# and the duplicate is cancelled if it has not ended.
LIST_LAG = 60.0
_LOOK_EVERY = 3.0
_POSTS_PER_MINUTE = 5


def await_lost_replies(jobs: Jobs) -> None:
    """Look for jobs whose reply was lost, until an empty list is evidence that there are none."""

    def unanswered() -> list[float]:
        return [part.unanswered_since for part in jobs.parts if part.unanswered_since]

    left = min(max(unanswered(), default=0) + LIST_LAG - time.time(), LIST_LAG)
    if left > 0:
        log.warning("a job's reply was lost; looking for it for up to %d s", math.ceil(left))
    for _ in range(math.ceil(left / _LOOK_EVERY)):
        time.sleep(_LOOK_EVERY)
        jobs.refresh()
        if not unanswered():
            return


def unsupported_step(circuit: QuantumCircuit, device: Any) -> str | None:
    """The first step that the device no longer offers. IBM's client does not look."""
    for step in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        if step.name != "barrier" and not device.target.instruction_supported(step.name, qubits):
            return f"{step.name} on qubits {list(qubits)}"
    return None


def send(
    jobs: Jobs, device: Any, circuit: QuantumCircuit, orders: Sequence[tuple[Part, int | None]]
) -> None:
    """Pay for these parts, each with its limit in seconds."""
    recent: deque[float] = deque(maxlen=_POSTS_PER_MINUTE)
    for part, limit in orders:
        if len(recent) == _POSTS_PER_MINUTE:
            _wait_a_minute_from(recent[0])
        # Checked for each, since a refresh can turn up a job that the list had lacked.
        if part.needs_sending:
            part.limit_seconds = limit
            _deliver(jobs, device, circuit, part)
            recent.append(time.time())


def _wait_a_minute_from(posted: float) -> None:
    pause = posted + 61 - time.time()
    if pause > 0:
        log.warning("IBM takes %d jobs a minute; waiting %d s", _POSTS_PER_MINUTE, math.ceil(pause))
        time.sleep(pause)


def _deliver(jobs: Jobs, device: Any, circuit: QuantumCircuit, part: Part) -> None:
    """Post a job for this part. If its reply is lost and it cannot be found, post once more."""
    may_repeat = True
    while part.needs_sending:
        # In case of a kill: backing off can delay the post by this much.
        part.unanswered_since = time.time() + transport.PATIENCE
        jobs.save()
        try:
            part.job_ids.append(_post(jobs, device, circuit, part))
        except ServiceError as error:
            # With no status, the reply may have been misread.
            turned_down = error.refused and error.status is not None
            part.unanswered_since = None if turned_down else time.time()
            jobs.save()
            jobs.refresh()  # IBM may have taken the job all the same.
            if not error.refused:
                await_lost_replies(jobs)
            if part.needs_sending and (error.refused or not may_repeat):
                raise PartsMissingError(
                    f"{error}; send what is missing with: {jobs.command('--resubmit')}"
                ) from None
            may_repeat = False
        else:
            part.state, part.unanswered_since = QUEUED, None
            jobs.save()


def _post(jobs: Jobs, device: Any, circuit: QuantumCircuit, part: Part) -> str:
    options = {
        "environment": {"job_tags": [jobs.details.tag, jobs.tag(part)]},
        "dynamical_decoupling": {"enable": jobs.details.dynamical_decoupling},
        "execution": {"rep_delay": jobs.details.rep_delay},
        # Twirling would mix pseudo-random flips into the bits.
        "twirling": {"enable_gates": False, "enable_measure": False},
        "max_execution_time": part.limit_seconds,
    }
    pub = (circuit, setting_values(circuit, jobs.plan.lambdas))
    with jobs.client.calling("submitting a job"), jobs.client.posting_to(device):
        sampler = jobs.client.runtime.Sampler(mode=device, options=options)
        return str(sampler.run([pub], shots=part.shots_per_setting).job_id())

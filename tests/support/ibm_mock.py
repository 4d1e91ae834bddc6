"""IBM's API on loopback, as far as the real client needs it. Jobs run on an ideal device."""

import base64
import copy
import itertools
import json
import re
import threading
import time
from dataclasses import dataclass
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlparse

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit.quantum_info import Operator
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.quantum_program.converters.converters_2_0 import quantum_program_from_2_0

from support.oracles import one_copy

TOKEN = "dummy-token-that-must-stay-secret"
INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:0::"
# The client leaves alone a url with this word in it, and rewrites any other to IBM's pattern.
_API = "/experimental/api/v1"
OTHER_INSTANCE = INSTANCE.replace(":0::", ":1::")
_QUEUES = {"ibm_fez": 7, "ibm_manila": 2, "mock_manila": 0}


@dataclass
class Job:
    id: str
    request: dict
    status: str
    instance: str = INSTANCE
    created: float = 0.0
    reason: str | None = None
    reason_code: int | None = None
    reply: tuple | None = None
    """A status and a body to send in place of its result."""
    codes: np.ndarray | None = None
    """``2 beta + d1`` by ``[setting, shot, copy]``, once the result was made."""

    def describe(self):
        fields = {key: self.request.get(key) for key in ("backend", "tags")}
        state = {"status": self.status, "reason": self.reason, "reason_code": self.reason_code}
        return fields | {"id": self.id, "program": {"id": "executor"}, "state": state}

    def program(self):
        params = schema.ParamsModel.model_validate(self.request["params"])
        return params, quantum_program_from_2_0(params)[0]


class IbmMock(ThreadingHTTPServer):
    """Set ``before[name]`` or ``after[name]`` to a function that runs around the route's method.

    If it returns an HTTP status, that is sent in place of the reply.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.jobs, self.before, self.after = [], {}, {}
        self.new_status, self.seconds_left, self.shots_lost = "Queued", 600, 0
        self.restored, self.chunks, self.fault = False, 1, lambda codes: codes
        self.list_lag, self.phantom_jobs, self.hard_limit = 0, 0, True
        self.errors = {}
        """Calibrated errors by a gate's qubits. None leaves the error out."""
        self.queues, self.paused, self.units_left = dict(_QUEUES), set(), None
        self.retry_after, self.counts_jobs, self.usage_pending = None, True, False
        self.ranges = None
        """For each chunk, its settings as ranges. By default `chunks` even and consecutive ones."""
        self.down = {}
        """By device: which of its configuration, status and properties always answer 503."""
        self.closed_links = []
        """Pairs of qubits whose gate is reported as not operational."""
        self.stalls, self.stalling = {}, threading.Event()
        """By route: after how many bytes its next replies fall silent, until the client leaves."""
        self.instance, self.asked = None, []
        self.lock = threading.Lock()

    def environment(self):
        names = ("IAM_URL", "GLOBAL_SEARCH_URL", "GLOBAL_CATALOG_URL")
        # Without the opt-out, each request reads the source of the whole stack to name its caller.
        # Without no_proxy, it searches the whole environment for proxies several times.
        shortcuts = {"USAGE_DATA_OPT_OUT": "True", "no_proxy": "127.0.0.1"}
        return dict.fromkeys(names, self.address) | shortcuts

    def account(self, token=TOKEN):
        url = self.address + _API
        return {"channel": "ibm_quantum_platform", "token": token, "url": url, "instance": INSTANCE}

    def finish(self):
        for job in self.jobs:
            if job.status in {"Queued", "Running"}:
                job.status = "Completed"

    def restore(self, saved):
        """Take over a job that was posted to another mock, with the shots that it had there."""
        by_copy = [saved["codes"]] if isinstance(saved["codes"][0], str) else saved["codes"]
        codes = np.dstack([[list(map(int, row)) for row in rows] for rows in by_copy])
        self.jobs.append(Job(f"job{len(self.jobs)}", saved["request"], "Completed", codes=codes))
        self.restored = True

    def handle_error(self, request, client_address):
        """Tests kill clients in the middle of a request."""

    def log_in(self, body, query):
        key = parse_qs(body.decode())["apikey"][0]
        if key != TOKEN:
            return 400, {"errorMessage": f"The API key {key} could not be found."}
        times = json.dumps({"iat": int(time.time()), "exp": int(time.time()) + 3600})
        parts = (b'{"alg":"HS256","typ":"JWT"}', times.encode(), b"signature")
        token = ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)
        return 200, {"access_token": token, "refresh_token": "", "expires_in": 3600}

    def instances(self, body, query):
        item = {"crn": INSTANCE, "service_plan_unique_id": "plan", "name": "test", "tags": []}
        item |= {"doc": {"extensions": {"backends": ["ANY"]}}}
        return 200, {"items": [item, item | {"crn": OTHER_INSTANCE, "name": "other"}]}

    def plan(self, body, query):
        pricing = {"pricing": {"type": "free"}}
        return 200, {"overview_ui": {"en": {"display_name": "Open"}}, "metadata": pricing}

    def backends(self, body, query):
        devices = [
            {
                "name": name,
                "status": {"name": "paused" if name in self.paused else "online"},
                "qubits": _stored(name, "configuration")["n_qubits"],
                "queue_length": queue,
                "class": "mock" if name.startswith("mock") else "production",
            }
            for name, queue in self.queues.items()
        ]
        return 200, {"devices": devices}

    def backend(self, body, query, name, what):
        if what in self.down.get(name, ()):
            return 503, {}
        if what == "status":
            status = "maintenance" if name in self.paused else "active"
            return 200, {"state": True, "status": status, "length_queue": self.queues[name]}
        if what == "configuration" or not (self.errors or self.closed_links):
            return 200, _stored(name, what)
        properties = copy.deepcopy(_stored(name, what))
        for gate in properties["gates"]:
            if sorted(gate["qubits"]) in map(sorted, self.closed_links):
                closed = {"name": "operational", "value": 0, "unit": ""}
                gate["parameters"].append(gate["parameters"][0] | closed)
            for qubits, error in self.errors.items():
                if sorted(gate["qubits"]) == sorted(qubits):
                    old, *others = gate["parameters"]
                    gate["parameters"] = [old | {"value": error}] * (error is not None) + others
        return 200, properties

    def usage(self, body, query):
        if self.units_left is not None:
            bound = "usage_limit_ru" if self.hard_limit else "usage_allocation_ru"
            return 200, {bound: 10, "usage_consumed_ru": 10 - self.units_left}
        return 200, {
            "usage_limit_seconds" if self.hard_limit else "usage_allocation_seconds": 600,
            "usage_consumed_seconds": 600 - self.seconds_left,
            "usage_limit_reached": self.hard_limit and not self.seconds_left,
        }

    def submit(self, body, query):
        if sum(job.created > time.time() - 60 for job in self.jobs) >= 5:
            return 429, {}
        job = Job(
            f"job{len(self.jobs)}", json.loads(body), self.new_status, self.instance, time.time()
        )
        _enforce_limits(job)
        self.jobs.append(job)
        return 200, {"id": job.id, "backend": job.request["backend"]}

    def list_jobs(self, body, query):
        found = [j for j in self.jobs if set(query.get("tags", [])) <= set(j.request["tags"])]
        found = [j for j in found if j.instance == self.instance]
        found = [j for j in found if j.created + self.list_lag <= time.time()]
        start = int(query.get("offset", [0])[0])
        page = found[start : start + int(query["limit"][0])]
        count = {"count": len(found) + self.phantom_jobs} if self.counts_jobs else {}
        return 200, {"jobs": [job.describe() for job in page]} | count

    def job(self, body, query, number):
        job = self.jobs[int(number)]
        return (200, job.describe()) if job.instance == self.instance else (404, {})

    def cancel(self, body, query, number):
        job = self.jobs[int(number)]
        if job.status.split()[0] in {"Completed", "Failed", "Cancelled"}:
            return 409, {}
        job.status = "Cancelled"
        return 200, {}

    def results(self, body, query, number):
        job = self.jobs[int(number)]
        if job.reply or job.status != "Completed":
            return job.reply or (200, {})
        params, program = job.program()
        (item,) = program.items
        rng, shots = np.random.default_rng(int(number)), program.shots - self.shots_lost
        suffixes = [r.name.removeprefix("d1") for r in item.circuit.cregs if r.name[:2] == "d1"]
        if not self.restored:
            copies = [self._measure(item, suffix, shots, rng) for suffix in suffixes]
            job.codes = self.fault(np.stack(copies, axis=2))
        arrays = {}
        for index, suffix in enumerate(suffixes):
            # The Executor puts a register's bit 0 first, as the client's own simulator shows.
            width = item.circuit.num_clbits // len(suffixes)
            bits = (job.codes[..., index, None] >> np.arange(width) & 1).astype(bool)
            arrays |= {f"beta{suffix}": bits[..., 1:], f"d1{suffix}": bits[..., :1]}
        tensors = {name: CompressedTensorModel.from_numpy(a.copy()) for name, a in arrays.items()}
        result = schema.QuantumProgramResultModel(
            data=[{"results": tensors, "metadata": {}}],
            metadata={"chunk_timing": self._timing(len(job.codes))},
            passthrough_data=params.quantum_program.passthrough_data,
            semantic_role=params.quantum_program.semantic_role,
        )
        return 200, result.model_dump(mode="json")

    def _measure(self, item, suffix, shots, rng):
        tables = _ideal_probabilities(item.circuit, item.circuit_arguments, suffix)
        return [rng.choice(table.size, shots, p=table.ravel()) for table in tables]

    def _timing(self, settings):
        edges = np.linspace(0, settings, self.chunks + 1).astype(int).tolist()
        chunks = self.ranges or [[(a, b, 1)] for a, b in itertools.pairwise(edges)]
        part = {"idx_item": 0, "permutation": [0]}
        return [
            {
                "start": f"2026-01-01T00:{minute:02}:00",
                "stop": f"2026-01-01T00:{minute:02}:30",
                "parts": [part | {"size": len(range(*r)), "element_range": r} for r in ranges],
            }
            for minute, ranges in enumerate(chunks)
        ]

    def metrics(self, body, query, number):
        if self.usage_pending:
            return 200, {"usage": {"status": "pending", "qpu_charge_time_seconds": 0}}
        return 200, {"usage": {"status": "complete", "qpu_charge_time_seconds": 7 + int(number)}}


def _enforce_limits(job):
    """IBM accepts a job that is too large or too fast, and it fails later."""
    params = job.request["params"]
    delay, program = params["options"].get("rep_delay"), params["quantum_program"]
    family = _stored(job.request["backend"], "configuration")["processor_type"]["family"]
    if family == "Heron" and delay is not None and delay < 20e-6:
        job.status, job.reason_code = "Failed", 1305
    settings = program["items"][0]["circuit_arguments"]["shape"][0]
    if settings * program["shots"] > 10_000_000:
        job.status, job.reason = "Failed", "too many executions"


def _ideal_probabilities(circuit, rows, suffix):
    """P by ``[row, beta, d1]`` for one copy, at each row of values for the parameters."""
    small, bit_count = one_copy(circuit, suffix)
    # One state for each row. Qubit 0 is the last axis, as in Qiskit's matrices.
    bindings = [dict(zip(circuit.parameters, row, strict=True)) for row in rows]
    bound = [small.assign_parameters(values, strict=False) for values in bindings]
    states = np.zeros((len(rows), *[2] * small.num_qubits), dtype=complex)
    states.reshape(len(rows), -1)[:, 0] = 1
    for index, step in enumerate(small.data):
        if step.is_parameterized():
            matrices = np.array([Operator(each.data[index].operation).data for each in bound])
        else:
            matrices = Operator(step.operation).data
        axes = [-1 - small.find_bit(qubit).index for qubit in reversed(step.qubits)]
        front = range(1, 1 + len(axes))
        moved = np.moveaxis(states, axes, front)
        turned = matrices @ moved.reshape(len(rows), 2 ** len(axes), -1)
        states = np.moveaxis(turned.reshape(moved.shape), front, axes)
    chances = abs(states.reshape(len(rows), -1, 2**bit_count)) ** 2
    return chances.sum(axis=1).reshape(len(rows), -1, 2)


_ROUTES = {
    "POST /identity/token": "log_in",
    "POST /v3/resources/search": "instances",
    "GET /plan": "plan",
    "GET /backends": "backends",
    r"GET /backends/(\w+)/(\w+)": "backend",
    "GET /instances/usage": "usage",
    "POST /jobs": "submit",
    "GET /jobs": "list_jobs",
    r"GET /jobs/job(\d+)": "job",
    r"POST /jobs/job(\d+)/cancel": "cancel",
    r"GET /jobs/job(\d+)/results": "results",
    r"GET /jobs/job(\d+)/metrics": "metrics",
}


@cache
def _stored(name, what):
    device = name.partition("_")[2]
    prefix = {"configuration": "conf", "properties": "props"}[what]
    path = Path(fake_provider.__file__).parent / "backends" / device / f"{prefix}_{device}.json"
    return json.loads(path.read_text()) | {"backend_name": name}


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def _answer(self):
        url, mock = urlparse(self.path), self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, reply, stall = 404, {}, None
        for pattern, name in _ROUTES.items():
            if match := re.fullmatch(pattern, f"{self.command} {url.path.removeprefix(_API)}"):
                with mock.lock:
                    mock.instance = self.headers.get("Service-CRN")
                    mock.asked.append((name, mock.instance, url.query))
                    status = mock.before.get(name, lambda: None)()
                    if not status:
                        status, reply = getattr(mock, name)(
                            body, parse_qs(url.query), *match.groups()
                        )
                        status = mock.after.get(name, lambda: None)() or status
                    if mock.stalls.get(name):
                        stall = mock.stalls[name].pop()
        data = b"" if status == 204 else json.dumps(reply).encode()
        head = f"HTTP/1.0 {status} -\r\nContent-Type: application/json\r\n"
        if mock.retry_after and status in {429, 503}:
            head += f"Retry-After: {mock.retry_after}\r\n"
        head += f"Content-Length: {len(data)}\r\n\r\n"
        self.wfile.write((head.encode() + data)[:stall])
        if stall is not None:
            mock.stalling.set()
            self.rfile.read(1)

    do_GET = do_POST = _answer


def times(count, status):
    left = [status] * count
    return lambda: left and left.pop()


def once(action, skip=0):
    calls = []

    def hook():
        calls.append(None)
        return action() if len(calls) == skip + 1 else None

    return hook

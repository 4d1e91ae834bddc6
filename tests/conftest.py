import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from support import loopback
from threadpoolctl import threadpool_limits

import qndm_qrng as qq
from qndm_qrng.cli import main

# No test may find the developer's IBM account. Matplotlib keeps its slow-to-build font cache.
os.environ.update(MPLCONFIGDIR=matplotlib.get_cachedir(), MPLBACKEND="agg")
os.environ["HOME"] = os.environ["USERPROFILE"] = tempfile.mkdtemp(prefix="qndm-home-")
atexit.register(shutil.rmtree, os.environ["HOME"], ignore_errors=True)
for name in list(os.environ):
    if name.startswith("QISKIT_IBM") or name.lower().endswith("_proxy"):
        del os.environ[name]
matplotlib.use("agg")
# The workers already fill the cores, and threads of their own would only wait for each other.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
threadpool_limits(1)
sys.addaudithook(loopback.refuse_other_hosts)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


class Outcome(NamedTuple):
    code: int
    raw: bytes
    err: str

    @property
    def out(self):
        return self.raw.decode()

    @property
    def json(self):
        return json.loads(self.raw)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsysbinary):
    """Run a command line in this process."""

    def call(line, *more):
        code = main([*line.split(), *map(str, more)])
        captured = capsysbinary.readouterr()
        return Outcome(code, captured.out, captured.err.decode())

    return call


@pytest.fixture
def spawn():
    """Start a command line in a process of its own."""
    started = []

    def start(line, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [sys.executable, loopback.__file__, *line.split()]
        started.append(subprocess.Popen(command, **pipes | options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture(scope="session")
def default_run():
    return qq.run(seed=1)


@pytest.fixture(scope="session")
def _finished_folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run"
    return qq.run(lambdas=9, shots=2000, seed=20261220, out=path).folder


@pytest.fixture
def folder(_finished_folder):
    """A small certified run, named ``run``, that a test may damage."""
    return Path(shutil.copytree(_finished_folder, "run"))


@pytest.fixture
def save_account():
    path = Path.home() / ".qiskit" / "qiskit-ibm.json"
    path.parent.mkdir(exist_ok=True)

    def save(account, name="default-ibm-quantum-platform"):
        path.write_text(json.dumps({name: account} if account else {}))

    yield save
    path.unlink(missing_ok=True)


@pytest.fixture
def ibm(monkeypatch, save_account):
    """A running mock, with an account for it saved in the tests' empty home folder."""
    from support.ibm_mock import IbmMock  # The client reads HOME when it is imported.

    with IbmMock() as mock:
        for name, value in mock.environment().items():
            monkeypatch.setenv(name, value)
        save_account(mock.account())
        threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
        yield mock
        mock.shutdown()

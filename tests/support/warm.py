"""A command line in a process of its own, without the seconds that importing Qiskit takes.

Each process is forked from one that has imported the large libraries and none of the package.
A fork skips Python's start and exit, so tests of those use the fixture ``spawn`` instead.
"""

import multiprocessing
import os
import sys

from support import loopback

_LIBRARIES = ["qiskit_aer", "qiskit_ibm_runtime", "scipy.optimize", "scipy.stats"]

if "forkserver" in multiprocessing.get_all_start_methods():
    _context = multiprocessing.get_context("forkserver")
    _context.set_forkserver_preload(_LIBRARIES)
else:
    _context = multiprocessing.get_context("spawn")


def _run(arguments, environment, output):
    os.environ.clear()
    os.environ.update(environment)
    sys.addaudithook(loopback.refuse_other_hosts)
    with open(output, "wb") as file:  # noqa: PTH123
        os.dup2(file.fileno(), sys.stdout.fileno())
    from qndm_qrng.cli import main

    sys.exit(main(arguments))


class WarmProcess:
    """It starts at once, and its standard output goes to the file ``output``."""

    def __init__(self, line, output):
        self._output = output
        self._process = _context.Process(target=_run, args=(line.split(), dict(os.environ), output))
        self._process.start()

    def kill(self):
        self._process.kill()

    def is_alive(self):
        return self._process.is_alive()

    def wait(self):
        """The exit code, or minus the signal that ended it."""
        self._process.join(120)
        assert not self.is_alive()
        return self._process.exitcode

    def printed(self):
        self.wait()
        return self._output.read_bytes()

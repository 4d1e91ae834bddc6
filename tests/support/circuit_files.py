"""Checking an exported circuit against its design."""

from qiskit import qasm3

import qndm_qrng as qq
from support.oracles import assert_runs_the_protocol


def assert_file_runs_its_design(path):
    design = qq.load_design(path.stem.removesuffix("-fake_fez"))
    assert_runs_the_protocol(qasm3.load(path), design, tolerance=1e-9)

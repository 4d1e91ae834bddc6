"""Run folders: what they hold, and what they keep secret."""

import base64
import hashlib
import json
import os
from pathlib import Path

import pytest

import qndm_qrng as qq
from qndm_qrng.records.folder import RunFolder


def test_a_folder_describes_itself(folder):
    manifest = json.loads((folder / "run.json").read_text())
    assert manifest["simulation_seed"] == "20261220"
    assert {"qiskit", "qiskit-aer", "numpy", "qndm-qrng"} <= manifest["versions"].keys()
    listed = dict(line.split()[::-1] for line in (folder / "SHA256SUMS").read_text().splitlines())
    assert {"run.json", "shots/000000.npz", "random.bin", "report.html"} <= listed.keys()
    for name, digest in listed.items():
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == digest


def test_a_folder_gives_the_bits_of_the_same_run_in_memory(folder):
    assert qq.open_run(folder).bits == qq.run(lambdas=9, shots=2000, seed=20261220).bits


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_only_the_certificate_and_the_report_are_open_to_others(folder):
    shared = {path.name for path in folder.rglob("*") if path.stat().st_mode & 0o077}
    assert shared <= {"certificate.json", "report.html"}


def test_what_may_be_published_holds_no_seed_hash_or_bits(folder):
    bits = qq.open_run(folder).bits
    secrets = ["20261220", bits[:8].hex(), base64.b64encode(bits[:9]).decode()]
    secrets += [line[:16] for line in (folder / "SHA256SUMS").read_text().splitlines()]
    for name in ("certificate.json", "report.html"):
        assert not any(secret in (folder / name).read_text("utf-8") for secret in secrets)


def test_a_folder_in_use_is_left_alone(folder):
    Path("notes").mkdir()
    Path("notes/mine.txt").write_text("keep")
    for out in (folder, "notes", "notes/mine.txt"):
        with pytest.raises(qq.InputError, match="already in use"):
            qq.run(out=out)
    assert qq.verify(folder) == [] and os.listdir("notes") == ["mine.txt"]  # noqa: PTH208
    with RunFolder("busy").locked(), pytest.raises(qq.InputError, match="another process"):
        qq.run(out="busy")
